"""The paper's convergence results for monomials on a line, and their failure on intervals longer than 4.

Run as `python examples/paper/convergence.py [--quick]`. The figure is saved in the current folder.
"""

import sys
from math import comb

import matplotlib.pyplot as plt
import numpy as np

import momentctl as mc

QUICK = "--quick" in sys.argv
DEGREES = np.arange(4, 5 if QUICK else 33, 4)


def residuals(drift, degree, half=1.0, normalize=False):
    """Return the least uniform residual of each row, for monomials on [−half, half]."""
    box = mc.Box(-half, half)
    kernels = mc.Monomials(box, int(degree), normalize=normalize)
    return mc.reduce(mc.Swarm(box, drift=drift), kernels, mc.Projection(norm=np.inf)).residuals["drift"]


figure, (powers, smoothness, lengths) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")

# The row of φ = x is the best approximation of the drift itself.
POWER = 21
below = DEGREES[DEGREES < POWER]
best = np.array([residuals(lambda x: x**POWER, n)[1] for n in below])
# The paper's proof brackets it by a tail of the binomial distribution.
binomial = np.array([comb(POWER, j) for j in range(POWER + 1)]) / 2 ** (POWER - 1)
tails = np.array([binomial[(POWER + n) // 2 + 1 :].sum() for n in below])
powers.fill_between(below, tails / (4 * np.e), tails, color="0.85", label="P/(4e) to P")
powers.semilogy(below, best, "o-", label="fitted")
powers.set(title=f"Best approximation of x^{POWER}", ylabel="largest residual")
print(f"E/P for x^{POWER}: from {(best / tails).min():.2f} to {(best / tails).max():.2f}")

laws = {"|x|^3.5": lambda x: abs(x) ** 3.5, "|x|^5.5": lambda x: abs(x) ** 5.5, "sin 3x": lambda x: np.sin(3 * x)}
for name, law in laws.items():
    sizes = [np.linalg.norm(residuals(law, n)) for n in DEGREES]
    smoothness.semilogy(DEGREES, sizes, "o-", label=f"f = {name}")
    print(f"f = {name}: {sizes[0]:.2g} at degree {DEGREES[0]}, {sizes[-1]:.2g} at degree {DEGREES[-1]}")
smoothness.set(title="Convergence on [−1, 1]", ylabel="2-norm of the rows' residuals")

for half, normalize in ((1, False), (1.5, False), (2, False), (2.5, False), (2.5, True)):
    last = np.array([residuals(lambda x: x**2, n, half, normalize)[-1] for n in DEGREES])
    exact = half * DEGREES * ((1 if normalize else half) / 2) ** DEGREES
    lengths.semilogy(DEGREES, exact, "k", lw=0.6)
    lengths.semilogy(DEGREES, last, "o", label=f"length {2 * half:g}{', normalised' * normalize}")
    print(f"length {2 * half:g}{', normalised' * normalize}: {last[-1]:.3g}, {abs(last / exact - 1).max():.1e} off")
lengths.set(title="f = x², and its closed form", ylabel="residual of the last row")

for ax in (powers, smoothness, lengths):
    ax.set_xlabel("degree")
    ax.legend(fontsize="small")
if not QUICK:
    figure.savefig("paper_convergence.png", dpi=80)
