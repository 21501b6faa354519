"""Build an exported controller for aarch64 and for a Cortex-M7. Where QEMU is on PATH, run the first beside Python.

python -m tests.mpc.cross_build
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.mpc.exported import SECONDS, STRICT, build, running
from tests.mpc.test_saving import controller, inputs, measurements

ZIG = [sys.executable, "-m", "ziglang", "cc", "-O2"]

if __name__ == "__main__":
    mpc = controller("filtered")
    with tempfile.TemporaryDirectory() as folder:
        driver = build(mpc, Path(folder), [*ZIG, "-target", "aarch64-linux-musl"])
        # Newlib is no part of zig, so the headers are those of musl.
        cortex = ["-target", "thumb-linux-musleabihf", "-mcpu=cortex_m7+fp_armv8d16"]
        subprocess.run([*ZIG, *cortex, *STRICT, "-c", "herd.c"], cwd=folder, check=True, timeout=SECONDS)
        print("Built for aarch64 and for a Cortex-M7.")
        if shutil.which("qemu-aarch64"):
            measured = measurements(mpc, 10)
            with running("qemu-aarch64", driver) as robot:
                difference = np.abs([robot.step(*each)[1] for each in measured] - inputs(mpc, measured)).max()
            print(f"Under QEMU the inputs differ from Python's by {difference:.1g}, on {robot.stack:.0%} of the stack.")
            sys.exit(not (difference < 1e-6 and robot.stack < 1))
        print("qemu-aarch64 is not on PATH, so nothing was run.")
