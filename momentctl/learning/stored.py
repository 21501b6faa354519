"""What `learn` found, in a saved file: the arguments of `LearntLaws`."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from momentctl.agents import Swarm
from momentctl.core.checks import Array
from momentctl.learning.costs.noise import Noise, TrackScales
from momentctl.learning.forecast import Forecaster
from momentctl.learning.recordings.arguments import Labels
from momentctl.learning.recordings.glitches import Burst
from momentctl.learning.recordings.windows import Windowing
from momentctl.learning.stages import FittedValues
from momentctl.storage.record import ANY_COUNT, Record, Since, Tree, exact_text, listed
from momentctl.storage.swarms import read_swarm, swarm_tree

# No filter needs nearly so many samples to settle.
_MOST_SAMPLES = 10_000


class Fit(NamedTuple):
    """The arguments of `LearntLaws`."""

    swarm: Swarm
    estimate: FittedValues
    variances: Array
    variance_errors: Array
    forecaster: Forecaster
    horizon: float
    samples: int
    glitches: int
    dropped: Sequence[Burst]
    misfit: float


def fit_tree(fit: Fit) -> Tree:
    """Return the entries of `fit`."""
    labels, noise, layout, unknowns, step = fit.forecaster
    traits = [labels.traits] if isinstance(labels.traits, str) else labels.traits
    return {
        "swarm": Since(3, swarm_tree(fit.swarm)),
        "estimate": {name: getattr(fit.estimate, name) for name in ("values", "covariance", "held", "unknown")},
        **{name: getattr(fit, name) for name in ("variances", "variance_errors", "samples", "glitches")},
        "horizon": float(fit.horizon),
        "misfit": float(fit.misfit),
        "dropped": listed([burst._asdict() | {"id": _label_tree(burst.id)} for burst in fit.dropped]),
        "traits": None if traits is None else listed([_label_tree(each) for each in traits]),
        "leader_ids": None if labels.leader_ids is None else listed([_label_tree(each) for each in labels.leader_ids]),
        "noise": {"swarm": swarm_tree(noise.swarm), **noise.scales._asdict()},
        "layout": layout._asdict(),
        "unknowns": unknowns,
        "step": float(step),
    }


def read_fit(record: Record) -> Fit:
    """Return what `fit_tree` wrote."""
    swarm = read_swarm(record["swarm"])
    stated = read_swarm(record["noise"]["swarm"])
    if (stated.states, stated.externals.slices) != (swarm.states, swarm.externals.slices):
        raise record["noise"].fault("swarm", "have the states and the parameters of the swarm")
    noise = Noise(
        stated,
        TrackScales(*(_size(record["noise"], name, name in ("roughness", "radius")) for name in TrackScales._fields)),
    )
    size = len(swarm.externals.vector)
    saved = record["estimate"]
    values = saved.floats("values", None)
    if len(values) < size:
        raise saved.fault("values", f"number at least {size}, got {len(values)}")
    masks = {name: saved.array(name, values.shape, "b") for name in ("held", "unknown")}
    estimate = FittedValues(
        values=values,
        step=_size(record, "step"),
        covariance=saved.floats("covariance", *2 * values.shape, finite=False),
        **masks,
    )
    variances, errors = (
        record.floats(name, len(noise.guess), finite=False) for name in ("variances", "variance_errors")
    )
    if not (variances > 0).all() or (errors < 0).any() or (estimate.covariance.diagonal() < 0).any():
        raise record.fault("variances", "be positive, with errors that are not negative")
    labels = Labels(
        *([_read_label(each) for each in record.items(name)] if name in record else None for name in Labels._fields)
    )
    counts = (record["layout"].count(name, 0, _MOST_SAMPLES) for name in ("settling", "unscored"))
    layout = Windowing(_size(record["layout"], "step"), *counts)
    forecaster = Forecaster(
        labels, noise, layout, record.floats("unknowns", size + len(variances)), _size(record, "step")
    )
    dropped = [
        Burst(
            each.text("source"),
            _read_label(each["id"]),
            each.number("start"),
            each.number("end"),
            each.count("samples", 1, ANY_COUNT),
        )
        for each in record.items("dropped")
    ]
    samples, glitches = (record.count(name, 0, ANY_COUNT) for name in ("samples", "glitches"))
    return Fit(
        swarm,
        estimate,
        variances,
        errors,
        forecaster,
        _size(record, "horizon", True),
        samples,
        glitches,
        dropped,
        record.number("misfit"),
    )


def _size(record: Record, name: str, zero: bool = False) -> float:
    value = record.number(name, finite=False)
    if value < 0 or (value == 0 and not zero):
        raise record.fault(name, f"be positive, got {value:g}")
    return value


def _label_tree(label: Any) -> Tree:
    if isinstance(label, Integral):
        return {"integer": np.int64(label)}
    return {"number": float(label)} if isinstance(label, Real) else {"text": exact_text(str(label))}


def _read_label(record: Record) -> Any:
    if "integer" in record:
        return int(record.array("integer", (), "i"))
    return record.number("number") if "number" in record else record.text("text")
