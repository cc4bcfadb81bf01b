"""A map of a value for each unit."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..design.tables import geometry_of
from ..errors import few, suggest, warn
from ..weights.ids import is_default, locate
from ..weights.places import read_points
from .axes import colour_scale, marker_size, new_axes, plain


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
    title, rows = model._data.on_one_map(title, period)
    numbers, places = numbers[rows], places.iloc[rows] if hasattr(places, "iloc") else places[rows]
    placed = _have_a_place(places)
    if not placed.any():
        raise ValueError("No unit has a geometry or coordinates. Pass geometry=, indexed like X.")
    if not placed.all():
        labels = few(model._data.row_label(row) for row in rows[~placed])
        warn(f"{np.sum(~placed):,} units have no geometry, and are left off the map: {labels}.")
        numbers, places = numbers[placed], places[placed]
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
        return str(getattr(values, "name", None) or ""), np.asarray(
            model._data.like_estimation(values, "values"), float
        )
    data, residuals = model._data, result.observed_residuals
    y = data.y[data.matching.used]
    known = {"residuals": residuals, "fitted": y - residuals, "observed": y}
    known = model._mapped()[0] | known
    if values not in known:
        raise ValueError(f"values={values!r} is not known. {suggest(values, list(known))}")
    return values, known[values]


def _places(model: Any, geometry: Any) -> Any:
    """Geometries or coordinates for the units in the estimation."""
    data = model._data
    geometry = model._geometry if geometry is None else geometry
    if geometry is not None:
        return data.like_estimation(
            _completed(geometry if (own := geometry_of(geometry)) is None else own, data), "geometry"
        )
    if data.weights is not None and (places := data.weights._places) is not None:
        units = data.matching.units[data.matching.used]
        return places.iloc[units] if hasattr(places, "iloc") else places[units]
    if (places := model._mapped()[1]) is not None:
        return places
    raise ValueError("The model does not know where its units are. Pass geometry=, or their coordinates.")


def _completed(places: Any, data: Any) -> Any:
    """Labelled places, with an empty row for each unit that they lack, if they have most."""
    if not hasattr(places, "reindex") or not places.index.is_unique:
        return places
    for labels in data.labellings():
        found = locate(labels, places.index)
        if np.mean(found >= 0) > 1 / 2 and not (is_default(places.index) and is_default(labels)):
            return places.reindex(places.index.append(labels[found < 0]))
    return places


def _have_a_place(places: Any) -> Array:
    if geometry_of(places) is not None:
        return np.array([shape is not None and not shape.is_empty for shape in places])
    return np.asarray(np.isfinite(np.asarray(places, float).reshape(len(places), -1)).all(axis=1))
