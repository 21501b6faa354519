"""The one call that opens every saved file."""

from collections.abc import Callable
from typing import Any

from momentctl.core.files import PathLike
from momentctl.learning.result import LearntLaws
from momentctl.models.stored import read_model
from momentctl.mpc.controller import MPC
from momentctl.mpc.run import Run
from momentctl.storage.container import Record, read_archive
from momentctl.trajectory import Plan

_READERS: dict[str, Callable[[Record], Any]] = {
    "model": read_model,
    "plan": Plan.from_record,
    "run": Run.from_record,
    "controller": MPC.from_record,
    "learnt laws": LearntLaws.from_record,
}


def load(path: PathLike) -> Any:
    """Return the model, plan, run, controller or learnt laws that its `save` wrote to `path`.

    The file is data alone: nothing in it is run, imported or opened. One that is truncated, foreign,
    inconsistent, too large or from a newer release raises an `InputError`.
    """
    with read_archive(path) as record:
        return _READERS[record.choice("kind", list(_READERS))](record)
