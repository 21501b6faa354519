"""The global search: sample manoeuvres, roll them out on a few weighted points, and keep the best."""

from momentctl.solvers.search.cloud import Cloud
from momentctl.solvers.search.sampler import Sample
from momentctl.solvers.search.search import Memory, Search

__all__ = ["Cloud", "Memory", "Sample", "Search"]
