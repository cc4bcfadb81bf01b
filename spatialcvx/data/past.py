"""Terms that look at other rows: a past y among a panel's columns, and ``lag`` outside a panel."""

from __future__ import annotations

import numpy as np

from ..arrays import TINY, Array
from ..errors import few
from ..spatial.places import spaced_sample
from .dataset import Dataset
from .formula import FormulaEncoder
from .rows import Rows

COMPARED_UNITS = 50
FEWEST_UNITS = 5
"""Two cross-sections are compared on so many units at most. On fewer than the least, they could agree by chance."""

SAME = 1 - 1e-9
"""Cross-sections with this correlation are one, but for their origin, their unit and rounding."""


def about_lags(data: Dataset, table: Rows) -> str | None:
    """What the user should be told of the lags in a fit, if anything."""
    encoder, panel = data.encoder, data.panel
    lagging = encoder.lagging() if isinstance(encoder, FormulaEncoder) else []
    if panel is None:
        if not lagging or data.weights is None:
            return None
        return (
            f"{lagging[0].text} takes the value of the row above, as X is no panel. For the same unit's earlier "
            "value pass unit= and period=, and for the neighbours' mean, durbin=."
        )
    has_dummies = any(str(data.settings.unit) in inputs for inputs in encoder.sources.values())
    if not (panel.unit_effects or has_dummies):
        return None
    response = encoder.left_variables(table.frame) if isinstance(encoder, FormulaEncoder) else []
    past = [code.text for code in lagging if set(code.lags) & set(response)] or _copies_of_y(data)
    if not past:
        return None
    return (
        f"{few(past)} holds y of another period. Under unit effects that biases its coefficient by the order of 1 / T "
        f"(Nickell, 1981), here with T = {panel.n_periods}, and the other estimates with it. Their intervals do not "
        "allow for that. Leave it out, unless the panel is long."
    )


def _copies_of_y(data: Dataset) -> list[str]:
    """The columns, made by hand, whose cross-sections are those of y, or of its spatial lag, in other periods."""
    panel, space = data.panel, data.sample.space
    assert panel is not None
    if panel.n_units < FEWEST_UNITS:
        return []
    units = spaced_sample(np.arange(panel.n_units), COMPARED_UNITS)

    def cross_sections(values: Array) -> Array:
        grid = values.reshape(panel.n_periods, -1)[:, units]
        grid = grid - grid.mean(axis=1, keepdims=True)
        return grid / np.maximum(np.linalg.norm(grid, axis=1, keepdims=True), TINY)

    responses = [cross_sections(y) for y in ([data.y] if space is None else [data.y, space.W @ data.y])]
    found = []
    for name, column in zip(data.encoder.names, data.values.T, strict=True):
        matches = np.any([np.abs(cross_sections(column) @ y.T) > SAME for y in responses], axis=0)
        np.fill_diagonal(matches, False)
        if matches.any(axis=0).sum() >= min(2, panel.n_periods - 1):  # one period alone may be a starting level
            found.append(name)
    return found
