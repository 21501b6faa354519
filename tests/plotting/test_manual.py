"""The manual as a whole. tests/test_scripts.py runs its code."""

import re
from pathlib import Path

from tests.scripts import run

ROOT = Path(__file__).parents[2]


def test_a_simulated_flock_follows_the_recorded_sheep(tmp_path, recordings):
    printed = run(tmp_path, ROOT / "examples" / "flock.py", recordings / "sheep.csv", "--quick")
    course, size, spread = map(float, re.search(r"centroid: (\S+) m.* of (\S+) m\n.*: (\S+)%", printed).groups())
    assert course < 0.1 * size
    assert spread < 20
    assert (tmp_path / "flock.png").exists()
