"""Form a ring, and split a crowd in two, each with no first guess. `--quick` plans only a coarse split."""

import sys

import matplotlib.pyplot as plt

import momentctl as mc

quick = "--quick" in sys.argv
problems = {"Form a ring": mc.cases.ring(), "Split a crowd in two": mc.cases.split()}
figure, panels = plt.subplots(1, 2, figsize=(10.5, 5.8), layout="constrained")
for (title, problem), ax in list(zip(problems.items(), panels, strict=True))[quick:]:
    plan = problem.plan(agents=problem.agents[:8], steps=4, starts=1) if quick else problem.plan()
    print(f"{title}: {plan}")
    plan.plot(ax).set_title(title, pad=38)
figure.savefig("shapes.png", dpi=100)
