"""What a saved file holds of a projected model: its tensors in both kinds of kernels, and the fit's report."""

from dataclasses import replace
from functools import reduce
from math import prod
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.kernels.base import Kernels
from momentctl.models.projection.coefficients import Coefficients, FitReport
from momentctl.models.projection.residuals import LAWS, has_terms
from momentctl.storage.container import Record, Tree
from momentctl.storage.outputs import kernels_tree, read_kernels

_MATRICES = {"drift": "A", "interaction": "B", "leaders": "Gamma", "common": "Lambda"}
# What each axis of a tensor stands for: a rate, a moment, a leader kernel, or something without a basis.
_AXES = {"drift": "km", "interaction": "kmm", "leaders": "rkm", "common": "k.m", "field_projector": ".m"}
_MOST_ZEROS = 2**20
_MOST_GRID_POINTS = 2**26
_ROUNDING = 1e-9


def projection_tree(model: Any) -> Tree:
    """Return the entries of `model` besides its swarm and kernels."""
    shapes = _shapes(model.kernels, model.leader_kernels)
    kept = [term for term in _MATRICES if _has(model.swarm)[term] or prod(shapes[term]) <= _MOST_ZEROS]
    return {
        **{_MATRICES[term]: getattr(model, _MATRICES[term]) for term in kept},
        "leader_kernels": kernels_tree(model.leader_kernels),
        "orthonormal": {
            "coordinates": model.kernels.coordinates,
            "leader_coordinates": model.leader_kernels.coordinates,
            **vars(model.coefficients),
        },
        "report": _report_tree(model.report),
    }


def read_projection(kind: Any, record: Record, swarm: Swarm, kernels: Kernels) -> Any:
    """Return the model that `projection_tree` wrote."""
    psi, stored, has = read_kernels(record["leader_kernels"], swarm.domain), record["orthonormal"], _has(swarm)
    shapes = _shapes(kernels, psi)
    tensors = {term: stored.floats(term, *shape) for term, shape in shapes.items() if has[term]}
    if swarm.leader_field is not None:
        points = stored.floats("field_points", None, swarm.domain.dimension)
        tensors |= {
            "field_points": points,
            "field_projector": stored.floats("field_projector", len(points), len(kernels)),
        }
    own, other = _change(stored, "coordinates", kernels), _change(stored, "leader_coordinates", psi)
    coefficients = _rebased(Coefficients(**tensors), own, other)
    model = kind(swarm, kernels, psi, coefficients, _read_report(record["report"], swarm))
    for term, name in _MATRICES.items():
        if has[term] or name in record:
            difference = np.abs(record.floats(name, *shapes[term]) - getattr(model, name))
            if not (difference <= _rounding(model, term)).all():
                raise record.fault(name, f"equal 'orthonormal/{term}' in the user's kernels, but one was changed")
    return model


def _has(swarm: Swarm) -> dict[str, bool]:
    """Return `has_terms` by the names of the tensors."""
    return dict(zip(_MATRICES, has_terms(swarm).values(), strict=True))


def _shapes(kernels: Kernels, psi: Kernels) -> dict[str, tuple[int, ...]]:
    lengths = {"k": kernels.size, "m": kernels.size, "r": psi.size, ".": kernels.domain.dimension}
    return {term: tuple(lengths[axis] for axis in _AXES[term]) for term in _MATRICES}


def _change(record: Record, name: str, kernels: Kernels) -> Array:
    """Return the R with (the file's orthonormal kernels) = R (today's).

    For Gaussians and the user's own kernels these come from a grid and a factorisation, which another machine
    or release need not repeat exactly.
    """
    stored = record.floats(name, kernels.size, kernels.size)
    if np.array_equal(stored, kernels.coordinates):
        return np.eye(kernels.size)
    if not stored.diagonal().all():
        raise record.fault(name, "be an invertible triangle")
    return np.eye(kernels.size) + solve_triangular(stored, kernels.coordinates - stored, lower=True)


def _rebased(coefficients: Coefficients, own: Array, other: Array) -> Coefficients:
    changes = {"k": np.linalg.inv(own).T, "m": own, "r": other}
    for term, axes in _AXES.items():
        if (tensor := getattr(coefficients, term)) is not None:
            for axis, role in enumerate(axes):
                if role in changes:
                    tensor = np.moveaxis(np.tensordot(tensor, changes[role], (axis, 0)), -1, axis)
            coefficients = replace(coefficients, **{term: tensor})
    return coefficients


def _rounding(model: Any, term: str) -> Array | float:
    """Return a generous limit on the rounding in each entry of a term's matrix in the user's kernels."""
    if (tensor := getattr(model.coefficients, term)) is None:
        return 0.0
    gains = {
        "k": np.abs(model.kernels.coordinates).sum(axis=1),
        "m": np.abs(model.kernels.inverse_coordinates).sum(axis=0),
        "r": np.abs(model.leader_kernels.inverse_coordinates).sum(axis=0),
        ".": np.ones(model.domain.dimension),
    }
    return _ROUNDING * np.abs(tensor).max() * reduce(np.multiply.outer, [gains[role] for role in _AXES[term]])


def _report_tree(report: FitReport) -> Tree:
    limits = {law: [np.inf if v is None else float(v) for v in each] for law, each in report.limits.items()}
    return vars(report) | {"norm": float(report.norm), "limits": limits}


def _read_report(record: Record, swarm: Swarm) -> FitReport:
    fitted = {LAWS[term]: has for term, has in has_terms(swarm).items()} | {"leader_field": swarm.leader_field}
    laws, finest = [law for law in fitted if fitted[law]], int(_MOST_GRID_POINTS ** (1 / swarm.domain.dimension))
    if (norm := record.number("norm", finite=False)) not in (2, np.inf):
        raise record.fault("norm", f"be 2 or infinity, got {norm}")
    changes, gaps = (
        {law: part.number(law, finite=False) for law in laws if law in part}
        for part in (record["changes"], record["gaps"])
    )
    limits = {law: record["limits"].floats(law, None, finite=False) for law in laws if law in record["limits"]}
    return FitReport(
        norm=2 if norm == 2 else np.inf,
        weighted=record.flag("weighted"),
        grids={law: record["grids"].count(law, 1, finest) for law in laws},
        changes=changes,
        tolerance=record.number("tolerance"),
        limits={law: [float(v) if v < np.inf else None for v in each] for law, each in limits.items()},
        gaps=gaps,
    )
