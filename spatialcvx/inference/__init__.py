"""Covariance, intervals, impacts, the rules' multipliers and test, and the bootstrap."""
