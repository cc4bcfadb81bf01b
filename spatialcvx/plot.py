"""Plots of a fitted model. Each takes the model and ``ax=``, and returns matplotlib axes."""

from .report.curves import functions
from .report.effects import effect
from .report.maps import map
from .report.plots import coefficients, path, residuals

__all__ = ["coefficients", "effect", "functions", "map", "path", "residuals"]
