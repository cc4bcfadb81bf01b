"""A map of a value for each unit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design.tables import geometry_of
from ..errors import few, suggest
from ..index.parameters import IndexResult
from ..weights.ids import is_default, locate
from ..weights.places import read_points
from .canvas import colour_scale, marker_size, new_axes, plain


def map(model: Any, geometry: Any = None, ax: Any = None, *, values: Any = "residuals", period: Any = None) -> Any:
    """A value for each unit, on a map.

    Parameters
    ----------
    geometry : GeoDataFrame, GeoSeries or two columns of coordinates, optional
        Matched to X by label, or else by position. By default the geometry of X, then the places that the
        weights were built from, then a two-column index.
    values : str or array
        "residuals", "fitted" or "observed"; for a single-index model also "index" or a function's name; or
        a number for each row of X. For a panel with unit effects, also "effects".
    period : optional
        Which of a panel's periods; by default the last. A panel's ``geometry`` may have one row for each unit,
        indexed by the ids.
    """
    title, numbers = _values(model, values)
    places = _places(model, geometry)
    if (periods := model._data.sample.periods) is not None:
        chosen = len(periods.labels) - 1 if period is None else locate(pd.Index([period]), periods.labels)[0]
        if chosen < 0:
            raise ValueError(f"period={period!r} was not in the fit. The periods are {few(periods.labels)}.")
        rows = np.arange(len(periods.units)) + chosen * len(periods.units)
        numbers = numbers[rows]
        places = places.iloc[rows] if hasattr(places, "iloc") else places[rows]
        if title != "effects":
            title = f"{title} in {periods.labels[chosen]}"
    elif period is not None:
        raise ValueError("period= is for a panel, and this model has one cross-section. Leave it out.")
    ax = new_axes(size=(6.2, 5.2))[0] if ax is None else ax
    colours = colour_scale(numbers, np.nanmin(numbers) < 0 < np.nanmax(numbers))
    if geometry_of(places) is not None and not (places.geom_type == "Point").all():
        frame = places.to_frame("geometry").assign(value=numbers)
        frame.plot("value", ax=ax, edgecolor="#777777", linewidth=0.3 * (len(frame) < 2000), **colours)
        drawn = ax.collections[-1]
    else:
        points = np.column_stack([places.x, places.y]) if geometry_of(places) is not None else read_points(places)[0]
        if points.shape[1] != 2:
            raise ValueError(f"A map needs two columns of coordinates; there are {points.shape[1]}.")
        edge = {"edgecolors": "#777777", "linewidths": 0.3 * (len(points) < 2000)}
        drawn = ax.scatter(*points.T, c=numbers, s=1.5 * marker_size(len(points)), **edge, **colours)
        ax.set_aspect("equal")
    ax.figure.colorbar(drawn, ax=ax, shrink=0.7, extend="both" if "vmin" in colours else "neither")
    ax.set(xticks=[], yticks=[], xlabel="", ylabel="", title=plain(title))
    return ax


def _values(model: Any, values: Any) -> tuple[str, Array]:
    """A title, and a number for each unit in the estimation."""
    result = model._fitted()
    if not isinstance(values, str):
        return str(getattr(values, "name", None) or ""), np.asarray(_by_unit(model, values, "values"), float)
    data, residuals = model._data, result.observed_residuals
    y = data.y[data.sample.used]
    known = {"residuals": residuals, "fitted": y - residuals, "observed": y}
    if data.panel is not None and data.panel.unit_effects:
        known["effects"] = np.tile(model.effects_.to_numpy()[: data.panel.n_units], data.panel.n_periods)
    if isinstance(result, IndexResult):
        curves = result.functions(result.index_values).T
        known = dict(zip(result.columns.functions, curves, strict=True)) | known | {"index": result.index_values}
    if values not in known:
        raise ValueError(f"values={values!r} is not known. {suggest(values, list(known))}")
    return values, known[values]


def _by_unit(model: Any, rows: Any, what: str) -> Any:
    """Rows that go with X's, in the order of the units in the estimation."""
    data, periods = model._data, model._data.sample.periods
    if periods is not None and len(rows) != len(data.index) and isinstance(rows, pd.Series | pd.DataFrame):
        found = locate(periods.units, rows.index) if rows.index.is_unique else np.full(len(periods.units), -1)
        if (found < 0).any():
            raise ValueError(f"{what} lacks the units {few(periods.units[found < 0])}. Index it by the ids, each once.")
        return rows.iloc[np.tile(found, len(periods.labels))]
    if not isinstance(rows, pd.Series | pd.DataFrame):
        rows = np.asarray(rows)
    elif rows.index.is_unique:
        found = locate(data.index[data.rows], rows.index)
        if (found >= 0).all():
            return rows.iloc[found]
        if not is_default(rows.index) and not is_default(data.index):
            raise ValueError(f"{what} lacks the units {few(data.index[data.rows][found < 0])}. Index it like X.")
    if len(rows) != len(data.index):
        raise ValueError(f"{what} has {len(rows)} rows but X had {len(data.index)}. Index it like X.")
    return rows.iloc[data.rows] if hasattr(rows, "iloc") else rows[data.rows]


def _places(model: Any, geometry: Any) -> Any:
    """Geometries or coordinates for the units in the estimation."""
    data, result = model._data, model._fitted()
    geometry = model._geometry if geometry is None else geometry
    if geometry is not None:
        return _by_unit(model, geometry if (own := geometry_of(geometry)) is None else own, "geometry")
    if data.weights is not None and (places := data.weights._places) is not None:
        units = data.sample.units[data.sample.used]
        return places.iloc[units] if hasattr(places, "iloc") else places[units]
    if isinstance(result, IndexResult) and len(result.columns.index) == 2:
        return result.predictor.u * result.columns.scale
    raise ValueError("The model does not know where its units are. Pass geometry=, or their coordinates.")
