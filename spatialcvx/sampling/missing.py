"""Missing responses, profiled out of the residuals (LeSage and Pace, 2004).

The residuals e are linear in y, with the filter F for their slope. So m missing values move them along m columns
of F, which make C, (n, m). Least squares over those values leaves Q e, with Q = I - C inv(C'C) C'. Then

    -2 loglik = (n - m) log |Q e|² - 2 log|F| + log|C'C|.

Fixed effects obey the same formula, with their dummies in the place of the m unit vectors. In a complete panel Q
does not depend on theta, so it is applied once, to the data: see ``EstimationSample.reduce``; else see ``incomplete``.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, Recent
from ..operator.solve import IMAGINARY_STEP, factorize, logdet_and_slope, logdet_of
from ..process.layout import Layout
from ..process.precision import Multiaffine
from ..process.predictors import LinearPredictor, Predictor
from ..process.process import SpatialProcess
from ..solve.tolerances import JITTER

DEPENDENT = 1e-8
"""A column with less than this share of its square outside the span of the others is a combination of them."""

NEARLY_ZERO = 1e-7
"""With two spatial parameters a column may still vanish at theta = 0, so theta stays this far off."""

REMEMBERED = 3
"""A round goes back and forth between this many values of theta: its start, its step, and the extrapolation."""


@dataclass(eq=False)
class MissingValues:
    """The ``columns`` C(theta), in an order that keeps the factor of C'C sparse, and the ``gram`` C(a)'C(b).

    ``units`` have a missing value. Unless ``only_responses``, some lack covariates, which dependent errors pass on.
    """

    units: Array
    columns: Multiaffine
    gram: Multiaffine
    only_responses: bool
    _recent: Recent[Projection] = field(default_factory=lambda: Recent(REMEMBERED), init=False, repr=False)

    @classmethod
    def of(cls, process: SpatialProcess, weights: Array, no_y: Array, no_x: Array) -> MissingValues:
        """From where y is missing and where covariates are, in the equations that have a weight."""
        count = len(process.names)
        rooted = sp.diags_array(np.sqrt(weights), format="csr")[np.flatnonzero(weights)]
        # Without its own equation, a unit's y acts only through its neighbours', in proportion to the first entry of
        # theta. That factor changes no projection, and is taken out so that the column does not vanish with it.
        indirect = no_y & (no_x | ((weights == 0) & (count == 1)))
        corners = []
        for theta in np.array(list(product((0.0, 1.0), repeat=count))):
            parts = [process.filter(theta).tocsc()[:, no_y & ~indirect]]
            if indirect.any():
                parts.append(process.filter(np.append(1.0, theta[1:])).tocsc()[:, indirect])
            if no_x.any():
                parts.append(process.error_filter(theta).tocsc()[:, no_x])
            corners.append((rooted @ sp.hstack(parts)).tocsc())
        return cls.through(corners, np.flatnonzero(no_y | no_x), not no_x.any())

    @classmethod
    def through(cls, corners: list[sp.csc_array], units: Array, only_responses: bool) -> MissingValues:
        """From C at the corners of theta; or from just one matrix, if C does not move with theta."""
        kept = _independent(sum(corners[1:], corners[0]))  # halfway; columns that are dependent there always are
        corners = [corner[:, kept] for corner in corners]
        grams = [_jittered(one.T @ other) for one in corners for other in corners]
        return cls(units, Multiaffine.through(corners), Multiaffine.through(grams), only_responses)

    @property
    def moves(self) -> bool:
        """Whether C depends on theta."""
        return self.columns.corners.ndim > 1

    @property
    def rank(self) -> int:
        """How many equations the missing responses use up."""
        return self.columns.pattern.shape[1]

    def at(self, theta: Array) -> Projection:
        theta = theta if self.moves else theta[:0]
        off_zero = np.where(np.abs(theta) < NEARLY_ZERO, NEARLY_ZERO, theta)
        return self._recent.get(theta.tobytes(), lambda: Projection(self, off_zero))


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


def regress(columns: sp.csc_array, values: Array, ordering: str = "MMD_AT_PLUS_A") -> Array:
    """The coefficients of least squares on sparse columns."""
    if not columns.shape[1]:
        return np.zeros(0)
    return factorize(_jittered(columns.T @ columns), ordering).solve(columns.T @ values)


class Projection:
    """Q = I - C inv(C'C) C' at one theta."""

    def __init__(self, missing: MissingValues, theta: Array) -> None:
        self.missing = missing
        self.theta = theta
        self.columns = missing.columns(theta)
        self.rows = self.columns.T

    @cached_property
    def _factor(self) -> Any:
        return factorize(self.missing.gram(np.tile(self.theta, 2)), "NATURAL")

    @cached_property
    def _slopes(self) -> list[sp.csc_array]:
        return [self.missing.columns(self.theta + step) - self.columns for step in np.eye(len(self.theta))]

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
        return logdet_of(self._factor)

    @cached_property
    def logdet_gradient(self) -> Array:
        ends = np.tile(self.theta + 1j * IMAGINARY_STEP * np.eye(len(self.theta)), 2)
        return np.array([logdet_and_slope(self.missing.gram(end), "NATURAL")[1] for end in ends])


@dataclass(eq=False)
class ProjectedPredictor(Predictor):
    """Some ``rows`` of Q times the residuals of ``filled``, in which any numbers stand for the missing responses.

    ``n`` counts the observations that those rows hold.
    """

    filled: Predictor
    missing: MissingValues
    rows: Array
    n: int

    def __post_init__(self) -> None:
        self.layout = self.filled.layout

    def every_row(self, x: Array) -> Array:
        return self.missing.at(self.layout.theta(x))(self.filled.argument(x))

    def argument(self, x: Array) -> Array:
        return self.every_row(x)[self.rows]

    def jacobian(self, x: Array) -> Array:
        project = self.missing.at(self.layout.theta(x))
        matrix = project(self.filled.jacobian(x))
        matrix[:, self.layout.theta_part] += project.turn(self.filled.argument(x))
        return matrix if len(self.rows) == len(matrix) else matrix[self.rows]

    def subset(self, rows: Array) -> Predictor:
        return replace(self, rows=self.rows[rows], n=_share(self.n, rows, self.rows))

    def fixed(self) -> Predictor:
        """If Q does not depend on theta, and the residuals are linear, these are linear too."""
        origin = np.zeros(self.layout.size)
        matrix = self.missing.at(self.layout.theta(origin))(self.filled.jacobian(origin))
        return HeldProjection(self.layout, self.every_row(origin), matrix, self.rows, self.n)

    def holding(self, theta: Array) -> Predictor:
        """Q is then fixed, and the residuals are linear in the coefficients."""
        origin, project = self.layout.join(0.0, theta), self.missing.at(theta)
        matrix = project(self.filled.jacobian(origin))
        matrix[:, self.layout.theta_part] = 0
        return HeldProjection(self.layout, self.every_row(origin), matrix, self.rows, self.n)


class HeldProjection(LinearPredictor):
    """The same at one theta."""

    def __init__(self, layout: Layout, offset: Array, matrix: Array, rows: Array, n: int) -> None:
        super().__init__(layout, offset[rows], matrix[rows], n)
        self.whole = LinearPredictor(layout, offset, matrix)

    def every_row(self, x: Array) -> Array:
        return self.whole.argument(x)

    def subset(self, rows: Array) -> LinearPredictor:
        return LinearPredictor(self.layout, self.offset[rows], self.matrix[rows], _share(self.n, rows, self.offset))


def _share(n: int, some: Array, every: Array) -> int:
    """The observations that some of the rows hold, of the n that all of them do."""
    return max(round(n * len(some) / len(every)), 1)
