"""What the plots share: colours, figures, and labels that stay readable."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Array

BLUE, RED, GREY = "#1f5fa8", "#c8402f", "#9a9a9a"


LONGEST_LABEL = 40

RUG_MARKS = 250

OFFSETS = [(dx, dy) for dy in (0, -11, 11) for dx in (5, -5)]
"""Where a point's label may go, in points."""

LEGEND_SHARE = 0.9


def new_axes(count: int = 1, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """``count`` axes of the given size each, on a new figure, as a flat array."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("sx.plot needs matplotlib: install the 'plot' extra.") from error
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), 4)
    rows = math.ceil(count / columns)
    grid = plt.subplots(rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained")[1]
    axes = np.ravel(grid)
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def plain(name: object) -> str:
    """A name as a label: matplotlib would read dollars as mathematics, and hide a leading underscore."""
    text = " ".join(str(name).split())
    if len(text) > LONGEST_LABEL:  # a factor's levels differ at the end
        text = f"{text[: LONGEST_LABEL // 2]}…{text[1 - LONGEST_LABEL // 2 :]}"
    text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def colour_scale(values: Any, centred: bool) -> dict[str, Any]:
    """Colour options: diverging around zero, where a few extremes must not wash out the rest, or rising."""
    if not centred:
        return {"cmap": "viridis"}
    sizes = np.abs(values[np.isfinite(values)])
    limit = np.quantile(sizes, 0.98) or sizes.max() or 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def marker_size(count: int) -> float:
    return float(np.clip(6000 / count, 1.5, 30))


def legend_above(ax: Any, handles: Any = None) -> None:
    """A legend over the axes, in as many columns as their width allows."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    for columns in range(len(handles), 0, -1):
        options = {"bbox_to_anchor": (0.5, 1), "ncols": columns, "fontsize": 8, "frameon": False}
        legend = ax.legend(handles=handles, loc="lower center", **options)
        if legend.get_window_extent().width <= LEGEND_SHARE * ax.get_window_extent().width:
            return


def name_points(ax: Any, names: list[str], points: Array) -> None:
    """Label some points, each on a side where it stays inside the axes and clear of the others. If none is, it goes
    without."""
    ax.figure.draw_without_rendering()  # the limits and the layout must be settled
    taken: list[Any] = []
    for name, point in zip(names, points, strict=True):
        for dx, dy in OFFSETS:
            place = {"ha": "left" if dx > 0 else "right", "va": "center", "textcoords": "offset points"}
            label = ax.annotate(plain(name), tuple(point), (dx, dy), fontsize=8, **place)
            box = label.get_window_extent().padded(2)
            if all(ax.bbox.contains(*corner) for corner in box.get_points()) and not any(map(box.overlaps, taken)):
                label.set_in_layout(False)
                taken.append(box)
                break
            label.remove()


def rug(ax: Any, values: Array) -> None:
    """Mark where the values lie, along the foot of the axes."""
    marks = np.quantile(values, np.linspace(0, 1, min(len(values), RUG_MARKS)), method="nearest")
    ax.plot(marks, np.full(len(marks), 0.02), "|", color=GREY, ms=5, alpha=0.5, transform=ax.get_xaxis_transform())
