import numpy as np
import pytest

from momentctl import cases


@pytest.fixture(scope="package")
def line_truth():
    """The paper's line of 1,000 agents: in steps of 0.1 up to t = 3, and of 1 up to t = 100."""
    time = np.append(np.linspace(0, 3, 31), np.arange(4, 101))
    return cases.line().simulate(time, agents=np.random.default_rng(0).uniform(-1.5, 1.5, (1000, 1)))
