"""Sparse link matrices from coordinates, edge lists, lattices and blocks."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..arrays import Array
from ..errors import check_count, few, warn
from .ids import as_ids, locate

MAX_LINKS = 200_000_000


def _check_links(count: float, remedy: str) -> None:
    if count > MAX_LINKS:
        raise ValueError(f"These weights would have {int(count):,} links; the limit is {MAX_LINKS:,}. {remedy}")


def read_points(points: Any) -> tuple[Array, pd.Index | None]:
    """Coordinates and labels from an array, a DataFrame or geometries (their centroids)."""
    index = points.index if isinstance(points, pd.DataFrame | pd.Series) else None
    if hasattr(points, "geometry") and hasattr(points, "crs"):
        if points.crs is not None and points.crs.is_geographic:
            warn(
                "The geometries are in degrees, which distorts distances. "
                "Project them first: frame.to_crs(frame.estimate_utm_crs())."
            )
        centres = points.geometry.set_crs(None, allow_override=True).centroid
        points = np.column_stack([centres.x, centres.y])
    try:
        values = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("The coordinates must be numbers, with one row for each unit.") from None
    values = values.reshape(len(values), -1)
    bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if bad.size:
        units = bad if index is None else index[bad]
        raise ValueError(f"The coordinates of units {few(units)} are NaN or infinite. Drop those units.")
    return values, index


def nearest(points: Array, k: int) -> sp.csr_array:
    """Link each point to its ``k`` nearest others."""
    n = len(points)
    check_count("k", k)
    if k >= n:
        raise ValueError(f"k={k} nearest neighbours need more than {n} units. Lower k.")
    _check_links(n * k, "Lower k.")
    found = KDTree(points).query(points, k + 1)[1]
    own = found == np.arange(n)[:, None]
    own[~own.any(axis=1), -1] = True  # among coincident points a point may miss its own list
    return sp.csr_array((np.ones(n * k), found[~own], np.arange(0, n * k + 1, k)), shape=(n, n))


def within(points: Array, threshold: float | None, power: float) -> sp.csr_array:
    """Link points no further apart than ``threshold``, with weight distance ** -power."""
    tree = KDTree(points)
    if threshold is None:
        threshold = float(tree.query(points, 2)[0][:, 1].max()) * (1 + 1e-12)
    if not isinstance(threshold, Real) or not threshold > 0:
        raise ValueError(f"threshold must be a positive distance; got {threshold!r}.")
    sample = points[:: max(1, len(points) // 500)]
    links = tree.query_ball_point(sample, threshold, return_length=True).mean() * len(points)
    _check_links(links, "Lower the threshold, or use k nearest neighbours.")
    first, second = tree.query_pairs(threshold, output_type="ndarray").T
    distance = np.linalg.norm(points[first] - points[second], axis=1)
    if power and (distance == 0).any():
        raise ValueError(
            f"Rows {few(first[distance == 0])} coincide with others, so their inverse distance is infinite. "
            "Use power=0, or merge those units."
        )
    upper = sp.csr_array((distance**-power, (first, second)), shape=(len(points), len(points)))
    return upper + upper.T


def from_edges(edges: Any, ids: Any, symmetric: bool) -> tuple[sp.csr_array, pd.Index]:
    """A matrix from rows of (focal, neighbour) or (focal, neighbour, weight)."""
    table = pd.DataFrame(edges)
    if table.shape[1] not in (2, 3):
        raise ValueError(
            f"An edge list has 2 columns (focal, neighbour) or 3 (and a weight); this has {table.shape[1]}."
        )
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
    check_count("rows", rows)
    check_count("columns", columns)
    _check_links(rows * columns * (8 if queen else 4), "Use a smaller lattice.")
    down, across = (sp.eye_array(k, k=1) + sp.eye_array(k, k=-1) for k in (rows, columns))
    links = sp.kronsum(across, down, format="csr")
    return links + sp.kron(down, across, format="csr") if queen else links


def blocks(groups: Any) -> sp.csr_array:
    """Link all the units that share a group."""
    codes = pd.factorize(pd.Series(groups))[0]
    if (codes < 0).any():
        raise ValueError(f"The group is missing at rows {few(np.flatnonzero(codes < 0))}. Fill it in.")
    _check_links(np.sum(np.bincount(codes).astype(float) ** 2), "Use smaller blocks.")
    member = sp.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    return member @ member.T - sp.eye_array(len(codes))
