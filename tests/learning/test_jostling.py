"""Learning on a crowd whose forecasts are chaotic."""

import numpy as np
import pytest

import momentctl as mc
from examples import ducks


def test_a_steep_repulsion_neither_stalls_the_fit_nor_shrinks_its_errors():
    pull = mc.Curve("pull", [0, 0.3, 0.6, 2, 8], beyond=0)
    fear = mc.Curve("fear", [0, 2, 4, 6], beyond=0)

    def law(curve):
        return lambda x, y: curve(r := np.sqrt(np.sum((x - y) ** 2) + 0.01)) * (x - y) / r

    time, flock, robots = ducks.Farm(100).wander(40)
    field = mc.Box([-9, -9], [45, 33])
    form = mc.Swarm(field, interaction=law(pull), leader_law=law(fear), leaders=mc.SingleIntegrator(2))
    with pytest.warns(mc.AccuracyWarning):
        learnt = mc.learn(form, mc.Tracks(time, range(40), flock), mc.Tracks(time, range(2), robots))
    # A duck flees at about 0.8 from a robot 2 away, and hardly at all from one 4 away.
    assert learnt.swarm.parameters["fear"][1:3] == pytest.approx([0.8, 0.1], abs=0.3)
    assert learnt.errors["fear"][1] > 0.005
