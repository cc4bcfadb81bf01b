"""Which polygons touch. Their vertices need not be the same, and gaps of rounding are closed."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
import shapely

from ..arrays import SINGLE, Array
from ..errors import warn
from .build import check_links, symmetric_links
from .places import spaced_sample

SNAP_SHARE = 1e-6
"""The default snapping distance, as a share of a typical polygon's width: above rounding, below any real gap."""
SNAP_ULPS = 1000
"""Far from the origin it is at least this many steps of floating point, so that a polygon can be grown by it."""
SLIVER_SHARE = 1e-2
"""A gap wider than this share of a typical polygon's width is never put down to rounding."""
MANY_SLIVERS = 0.05
"""If closing such gaps would add this share of links, the map was not drawn with common borders."""
SURE_EDGE = 1e4
"""A contact of this many snapping distances is an edge. A corner would need an angle under 0.01 degrees."""
CORNER_GROWTH = 4 / 3
"""With twice the snapping distance, the contact at a corner doubles, and that along an edge stays as it is."""
BATCH = 20_000
"""Pairs of polygons whose intersections are held at once."""


def touching(geometries: Any, rook: bool, snap: float | None) -> sp.csr_array:
    """Link the polygons that come within ``snap`` of each other: anywhere, or with ``rook`` along an edge."""
    shapes = np.array(geometries, dtype=object)
    if not (shapely.get_dimensions(shapes) > 0).any():
        raise ValueError("These geometries are points, which do not touch. Use Weights.knn or Weights.distance_band.")
    tree = shapely.STRtree(shapes)
    sample = spaced_sample(shapes, 50)
    if snap is None:
        snap = _default_snap(tree, sample)
    if not isinstance(snap, Real) or not 0 < snap < np.inf:
        raise ValueError(f"snap must be a positive distance, in the units of the coordinates; got {snap!r}.")

    found = tree.query(sample, "dwithin", distance=snap).shape[1]
    check_links(found / len(sample) * len(shapes), "Drop the polygons that lie on top of others, or lower snap.")
    first, second = tree.query(shapes, "dwithin", distance=snap)
    pairs = np.column_stack([first, second])[first < second]
    if rook:
        pairs = pairs[_share_an_edge(shapes, pairs, snap)]
    return symmetric_links(pairs, np.ones(len(pairs)), len(shapes))


def _default_snap(tree: shapely.STRtree, sample: Array) -> float:
    """A distance above the rounding of the coordinates. ``sample`` has some of the tree's shapes."""
    bounds = shapely.bounds(tree.geometries)
    width = np.nanmedian((bounds[:, 2:] - bounds[:, :2]).max(axis=1))
    largest = np.nanmax(np.abs(bounds))
    snap = float(max(SNAP_SHARE * width, SNAP_ULPS * np.spacing(largest)))
    for_singles = float(min(SINGLE * largest, SLIVER_SHARE * width))
    if for_singles <= snap:
        return snap
    near, nearly = (tree.query(sample, "dwithin", distance=each).shape[1] - len(sample) for each in (snap, for_singles))
    if nearly - near <= MANY_SLIVERS * nearly:
        return snap

    # Cells that are drawn around centres in single floats, as NetCDF stores them, miss each other by that rounding.
    middles = (bounds[:, 2:] + bounds[:, :2]) / 2
    for points in (middles, bounds):
        if np.nanmax(np.abs(points - points.astype(np.float32))) <= SNAP_ULPS * np.spacing(largest):
            return for_singles
    warn(
        f"Many of the polygons nearly touch: closing gaps of up to {for_singles:.2g} would add "
        f"{1 - near / nearly:.0%} of the links. If they are neighbours, pass snap={for_singles:.2g}; if not, "
        f"snap={snap:.2g}."
    )
    return snap


def _share_an_edge(shapes: Array, pairs: Array, snap: float) -> Array:
    """Which pairs of touching polygons meet along a line, or overlap, and not only at points."""
    # Where the bounding boxes meet at a corner, so do the polygons. On a grid that settles half the pairs.
    boxes = shapely.bounds(shapes)[pairs]
    common = boxes[:, :, 2:].min(axis=1) - boxes[:, :, :2].max(axis=1)
    possible = common.max(axis=1) > snap

    shapes = shapely.make_valid(shapes)
    contact = np.zeros(len(pairs))
    contact[possible] = _contact(shapes, pairs[possible], snap)
    is_edge = contact > SURE_EDGE * snap
    unsure = possible & ~is_edge
    is_edge[unsure] = _contact(shapes, pairs[unsure], 2 * snap) < CORNER_GROWTH * contact[unsure]
    return is_edge


def _contact(shapes: Array, pairs: Array, gap: float) -> Array:
    """The length over which each pair comes within ``gap``: half the perimeter of the strip between them."""
    needed = np.unique(pairs)
    grown = shapes.copy()
    grown[needed] = shapely.buffer(shapes[needed], gap / 2, quad_segs=1)
    lengths = np.empty(len(pairs))
    for start in range(0, len(pairs), BATCH):
        first, second = pairs[start : start + BATCH].T
        lengths[start : start + BATCH] = shapely.length(shapely.intersection(grown[first], grown[second])) / 2
    return lengths
