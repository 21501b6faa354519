"""Data frames, open files, databases, lists and plain arrays give the same tracks as a file."""

import gzip
import io
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from momentctl.core.errors import InputError
from momentctl.tables import Tracks, read_tracks

FRAME = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 0.5, 0, 0.5], "x": [0.1, 1, 5, 5], "y": [0, 0, 5, 6]})
TEXT = FRAME.to_csv(index=False)
POSITIONS = [[[0.1, 1], [0, 0]], [[5, 5], [5, 6]]]
DURATIONS = pd.to_timedelta(FRAME.time, unit="s")
DATES = pd.Timestamp("2024-05-01", tz="Europe/Oslo") + DURATIONS


def assert_is_the_frame(tracks):
    assert tracks.ids.tolist() == [1, 2]
    assert_array_equal(tracks.time, [0, 0.5])
    assert_array_equal(tracks.positions, POSITIONS)


SOURCES = {
    "frame": FRAME,
    "shuffled": FRAME.iloc[::-1],
    "indexed": FRAME.set_index(["id", "time"]),
    "nullable": FRAME.convert_dtypes(),
    "texts": FRAME.astype(str),
    "categories": FRAME.astype({"id": "category"}),
    "durations": FRAME.assign(time=DURATIONS).rename(columns={"time": "time_ms"}),
    "dates": FRAME.assign(time=DATES),
    "dates as the index": FRAME.drop(columns="time").set_index(DATES.rename(None)),
    "pivot": FRAME.pivot(index="time", columns="id"),
    "records": FRAME.to_records(index=False),
    "mapping": FRAME.to_dict("list"),
    "text stream": io.StringIO("\ufeff" + TEXT),
    "byte stream": io.BytesIO(TEXT.encode("utf-16")),
    "gzip stream": gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(TEXT.encode()))),
    "list": [FRAME[FRAME.id == 2], io.StringIO(FRAME[FRAME.id == 1].to_csv())],
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_tracks(kind):
    before = FRAME.copy()
    assert_is_the_frame(read_tracks(source=SOURCES[kind]))
    assert FRAME.equals(before)


def test_an_array_needs_names_and_a_frame_is_refused_by_row():
    with pytest.raises(InputError, match="columns="):
        read_tracks(FRAME.to_numpy())
    assert_is_the_frame(read_tracks(FRAME.to_numpy(), columns=list(FRAME), unit="m"))
    with pytest.raises(InputError, match="DataFrame, row 2: 'x' has no value"):
        read_tracks(FRAME.assign(x=[0, 1, None, 5]))


def test_an_open_file_stays_open_and_a_spent_one_is_explained():
    stream = io.StringIO(TEXT)
    read_tracks(stream)
    with pytest.raises(InputError, match=r"seek\(0\)"):
        read_tracks(stream)
    stream.close()
    with pytest.raises(InputError, match="closed"):
        read_tracks(stream)


def test_a_database_gives_its_tracks_and_its_frame_rate(tmp_path):
    path = tmp_path / "run.sqlite"
    with closing(sqlite3.connect(path)) as database:
        FRAME.assign(frame=2 * FRAME.time).drop(columns="time").to_sql("walk", database, index=False)
        pd.DataFrame({"key": ["fps"], "value": ["2"]}).to_sql("metadata", database, index=False)
        assert_is_the_frame(read_tracks(path))
        assert_is_the_frame(read_tracks(io.BytesIO(path.read_bytes())))
        FRAME.to_sql("second", database)
    with pytest.raises(InputError, match=r"got 2 among.*read_sql"):
        read_tracks(path)


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (gzip.compress(b"t,x"), "gzip.open"),
        (b"PAR1\x15\x04", "read_parquet"),
        (b'[{"t": 0, "x": 1}]', "read_json"),
        (bytes(range(256)), "binary format.*DataFrame"),
    ],
    ids=range(4),
)
def test_another_format_is_named(read, content, advice):
    with pytest.raises(InputError, match=advice):
        read(content)


def test_a_file_for_each_collar_shares_one_clock_and_one_plane(tmp_path):
    (tmp_path / "ewe.csv").write_text("time,lon,lat,volts\n13/05/2024 00:00:10,7,45.001,3\n")
    (tmp_path / "dog.csv").write_text("time,lon,lat\n12/05/2024 23:59:50,7,45\n")
    tracks = read_tracks([tmp_path / "ewe.csv", tmp_path / "dog.csv"])
    assert tracks.ids.tolist() == ["dog", "ewe"] and tracks.time.tolist() == [0, 20]
    assert_allclose(tracks.points(), [[0, 0], [0, 111.132]], atol=1e-3)
    assert_array_equal(tracks.extra["volts"], [[np.nan, np.nan], [np.nan, 3]])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([], "at least one"),
        ([FRAME, FRAME], "separate recordings"),
        ([FRAME, FRAME.assign(z=1)], "expected 2 axes"),
        ([FRAME, FRAME.assign(time=DATES)], "share a clock"),
    ],
)
def test_tables_that_make_no_one_recording_are_refused(tables, message):
    with pytest.raises(InputError, match=message):
        read_tracks(tables)


@pytest.mark.parametrize("time", [[0, 0.5], np.array([0, 500], "m8[ms]"), DURATIONS[:2], DATES[:2], list(DATES[:2])])
def test_tracks_honour_time_types(time):
    assert_is_the_frame(Tracks(time, [1.0, 2.0], POSITIONS))


def test_tracks_honour_masks_and_copy_what_they_are_given():
    positions = np.ma.array(POSITIONS)
    positions[0, :, 1] = np.ma.masked
    speed = np.ma.masked_equal([[1, 0], [2, 3]], 0)
    for given in (positions, list(positions)):
        tracks = Tracks([0, 1], ["b", "a"], given, {"speed": speed, "role": ["dog", "ewe"]})
        assert tracks.ids_at(1).tolist() == tracks.select(role="ewe").ids.tolist() == ["a"]
        assert_array_equal(tracks.extra["speed"], [[1, np.nan], [2, 3]])
    positions[1] = 0
    assert tracks.at(1).tolist() == [[5, 6]]


@pytest.mark.parametrize(
    "change",
    [
        {"time": [1, 0]},
        {"time": np.ma.masked_equal([0, 1], 1)},
        {"time": np.array(["2024-05-01", "NaT"], "M8[s]")},
        {"ids": [1, 1]},
        {"ids": [1]},
        {"positions": np.zeros((2, 2))},
        {"positions": np.zeros((2, 2, 3))},
        {"positions": np.full((2, 2, 2), np.inf)},
        {"positions": np.ma.masked_equal(POSITIONS, 6)},
        {"extra": {"speed": [1, 2, 3]}},
        {"extra": [1, 2]},
        {"axes": "xyz"},
    ],
)
def test_tracks_name_a_bad_argument(change):
    with pytest.raises(InputError, match=f"^{next(iter(change))}"):
        Tracks(**{"time": [0, 1], "ids": [1, 2], "positions": POSITIONS} | change)
