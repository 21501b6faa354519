"""Tracks as starts, references, paths and pictures, and tables that read back exactly."""

import csv
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from momentctl.core.errors import InputError
from momentctl.tables import read_tracks, write_tracks


@pytest.fixture
def path(tmp_path):
    return tmp_path / "tracks.csv"


@pytest.fixture
def walkers(path):
    """Agent i is at (i t, -t, 2) for t = 0, ..., 40: 1 always, 2 but for two gaps, 3 from 10 to 20."""
    time = np.arange(41.0)
    positions = np.array([[i * time, -time, 0 * time + 2] for i in (1, 2, 3)])
    positions[1, :, 3:5] = positions[1, :, 11:35] = positions[2, :, :10] = positions[2, :, 21:] = np.nan
    roles = np.repeat([["Dog"], ["sheep"], ["sheep"]], 41, axis=1)
    write_tracks(path, time, positions, extra={"role": roles, "late": np.tile(time > 30, (3, 1))})
    return read_tracks(path)


class Spread:
    def of_history(self, agents, domain):
        return np.stack([np.cov(points, bias=True) for points in agents.T], axis=-1)


def test_agents_come_and_go_and_only_short_gaps_are_bridged(walkers):
    assert_allclose(walkers.at(3.5), [[3.5, -3.5, 2], [7, -3.5, 2]])
    present = {t: walkers.ids_at(t).tolist() for t in (9.5, 10, 10.5, 20, 20.5, 35)}
    assert present == {9.5: [1, 2], 10: [1, 2, 3], 10.5: [1, 3], 20: [1, 3], 20.5: [1], 35: [1, 2]}
    assert walkers.ids_at(3.5, max_gap=2).tolist() == [1]
    assert_allclose(walkers.at(25, max_gap=np.inf)[:, 0], [25, 50])


def test_sparse_waypoints_are_not_gaps(path):
    path.write_text("id,t,x\n" + "".join(f"1,{t},0\n" for t in range(101)) + "2,0,0\n2,50,5\n2,100,0\n")
    assert_allclose(read_tracks(path).at(20), [[0], [2]])
    path.write_text("id,t,x\n1,0,0\n1,0.1,1\n1,0.2,2\n1,100.2,4\n")
    assert_allclose(read_tracks(path).at(50.2), [[3]])


def test_a_time_outside_the_recording_is_refused_unless_by_rounding(walkers):
    assert len(walkers.at(np.nextafter(40, 41))) == 2
    with pytest.raises(InputError, match=r"from 0 to 40 s, got 40\.01"):
        walkers.at(40.01)


def test_a_path_holds_every_agent_rests_at_the_ends_and_pickles(walkers):
    leaders = pickle.loads(pickle.dumps(walkers.path()))
    assert_allclose([leaders(t)[:, 0] for t in (-5, 15.5, 99)], [[0, 0, 30], [15.5, 31, 46.5], [40, 80, 60]])


def test_a_measure_follows_those_present_with_time_last(walkers):
    spread = walkers.select(axes="xy").measure(Spread())
    assert spread.shape == (2, 2, 41)
    assert_allclose(spread[0, 0, [4, 10, 15, 30]], [4, 200 / 3, 225, 0])
    assert np.isnan(walkers.select(3).measure(Spread())[0, 0]).sum() == 30


def test_selection_by_id_label_and_axis(walkers):
    assert walkers.select(role="dog").ids.tolist() == [1]
    assert walkers.select([3, 1], Role=["sheep", "dog"]).ids.tolist() == [1, 3]
    side = walkers.select(3, axes=["z", 0])
    assert_array_equal(side.points(), [[2, 3 * t] for t in range(10, 21)])
    assert repr(side) == "Tracks(1 agent in (z, x), 41 times from 0 to 40 s, extra ['role', 'late'])"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ids": [1, 4]}, r"got \[4\]"),
        ({"role": "goat"}, r"\['dog', 'sheep'\]"),
        ({"kind": "dog"}, "one of the columns"),
        ({"late": 1}, "constant for an agent"),
        ({"ids": 1, "role": "sheep"}, "at least one"),
        ({"axes": "xx"}, "each once"),
    ],
)
def test_a_selection_that_cannot_be_met_is_refused(walkers, keywords, message):
    with pytest.raises(InputError, match=message):
        walkers.select(**keywords)


def test_tracks_stay_read_only_through_a_pickle(walkers):
    copy = pickle.loads(pickle.dumps(walkers))
    assert_array_equal(copy.positions, walkers.positions)
    assert not (copy.positions.flags.writeable or copy.extra["role"].flags.writeable)


def test_a_plot_breaks_at_long_gaps_and_labels_its_axes(walkers):
    ax = walkers.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x [m]", "y [m]")
    assert [line[-1].tolist() for line in ax.collections[0].get_segments()] == [
        [40, -40],
        [20, -10],
        [80, -40],
        [60, -20],
    ]
    given = plt.subplots()[1]
    assert walkers.select(axes="y").plot(given) is given
    assert (given.get_xlabel(), given.get_ylabel()) == ("time [s]", "y [m]")


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_a_tidy_table_reads_back_exactly(path, dimension):
    rng = np.random.default_rng(dimension)
    time, speed = np.sort(rng.normal(size=50)), rng.normal(size=(3, 50))
    positions = rng.normal(size=(3, dimension, 50)) * 10.0 ** rng.integers(-40, 40, 50)
    positions[0, :, :5] = positions[:, :, 9] = speed[:, -1] = np.nan
    write_tracks(path, time, positions, ids=[4, 5, 70], extra={"speed": speed})
    tracks = read_tracks(path)
    assert tracks.ids.tolist() == [4, 5, 70]
    assert_array_equal(tracks.time, time)
    assert_array_equal(tracks.positions, positions)
    assert_array_equal(tracks.extra["speed"], speed)


def test_crazyswarm_waypoints_get_a_height_and_ids_from_one(path):
    positions = [[[0.1, 0.2], [3, 4]], [[np.nan, 5], [np.nan, 6]]]
    write_tracks(path, [0, 2], positions, layout="crazyswarm", height=0.7)
    lines = ["id,x[m],y[m],z[m],t[s]", "1,0.1,3.0,0.7,0.0", "1,0.2,4.0,0.7,2.0", "2,5.0,6.0,0.7,2.0"]
    assert path.read_text().splitlines() == lines
    assert_array_equal(read_tracks(path).positions[:, :2], positions)


def test_text_stays_text_in_a_spreadsheet_and_reads_back(path):
    active = ["=1+1", "+A1", "-2", "@SUM(A1)", "\t=1", "'=1", "007", "1.0", "3-4", "TRUE", "NA", "#1", " a"]
    names = sorted([*active, 'a,"b";1;2', "Zoë"])
    column = np.array(names)[:, None]
    write_tracks(path, [0], np.zeros((len(names), 1, 1)), ids=names, extra={"=A1": column})
    header, *table = csv.reader(path.read_text("utf-8-sig").splitlines())
    assert header == ["time", "id", "x", "'=A1"]
    assert {"'" + name for name in active} <= {row[1] for row in table} & {row[3] for row in table}
    tracks = read_tracks(path)
    assert tracks.ids.tolist() == names
    assert tracks.extra["=A1"].tolist() == column.tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"positions": np.zeros((2, 3, 2))}, "time last"),
        ({"positions": [[[0, 0, np.nan], [0, 0, 0]]]}, "NaN on all axes"),
        ({"ids": [1, 1]}, "distinct"),
        ({"extra": {"X [cm]": np.zeros((2, 3))}}, "Rename"),
        ({"extra": {"u": np.zeros(3)}}, r"shape \(2, 3\)"),
        ({"extra": {"note": np.full((2, 3), "a\nb")}}, "one line"),
        ({"layout": "crazyswarm", "ids": [0, 1]}, "ids from 1"),
        ({"layout": "crazyswarm", "positions": np.zeros((2, 4, 3))}, "4 axes"),
    ],
)
def test_a_refused_table_leaves_the_old_file(path, change, message):
    path.write_text("old")
    with pytest.raises(InputError, match=message):
        write_tracks(path, **{"time": [0, 1, 2], "positions": np.zeros((2, 2, 3))} | change)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]
