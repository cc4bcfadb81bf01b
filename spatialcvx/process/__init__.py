"""How units depend on each other: the lag, the errors or both, with their residuals and multipliers."""
