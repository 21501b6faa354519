"""The convex solvers behind minimax fits and fits with log-norm limits."""
