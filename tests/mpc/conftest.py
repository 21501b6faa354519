import pytest

import momentctl as mc


@pytest.fixture(scope="module")
def pushed():
    """Agents on a line that a common input of at most 1 moves, so that the centroid is its integral."""
    line = mc.Box(-2, 2)
    return mc.reduce(mc.Swarm(line, input_matrix=1, max_input=1), mc.Legendre(line, 2))
