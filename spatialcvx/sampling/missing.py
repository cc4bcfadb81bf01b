"""Units whose response is unknown, and the predictor that profiles those responses out.

The residuals are linear in y, with the filter F for their slope. So the unknown y move them along some columns
C of F, and the least squares over those y is what is left after projecting the residuals off C.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..operator.solve import IMAGINARY_STEP, factorize, logdet_and_slope
from ..process.layout import Layout
from ..process.predictors import LinearPredictor, Predictor
from ..process.process import SpatialProcess

JITTER = 1e-13
"""The share of its diagonal that is added to C'C, so that dependent columns leave it invertible."""

DEPENDENT = 1e-8
"""A column with less than this share of its square outside the span of the others is a combination of them."""

NEARLY_ZERO = 1e-7
"""With two spatial parameters a column may still vanish at theta = 0, so theta stays this far off."""


REMEMBERED = 3
"""A round goes back and forth between this many values of theta: its start, its step, and the extrapolation."""


@dataclass(frozen=True)
class Multiaffine:
    """A sparse matrix that is affine in each of some numbers. ``corners`` has its entries where each is 0 or 1."""

    pattern: sp.csc_array
    corners: Array

    @classmethod
    def through(cls, corners: list[sp.csc_array]) -> Multiaffine:
        """From the matrices at the corners, in the order of counting in binary."""
        pattern = sum(map(abs, corners[1:]), abs(corners[0])).tocsc().sorted_indices()
        rows, columns = pattern.tocoo().coords
        entries: list[Any] = [corner[rows, columns] if pattern.nnz else [] for corner in corners]
        return cls(pattern, np.reshape(entries, (*[2] * round(math.log2(len(corners))), pattern.nnz)))

    def __call__(self, numbers: Array) -> sp.csc_array:
        entries = self.corners
        for value in numbers:
            entries = entries[0] + value * (entries[1] - entries[0])
        return sp.csc_array((entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape)


@dataclass(eq=False)
class Holes:
    """The ``columns`` C(theta), in an order that keeps the factor of C'C sparse, and the ``gram`` C(a)'C(b).

    ``units`` are those with a hole. If the holes are not all ``responses``, some are unknown means.
    """

    units: Array
    columns: Multiaffine
    gram: Multiaffine
    responses: bool
    _recent: dict[bytes, Projection] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, process: SpatialProcess, weights: Array, unknown: Array, lacking: Array) -> Holes:
        """The holes where y is ``unknown`` and where the mean is ``lacking``, in the equations that have weight."""
        count = len(process.names)
        rooted = sp.diags_array(np.sqrt(weights), format="csr")[np.flatnonzero(weights)]
        # Without its own equation, a unit's y acts only through its neighbours', in proportion to the first entry of
        # theta. That factor changes no projection, and is taken out so that the column does not vanish with it.
        indirect = unknown & (lacking | ((weights == 0) & (count == 1)))
        corners = []
        for theta in np.array(list(product((0.0, 1.0), repeat=count))):
            parts = [process.filter(theta).tocsc()[:, unknown & ~indirect]]
            if indirect.any():
                parts.append(process.filter(np.append(1.0, theta[1:])).tocsc()[:, indirect])
            if lacking.any():
                parts.append(process.error_filter(theta).tocsc()[:, lacking])
            corners.append((rooted @ sp.hstack(parts)).tocsc())
        kept = _independent(sum(corners[1:], corners[0]))  # halfway; columns that are dependent there always are
        corners = [corner[:, kept] for corner in corners]
        grams = [_jittered(one.T @ other) for one in corners for other in corners]
        units = np.flatnonzero(unknown | lacking)
        return cls(units, Multiaffine.through(corners), Multiaffine.through(grams), not lacking.any())

    @property
    def rank(self) -> int:
        """How many equations the unknown responses use up."""
        return self.columns.pattern.shape[1]

    def at(self, theta: Array) -> Projection:
        key = theta.tobytes()
        found = self._recent.get(key) or Projection(self, np.where(np.abs(theta) < NEARLY_ZERO, NEARLY_ZERO, theta))
        self._recent = dict(list(self._recent.items())[1 - REMEMBERED :]) | {key: found}
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_recent": {}}


def _jittered(gram: sp.csr_array) -> sp.csc_array:
    return (gram + sp.diags_array(JITTER * gram.diagonal())).tocsc()


def _independent(columns: sp.csc_array) -> Array:
    """The columns that are no combination of others, which are those with a pivot, in the order of elimination."""
    kept = np.flatnonzero(abs(columns).sum(axis=0))
    if not kept.size:
        return kept
    gram = _jittered(columns[:, kept].T @ columns[:, kept])
    factor = factorize(gram)
    order = np.argsort(factor.perm_c)
    return kept[order[factor.U.diagonal() > DEPENDENT * gram.diagonal()[order]]]


def regress(columns: sp.csc_array, values: Array) -> Array:
    """The coefficients of least squares on sparse columns."""
    if not columns.shape[1]:
        return np.zeros(0)
    return factorize(_jittered(columns.T @ columns)).solve(columns.T @ values)


class Projection:
    """Q = I - C inv(C'C) C' at one theta."""

    def __init__(self, holes: Holes, theta: Array) -> None:
        self.holes = holes
        self.theta = theta
        self.columns = holes.columns(theta)
        self.rows = self.columns.T

    @cached_property
    def _factor(self) -> Any:
        return factorize(self.holes.gram(np.tile(self.theta, 2)), "NATURAL")

    @cached_property
    def _slopes(self) -> list[sp.csc_array]:
        return [self.holes.columns(self.theta + step) - self.columns for step in np.eye(len(self.theta))]

    def __call__(self, values: Array) -> Array:
        return values - self.columns @ self._factor.solve(self.rows @ values)

    def turn(self, values: Array) -> Array:
        """The slope of Q @ values in each entry of theta, along a last axis (Golub and Pereyra, 1973)."""
        fill = self._factor.solve(self.rows @ values)
        left = values - self.columns @ fill
        turns = []
        for slope in self._slopes:
            moved = slope @ fill
            turns.append(self.columns @ self._factor.solve(self.rows @ moved - slope.T @ left) - moved)
        return np.stack(turns, axis=-1)

    @cached_property
    def logdet(self) -> float:
        """log|C'C|."""
        return float(np.log(np.abs(self._factor.U.diagonal())).sum())

    @cached_property
    def logdet_gradient(self) -> Array:
        ends = np.tile(self.theta + 1j * IMAGINARY_STEP * np.eye(len(self.theta)), 2)
        return np.array([logdet_and_slope(self.holes.gram(end), "NATURAL")[1] for end in ends])


@dataclass(eq=False)
class ProjectedPredictor(Predictor):
    """Some ``rows`` of Q times the residuals of ``filled``, in which any numbers stand for the unknown responses.

    ``n`` counts the observations that those rows hold.
    """

    filled: Predictor
    holes: Holes
    rows: Array
    n: int

    def __post_init__(self) -> None:
        self.layout = self.filled.layout

    def every_row(self, x: Array) -> Array:
        """The residuals of all the equations, with the unknown responses at their best values."""
        return self.holes.at(self.layout.theta(x))(self.filled.argument(x))

    def argument(self, x: Array) -> Array:
        return self.every_row(x)[self.rows]

    def jacobian(self, x: Array) -> Array:
        project = self.holes.at(self.layout.theta(x))
        matrix = project(self.filled.jacobian(x))
        matrix[:, self.layout.spatial] += project.turn(self.filled.argument(x))
        return matrix if len(self.rows) == len(matrix) else matrix[self.rows]

    def subset(self, rows: Array) -> Predictor:
        return replace(self, rows=self.rows[rows], n=_share(self.n, rows, self.rows))

    def holding(self, theta: Array) -> Predictor:
        """Q is then fixed, and the residuals are linear in the coefficients."""
        origin, project = self.layout.join(0.0, theta), self.holes.at(theta)
        matrix = project(self.filled.jacobian(origin))
        matrix[:, self.layout.spatial] = 0
        return HeldProjection(self.layout, self.every_row(origin), matrix, self.rows, self.n)


class HeldProjection(LinearPredictor):
    """The same at one theta."""

    def __init__(self, layout: Layout, offset: Array, matrix: Array, rows: Array, n: int) -> None:
        super().__init__(layout, offset[rows], matrix[rows], n)
        self.every_row = LinearPredictor(layout, offset, matrix).argument

    def subset(self, rows: Array) -> LinearPredictor:
        return LinearPredictor(self.layout, self.offset[rows], self.matrix[rows], _share(self.n, rows, self.offset))


def _share(n: int, some: Array, every: Array) -> int:
    """The observations that some of the rows hold, of the n that all of them do."""
    return max(round(n * len(some) / len(every)), 1)
