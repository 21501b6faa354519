"""Error-controlled integration that raises when it fails."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate

from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.core.progress import progress

_ESCAPE = 1e12
# An integration has stalled if this many steps cover less than a hundredth of its span.
_PATIENCE = 20_000


class DivergenceError(SolverError):
    """An integration stopped at `time`, because its state blew up or its rate was NaN."""

    def __init__(self, message: str, time: float) -> None:
        super().__init__(message, time)
        self.time = time

    def __str__(self) -> str:
        return str(self.args[0])


def solve_ode(
    rate: Callable[[float, Array], Array],
    times: Array,
    start: Array,
    *,
    scale: Array,
    tolerance: float,
    subject: str,
    remedy: str,
    method: str = "RK45",
    escape: float = _ESCAPE,
    **options: Any,
) -> Array:
    """Return the solution from `start` `(n,)` at `times` `(T,)`, as `(n, T)`.

    The local error is held to `tolerance` times `scale` `(n,)`, wherever the origin lies. A state that
    moves more than `escape` scales has diverged. `method` names a SciPy solver, which gets `options`.
    """
    history = np.empty((len(start), len(times)))
    history[:, 0] = start
    if len(times) == 1:
        return history

    def failure(time: float, reason: str) -> DivergenceError:
        return DivergenceError(f"{subject} diverged at t = {time:.4g}: {reason}. {remedy}", time)

    def checked_rate(t: float, state: Array) -> Array:
        value = rate(t, state)
        if t == times[0] and not np.isfinite(value).all():
            raise failure(t, "the rate is NaN or infinite")
        return value

    done, steps, mark = 1, 0, times[0]
    with np.errstate(all="ignore"), progress(subject, times[-1] - times[0]) as bar:
        solver = getattr(integrate, method)(
            checked_rate, times[0], start, times[-1], rtol=1e-13, atol=tolerance * scale, **options
        )
        while done < len(times):
            solver.step()
            if solver.status == "failed":
                raise failure(solver.t, "no step is small enough, as when a rate turns NaN or infinite")
            if not (np.abs(solver.y - start) < escape * scale).all():
                raise failure(solver.t, "the state blew up or turned NaN")
            if (steps := steps + 1) % _PATIENCE == 0:
                if solver.t - mark < 0.01 * (times[-1] - times[0]):
                    raise SolverError(
                        f"{subject} stalled at t = {solver.t:.4g}, in steps of {solver.step_size:.1g}. A law that "
                        "jumps or is very stiff does that: smooth it, or raise tolerance."
                    )
                mark = solver.t
            reached = int(np.searchsorted(times, solver.t, side="right"))
            if reached > done:
                history[:, done:reached] = solver.dense_output()(times[done:reached])
            done = reached
            bar.update(solver.step_size)
    return history
