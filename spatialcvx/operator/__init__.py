"""A = I - rho W: its log-determinant, solves with it, and diagonals and traces of its inverse."""
