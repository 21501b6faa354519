"""Models in a saved file. A new closure is saved by one more entry in `CLOSURES`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from momentctl.agents.swarm import Swarm
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike
from momentctl.kernels.base import Kernels
from momentctl.models.model import MomentModel
from momentctl.models.projection.model import ProjectedModel
from momentctl.models.projection.record import projection_tree, read_projection
from momentctl.models.quadrature.model import MAX_NODES, QuadratureModel
from momentctl.storage.container import Record, Tree, write_archive
from momentctl.storage.outputs import kernels_tree, read_kernels
from momentctl.storage.swarms import read_swarm, swarm_tree


class Codec(NamedTuple):
    """How the models of type `kind` write and read what they hold besides their swarm and kernels."""

    kind: type[MomentModel]
    tree: Callable[[Any], Tree]
    read: Callable[[Record, Swarm, Kernels], MomentModel]


def _read_quadrature(record: Record, swarm: Swarm, kernels: Kernels) -> QuadratureModel:
    if swarm.noise is not None:
        raise record.fault("swarm/noise", "be absent from a quadrature model")
    return QuadratureModel(swarm, kernels, record.count("nodes", 1, MAX_NODES))


# These names are part of the file format: add to them, but never rename one.
CLOSURES = {
    "projection": Codec(ProjectedModel, projection_tree, read_projection),
    "quadrature": Codec(QuadratureModel, lambda model: {"nodes": model.nodes}, _read_quadrature),
}


def save_model(model: MomentModel, path: PathLike) -> None:
    """Write `model` to `path`."""
    name = next((name for name, codec in CLOSURES.items() if type(model) is codec.kind), None)
    if name is None:
        raise InputError(f"{type(model).__name__} has no file format. Add it to momentctl.models.stored.CLOSURES.")
    shared = {"closure": name, "swarm": swarm_tree(model.swarm), "kernels": kernels_tree(model.kernels)}
    write_archive(path, "model", {**shared, **CLOSURES[name].tree(model)})


def read_model(record: Record) -> MomentModel:
    """Return the model that `save_model` wrote."""
    codec, swarm = CLOSURES[record.choice("closure", list(CLOSURES))], read_swarm(record["swarm"])
    return codec.read(record, swarm, read_kernels(record["kernels"], swarm.domain))
