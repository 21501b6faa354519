"""Turn a user's function into a graph that gives the same values and is safe to differentiate."""

from momentctl.core.tracing.guard import check_finite, point_text
from momentctl.core.tracing.tracer import Law, trace

__all__ = ["Law", "check_finite", "point_text", "trace"]
