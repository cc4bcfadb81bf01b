"""The public weights object."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..arrays import Array, as_floats
from ..errors import check_choice, few, shorten
from ..operator.operator import RHO_LIMIT, Operator
from . import build
from .convert import origin_of_ids, read_weights
from .ids import Origin, as_ids, is_default, match_rows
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

    @classmethod
    def _built(cls, links: sp.csr_array, ids: Any, from_index: bool, places: Any = None) -> Weights:
        """A builder's weights. ``from_index`` says that the user named no ids, so that any are a frame's index."""
        weights = cls(links, ids)
        if from_index and ids is not None and is_default(ids) and ids.name is None:
            weights._origin = "index"
        weights._places = None if places is None else places.copy()
        return weights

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
        values, labels = read_points(points, ids, great_circle)
        return cls._built(build.nearest(values, k, bool(great_circle)), labels, ids is None, values)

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
        values, labels = read_points(points, ids, great_circle)
        return cls._built(build.within(values, threshold, power, bool(great_circle)), labels, ids is None, values)

    @classmethod
    def kernel(
        cls,
        points: Any,
        bandwidth: float,
        function: str = "triangular",
        *,
        ids: Any = None,
        great_circle: bool | None = None,
    ) -> Weights:
        """Weights that fall from 1 to 0 at the distance ``bandwidth``: for ``hac=``, which adds the diagonal of ones.

        ``function`` is "triangular", "parzen", "bisquare" or "uniform". The other arguments are those of ``knn``.
        """
        values, labels = read_points(points, ids, great_circle)
        return cls._built(build.kernel(values, bandwidth, function, bool(great_circle)), labels, ids is None, values)

    @classmethod
    def from_polygons(
        cls, polygons: Any, contiguity: str = "queen", *, ids: Any = None, snap: float | None = None
    ) -> Weights:
        """Link polygons that share a point ("queen") or an edge ("rook"). Needs the ``geo`` extra.

        They need no vertex in common, and those that overlap are neighbours. A gap of up to ``snap`` is closed;
        the default is a millionth of a typical polygon's width, or the rounding of coordinates that were single
        floats. ``ids`` may name a column.
        """
        check_choice("contiguity", contiguity, ("queen", "rook"))
        polygons, labels = split_ids(polygons, ids)
        geometries = read_geometries(polygons)
        if geometries is None:
            raise ValueError("Weights.from_polygons needs geometries: a GeoDataFrame, or a sequence of polygons.")
        from .contiguity import touching

        return cls._built(touching(geometries, contiguity == "rook", snap), labels, ids is None, geometries)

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
        return cls._built(build.blocks(groups), index if ids is None else ids, ids is None)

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

    def lag(self, values: Any, *, normalize: str | None = "row") -> Any:
        """W times the values: by default, each unit's mean over its neighbours.

        ``values`` has a row for each unit. It may be a CVXPY expression, or a Series or DataFrame, which is
        matched to the ids by label and keeps its index.
        """
        space = self._operator(normalize)
        return self._by_unit(lambda rows: (space.radius * space.W) @ rows, values)

    def solve(self, rho: float, values: Any, *, normalize: str | None = "row") -> Any:
        """inv(I - rho W) times the values: what they become once they have spread over the graph."""
        space = self._operator(normalize)
        inverse = space.inverse(scaled_rho(rho, space))
        return self._by_unit(lambda rows: inverse.solve(np.asarray(rows, float)), values)

    def logdet(self, rho: float, *, normalize: str | None = "row") -> float:
        """log|I - rho W|, exactly, from a sparse factorisation."""
        space = self._operator(normalize)
        return space.logdet_at(scaled_rho(rho, space))

    def _operator(self, normalize: str | None) -> Operator:
        check_choice("normalize", normalize, ("row", None))
        made = _OPERATORS.setdefault(self, {})
        if normalize not in made:
            made[normalize] = Operator(self._matrix, normalize == "row", "lu")
        return made[normalize]

    def _by_unit(self, function: Callable[[Any], Any], values: Any) -> Any:
        """Apply a function of rows in the weights' order to rows in the caller's."""
        if not hasattr(values, "shape") or isinstance(values, np.ma.MaskedArray):
            values = as_floats(values)
        units = units_of(values, self, "values")
        if not isinstance(values, pd.Series | pd.DataFrame):
            return function(values)
        answer = function(values.to_numpy(float)[np.argsort(units)])[units]
        if isinstance(values, pd.Series):
            return pd.Series(answer, values.index, name=values.name)
        return pd.DataFrame(answer, values.index, values.columns)

    def __deepcopy__(self, memo: dict[int, Any]) -> Weights:
        return self  # immutable, and scikit-learn copies it for every clone

    def __repr__(self) -> str:
        return (
            f"<Weights: {self.n:,} units, {self._matrix.nnz:,} links, {len(self.islands):,} islands, "
            f"{'symmetric' if self.symmetric else 'asymmetric'}, {'no' if self._ids is None else 'with'} ids>"
        )


_OPERATORS: WeakKeyDictionary[Weights, dict[str | None, Operator]] = WeakKeyDictionary()
"""What ``lag``, ``solve`` and ``logdet`` prepare, kept outside the weights so that it is never pickled."""


def units_of(values: Any, weights: Weights, name: str) -> Array:
    """The unit of each row, for values on all the units: by label if both sides have labels, else by position."""
    count = (np.shape(values) or (1,))[0]
    if count != weights.n:
        raise ValueError(f"Length mismatch: {name} has {count} rows but the weights have {weights.n} units.")
    if weights.ids is None or not isinstance(values, pd.Series | pd.DataFrame):
        return np.arange(count)
    ids = weights.ids

    def complaint(labels: pd.Index) -> str:
        return (
            f"The labels {few(labels)} of {name} are repeated, or unknown to the weights, whose ids are "
            f"{few(ids)}. Index both by the same ids, or pass .to_numpy() to match by position."
        )

    found = match_rows(values.index, weights.ids, is_default(values.index), complaint)
    if found is not None and (repeated := pd.Index(found).duplicated()).any():
        raise ValueError(complaint(values.index[repeated]))
    return np.arange(count) if found is None else found


def scaled_rho(rho: Any, space: Operator, name: str = "rho") -> float:
    """The user's rho, checked, on the operator's scale."""
    if not isinstance(rho, Real):
        raise ValueError(f"{name} must be a number; got {shorten(repr(rho), 60)}.")
    scaled = float(rho) * space.radius
    if not abs(scaled) <= RHO_LIMIT:
        end = 1 / space.radius
        raise ValueError(f"{name}={rho:g} is outside its range for these weights, (-{end:g}, {end:g}). Change it.")
    return scaled
