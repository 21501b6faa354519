"""Models in a saved file. A new closure is saved by one more entry in `CLOSURES`, which `saved_as` makes."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from momentctl.agents.swarm import Swarm
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike
from momentctl.kernels.base import Kernels
from momentctl.storage.container import Record, Since, Tree, write_archive
from momentctl.storage.outputs import kernels_tree, read_kernels
from momentctl.storage.swarms import read_swarm, swarm_tree

Kind = TypeVar("Kind", bound=type)


class Codec(NamedTuple):
    """How the models of type `kind` write and read what they hold besides their swarm and kernels.

    `since` is the first format that knows the closure. An older release then asks for an upgrade.
    """

    kind: type
    tree: Callable[[Any], Tree]
    read: Callable[[Record, Swarm, Kernels], Any]
    since: int = 1


CLOSURES: dict[str, Codec] = {}
"""The closures that files may name. These names are part of the format: add to them, but never rename one."""


def saved_as(name: str, since: int = 2) -> Callable[[Kind], Kind]:
    """Return a class decorator that enters a closure in `CLOSURES`.

    The class has a method `record()` that returns its own arrays by name, and a class method
    `from_record(record, swarm, kernels)` that reads them.
    """

    def register(kind: Any) -> Any:
        CLOSURES[name] = Codec(kind, kind.record, kind.from_record, since)
        return kind

    return register


def model_tree(model: Any) -> Tree:
    """Return the entries of `model`."""
    name = next((name for name, codec in CLOSURES.items() if type(model) is codec.kind), None)
    if name is None:
        raise InputError(f"{type(model).__name__} has no file format. Add it to momentctl.models.stored.CLOSURES.")
    codec = CLOSURES[name]
    shared = {
        "closure": Since(codec.since, name),
        "swarm": swarm_tree(model.swarm),
        "kernels": kernels_tree(model.kernels),
    }
    return {**shared, **codec.tree(model)}


def save_model(model: Any, path: PathLike) -> None:
    """Write `model` to `path`."""
    write_archive(path, "model", model_tree(model))


def read_model(record: Record) -> Any:
    """Return the model that `save_model` wrote."""
    codec = CLOSURES[record.choice("closure", list(CLOSURES))]
    swarm = read_swarm(record["swarm"])
    return codec.read(record, swarm, read_kernels(record["kernels"], swarm.states))
