"""The global search: sample manoeuvres, roll them out on a few weighted points, and keep the best."""

from momentctl.solvers.search.sampler import Sample
from momentctl.solvers.search.search import Memory, Search
from momentctl.solvers.search.cloud import Cloud

__all__ = ["Cloud", "Memory", "Sample", "Search"]
