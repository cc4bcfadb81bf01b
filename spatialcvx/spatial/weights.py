"""The public weights object."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..errors import check_choice
from . import build
from .convert import origin_of_ids, read_weights
from .ids import Origin, as_ids, is_default
from .places import read_geometries, read_points, split_ids


class Weights:
    """Who is whose neighbour: an immutable sparse matrix, with optional ids.

    Row i holds the weights that unit i puts on the others. The matrix is kept as given; an estimator
    normalises it.

    Parameters
    ----------
    source : libpysal Graph or W, SciPy sparse matrix, array, square DataFrame or Weights
        Non-negative, with a zero diagonal. It need not be symmetric.
    ids : sequence, optional
        A label for each row, in place of the source's own. With ids, the rows of X are matched by label.
    """

    _matrix: sp.csr_array
    _ids: pd.Index | None
    _origin: Origin = "given"
    _places: Any = None  # the coordinates or geometries that a constructor was given, for maps

    def __init__(self, source: Any, ids: Any = None) -> None:
        if isinstance(source, Weights):
            self._matrix = source._matrix
            self._places = source._places
            self._ids = source._ids
            self._origin = source._origin
        else:
            self._matrix, self._ids = read_weights(source, ids)
            self._origin = origin_of_ids(source, self._ids)
        if ids is not None:
            self._ids = as_ids(ids, self.n)
            self._origin = "given"

    def _at(self, places: Any) -> Weights:
        self._places = places.copy()
        return self

    @classmethod
    def knn(cls, points: Any, k: int = 5, *, ids: Any = None, great_circle: bool | None = None) -> Weights:
        """Link each unit to its k nearest others.

        Parameters
        ----------
        points : array, DataFrame of coordinates, or geometries
            Of a polygon, its centroid is taken.
        ids : sequence, or the name of a column, optional
            By default a frame's index.
        great_circle : bool, optional
            True reads longitude and latitude, and measures in km on the globe. Otherwise distances are
            Euclidean; False also ends the warning about coordinates that look like degrees.
        """
        values, ids = read_points(points, ids, great_circle)
        return cls(build.nearest(values, k, bool(great_circle)), ids)._at(values)

    @classmethod
    def distance_band(
        cls,
        points: Any,
        threshold: float | None = None,
        *,
        power: float = 0.0,
        ids: Any = None,
        great_circle: bool | None = None,
    ) -> Weights:
        """Link the units within ``threshold`` of each other, with weight distance ** -power.

        The default threshold is the smallest that leaves no island. Where a few remote units would stretch it
        over much of the map, it is set by the others, and each remote unit is linked to its nearest, with a
        warning. The other arguments are those of ``knn``.
        """
        values, ids = read_points(points, ids, great_circle)
        return cls(build.within(values, threshold, power, bool(great_circle)), ids)._at(values)

    @classmethod
    def from_polygons(
        cls, polygons: Any, contiguity: str = "queen", *, ids: Any = None, snap: float | None = None
    ) -> Weights:
        """Link polygons that share a point ("queen") or an edge ("rook"). Needs the ``geo`` extra.

        They need no vertex in common, and those that overlap are neighbours. A gap of up to ``snap`` is closed;
        the default is a millionth of a typical polygon's width. ``ids`` may name a column.
        """
        check_choice("contiguity", contiguity, ("queen", "rook"))
        polygons, ids = split_ids(polygons, ids)
        geometries = read_geometries(polygons)
        if geometries is None:
            raise ValueError("Weights.from_polygons needs geometries: a GeoDataFrame, or a sequence of polygons.")
        from .contiguity import touching  # Shapely is optional

        return cls(touching(geometries, contiguity == "rook", snap), ids)._at(geometries)

    @classmethod
    def from_edges(cls, edges: Any, *, ids: Any = None, symmetric: bool = False) -> Weights:
        """Read rows of (focal, neighbour) or (focal, neighbour, weight).

        Give ``ids`` to fix the order and to include islands; the default is the sorted labels of the list.
        ``symmetric=True`` adds the reverse of each link.
        """
        weights = cls(*build.from_edges(edges, ids, symmetric))
        if ids is None:
            weights._origin = "positions" if is_default(weights.ids) else "sorted"
        return weights

    @classmethod
    def lattice(cls, rows: int, columns: int | None = None, contiguity: str = "rook", *, ids: Any = None) -> Weights:
        """Link the adjacent cells of a grid, numbered row by row. The default grid is square."""
        check_choice("contiguity", contiguity, ("rook", "queen"))
        return cls(build.lattice(rows, rows if columns is None else columns, contiguity == "queen"), ids)

    @classmethod
    def blocks(cls, groups: Any, *, ids: Any = None) -> Weights:
        """Link all the units of a group. ``groups`` has a label a unit; a Series' index gives the ids."""
        index = groups.index if isinstance(groups, pd.Series) else None
        return cls(build.blocks(groups), index if ids is None else ids)

    @property
    def n(self) -> int:
        """The number of units."""
        return self._matrix.shape[0]

    @property
    def ids(self) -> pd.Index | None:
        """The units' labels in row order, or None."""
        return self._ids

    @property
    def sparse(self) -> sp.csr_array:
        """A copy of the matrix, not normalised."""
        return self._matrix.copy()

    @property
    def islands(self) -> pd.Index:
        """The ids, or else the positions, of the units without a neighbour."""
        alone = np.flatnonzero(np.diff(self._matrix.indptr) == 0)
        return pd.Index(alone) if self._ids is None else self._ids[alone]

    @property
    def symmetric(self) -> bool:
        """Whether every link has a reverse link of the same weight."""
        return bool((self._matrix != self._matrix.T).nnz == 0)

    @property
    def n_components(self) -> int:
        """The number of groups of units with no link between them."""
        return int(connected_components(self._matrix, directed=False)[0])

    def __deepcopy__(self, memo: dict[int, Any]) -> Weights:
        return self  # immutable, and scikit-learn copies it for every clone

    def __repr__(self) -> str:
        return (
            f"<Weights: {self.n:,} units, {self._matrix.nnz:,} links, {len(self.islands):,} islands, "
            f"{'symmetric' if self.symmetric else 'asymmetric'}, {'no' if self._ids is None else 'with'} ids>"
        )
