import os
from pathlib import Path

# Small matrices gain nothing from threads, and the suite runs one process for each core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest


@pytest.fixture(scope="session")
def recordings():
    """The folder of third-party recordings, which is not part of the project."""
    folder = Path(os.environ.get("MOMENTCTL_RECORDINGS", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the third-party recordings are absent; set MOMENTCTL_RECORDINGS to their folder")
    return folder


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
