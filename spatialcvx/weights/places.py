"""Read where the units are: coordinates or geometries, and their ids, in the forms that users hold."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from ..arrays import Array, as_floats
from ..errors import check_choice, few, suggest, warn
from .frames import as_pandas, labels_of
from .ids import as_ids

_LONGITUDE = re.compile(r"(^|[\W_])(lon|long|lng)($|[\W_\d])|longitud", re.IGNORECASE)
_LATITUDE = re.compile(r"(^|[\W_])lat($|[\W_\d])|latitud", re.IGNORECASE)
DISTORTING_LATITUDE = 20.0
"""Nearer the equator than this, a degree east is within 6% of a degree north."""
POLAR_GAP = 90.0
"""A shape that leaves no stretch of this many degrees of longitude free goes round a pole, as Antarctica does."""
NEAR_REACH = 1.25
NEAR_SHARE = 0.75
"""Links are short if they are within this multiple of the reach of as many nearest neighbours, and within this
share of the distance between any two units. Contiguity gives about 0.8 and far less; shuffled rows, more and 1."""


def split_ids(source: Any, ids: Any) -> tuple[Any, Any]:
    """``source`` without its column of ids, and the ids: those given or named, else its index."""
    given, source = source, as_pandas(source)
    labelled = isinstance(source, pd.DataFrame | pd.Series)
    if ids is None:
        return source, labels_of(given, source)
    if not isinstance(ids, str):
        return source, ids
    if not labelled:
        raise ValueError(f"ids={ids!r} names a column, but no DataFrame was passed. Give the ids themselves.")
    columns = list(source.columns) if isinstance(source, pd.DataFrame) else []
    if ids in columns:
        return source.drop(columns=ids), source[ids]
    if ids in source.index.names:
        return source, source.index.get_level_values(ids)
    raise ValueError(f"ids={ids!r} is not a column. {suggest(ids, [str(name) for name in columns])}")


def read_geometries(source: Any) -> Any:
    """The geometries of a frame, a series, an array or a list, as a GeoSeries. None if it has none."""
    if isinstance(source, pd.DataFrame):
        names = [name for name, dtype in source.dtypes.items() if str(dtype) == "geometry"]
        active = getattr(source, "active_geometry_name", None)
        if not names:
            return None
        source = source[active if active in names else names[0]]
    if not hasattr(source, "__len__"):
        return None
    first = next((item for item in source if item is not None), None)
    if not hasattr(first, "geom_type"):
        return None
    try:
        from geopandas import GeoSeries
    except ImportError as error:
        raise ImportError("Geometries need GeoPandas: install the 'geo' extra.") from error
    return GeoSeries(source).reset_index(drop=True)


def centres(places: Any, in_degrees: bool = False) -> Array:
    """Coordinates as they are, or the centroids of a GeoSeries, with NaN for an empty geometry."""
    if isinstance(places, np.ndarray):
        return places
    import shapely  # it is optional, but whoever has geometries has it

    shapes = np.array(places, dtype=object)
    west, _, east, _ = shapely.bounds(shapes).T
    split = (east - west > 180) & (in_degrees or (places.crs is not None and places.crs.is_geographic))
    shapes[split] = [shapely.transform(shape, _across_the_date_line) for shape in shapes[split]]
    # The lobes of a ring that crosses itself count with opposite signs, which can put its centroid anywhere.
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid])
    points = shapely.bounds(shapely.centroid(shapes))[:, :2]
    points[split & (points[:, 0] > east), 0] -= 360
    return points


def _across_the_date_line(vertices: Array) -> Array:
    """One shape's vertices with its western part moved a full turn east, if that brings its parts together."""
    longitudes = np.unique(vertices[:, 0])
    gaps = np.diff(longitudes)
    outer_gap = 360 - np.ptp(longitudes)
    if gaps.max() <= max(outer_gap, POLAR_GAP) or gaps.max() >= 360:
        return vertices
    return vertices + np.outer(vertices[:, 0] <= longitudes[gaps.argmax()], [360, 0])


def read_points(points: Any, ids: Any = None, great_circle: bool | None = False) -> tuple[Array, Any]:
    """A row of finite coordinates for each unit (with ``great_circle``, longitude and latitude), and the ids."""
    check_choice("great_circle", great_circle, (None, True, False))
    points, ids = split_ids(points, ids)
    geometries = read_geometries(points)
    crs = None if geometries is None else geometries.crs
    values = _numbers(points) if geometries is None else centres(geometries, bool(great_circle))
    bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if bad.size:
        units = bad if ids is None else as_ids(ids, len(values))[bad]
        raise ValueError(f"The coordinates of units {few(units)} are NaN or infinite. Drop those units.")

    names = [str(name) for name in getattr(points, "columns", [])] if geometries is None else []
    ordered = values[:, ::-1] if _are_named_degrees(names[::-1]) else values
    if great_circle:
        if crs is not None and not crs.is_geographic:
            raise ValueError("great_circle=True needs degrees, but these geometries are projected. Leave it out.")
        if not _in_range(ordered):
            raise ValueError(
                "great_circle=True needs two columns in degrees: the longitude, then the latitude (-90 to 90). "
                "Check their order, or leave great_circle out if they are projected."
            )
        return ordered, ids
    if great_circle is None and crs is not None and crs.is_geographic:
        warn(
            "The geometries are in degrees, which distorts distances. Pass great_circle=True, "
            "or project them first: frame.to_crs(frame.estimate_utm_crs())."
        )
    if great_circle is None and crs is None and _look_like_degrees(ordered, names):
        warn(
            "The coordinates look like longitude and latitude in degrees, which distorts distances. "
            "Pass great_circle=True for distances in km on the globe, or great_circle=False if they are planar."
        )
    return values, ids


def _numbers(points: Any) -> Array:
    try:
        values = as_floats(points)
        return values.reshape(len(values), -1)
    except (TypeError, ValueError):
        raise ValueError("The coordinates must be numbers or geometries, with one row for each unit.") from None


def _are_named_degrees(names: list[str]) -> bool:
    return len(names) == 2 and bool(_LONGITUDE.search(names[0]) and _LATITUDE.search(names[1]))


def _in_range(values: Array) -> bool:
    return values.shape[1] == 2 and bool((np.abs(values) <= [360, 90]).all())


def _look_like_degrees(values: Array, names: list[str]) -> bool:
    if _are_named_degrees(names) or _are_named_degrees(names[::-1]):
        return _in_range(values)
    if not _in_range(values):
        values = values[:, ::-1]
    if not _in_range(values) or (values % 1 == 0).all():
        return False
    # Planar coordinates this small start near their origin. A region of the globe lies far from it.
    far_from_origin = np.abs(values).min(axis=0).max() > np.ptp(values, axis=0).max()
    return bool(far_from_origin and np.abs(values[:, 1]).mean() > DISTORTING_LATITUDE)


def link_length(links: sp.csr_array, units: Array, points: Array) -> float:
    """The weighted mean length of the links, if the ``units`` of the weights are at ``points``."""
    among = links[units][:, units].tocoo()
    lengths = np.sqrt(sum((axis[among.row] - axis[among.col]) ** 2 for axis in points.T))
    known = np.isfinite(lengths)
    return float(np.average(lengths[known], weights=among.data[known])) if known.any() else np.inf


def links_are_short(links: sp.csr_array, units: Array, points: Array) -> bool:
    """Whether the links join near units, as they do when weights built from a map meet that map in its order."""
    length = link_length(links, units, points)
    if np.isinf(length):
        return False
    points = points[np.isfinite(points).all(axis=1)]
    sample = spaced_sample(points, 300)
    degree = min(math.ceil(links.nnz / links.shape[0]), len(points) - 1)
    reach = KDTree(points).query(sample, [degree + 1])[0].mean()
    return bool(length < min(NEAR_REACH * reach, NEAR_SHARE * pdist(sample).mean()))


def spaced_sample(items: Array, size: int) -> Array:
    """At most ``size`` of the items, the same ones each time. A fixed stride could follow a column of a grid."""
    return items[np.random.default_rng(0).choice(len(items), min(size, len(items)), replace=False)]
