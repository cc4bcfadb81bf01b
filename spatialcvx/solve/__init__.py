"""One convex step: its CVXPY declaration, the solvers, and the active set."""
