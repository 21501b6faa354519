"""Runs in a saved file."""

from momentctl.core.files import PathLike
from momentctl.mpc.run import Run
from momentctl.storage.container import Record, text_array, write_archive
from momentctl.trajectory.stored import history_tree, read_aims, read_response


def save_run(run: Run, path: PathLike) -> None:
    """Write `run` to `path`."""
    own = {name: getattr(run, name) for name in ("step_times", "predicted_leaders", "predicted_centroid")}
    write_archive(
        path, "run", {**history_tree(run, run.traces, run.obstacles), **own, "status": text_array(run.status)}
    )


def read_run(record: Record) -> Run:
    """Return the run that `save_run` wrote."""
    response = read_response(record)
    d, steps = response.domain.dimension, len(response.time) - 1
    status = tuple(record.array("status", (steps,), "U").tolist())
    if not {"solved", "violated", "fallback"}.issuperset(status):
        raise record.fault("status", "hold 'solved', 'violated' or 'fallback'")
    leaders, centroid = record.floats("predicted_leaders", len(response.leaders), d, None, steps), None
    if "predicted_centroid" in record:
        centroid = record.floats("predicted_centroid", d, leaders.shape[2], steps)
    return Run(
        **vars(response),
        **read_aims(record, response.domain, steps + 1),
        status=status,
        step_times=record.floats("step_times", steps),
        predicted_leaders=leaders,
        predicted_centroid=centroid,
    )
