import numpy as np
import pytest

import momentctl as mc


@pytest.fixture(autouse=True)
def _small_laws_need_no_compiler(no_compiler):
    pass


def record(swarm, time, agents, sensor_noise=0.0, seed=0, **options):
    """Return the tracks of the simulated agents of `swarm`, and those of its leaders or `None`."""
    run = swarm.simulate(time, agents=agents, seed=seed, **options)
    positions = np.random.default_rng(seed + 1).normal(run.positions, sensor_noise)
    leaders = mc.Tracks(time, range(len(run.leaders)), run.leaders) if len(run.leaders) else None
    return mc.Tracks(time, range(len(agents)), positions), leaders


def within(laws, truth, errors=3.5, share=0.1):
    """Check that each true value lies within some standard errors, and that those are small enough to mean it."""
    for name, value in truth.items():
        assert np.all(np.abs(laws.values[name] - value) <= errors * laws.errors[name]), laws
        assert np.all(laws.errors[name] <= share * np.abs(value)), laws
