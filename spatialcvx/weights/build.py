"""Sparse link matrices from coordinates, edge lists, lattices and blocks."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..arrays import SINGLE, Array, is_single
from ..errors import check_choice, check_count, check_memory, few, warn
from .frames import as_pandas
from .ids import as_ids, locate
from .places import spaced_sample

MAX_LINKS = 200_000_000
BYTES_PER_LINK = 100
"""At the peak of a fit: the weights, their normalised copy, its transpose, and the work arrays of the traces."""
EARTH_RADIUS = 6371.0088
"""The mean radius, in km."""
WIDENING = 1e-12
"""A threshold that is itself a distance is widened by this share, so that it holds that pair."""
DOUBLE_ROUNDING = 1e-15
"""The share of a coordinate that a few roundings in doubles add up to."""
MOST_BLUR = 0.01
"""Rounding widens a band by at most this share."""
TIED, FEWEST_TIES = 5, 3
"""Pairs just outside a band are ties if there are so many times more than chance would put there, and a few more."""
REMOTE = 3.0
"""A point is remote if its nearest other is this many times as far as it is for nine places in ten."""
CROWDED_SHARE = 0.2
CROWDED_COUNT = 500
"""A band is crowded if it links a unit, on average, to more than this share of the others, or this many."""

KERNELS: dict[str, Any] = {
    "triangular": lambda z: 1 - z,
    "parzen": lambda z: np.where(z <= 0.5, 1 - 6 * z**2 * (1 - z), 2 * (1 - z) ** 3),
    "bisquare": lambda z: (1 - z**2) ** 2,
    "uniform": np.ones_like,
}
"""Of the distance over the bandwidth."""


def check_links(count: float, remedy: str) -> None:
    """Refuse weights that could not be built and then fitted, before any link is made."""
    if count > MAX_LINKS:
        raise ValueError(f"These weights would have {int(count):,} links; the limit is {MAX_LINKS:,}. {remedy}")
    check_link_memory(count, remedy)


def check_link_memory(count: float, remedy: str) -> None:
    check_memory(count * BYTES_PER_LINK, f"A fit on these weights, with about {int(count):,} links,", remedy)


def symmetric_links(pairs: Array, weights: Array, n: int) -> sp.csr_array:
    """A matrix with a link each way for each row of ``pairs``."""
    upper = sp.csr_array((weights, tuple(pairs.T.astype(np.int32))), shape=(n, n))
    return upper + upper.T


def on_globe(degrees: Array) -> Array:
    """Longitudes and latitudes as points in space, in km. The nearest by chord are the nearest by arc."""
    longitude, latitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return EARTH_RADIUS * np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def nearest(points: Array, k: int, great_circle: bool) -> sp.csr_array:
    """Link each point to its ``k`` nearest others."""
    n = len(points)
    k = check_count("k", k)
    if k >= n:
        raise ValueError(f"k={k} nearest neighbours need more than {n} units. Lower k.")
    check_links(n * k, "Lower k.")
    if great_circle:
        points = on_globe(points)
    found = KDTree(points).query(points, k + 1)[1]
    own = found == np.arange(n)[:, None]
    own[~own.any(axis=1), -1] = True  # among coincident points a point may miss its own list
    return sp.csr_array((np.ones(n * k), found[~own], np.arange(0, n * k + 1, k)), shape=(n, n))


def within(points: Array, threshold: float | None, power: float, great_circle: bool) -> sp.csr_array:
    """Link points no further apart than ``threshold``, with weight distance ** -power."""
    if threshold is not None and not (isinstance(threshold, Real) and threshold > 0):
        raise ValueError(f"threshold must be a positive distance; got {threshold!r}.")
    if power is not None and not (np.asarray(power).dtype.kind in "biuf" and np.isfinite(power)):
        raise ValueError(f"power must be a number, such as 0 for equal weights or 1 for 1 / distance; got {power!r}.")
    pairs = _band(points, threshold, great_circle)
    if not power:
        return symmetric_links(pairs, np.ones(len(pairs)), len(points))

    distance = _distances(points, pairs, great_circle)
    if (distance == 0).any():
        raise ValueError(
            f"Rows {few(pairs[distance == 0, 0])} coincide with others, so their inverse distance is infinite. "
            "Use power=0, or merge those units."
        )
    return symmetric_links(pairs, distance**-power, len(points))


def kernel(points: Array, bandwidth: float, function: str, great_circle: bool) -> sp.csr_array:
    """Link points within ``bandwidth``, with a weight that falls from 1 with their distance."""
    check_choice("function", function, tuple(KERNELS))
    if not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
        raise ValueError(f"bandwidth must be a positive distance; got {bandwidth!r}.")
    pairs = _band(points, bandwidth, great_circle)
    shares = np.minimum(_distances(points, pairs, great_circle) / bandwidth, 1)
    return symmetric_links(pairs, KERNELS[function](shares), len(points))


def _band(points: Array, threshold: float | None, great_circle: bool) -> Array:
    blur = rounding_of(points)
    if great_circle:
        points, blur = on_globe(points), EARTH_RADIUS * np.radians(blur)
    tree = KDTree(points)
    if threshold is None:
        return _default_band(tree, blur)
    if great_circle:
        threshold = 2 * EARTH_RADIUS * np.sin(min(threshold / EARTH_RADIUS, np.pi) / 2)
    return _pairs_within(tree, threshold, blur)


def _distances(points: Array, pairs: Array, great_circle: bool) -> Array:
    if not great_circle:
        return _lengths(points, pairs)
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(_lengths(on_globe(points), pairs) / (2 * EARTH_RADIUS), 1))


def _mean_degree(tree: KDTree, radius: float) -> float:
    return float(tree.query_ball_point(spaced_sample(tree.data, 1000), radius, return_length=True).mean()) - 1


def rounding_of(points: Array) -> float:
    """How far the rounding of these coordinates can move a distance."""
    return float(np.abs(points).max() * (SINGLE if is_single(points).any() else DOUBLE_ROUNDING))


def _pairs_within(tree: KDTree, radius: float, blur: float) -> Array:
    """The pairs within ``radius``. On a grid many lie at just that distance, and ``blur`` must not split them."""
    radius *= 1 + WIDENING
    blur = min(blur, MOST_BLUR * radius)
    check_links(_mean_degree(tree, radius + blur) * tree.n, "Lower the threshold, or use Weights.knn.")
    pairs = tree.query_pairs(radius + blur, output_type="ndarray")
    inside = _lengths(tree.data, pairs) <= radius
    by_chance = 2 * blur / radius * len(pairs)  # the ring's share of the disc
    is_grid = np.sum(~inside) > TIED * by_chance + FEWEST_TIES
    return pairs if is_grid else pairs[inside]


def _lengths(points: Array, pairs: Array) -> Array:
    return np.sqrt(sum((axis[pairs[:, 0]] - axis[pairs[:, 1]]) ** 2 for axis in points.T))


def _default_band(tree: KDTree, blur: float) -> Array:
    """The pairs in the narrowest band that leaves no island, unless a few remote points would make it crowded."""
    places = np.unique(tree.data, axis=0)
    if len(places) < 2:
        raise ValueError("All the points are in one place, so no distance sets them apart. Check the coordinates.")
    spacing = KDTree(places).query(places, 2)[0][:, 1]
    usual = np.quantile(spacing, 0.9, method="lower")
    distances, closest = tree.query(tree.data, 2)
    gaps = distances[:, 1]
    remote = np.flatnonzero(gaps > REMOTE * usual)
    # Where every point is repeated the gaps are all zero, and the spacing of the places stands in for them.
    narrow = np.delete(gaps, remote).max(initial=0) or spacing[spacing <= REMOTE * usual].max()
    wide = max(gaps.max(), narrow)
    if not remote.size or _mean_degree(tree, wide) <= min(CROWDED_SHARE * tree.n, CROWDED_COUNT):
        return _pairs_within(tree, wide, blur)

    warn(
        f"Rows {few(remote)} are remote: a band wide enough for them ({wide:.4g}) would link each unit to about "
        f"{_mean_degree(tree, wide):,.0f} others. The threshold is {narrow:.4g} instead, and each remote unit is "
        "linked to its nearest. Check their coordinates, or pass threshold=."
    )
    bridges = np.unique(np.sort(closest[remote], axis=1), axis=0)  # a point is the first of its own two closest
    return np.unique(np.vstack([_pairs_within(tree, narrow, blur), bridges]), axis=0)


def from_edges(edges: Any, ids: Any, symmetric: bool) -> tuple[sp.csr_array, pd.Index]:
    """A matrix from rows of (focal, neighbour) or (focal, neighbour, weight)."""
    table = pd.DataFrame(as_pandas(edges))
    if table.shape[1] not in (2, 3):
        raise ValueError(
            f"An edge list has 2 columns (focal, neighbour) or 3 (and a weight); this has {table.shape[1]}."
        )
    check_links(len(table) * (2 if symmetric else 1), "Keep only the strongest links.")
    ends = pd.Index(pd.concat([table.iloc[:, 0], table.iloc[:, 1]])).rename(None)
    if ends.hasnans:
        raise ValueError("The edge list has missing ids. Drop those rows, and name islands in ids=.")
    index = ends.unique().sort_values() if ids is None else as_ids(ids, len(ids))
    found = locate(ends, index)
    if (found < 0).any():
        raise ValueError(f"The edge list has units that are not in ids: {few(ends[found < 0].unique())}.")
    links = pd.DataFrame({"i": found[: len(table)], "j": found[len(table) :]})
    links["w"] = table.iloc[:, 2].to_numpy(float) if table.shape[1] == 3 else 1.0
    if symmetric:
        links = pd.concat([links, links.rename(columns={"i": "j", "j": "i"})])
    links = links.drop_duplicates()
    clash = links[links.duplicated(["i", "j"])]
    if len(clash):
        pairs = zip(index[clash["i"]], index[clash["j"]], strict=True)
        raise ValueError(f"The links {few(pairs)} are listed with two different weights. Keep one.")
    return sp.csr_array((links["w"], (links["i"], links["j"])), shape=(len(index), len(index))), index


def lattice(rows: int, columns: int, queen: bool) -> sp.csr_array:
    """Contiguity on a grid, numbered row by row."""
    rows = check_count("rows", rows)
    columns = check_count("columns", columns)
    check_links(rows * columns * (8 if queen else 4), "Use a smaller lattice.")
    down, across = (sp.eye_array(k, k=1) + sp.eye_array(k, k=-1) for k in (rows, columns))
    links = sp.kronsum(across, down, format="csr")
    return links + sp.kron(down, across, format="csr") if queen else links


def blocks(groups: Any) -> sp.csr_array:
    """Link all the units that share a group."""
    codes = pd.factorize(pd.Series(as_pandas(groups)))[0]
    if (codes < 0).any():
        raise ValueError(f"The group is missing at rows {few(np.flatnonzero(codes < 0))}. Fill it in.")
    check_links(np.sum(np.bincount(codes).astype(float) ** 2), "Use smaller blocks.")
    member = sp.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    return member @ member.T - sp.eye_array(len(codes))
