import datetime

import numpy as np
import pandas as pd
import pytest

from momentctl.core.checks import as_array, as_count, as_number, as_points, as_positive, as_times, as_vector
from momentctl.core.errors import InputError

HALF_MASKED = np.ma.masked_equal([[1.0, 2.0], [0.0, 0.0], [3.0, 0.0], [5.0, 6.0]], 0)


@pytest.mark.parametrize(
    "times",
    [
        pd.to_timedelta([0, 1, 2.5], unit="s"),
        pd.Series(pd.to_timedelta([0, 1, 2.5], unit="s")),
        list(pd.to_timedelta([0, 1, 2.5], unit="s")),
        np.array([0, 1000, 2500], dtype="timedelta64[ms]"),
        np.array([0, 2, 5], dtype="timedelta64[500ms]"),
        [datetime.timedelta(seconds=seconds) for seconds in (0, 1, 2.5)],
        [0, 1, np.timedelta64(2500, "ms")],
        np.ma.array([0, 1, 2.5]),
    ],
)
def test_durations_count_in_seconds(times):
    np.testing.assert_array_equal(as_times(times), [0, 1, 2.5])


@pytest.mark.parametrize("dt", [np.timedelta64(100, "ms"), pd.Timedelta("100ms"), datetime.timedelta(milliseconds=100)])
def test_one_duration_counts_in_seconds(dt):
    assert as_positive("dt", dt) == 0.1


def test_a_quantity_of_time_counts_in_seconds():
    class Milliseconds:
        units = "ms"

        def __init__(self, magnitude):
            self.magnitude = magnitude

        def to(self, unit):
            return Milliseconds(self.magnitude / {"s": 1000}[unit])

    assert as_number("dt", Milliseconds(100)) == 0.1


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (pd.date_range("2020-01-01", periods=3), "Subtract the start"),
        (pd.date_range("2020-01-01", periods=3, tz="UTC"), "Subtract the start"),
        (pd.Timestamp("2020-01-01"), "Subtract the start"),
        (np.datetime64("2020-01-01"), "Subtract the start"),
        ([datetime.datetime(2020, 1, 1)], "Subtract the start"),
        (np.timedelta64(1, "M"), "fixed length"),
        (np.timedelta64(1), "fixed length"),
        (np.timedelta64("NaT", "s"), "finite"),
        (HALF_MASKED, "masked"),
        (list(HALF_MASKED), "masked"),
        ([1.0, np.ma.masked], "masked"),
        (None, "real numbers"),
        ([[1, 2], [3]], "real numbers"),
    ],
)
def test_what_has_no_plain_number_is_refused(value, message):
    with pytest.raises(InputError, match=message):
        as_array("value", value)


@pytest.mark.parametrize("agents", [HALF_MASKED, list(HALF_MASKED)])
def test_masked_rows_leave_a_sample(agents):
    np.testing.assert_array_equal(as_points("agents", agents, 2, drop_masked=True), [[1, 2], [5, 6]])


def test_masks_are_refused_where_rows_cannot_be_left_out():
    with pytest.raises(InputError, match="masked"):
        as_points("leaders", HALF_MASKED, 2)
    with pytest.raises(InputError, match="masked"):
        as_vector("inputs", HALF_MASKED[2], 2)
    with pytest.raises(InputError, match="a row that is not masked"):
        as_points("agents", HALF_MASKED[1:3], 2, drop_masked=True)


def test_a_duration_is_no_count():
    with pytest.raises(InputError, match="whole number"):
        as_count("horizon", np.timedelta64(3, "s"))
