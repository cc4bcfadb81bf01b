"""Conic forms, their balancing, and the solvers' fallback: all that knows CVXPY's insides."""
