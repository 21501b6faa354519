"""The quadratic program of one Gauss–Newton step, solved in time and memory that are linear in the horizon."""
