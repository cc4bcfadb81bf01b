"""From a fit to findings: covariance, impacts, rule diagnostics, tests, prediction and the bootstrap."""
