"""A running controller in a saved file: what it is asked for, its settings, and what it remembers."""

from typing import Any

import numpy as np

from momentctl.core.errors import InputError
from momentctl.estimation.estimator import DirectEstimator
from momentctl.estimation.kalman import KalmanFilter
from momentctl.mpc.assembly import ON_FAILURE, SOLVERS, Settings
from momentctl.mpc.briefing import Order
from momentctl.mpc.decision import Notes, Snapshot
from momentctl.mpc.exploring import Exploration
from momentctl.mpc.signals import TRACED_HORIZONS
from momentctl.mpc.stored_order import OrderWriter
from momentctl.search.search import Survivors
from momentctl.storage.record import ANY_COUNT, Record, Since, Tree, exact_text, listed

_NUMBERS = ("dt", "offset_gain", "start")
# No product of two numbers overflows. Only the time that stands for "never" is larger.
_LARGEST = 1e150
_TIMES = ("seen", "forecasts", "patience")
# The longest loop that a saved count may ask of a step.
_MOST_PIECES = 10_000


def controller_tree(order: Order, settings: Settings, snapshot: Snapshot) -> Tree:
    """Return the entries of a controller."""
    manoeuvres = snapshot.notes.explored and snapshot.notes.explored.manoeuvres
    return {
        **OrderWriter(order, TRACED_HORIZONS * order.horizon * settings.dt).tree,
        **{
            name: getattr(settings, name)
            for name in (*_NUMBERS, "solver", "on_failure", "delay", "explore", "deadline")
        },
        "seed": _digits(settings.seed),
        "max_blind": settings.max_blind if settings.max_blind < np.inf else None,
        "filter": _filter_tree(settings.estimator),
        "memory": Since(3, snapshot.arrays),
        "manoeuvres": manoeuvres and manoeuvres._asdict(),
    }


def read_settings(record: Record) -> dict[str, Any]:
    """Return the arguments of `MPC` that `Settings` holds, unchecked."""
    return {
        **{name: record.number(name) for name in _NUMBERS},
        **{name: record.number(name) if name in record else None for name in ("deadline", "max_blind")},
        "solver": record.choice("solver", SOLVERS),
        "on_failure": record.choice("on_failure", ON_FAILURE),
        "delay": record.count("delay", 0, ANY_COUNT),
        "explore": record.flag("explore"),
        "seed": _read_seed(record),
        "estimator": _read_filter(record["filter"]) if "filter" in record else None,
    }


def read_snapshot(record: Record, fresh: Snapshot, dt: float) -> Snapshot:
    """Return what the controller remembered, in the shapes of a `fresh` one's snapshot, and fit to be given to C."""
    memory = record["memory"]
    arrays = {name: memory.floats(name, *array.shape, finite=False) for name, array in fresh.arrays.items()}
    for name, array in arrays.items():
        owner, field = name.rsplit("/", 1)
        rows = {each: len(arrays.get(f"{owner}/{each}", ())) for each in ("points", "suspects")}
        particles = max((len(each) for key, each in arrays.items() if key.endswith("/particles")), default=0)
        # C counts by these, or looks something up.
        most = {
            "count": rows["points"],
            "suspect_count": rows["suspects"],
            "oldest": particles - 1,
            "pieces": _MOST_PIECES,
        }
        most |= dict.fromkeys(("steps", "innovations", "stalls", "taken_over", "doubts", "samples"), 2**53)
        if field in most and not (0 <= array.item() <= most[field] and array.item().is_integer()):
            raise memory.fault(name, f"be a whole number from 0 to {most[field]}, got {array.item():g}")
        if field not in _TIMES and np.abs(array).max(initial=0) > _LARGEST:
            raise memory.fault(name, "be of ordinary size")
        if field in ("weights", "scales", "damping", "restoration") and array.min(initial=0) < 0:
            raise memory.fault(name, "not be negative")
        if field == "dt" and arrays[f"{owner}/known"] and not dt / _MOST_PIECES <= array.item():
            raise memory.fault(name, f"be a step of a size like {dt:g}, got {array.item():g}")
        if field == "taken_over" and array > arrays[f"{owner}/stalls"]:
            raise memory.fault(name, "not pass the number of stalls")
    explored = Exploration(_read_manoeuvres(record["manoeuvres"])) if "manoeuvres" in record else None
    return Snapshot(arrays, Notes(explored=explored))


def _filter_tree(estimator: Any) -> Tree | None:
    if type(estimator) is DirectEstimator:
        return None
    if type(estimator) is not KalmanFilter:
        raise InputError(f"a saved estimator must be the default one or KalmanFilter, got {estimator!r}. Use one.")
    priors = [{"name": exact_text(name), "deviation": prior} for name, prior in estimator.parameters.items()]
    return {
        "noise": estimator.noise,
        "priors": listed(priors),
        "particles": estimator.particles,
        "seed": _digits(estimator.seed),
    }


def _read_filter(record: Record) -> KalmanFilter:
    priors = {each.text("name"): each.array("deviation", None) for each in record.items("priors")}
    particles = record.count("particles", 1, ANY_COUNT)
    return KalmanFilter(record.array("noise", None), priors, particles=particles, seed=_read_seed(record))


def _digits(seed: int) -> str:
    """A seed may be larger than any integer of NumPy's."""
    return exact_text(str(seed))


def _read_seed(record: Record) -> int:
    if not (digits := record.text("seed")).isdecimal():
        raise record.fault("seed", "be the digits of a whole number")
    return int(digits)


def _read_manoeuvres(record: Record) -> Survivors:
    genes = record.floats("genes", None, None)
    return Survivors(
        genes,
        record.floats("follow", len(genes)),
        record.number("time"),
        record.count("substeps", 1, _MOST_PIECES),
        record.floats("parameters", None),
        record.count("calls", 0, ANY_COUNT),
    )
