"""One convex step: its pieces, their declaration in CVXPY, and the active set."""
