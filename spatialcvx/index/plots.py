"""The functions of a single-index model, as curves and as surfaces."""

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import suggest
from ..inference.bootstrap import Bootstrap
from ..report.axes import GREY, colour_scale, marker_size, new_axes, plain, rug
from .parameters import IndexMap, index_map

AXES_SIZE = (3.9, 3.2)
SURFACE_POINTS = 120

VISIBLE = (0.05, 0.95)
"""The axis shows the whole band between these quantiles of the index. Beyond them it can be huge, for lack of data."""


def functions(
    model: Any,
    ax: Any = None,
    *,
    names: Any = None,
    bands: Bootstrap | bool = True,
    level: float = 0.95,
    surface: bool = False,
) -> Any:
    """The fitted functions of a single-index model.

    Parameters
    ----------
    ax : axes or sequence of axes, optional
        One for each function, or one that all the curves share. By default each gets its own.
    names : str or list of str, optional
        By default the functions that are not zero.
    bands : bool or Bootstrap
        True draws ``model.bands()``, which allow for the bias of smoothing; those of ``model.bootstrap()`` do not.
    level : float
    surface : bool
        Draw each function over the plane of a two-column index.

    Returns
    -------
    axes, or an array of them if there are several
    """
    result = index_map(model._fitted())
    known = result.columns.functions
    if names is None:
        names = [name for name, size in zip(known, result.sizes(result.x), strict=True) if size] or known[:1]
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in known:
            raise ValueError(f"{name!r} is not one of the functions. {suggest(str(name), known)}")
    plane = _plane(model, result) if surface else None
    if surface and ax is not None and np.size(ax) == 1:
        names = names[:1]
    axes = new_axes(len(names), AXES_SIZE) if ax is None else np.ravel(np.array(ax, dtype=object))
    if len(axes) not in (1, len(names)):
        raise ValueError(f"There are {len(names)} functions but {len(axes)} axes. Pass one, or one for each.")
    if plane is not None:
        for axis, name in zip(axes, names, strict=True):
            _surface(axis, model, result, name, plane)
    else:
        t = result.function_grid()
        table = None
        if isinstance(bands, Bootstrap):
            table = bands.bands(t)
        elif bands:
            table = model.bands(t, level)
        for k, name in enumerate(names):
            _curve(axes[k % len(axes)], result, name, t, table)
    if len(axes) < len(names):
        axes[0].set_title("")
        axes[0].legend(fontsize=8)
    return axes[0] if len(axes) == 1 else axes


def _curve(ax: Any, result: IndexMap, name: str, t: Array, bands: pd.DataFrame | None) -> None:
    values = result.functions(t)[:, result.columns.functions.index(name)]
    colour = ax.plot(t, values, label=plain(name))[0].get_color()
    if bands is not None:
        band = bands[name]
        limits = ax.dataLim.frozen()
        ax.fill_between(t, band["lower"], band["upper"], color=colour, alpha=0.2, linewidth=0)
        ax.dataLim.set(limits)
        central = band.loc[slice(*np.quantile(result.index_values, VISIBLE))]
        for side in ("lower", "upper"):
            ax.update_datalim(np.column_stack([central.index, central[side]]))
        ax.autoscale_view()
    if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    rug(ax, result.index_values)
    ax.set(xlabel="index", ylabel="coefficient", title=plain(name))


def _plane(model: Any, result: IndexMap) -> Array:
    """The positions in the index of its two columns."""
    columns = np.arange(2) if len(model.coef_) == 2 else np.flatnonzero(model.coef_)
    if len(columns) != 2:
        raise ValueError(
            f"A surface needs an index of two columns; this one uses {len(columns)}. Leave out surface=True."
        )
    return columns


def _surface(ax: Any, model: Any, result: IndexMap, name: str, plane: Array) -> None:
    columns = result.columns
    points = (result.predictor.u * columns.scale + columns.mean)[:, plane]
    grid = np.meshgrid(*(np.linspace(column.min(), column.max(), SURFACE_POINTS) for column in points.T))
    t = np.stack(grid, axis=-1) @ model.coef_[plane]
    values = result.functions(t.ravel())[:, columns.functions.index(name)].reshape(t.shape)
    values[(t < model.index_range_[0]) | (t > model.index_range_[1])] = np.nan
    colours = colour_scale(values, np.nanmin(values) < 0 < np.nanmax(values))
    ax.figure.colorbar(ax.pcolormesh(*grid, values, rasterized=True, **colours), ax=ax)
    ax.scatter(*points.T, s=marker_size(len(points)) / 8, color="black", alpha=0.5, linewidths=0)
    ax.set(xlabel=plain(columns.index[plane[0]]), ylabel=plain(columns.index[plane[1]]), title=plain(name))
    ax.locator_params(nbins=4)
