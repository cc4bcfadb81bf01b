"""Lags that were made by hand, found by their values."""

import numpy as np

from ..arrays import TINY, Array
from ..operator.operator import Operator
from ..sampling.panel import Panel
from ..weights.places import spaced_sample

COMPARED_UNITS = 50

FEWEST_UNITS = 5
"""Two cross-sections are compared on so many units at most. On fewer than the least, they could agree by chance."""

SAME = 1 - 1e-9
"""Cross-sections with this correlation are one, but for their origin, their unit and rounding."""


def copies(columns: dict[str, Array], originals: list[Array], panel: Panel, space: Operator | None) -> list[str]:
    """The columns, made by hand, whose cross-sections are an original's, or its spatial lag's, in other periods."""
    if panel.n_units < FEWEST_UNITS or len(originals[0]) < panel.n_units * panel.n_periods:
        return []
    units = spaced_sample(np.arange(panel.n_units), COMPARED_UNITS)

    def cross_sections(values: Array) -> Array:
        grid = values.reshape(panel.n_periods, -1)[:, units]
        grid = grid - grid.mean(axis=1, keepdims=True)
        return grid / np.maximum(np.linalg.norm(grid, axis=1, keepdims=True), TINY)

    lags = [] if space is None else [space.W @ each for each in originals]
    responses = [cross_sections(each) for each in originals + lags]
    found = []
    for name, column in columns.items():
        matches = np.any([np.abs(cross_sections(column) @ y.T) > SAME for y in responses], axis=0)
        np.fill_diagonal(matches, False)
        if matches.any(axis=0).sum() >= min(2, panel.n_periods - 1):  # one period alone may be a starting level
            found.append(name)
    return found
