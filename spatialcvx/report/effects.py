"""A variable's contribution, as a curve or as a point for each level."""

from __future__ import annotations

from typing import Any

import numpy as np

from .canvas import BLUE, GREY, new_axes, plain

_MOST_TICKS = 30
_LEVEL_ROOM = 60
"""Labels with more characters than this, in all, are slanted to fit."""

_RUG = 250


def effect(model: Any, name: str, ax: Any = None, *, level: float = 0.95, robust: bool = False) -> Any:
    """A variable's contribution to the mean, from ``model.effect(name)``, with pointwise intervals that allow for
    the selection and the rules.

    A rug shows where the observed values lie.
    """
    table = model.effect(name, level=level, robust=robust, conditional=False)
    variable = model._data.user_variables.find(name)
    ax = new_axes()[0] if ax is None else ax
    if variable.levels is None:
        ax.plot(table.index, table["estimate"], color=BLUE)
        ax.fill_between(table.index, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0)
        observed = variable.values.dropna().to_numpy(float)
        rug = np.quantile(observed, np.linspace(0, 1, min(len(observed), _RUG)), method="nearest")
        ax.plot(rug, np.full(len(rug), 0.02), "|", color=GREY, ms=5, alpha=0.5, transform=ax.get_xaxis_transform())
    else:
        places = np.arange(len(table))
        ax.plot(places, table["estimate"], "o", color=BLUE)
        ax.vlines(places, table["lower"], table["upper"], color=BLUE)
        ticks = places[:: 1 + len(places) // _MOST_TICKS]
        labels = [plain(label) for label in table.index[ticks]]
        slant = {"rotation": 45, "ha": "right"} if len("".join(labels)) > _LEVEL_ROOM else {}
        ax.set_xticks(ticks, labels, **slant)
        ax.set_xlim(-0.5, len(places) - 0.5)
    if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel=plain(variable.name), ylabel="contribution to Zβ", title=plain(f"Effect of {variable.name}"))
    return ax
