"""Losses, links and penalties: each gives its value, and its convex bound."""
