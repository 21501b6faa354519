"""Receding-horizon control on a moment model, and the loop closed on the agents."""

from momentctl.mpc.controller import MPC
from momentctl.mpc.loop import closed_loop
from momentctl.mpc.run import Run
from momentctl.mpc.step import Step

__all__ = ["MPC", "Run", "Step", "closed_loop"]
