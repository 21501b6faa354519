"""Let the search find four manoeuvres, each with no first guess. `--quick` plans only the last."""

import sys

import matplotlib.pyplot as plt

import momentctl as mc

cases = {
    "Level 4 of Veldman's game": lambda: mc.cases.veldman(4),
    "Win over scattered opinions": mc.cases.opinion_leader,
    "Form a ring": mc.cases.ring,
    "Split a crowd in two": mc.cases.split,
}
figure, panels = plt.subplots(2, 2, figsize=(10.5, 9), layout="constrained")
for (title, case), ax in list(zip(cases.items(), panels.flat, strict=True))[-1 if "--quick" in sys.argv else 0 :]:
    plan = case().plan()
    print(f"{title}: {plan}")
    plan.plot(ax).set_title(title, pad=38)
figure.savefig("manoeuvres.png", dpi=100)
