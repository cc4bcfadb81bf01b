"""What the plots share: figures, colours and labels. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

BLUE, RED, GREY = "#1f5fa8", "#c8402f", "#9a9a9a"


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
    text = str(name).replace("$", r"\$")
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
