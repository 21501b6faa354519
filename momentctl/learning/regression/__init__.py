"""Minimise a sum of squares, and say how well its minimum is known. Nothing here knows of agents."""
