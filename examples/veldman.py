"""Play level 4 of Daniël Veldman's sheep herding game, whose published solution costs 236.391.

`help(mc.cases.veldman)` states the game.
"""

import matplotlib.pyplot as plt

import momentctl as mc

plan = mc.cases.veldman(4).plan()
print(plan)

figure, ax = plt.subplots(figsize=(6, 5.5), layout="constrained")
plan.plot(ax)
# The fences are forces in the laws, so the plan does not know where to draw them.
for start, end in [((0, -3), (1, 1.5)), ((-3, -2.5), (3, -1.5))]:
    ax.plot(*zip(start, end, strict=True), color="0.6", lw=4, zorder=0)
figure.savefig("veldman.png", dpi=100)
