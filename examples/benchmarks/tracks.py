"""Time `read_tracks` on a large table, and its refusal of a file past the size limit.

Run as `python examples/benchmarks/tracks.py [--quick]`. `pandas.read_csv`, which only parses, is timed beside it.
"""

import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

from momentctl.core.errors import InputError
from momentctl.tables import read_tracks, write_tracks
from momentctl.tables.source import FILE_LIMIT

AGENTS = 1000


def main(rows: int) -> None:
    steps = max(rows // AGENTS, 1)
    time = np.arange(steps) / 25
    walks = np.random.default_rng(0).normal(0, 0.05, (AGENTS, 2, steps)).cumsum(axis=-1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "walks.csv"
        for digits, positions in {"3 decimals": walks.round(3), "full precision": walks}.items():
            write_tracks(path, time, positions)
            start = perf_counter()
            tracks = read_tracks(path)
            seconds = perf_counter() - start
            np.testing.assert_array_equal(tracks.positions, positions)
            del tracks
            start = perf_counter()
            pd.read_csv(path)
            peer = perf_counter() - start
            size = path.stat().st_size / 2**20
            print(f"{AGENTS * steps:,} rows, {digits}, {size:.0f} MB: read in {seconds:.1f} s (pandas {peer:.1f} s)")

        with path.open("wb") as file:
            file.truncate(FILE_LIMIT + 2**27)
        start = perf_counter()
        try:
            read_tracks(path)
        except InputError as error:
            print(f"refused in {1000 * (perf_counter() - start):.1f} ms: {error}")


if __name__ == "__main__":
    main(10**4 if "--quick" in sys.argv else 10**7)
