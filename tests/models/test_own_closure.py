"""Closures that are written outside the package."""

import casadi as ca
import numpy as np
import pytest

import momentctl as mc
from momentctl.fit.method import Method
from momentctl.models import Reduced, stored
from momentctl.models.model import Closure
from tests.models.test_populations import assert_jacobian_is_casadis

pytestmark = pytest.mark.usefixtures("no_compiler")

PLANE = mc.Box([-2, -2], [2, 2])
START = {"agents": PLANE.sample(20) / 2, "leaders": [[1, 0.5]]}


class Point(mc.MomentModel):
    """All agents stand at their centroid, which is exact for it under affine laws. It supplies the least."""

    def __init__(self, swarm, kernels):
        super().__init__(swarm, kernels, swarm.states.dimension)

    def _rate(self, parts):
        return self.swarm.own_rate.function(parts.population, parts.leaders, parts.common, parts.context)

    def _means(self, features, parts):
        return features.function(parts.population), 0.0

    def from_agents(self, agents, weights):
        return Reduced(weights @ agents, np.zeros(0))


class CompletePoint(Point):
    """The same with every method, under the names and with the Jacobians of the first release."""

    def _rate(self, parts):
        return self.swarm.field.function(parts.population, parts.positions, parts.common)

    def _linearize(self, parts):
        symbols = self.swarm.field.symbols()
        rate = self.swarm.field.function(*symbols)
        function = ca.Function("point", symbols, [rate, *(ca.jacobian(rate, symbol) for symbol in symbols)])
        return function(parts.population, parts.positions, parts.common)

    def from_moments(self, moments, project):
        return Closure((self.kernels.coordinates @ moments)[1:3], np.zeros(0))

    def population_scale(self, state):
        return self.domain.half_widths


class AtOnePoint(Method):
    def fit(self, swarm, kernels):
        return CompletePoint(swarm, kernels)


def test_a_rate_and_means_are_enough_for_parameters_time_inertia_and_the_jacobian():
    pull = mc.Parameter("pull", 1.0)
    gain = mc.Input("gain")
    swarm = mc.Swarm(
        PLANE,
        velocity=PLANE,
        leader_law=lambda x, y: pull * (y[:2] - x[:2]) + gain * mc.Time() * (y[2:] - x[2:]),
        leaders=mc.DoubleIntegrator(1),
    )
    model = Point(swarm, mc.Legendre(swarm.states, 1)).replace(parameters={"pull": 2})
    start = {"agents": swarm.states.sample(20), "leaders": [[1, 0.5, 0, 1]]}
    assert_jacobian_is_casadis(model, model.state(**start, time=2))
    ours, truth = (each.simulate([1, 2], inputs=[1, -1, 0.5], **start) for each in (model, model.swarm))
    assert ours.measure(mc.Centroid()) == pytest.approx(truth.measure(mc.Centroid()), abs=1e-6)
    with pytest.raises(mc.InputError, match="cannot start from moments"):
        model.state(moments=np.eye(5)[0], leaders=start["leaders"])


def test_a_closure_with_its_own_jacobians_steers_the_agents_and_is_saved_by_an_entry(tmp_path, monkeypatch):
    swarm = mc.Swarm(PLANE, leader_law=lambda x, y: 2 * (y - x), input_matrix=[1, 0], leaders=mc.DoubleIntegrator(1))
    model = mc.reduce(swarm, mc.Monomials(PLANE, 1), AtOnePoint())
    assert_jacobian_is_casadis(model, model.state(**START))
    with pytest.raises(mc.InputError, match="CLOSURES"):
        model.save(tmp_path / "point.npz")
    codec = stored.Codec(CompletePoint, lambda model: {}, lambda record, swarm, kernels: CompletePoint(swarm, kernels))
    monkeypatch.setitem(stored.CLOSURES, "point", codec)
    model.save(tmp_path / "point.npz")
    mpc = mc.MPC(mc.load(tmp_path / "point.npz"), [mc.Track(mc.Centroid(), [0.5, -0.3])], horizon=8, dt=0.25)
    run = mc.closed_loop(swarm, mpc, duration=4, **START)
    assert run.measure(mc.Centroid())[:, -1] == pytest.approx([0.5, -0.3], abs=0.02)
