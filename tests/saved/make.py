"""Write the files that every release must open, and the values that they must give.

Run as `python tests/saved/make.py`. It adds the files that are missing, and never replaces one.
"""

import json
from pathlib import Path

import numpy as np

import momentctl as mc
from momentctl.cases.learning import pen_laws, pen_recording
from momentctl.fit import LogNormLimits

PLANE, LINE, FIELD = mc.Box([-2, -2], [2, 2]), mc.Box(-2, 2), mc.Box([1000, -500], [1200, -470])
TUBE = mc.Box([-np.pi, -1], [np.pi, 1], periodic=[True, False])


def pull(x, y):
    return (y - x) / (1 + 0.1 * np.linalg.norm(y - x) ** 2)


def legendre():
    leaders = mc.DoubleIntegrator(2, [1, 2], max_input_rate=5, state_limits=([-np.inf, -np.inf, -1, -1], np.inf))
    swarm = mc.Swarm(PLANE, interaction=pull, leader_law=pull, noise=[[0.2], [0.1]], leaders=leaders)
    return mc.reduce(swarm, mc.Legendre(PLANE, 2), mc.Projection(leader_kernels=mc.Chebyshev(PLANE, 3)))


def monomials():
    swarm = mc.Swarm(FIELD, drift=lambda x: FIELD.center - x, input_matrix=[[1], [0.5]], max_input=3)
    return mc.reduce(swarm, mc.Monomials(FIELD, 2), mc.Projection(weight=FIELD.sample(200)))


def limited():
    method = mc.Projection(np.inf, LogNormLimits(interaction=2))
    return mc.reduce(mc.Swarm(LINE, drift=np.sin, interaction=pull), mc.Monomials(LINE, 2, normalize=True), method)


def gaussians():
    swarm = mc.cases.line().replace(leader_law=pull, leaders=mc.SingleIntegrator(1, 2))
    return mc.reduce(swarm, mc.Gaussians(LINE, [-1, 0.5], 1.0))


def fourier():
    swarm = mc.Swarm(TUBE, leader_law=lambda x, y: [np.sin(y[0] - x[0]), y[1] - x[1]], leaders=mc.Unicycle(1, [1, 2]))
    return mc.reduce(swarm, mc.Fourier(TUBE, 1))


def own():
    leaders = mc.Leaders(2, lambda y, u: [y[1], u[0] - y[1] * abs(y[1])], states=2, inputs=1, max_input=4)
    swarm = mc.Swarm(LINE, leader_field=lambda x, ys: np.tanh(ys[0] * ys[1] - x), leaders=leaders)
    return mc.reduce(swarm, mc.Kernels(LINE, lambda x: [1, x[0], np.cos(x[0])]))


def quadrature():
    return mc.reduce(mc.cases.crowd(), mc.Legendre(PLANE, 2), mc.Quadrature(nodes=7))


def _led():
    swarm = mc.Swarm(PLANE, leader_law=lambda x, y: y - x, leaders=mc.SingleIntegrator(1, 2))
    return mc.reduce(swarm, mc.Legendre(PLANE, 2), mc.Quadrature()), {"agents": agents(PLANE), "leaders": [[0, 0]]}


def plan():
    model, start = _led()
    goals = [
        mc.Reach(mc.Centroid(), [0.5, 0.2]),
        mc.Track(mc.Mean(lambda x: x[0] * x[1]), 0.1, 1e-3),
        mc.Track(mc.Share(mc.Ball([0, 0], 1), 0.5), 1, 1e-3),
        mc.Track(mc.Chebyshev(PLANE, 1), [1, 0, 0], 1e-3),
    ]
    avoid = mc.Avoid(mc.Ball([-1.5, 1.5], 0.2), followers=False)
    return mc.plan(model, goals, duration=2, steps=4, starts=1, constraints=[avoid], **start)


def run():
    model, start = _led()
    goals = [mc.Track(mc.Centroid(), lambda t: [t, 0]), mc.Track(mc.Covariance(), 0.1 * np.eye(2))]
    avoid = mc.Avoid(mc.Box([1.5, 1.5], [2, 2]), followers=False)
    return mc.closed_loop(
        model.swarm, mc.MPC(model, goals, horizon=3, dt=0.2, constraints=[avoid]), duration=0.6, **start
    )


def varied():
    """A projection with inertia, and with every kind of external, one of them fixed."""
    gain = mc.Input("gain", -1, 2)
    wind = mc.Parameter("wind", [[0.1, 0.2]], lower=0)
    reach = mc.Parameter("reach", 3.0)
    friction = mc.Curve("friction", [-2, 0, 2], [1, 0, -1], beyond=-1)
    t = mc.Time()
    swarm = mc.Swarm(
        LINE,
        velocity=LINE,
        drift=lambda x: friction(x[1]) + wind[0, 0] * np.cos(t) - np.tanh(x[0] / reach),
        interaction=lambda x, y: gain * (y[1] - x[1]),
        leader_law=lambda x, y: wind[0, 1] * (y[0] - x[0]) + y[1] - x[1],
        leaders=mc.Leaders(1, lambda y, u: [y[1], reach * u[0]], states=2, inputs=1),
    )
    return mc.reduce(swarm, mc.Monomials(swarm.states, 2)).replace(parameters={"wind": [[0.4, 0.3]]})


def fenced():
    """Five states of an agent, a periodic axis, and walls of every kind."""
    push = mc.Parameter("push", 0.5)
    walls = [
        mc.Polygon([[0.1, 0.7], [2, 0.7], [2, 0.95], [1, 0.8], [0.1, 0.95]]),
        mc.Ball([3, 0], 0.2),
        mc.Box([-3, -2], [-2.5, 0]),
    ]
    swarm = mc.Swarm(
        TUBE,
        velocity=PLANE,
        traits=mc.Box(0, 1),
        drift=lambda x: [x[4], push],
        leader_law=lambda x, y: y[2:] - x[2:4],
        leaders=mc.DoubleIntegrator(1, 2),
        walls=walls,
        closed=True,
    )
    return mc.reduce(swarm, mc.Fourier(swarm.states, 1), mc.Quadrature(nodes=5))


def mixture():
    """The laws are affine, so the values are exact however the Gaussians are found and integrated."""
    swarm = mc.Swarm(PLANE, leader_law=lambda x, y: y - x, noise=0.2, leaders=mc.SingleIntegrator(1, 2))
    return mc.reduce(swarm, mc.Legendre(PLANE, 2), mc.Mixture(2))


def _species():
    """Agents with a trait, in a closed domain with a polygon, under a law that has a parameter."""
    strength = mc.Parameter("strength", 1.0)
    swarm = mc.Swarm(
        PLANE,
        traits=mc.Box(1, 2),
        leader_law=lambda x, y: strength * x[2] * (y - x[:2]),
        leaders=mc.SingleIntegrator(1, 2),
        walls=[mc.Polygon([[-1.9, 1.2], [-1.2, 1.9], [-1.9, 1.9]])],
        closed=True,
    )
    model = mc.reduce(swarm, mc.Legendre(swarm.states, 1), mc.Quadrature(nodes=5))
    return model, {"agents": agents(swarm.states), "leaders": [[0, 0]]}


def walled_plan():
    model, start = _species()
    goals = [mc.Reach(mc.Centroid(), [0.3, 0.2]), mc.Track(mc.Mean(lambda x: x[0] * x[2]), 0.1, 1e-3)]
    return mc.plan(model, goals, duration=1, steps=3, starts=1, **start)


def walled_run():
    model, start = _species()
    mpc = mc.MPC(model, [mc.Track(mc.Centroid(), [0.3, 0.2])], horizon=3, dt=0.2)
    return mc.closed_loop(model.swarm, mpc, duration=0.4, **start)


def _yard():
    """A round domain with a wall that has a hole, an exit, and a robot that senses the agents."""
    drag = mc.Parameter("drag", 0.2)
    limits = {"input_limits": ([0, -1], [2, 1]), "radius": 0.1}
    robot = mc.Leaders(1, lambda y, u, s: u + s, states=2, inputs=2, senses=lambda y, x: drag * (x - y), **limits)
    return mc.Swarm(
        mc.Ball([0, 0], 2),
        interaction=lambda x, y: np.append(y - x, 1),
        leader_law=lambda x, y: y - x,
        response=lambda x, crowd, leaders: np.tanh(crowd[:2] / crowd[2] + leaders),
        leaders=robot,
        walls=[mc.Polygon([[1.4, -1], [2.4, -1], [2.4, 0], [1.4, 0]], holes=[[[1.6, -0.5], [1.8, -0.5], [1.7, -0.3]]])],
        exits=[mc.Box([-3, -3], [3, -1.7])],
    )


def yard():
    return mc.reduce(_yard(), mc.Legendre(PLANE, 2), mc.Quadrature(nodes=5))


def yard_run():
    model = yard()
    mpc = mc.MPC(model, [mc.Track(mc.Centroid(), [0.3, 0.2])], horizon=3, dt=0.2)
    return mc.closed_loop(model.swarm, mpc, duration=0.4, agents=[*agents(PLANE)[:4], [0, -1.8]], leaders=[[0, 0]])


def shaken():
    """The noise is linear and the senses are polynomials, so the projection is exact."""
    sigma = mc.Parameter("sigma", 0.3)
    leader = mc.Leaders(1, lambda y, u, s: u + s, states=1, inputs=1, senses=lambda y, x: x**2 - y)
    swarm = mc.Swarm(LINE, leader_law=lambda x, y: y - x, noise=lambda x: sigma * x, leaders=leader)
    return mc.reduce(swarm, mc.Monomials(LINE, 2))


FORMATS = {
    1: (legendre, monomials, limited, gaussians, fourier, own, quadrature, plan, run),
    2: (varied, fenced, mixture, walled_plan, walled_run),
    3: (yard, yard_run, shaken),
}
KINDS = {build.__name__: build for builds in FORMATS.values() for build in builds}


def controller():
    """A filtered controller that has taken three steps along a polished plan."""
    model, start = _species()
    path = mc.plan(model, mc.Reach(mc.Centroid(), [0.5, -0.5]), duration=3, steps=6, **start)
    camera = mc.KalmanFilter(0.05, {"strength": 0.3})
    mpc = mc.MPC(model, path, horizon=4, dt=0.2, constraints=[mc.Limit(mc.Centroid(), upper=1.5)], estimator=camera)
    mc.closed_loop(model.swarm.replace(parameters={"strength": 1.2}), mpc, duration=0.6, **start)
    return mpc


def learnt():
    swarm = pen_laws(noise=0.1)
    return mc.learn(swarm, *pen_recording(swarm, 0, duration=5))


def later_values(saved):
    """Return what a controller does next, or what was learnt."""
    if isinstance(saved, mc.MPC):
        step = saved.step(0.6)
        return {"input": step.input, "strength": np.array(step.parameters["strength"])}
    return {"values": np.array(list(saved.values.values())), "errors": np.array(list(saved.errors.values()))}


LATER_KINDS = {"controller": controller, "learnt": learnt}


def agents(box):
    return box.center + 0.4 * box.half_widths * np.sin(
        np.arange(1, 6)[:, None] * [1.0, 2.3, 0.7, 1.9, 3.1][: box.dimension]
    )


def values(saved):
    """Return numbers that depend on every part of a model, a plan or a run, and on no choice of state."""
    if not isinstance(saved, mc.MomentModel):
        goals = [np.append(trace.values[..., -1], trace.reference[..., -1]) for trace in saved.traces]
        found = {"centroid": saved.measure(mc.Centroid()), "inputs": saved.inputs, "goals": np.concatenate(goals)}
        response = saved.replay if isinstance(saved, mc.Plan) else saved
        found |= {"agents": response.agents[..., -1], **_walls(response)}
        if isinstance(saved, mc.Plan):
            return found | {"between": saved.states(0.77), "own": np.vstack([saved.measure(o) for o in saved.outputs])}
        return found | {"predicted": saved.predicted_leaders, "rms": np.array(saved.rms())}
    swarm = saved.swarm
    start = {"agents": agents(swarm.states), "leaders": -agents(swarm.domain)[: swarm.team.count]}
    start["inputs"] = np.cos(np.arange(swarm.input_size))
    return {
        "moments": saved.simulate([0, 0.2], **start).moments[:, -1],
        "agents": swarm.replace(noise=None).simulate([0, 0.05], tolerance=1e-10, **start).agents[..., -1],
        "limits": np.minimum(swarm.input_limits, 1e9),
        **_walls(swarm),
    }


def _walls(holder):
    distances = [wall.distance(agents(holder.domain)) for wall in holder.walls]
    distances += [door.distance(agents(holder.domain)) for door in holder.states.exits]
    return {"walls": np.ravel(distances), "closed": np.array(float(holder.closed))}


if __name__ == "__main__":
    for name, build in (KINDS | LATER_KINDS).items():
        if not (path := Path(__file__).with_name(f"{name}.npz")).exists():
            (made := build()).save(path)
            numbers = {key: value.tolist() for key, value in (values if name in KINDS else later_values)(made).items()}
            path.with_suffix(".json").write_text(json.dumps(numbers) + "\n")
