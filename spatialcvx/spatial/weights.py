"""The public weights object."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..errors import check_choice
from . import build
from .convert import read_weights
from .ids import as_ids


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
    _places: Any = None  # the coordinates or geometries that a constructor was given, for maps

    def __init__(self, source: Any, ids: Any = None) -> None:
        if isinstance(source, Weights):
            self._places = source._places
            source, ids = source._matrix, source._ids if ids is None else ids
        self._matrix, self._ids = read_weights(source, ids)

    def _at(self, places: Any) -> Weights:
        self._places = places.copy()
        return self

    @classmethod
    def knn(cls, points: Any, k: int = 5, *, ids: Any = None) -> Weights:
        """Link each unit to its k nearest others, by Euclidean distance.

        ``points`` is an array, a DataFrame of coordinates, or geometries; a frame's index gives the ids.
        """
        values, index = build.read_points(points)
        return cls(build.nearest(values, k), index if ids is None else ids)._at(values)

    @classmethod
    def distance_band(
        cls, points: Any, threshold: float | None = None, *, power: float = 0.0, ids: Any = None
    ) -> Weights:
        """Link the units within ``threshold`` of each other, with weight distance ** -power.

        The default threshold is the smallest that leaves no island.
        """
        values, index = build.read_points(points)
        return cls(build.within(values, threshold, power), index if ids is None else ids)._at(values)

    @classmethod
    def from_polygons(cls, polygons: Any, contiguity: str = "queen", *, ids: Any = None) -> Weights:
        """Link polygons that share a point ("queen") or an edge ("rook"). Needs the ``geo`` extra."""
        check_choice("contiguity", contiguity, ("queen", "rook"))
        try:
            from libpysal.graph import Graph
        except ImportError as error:
            raise ImportError("Weights.from_polygons needs libpysal: install the 'geo' extra.") from error
        graph = Graph.build_contiguity(polygons.geometry.reset_index(drop=True), rook=contiguity == "rook")
        labels = polygons.index if ids is None else as_ids(ids, len(polygons))
        return cls(graph, labels[graph.unique_ids])._at(polygons.geometry.iloc[graph.unique_ids])

    @classmethod
    def from_edges(cls, edges: Any, *, ids: Any = None, symmetric: bool = False) -> Weights:
        """Read rows of (focal, neighbour) or (focal, neighbour, weight).

        Give ``ids`` to fix the order and to include islands; the default is the sorted labels of the list.
        ``symmetric=True`` adds the reverse of each link.
        """
        return cls(*build.from_edges(edges, ids, symmetric))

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
