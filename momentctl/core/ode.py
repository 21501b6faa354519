"""Integration that raises when it fails: with error control, or in Heun's fixed steps if there is noise."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate

from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.core.progress import progress
from momentctl.core.runge_kutta import RELATIVE_TOLERANCE, Rate, Tsitouras

Noise = Callable[[Array, Array, float], Callable[[Array], Array]]
"""(state, its rate, the step's length) → a function that adds this step's noise to any end of the step."""

# A state this many scales from its start has blown up.
_ESCAPE = 1e12
# A noisy state has no scale, and has blown up once its square is about to overflow.
_NOISY_ESCAPE = 1e100
# An integration has stalled if this many steps cover less than this share of its span.
_PATIENCE = 20_000
_LEAST_PROGRESS = 0.01


class DivergenceError(SolverError):
    """An integration stopped at `time`, because its state blew up or its rate was NaN."""

    def __init__(self, message: str, time: float) -> None:
        super().__init__(message, time)
        self.time = time

    def __str__(self) -> str:
        return str(self.args[0])


def solve_ode(
    rate: Rate,
    times: Array,
    start: Array,
    *,
    scale: Array,
    tolerance: float,
    subject: str,
    remedy: str,
    method: str | None = None,
    escape: float = _ESCAPE,
    **options: Any,
) -> Array:
    """Return the solution of ẋ = rate(t, x) from `start` `(n,)` at `times` `(T,)`, as `(n, T)`.

    Args:
        scale, tolerance: The local error is held to their product, `(n,)`, wherever the origin lies.
        subject, remedy: The start and the end of an error's message.
        method: The name of a SciPy solver. By default it is `Tsitouras`.
        escape: A state that moves more than this many scales has diverged.
        options: Further arguments of the solver.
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

    span = times[-1] - times[0]
    problem = (checked_rate, times[0], start, times[-1])
    filled = 1
    steps = 0
    checkpoint = times[0]
    with np.errstate(all="ignore"), progress(subject, span) as bar:
        if method is None:
            solver: Any = Tsitouras(*problem, scale=scale, tolerance=tolerance, **options)
        else:
            solver = getattr(integrate, method)(*problem, rtol=RELATIVE_TOLERANCE, atol=tolerance * scale, **options)
        while filled < len(times):
            solver.step()
            steps += 1
            if solver.status == "failed":
                raise failure(solver.t, "no step is small enough, as when a rate turns NaN or infinite")
            if not (np.abs(solver.y - start) < escape * scale).all():
                raise failure(solver.t, "the state blew up or turned NaN")
            if steps % _PATIENCE == 0:
                if solver.t - checkpoint < _LEAST_PROGRESS * span:
                    raise SolverError(
                        f"{subject} stalled at t = {solver.t:.4g}, in steps of {solver.step_size:.1g}. A law that "
                        "jumps or is very stiff does that: smooth it, or raise tolerance."
                    )
                checkpoint = solver.t
            reached = int(np.searchsorted(times, solver.t, side="right"))
            if reached > filled:
                history[:, filled:reached] = solver.dense_output()(times[filled:reached])
            filled = reached
            bar.update(solver.step_size)
    return history


def heun_step(rate: Rate, time: float, step: float, state: Array, noise: Noise) -> Array:
    """Return `state` after one step of Heun's method, which for additive noise has strong order 1 and weak order 2.

    The predictor and the corrector get the same noise (Kloeden and Platen, 1992, section 15.1).
    """
    slope = rate(time, state)
    shaken = noise(state, slope, step)
    predicted = shaken(state + step * slope)
    return shaken(state + step / 2 * (slope + rate(time + step, predicted)))


def solve_sde(rate: Rate, times: Array, start: Array, noise: Noise, *, step: float, subject: str, remedy: str) -> Array:
    """Return a path of dx = rate(t, x) dt + noise from `start` `(n,)` at `times` `(T,)`, as `(n, T)`.

    Each interval between two times is split evenly into steps of at most `step`.
    """
    history = np.empty((len(start), len(times)))
    history[:, 0] = state = start
    with np.errstate(all="ignore"), progress(subject, times[-1] - times[0]) as bar:
        for k, span in enumerate(np.diff(times)):
            # An interval that is a whole number of steps, but for rounding, gets no further one.
            count = max(1, int(np.ceil(span / step * (1 - 1e-9))))
            size = span / count
            for t in times[k] + size * np.arange(count):
                state = heun_step(rate, t, size, state, noise)
                if not np.abs(state).max() < _NOISY_ESCAPE:
                    raise DivergenceError(f"{subject} diverged at t = {t:.4g}. {remedy}", t)
                bar.update(size)
            history[:, k + 1] = state
    return history
