"""Weights and ids; log|A|, solves with A, and its diagonals and traces. Knows no CVXPY."""
