"""The released import path of the checked interaction sum, which `momentctl.agents.sums.checked` defines."""

from momentctl.agents.sums.checked import SUM_TOLERANCE, SUMMATIONS, CheckedSum, SumReport

__all__ = ["SUMMATIONS", "SUM_TOLERANCE", "CheckedSum", "SumReport"]
