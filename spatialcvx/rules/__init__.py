"""Rules: from the user's words to matrices and CVXPY constraints, and the search for conflicts."""
