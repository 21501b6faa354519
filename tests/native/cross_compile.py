"""Build all the C of `write_sources.py` for Windows and macOS, and check that each library exports its functions.

python tests/native/cross_compile.py
"""

import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import lief

from momentctl.native.programs import FLAGS, REORDER

TARGETS = ["x86_64-windows-gnu", "aarch64-macos"]
# Definitions that are not static. CasADi's own helpers are not called from outside.
FUNCTION = re.compile(r"^(?:CASADI_SYMBOL_EXPORT |API )?(?:void|int|double) (?!casadi_|multiply)(\w+)\(", re.MULTILINE)
SECONDS = 600


def missing(source, target):
    """Return the functions of `source` that its library for `target` does not export."""
    built = source.with_suffix(f".{target}.so")
    flags = [*FLAGS, *REORDER, "-O1", "-Wall", "-Wextra", "-Werror", "-Wno-pass-failed", "-lm"]
    command = [sys.executable, "-m", "ziglang", "cc", "-target", target, source, "-o", built, *flags]
    subprocess.run(command, check=True, timeout=SECONDS, cwd=source.parent)
    exported = {function.name.removeprefix("_") for function in lief.parse(built).exported_functions}
    defined = set(FUNCTION.findall(source.read_text(encoding="utf-8")))
    assert defined, f"{source.name} defines no function"
    return defined - exported


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        script = Path(__file__).resolve().with_name("write_sources.py")
        subprocess.run([sys.executable, script], cwd=folder, check=True, timeout=SECONDS)
        sources = [*Path(folder).glob("installed_*.c"), *Path(folder).glob("generated_*.c")]
        jobs = {(source.name, target): pool.submit(missing, source, target) for target in TARGETS for source in sources}
        faults = {job: names for job, future in jobs.items() if (names := future.result())}
    print(f"{len(jobs)} libraries built; not exported: {faults or 'nothing'}")
    sys.exit(bool(faults))
