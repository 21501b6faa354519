"""Measure the time and the peak memory of each kind of fit, each in a fresh process.

Run as `python examples/benchmarks/fits.py [--quick]`, on Linux or macOS.
"""

import resource
import subprocess
import sys
from time import perf_counter

import numpy as np

import momentctl as mc

QUICK = "--quick" in sys.argv
crowd = mc.cases.crowd()
line = mc.cases.line()
plane_degree = 1 if QUICK else 7
line_degree = 2 if QUICK else 14
bell_count = 2 if QUICK else 7
gaussians = mc.Gaussians(line.domain, np.linspace(-1.5, 1.5, bell_count), 2 / 3)


def limited(norm=2, **limits):
    return mc.Projection(norm, mc.LogNormLimits(**limits))


FITS = {
    "crowd, Legendre, L2": (crowd, mc.Legendre(crowd.domain, plane_degree), mc.Projection()),
    "crowd, Legendre, L2 with limits": (
        crowd,
        mc.Legendre(crowd.domain, plane_degree),
        limited(interaction=5, leaders=20),
    ),
    "crowd, monomials, L2 with limits": (
        crowd,
        mc.Monomials(crowd.domain, plane_degree),
        limited(interaction=20, leaders=20),
    ),
    "line, monomials, L∞": (line, mc.Monomials(line.domain, line_degree), mc.Projection(np.inf)),
    "line, Chebyshev, L∞": (line, mc.Chebyshev(line.domain, line_degree), mc.Projection(np.inf)),
    "line, Gaussians, L∞": (line, gaussians, mc.Projection(np.inf)),
    "line, Gaussians, L2 with limits": (line, gaussians, limited(interaction=10)),
    "line, Gaussians, L∞ with limits": (line, gaussians, limited(np.inf, interaction=100)),
}


def measure(name: str) -> None:
    start = perf_counter()
    model = mc.reduce(*FITS[name])
    seconds = perf_counter() - start
    # macOS counts in bytes, and Linux in kilobytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    gap = max(model.report.gaps.values(), default=0)
    print(f"{name:<34}{model.size:>8}{seconds:>9.2f}{peak:>9.0f}{gap:>10.1e}", flush=True)


if __name__ == "__main__":
    chosen = [name for name in FITS if name in sys.argv]
    if not chosen:
        print(f"{'fit':<34}{'kernels':>8}{'seconds':>9}{'peak MB':>9}{'gap':>10}", flush=True)
    for name in chosen or FITS:
        if chosen or QUICK:
            measure(name)
        else:
            subprocess.run([sys.executable, __file__, name], check=True)
