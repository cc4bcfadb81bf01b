"""The driver, the search for rho, and the path over lam with its criteria. Arrays only."""
