import os
import subprocess
import sys
from pathlib import Path

import pytest

import momentctl
from tests.native.compilers import STRICT, each_compiler

PACKAGE = Path(momentctl.__file__).parent


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    script = Path(__file__).with_name("write_sources.py")
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent)}
    subprocess.run([sys.executable, script], cwd=folder, env=environment, check=True, timeout=200)
    return sorted(folder.glob("*.c"))


def test_the_sources_cover_every_c_file_of_the_package(sources):
    generated = "".join(path.read_text(encoding="utf-8") for path in sources)
    # Those of an exported controller are built by its own tests.
    for path in set(PACKAGE.rglob("*.c")) - set(PACKAGE.glob("mpc/exported/*")):
        longest = max(path.read_text(encoding="utf-8").splitlines(), key=len)
        assert longest in generated, f"make write_sources.py use {path.name}"


@each_compiler
def test_all_generated_c_compiles_without_warnings(sources, command, tmp_path):
    # ziglang does not take -fsyntax-only.
    mode = ["-fsyntax-only"] if command == ["gcc"] else ["-O0", "-g0", "-c"]
    for source in sources:
        arguments = [*command, *STRICT, "-fopenmp-simd", *mode, source]
        result = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=200)
        assert result.returncode == 0, result.stderr
