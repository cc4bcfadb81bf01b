"""Plots of a fitted model. Each takes the model and ``ax=``, and returns matplotlib axes."""

from .index.plots import functions
from .report.maps import map
from .report.plots import coefficients, effect, impacts, moran, path, residuals

__all__ = ["coefficients", "effect", "functions", "impacts", "map", "moran", "path", "residuals"]
