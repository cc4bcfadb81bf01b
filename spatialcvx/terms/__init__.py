"""Losses, links, penalties and bases: each gives its value, and its convex bound in CVXPY."""
