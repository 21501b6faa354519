"""Two robots pen forty ducks whose rules are unknown: learn from four recordings, plan, and drive by a poor camera."""

import sys
import warnings

import ducks
import numpy as np

import momentctl as mc

pull = mc.Curve("pull", [0, 0.3, 0.6, 1, 2, 4, 8], beyond=0)
fear = mc.Curve("fear", np.linspace(0, 6, 7), beyond=0)


def huddle(x, y):
    r = np.sqrt(np.sum((x - y) ** 2) + 0.01)
    return pull(r) * (y - x) / r


def flee(x, y):
    r = np.sqrt(np.sum((x - y) ** 2) + 0.01)
    return fear(r) * (x - y) / r


def form(pond=ducks.POND, fences=ducks.FENCES):
    robots = mc.Unicycle(2, input_limits=(ducks.LOWEST_INPUT, ducks.HIGHEST_INPUT), radius=ducks.ROBOT_RADIUS)
    walls = [mc.Ball(*pond), *(mc.Box(*corners) for corners in fences)]
    return mc.Swarm(mc.Polygon(ducks.BOUNDARY), interaction=huddle, leader_law=flee, walls=walls, leaders=robots)


def learnt_swarm(first_seed=100, recordings=4, duration=60):
    """Learn the two curves from drives in which the robots wander about the flock."""
    drives = [ducks.Farm(first_seed + k).wander(duration) for k in range(recordings)]
    flocks = [mc.Tracks(time, range(len(flock)), flock) for time, flock, _ in drives]
    robots = [mc.Tracks(time, range(2), places) for time, _, places in drives]
    # No such curves explain the ducks in full, which `learn` warns of.
    with warnings.catch_warnings(action="ignore", category=mc.AccuracyWarning):
        return mc.learn(form(), flocks, robots).swarm


def controller(model, goals, **options):
    camera = mc.KalmanFilter(noise=0.1)
    return mc.MPC(model, goals, horizon=20, dt=ducks.DT, delay=ducks.DELAY, estimator=camera, max_blind=2, **options)


def drive(farm, mpc, duration):
    """Yield each step of the loop that would run on the farm's own computer."""
    for t in np.arange(0, duration, ducks.DT):
        step = mpc.step(t, agents=farm.camera(), leaders=farm.robots)
        farm.step(step.input)
        yield step


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    swarm = learnt_swarm(recordings=1, duration=20) if quick else learnt_swarm()
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 2), mc.Mixture(6))
    farm = ducks.Farm(seed=0)
    goal = mc.Gather(mc.Box(*ducks.PEN), share=0.9)
    try:
        plan = mc.plan(
            model, [goal], agents=farm.ducks, leaders=farm.robots, duration=90, time_limit=5 if quick else 60
        )
    except mc.InfeasibleError as error:
        plan = error.best  # Its law may still serve on the real ducks.
    mpc = controller(model, plan, record=True)
    penned = [step.time for step in drive(farm, mpc, 2 if quick else 70) if farm.penned >= 0.9]
    print(mpc.run())
    print(f"90% penned from t = {min(penned, default=np.inf):.1f}; the robots kept {farm.clearance:.2f} from the walls")
    mpc.run().animate("farm.gif", frames=2 if quick else 100, fps=10)
