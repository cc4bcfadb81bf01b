"""A single-index fit in the user's units: alpha at unit length, and the functions of the user's own index."""

from dataclasses import dataclass, field
from typing import Self, cast

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.special import ndtri, stdtrit

from ..arrays import TINY, Array, mad, rms
from ..inference.parameters import ParameterMap
from ..inference.result import Result
from ..objective.constraints import Report
from ..objective.datafit import ResidualFit
from ..objective.objective import Objective
from ..process.multiplier import Changes, Multiplier
from ..solve.tolerances import AT_KINK
from .predictor import IndexPredictor
from .rules import on_alpha, on_functions

COEFFICIENT_STEP = 1e-6
"""The step of the central differences that give the slopes of the impacts."""

GRID_POINTS = 201

ALONE = 1 - 1e-12
"""An entry of alpha this large is its only one."""

MOST_LEVERAGE = 0.9
"""A unit that is fitted exactly says nothing of its own error, and must not be divided by zero."""

LEAST_CURVATURE = 0.2
"""The observed Hessian counts as at least this share of J'J: at a penalised fit it need not be positive."""

QUANTILE = 0.975
"""The errors are scaled so that a normal interval is Student's at the usual level, 95%."""

LEAST_DF = 2
"""With fewer, Student's quantile would let a single unit widen an interval sixfold."""

NUDGE = 1e-6
"""For a finite difference in the direction, which has unit length."""

NO_VARIANCE = 1e-9
"""Relative to the largest standard error. Below it lie the direction's own length, and what rules pin."""


@dataclass(frozen=True)
class IndexColumns:
    """The names of the index columns and the functions, and how the columns were standardised.

    ``position`` has, for each variable with impacts, its place among the index columns, or -1. ``z`` has the
    functions' columns in the user's units.
    """

    index: list[str]
    functions: list[str]
    mean: Array
    scale: Array
    position: Array
    z: Array


@dataclass(frozen=True)
class IndexMap(ParameterMap):
    """The fit works on standardised index columns; alpha is reported for the user's own, at unit length.

    ``doubt`` is why the search may have missed alpha, if there is a reason.
    """

    columns: IndexColumns = field(kw_only=True)
    doubt: str | None = field(default=None, kw_only=True)

    is_linear = False
    fixed_because = "alpha has unit length"
    notes = ("Those of alpha are widened for the misfit of the splines; bands() has the functions'.",)

    @property
    def predictor(self) -> IndexPredictor:
        predictor = self.objective.predictor
        assert isinstance(predictor, IndexPredictor)
        return predictor

    def _unscaled(self, x: Array) -> Array:
        direction = x[self.predictor.direction]
        return direction / np.linalg.norm(direction) / self.columns.scale

    @property
    def sign(self) -> float:
        """What makes the first non-zero entry of alpha positive."""
        direction = self.x[self.predictor.direction]
        return float(np.sign(direction[np.flatnonzero(direction)[0]]))

    @property
    def labels(self) -> list[str]:
        return self.columns.index + list(self.objective.process.names)

    def __call__(self, x: Array) -> Array:
        alpha = self._unscaled(x)
        alpha = alpha / np.linalg.norm(alpha) * np.sign(alpha[np.flatnonzero(alpha)[0]]) + 0.0
        return np.append(alpha, self.objective.layout.theta(x) / self.objective.process.scales)

    def jacobian(self, for_rules: bool = False) -> sp.csr_array:
        alpha = self._unscaled(self.x)
        length = np.linalg.norm(alpha)
        count = len(alpha)
        matrix = np.zeros((len(self.labels), len(self.x)))
        turn = (np.eye(count) - np.outer(alpha, alpha) / length**2) * self.sign / length
        matrix[:count, self.predictor.direction] = turn / self.columns.scale
        if for_rules:  # they see alpha before it is scaled to unit length
            matrix[:count] = self.objective.scaling.matrix[:count].toarray() * (self.sign / length)
        matrix[count:, self.objective.layout.theta_part] = np.diag(1 / self.objective.process.scales)
        return sp.csr_array(matrix)

    def inflated(self, objective: Objective, x: Array, directions: Array, bread: Array, root: Array) -> Array:
        return inflated(objective, x, directions, bread, root)

    def bounds(self) -> tuple[Array, Array]:
        """At unit length, an entry of alpha is at most the length of its axis's projection on the rules' cone."""
        low, high = super().bounds()
        count = len(self.columns.index)
        rows = self.rules.matrix[:, :count]
        outward = np.vstack([np.zeros(count), -rows, rows[self.rules.equality]]).T
        for k, axis in enumerate(np.eye(count)):
            high[k] = nnls(outward, axis)[1]
            if (reach := nnls(outward, -axis)[1]) > 1 - ALONE:  # else the entry's sign is ruled, and cut elsewhere
                low[k] = -reach
        return low, high

    def fixed(self) -> Array:
        return np.abs(self(self.x)) > ALONE

    def as_reported(self, linear: Report) -> Report:
        scale = np.where(on_alpha(self.rules), 1 / np.linalg.norm(self._unscaled(self.x)), 1.0)
        words = [
            "a B-spline coefficient" if on else each
            for on, each in zip(on_functions(self.rules), linear.words, strict=True)
        ]
        return Report(linear.owner, words, linear.slack * scale, linear.multiplier / scale)

    def _way(self, refit: Self) -> float:
        """-1 if a refit's index runs the other way round, and else 1."""
        count = len(self.columns.index)
        return np.copysign(1, (self(self.x)[:count] * self.columns.scale**2) @ refit(refit.x)[:count])

    def aligned(self, refit: Self) -> Array:
        values = refit(refit.x)
        values[: len(self.columns.index)] *= self._way(refit)
        return values + 0.0

    def curves(self, refit: Self) -> pd.DataFrame:
        """The two indices are compared from the centre of the data."""
        grid, count, centre = self.function_grid(), len(self.columns.index), self.columns.mean
        at = self._way(refit) * (grid - centre @ self(self.x)[:count]) + centre @ refit(refit.x)[:count]
        return pd.DataFrame(refit.functions(at), grid, self.columns.functions)

    def _function_rows(self) -> Array:
        """Where the raw basis coefficients sit among the user's parameters: a row for each function."""
        shape = len(self.columns.functions), len(self.predictor.basis.to_raw)
        return len(self.columns.index) + np.arange(np.prod(shape)).reshape(shape)

    def raw_coefficients(self, x: Array) -> Array:
        """A column of raw basis coefficients for each function, in the user's units."""
        return self.objective.scaling(x)[self._function_rows()].T

    def sizes(self, x: Array) -> Array:
        """The root mean square of each function over the units."""
        values = self.predictor.basis.raw(self.predictor.index(x)) @ self.raw_coefficients(x)
        return np.sqrt(np.mean(values**2, axis=0))

    @property
    def _line(self) -> tuple[float, float]:
        """The standardised index is slope * (the user's index - centre)."""
        alpha = self._unscaled(self.x)
        slope = self.sign * float(np.linalg.norm(alpha))
        return slope, float(self.columns.mean @ alpha) / slope

    @property
    def index_values(self) -> Array:
        slope, centre = self._line
        return self.predictor.index(self.x) / slope + centre

    def standardized(self, t: Array) -> Array:
        """The standardised index at values of the user's."""
        slope, centre = self._line
        return slope * (t - centre)

    def functions(self, t: Array) -> Array:
        """The functions at values of the user's index; straight lines beyond the fitted range."""
        return self.predictor.basis.raw(self.standardized(t)) @ self.raw_coefficients(self.x) + 0.0

    def function_moves(self, j: int, t: Array, moves: Array) -> Array:
        """How function j changes at ``t`` along each column of ``moves``, which keep the direction's length.

        A turn of alpha shifts the index by an amount that grows with the distance of the data from the origin
        of u. For map coordinates that would swamp all else, so the turn is about the point nearest to the origin
        within the ranges of the columns.
        """
        predictor = self.predictor
        columns = self.columns
        index = self.standardized(t)
        through_coefficients = predictor.basis.raw(index) @ (
            self.objective.scaling.matrix[self._function_rows()[j]] @ moves
        )
        pivot = np.clip(-columns.mean / columns.scale, predictor.u.min(axis=0), predictor.u.max(axis=0))
        turns = moves[predictor.direction]
        unscaled = self._unscaled(self.x)
        stretch = (unscaled / columns.scale) @ turns / (unscaled @ unscaled)  # the relative change of _line's slope
        shifts = pivot @ turns + np.outer(index - pivot @ self.x[predictor.direction], stretch)
        slopes = predictor.basis.raw_slope(index) @ self.raw_coefficients(self.x)[:, j]
        return through_coefficients + slopes[:, None] * shifts

    def mixing(self) -> Array:
        """The user's functions are this matrix times those of the standardised columns, plus constants."""
        predictor = self.predictor
        basis = predictor.basis
        one = basis(predictor.index(self.x)).mean(axis=0)  # the basis is orthonormal over the units
        ones = sp.kron(sp.eye_array(predictor.z.shape[1]), one[:, None])
        # Of a constant, the first raw coefficient is its value in either kind of basis.
        return (self.objective.scaling.matrix[self._function_rows()[:, 0]][:, predictor.functions] @ ones).toarray()

    def sign_limits(self, j: int) -> tuple[float, float]:
        """The least and the greatest value that the rules allow function j."""
        rows = self.rules.matrix[:, self._function_rows()[j]]
        signs = rows[np.count_nonzero(rows, axis=1) == 1]  # any other shape compares neighbouring coefficients
        low = 0.0 if (signs > 0).any() else -np.inf
        high = 0.0 if (signs < 0).any() else np.inf
        return low, high

    def function_grid(self) -> Array:
        return np.linspace(self.index_values.min(), self.index_values.max(), GRID_POINTS)

    def impacts(self, x: Array, multiplier: Multiplier, changes: Changes, entries: Array) -> tuple[Array, Array]:
        # A lag's coefficient varies with the unit that receives it, so its part is diag(c) W, and not W diag(c).
        graph, one = self.objective.process.graph, np.ones((1, 1))
        direct, reach = multiplier.weights(one, alone=True), multiplier.weights(one, alone=False)[0]
        total = reach, reach * (0.0 if graph is None else graph.radius * graph.W.sum(axis=1)[:, None])

        def at(end: Array) -> Array:
            own, lag = self.marginal_effects(end)
            return np.stack([np.mean(on_own * own + on_lag * lag, axis=0) for on_own, on_lag in (direct, total)])

        values = at(x)
        slopes = np.zeros((*values.shape, len(entries)))
        for place, move in enumerate(COEFFICIENT_STEP * np.eye(len(x))[entries]):
            slopes[..., place] = (at(x + move) - at(x - move)) / (2 * COEFFICIENT_STEP)
        return values, slopes

    def marginal_effects(self, x: Array) -> tuple[Array, Array]:
        """How each variable, and its spatial lag, moves a unit's own mean: a row for each unit."""
        basis = self.predictor.basis
        t = self.predictor.index(x)
        raw = self.raw_coefficients(x)
        # Position -1 stands for none, so the functions and alpha each get a zero at the end.
        values = np.column_stack([basis.raw(t) @ raw, np.zeros(len(t))])
        sensitivity = np.einsum("ij,ij->i", basis.raw_slope(t), self.columns.z @ raw.T)
        through_index = np.outer(sensitivity, np.append(self._unscaled(x), 0.0)[self.columns.position])
        return values[:, self.variables.own] + through_index, values[:, self.variables.lag]


def index_map(result: Result) -> IndexMap:
    if not isinstance(result.parameters, IndexMap):
        raise ValueError("Only a SpatialSingleIndex has functions. Use sx.plot.coefficients.")
    return result.parameters


def inflated(objective: Objective, x: Array, directions: Array, bread: Array, root: Array) -> Array:
    """``root``, stretched until the direction's covariance is at least a second estimate.

    The usual bread, J'J, reads the noise in a spline's slope as information about the direction. And where a spline
    misses a bump, the residuals are largest at the units that say most about it. So the second estimate is a sandwich
    of the observed Hessian and of leave-one-out scores (HC3; MacKinnon and White, 1985).
    """
    predictor = objective.predictor
    assert isinstance(predictor, IndexPredictor)
    axes, errors, mixes = np.linalg.svd(root[predictor.direction], full_matrices=False)
    varies = errors > NO_VARIANCE * np.abs(root).max()
    if not varies.any():
        return root
    # The second estimate, in units in which the first is the identity.
    influence = _influence(objective, predictor, x, directions, bread) @ (axes[:, varies] / errors[varies])
    rotation = np.linalg.eigh(influence.T @ influence).eigenvectors
    squares = (influence @ rotation) ** 2
    variances = squares.sum(axis=0)
    # At a step a handful of units make the whole variance, so it is itself uncertain: count the effective units.
    df = np.maximum(variances**2 / (np.sum(squares**2, axis=0) + TINY), LEAST_DF)
    stretch = np.maximum(np.sqrt(variances) * stdtrit(df, QUANTILE) / ndtri(QUANTILE), 1)
    # Stretching whole columns of the root lets the functions and rho follow the direction.
    along = mixes[varies].T @ rotation
    return root + (root @ along * (stretch - 1)) @ along.T


def _influence(objective: Objective, predictor: IndexPredictor, x: Array, directions: Array, bread: Array) -> Array:
    """How far the direction would move if a unit were left out: a row for each unit."""
    datafit = cast(ResidualFit, objective.datafit)
    u = predictor.argument(x) / datafit.scale
    psi = datafit.scale * datafit.loss.derivative(u)
    jacobian = predictor.jacobian(x)
    design = jacobian @ directions
    leverage = np.minimum(np.sum(np.linalg.qr(design).Q ** 2, axis=1), MOST_LEVERAGE)
    if datafit.kink is not None:
        # Such a bread rests on the few units near the kink, and is too rough to set the Hessian's terms against.
        bread = loss_moments(datafit, u)[1] * design.T @ design
        psi[np.abs(u) <= AT_KINK] = 0  # there the sign is rounding

    # What J'J leaves out of the Hessian: psi times the residuals' second derivatives. Each has the direction in it.
    entries = np.arange(len(x))[predictor.direction]
    second = np.zeros((len(x), len(x)))
    for entry in entries[directions[entries].any(axis=1)]:
        moved = x.copy()
        moved[entry] += NUDGE
        second[entry] = second[:, entry] = psi @ (predictor.jacobian(moved) - jacobian) / NUDGE

    values, vectors = np.linalg.eigh((bread + bread.T) / 2)
    whiten = vectors / np.sqrt(np.abs(values) + TINY)
    extra, rotation = np.linalg.eigh(whiten.T @ directions.T @ second @ directions @ whiten)
    half = whiten @ rotation / np.sqrt(np.maximum(1 + extra, LEAST_CURVATURE))  # half @ half.T inverts the Hessian
    scores = design * (psi / (1 - leverage))[:, None]
    return scores @ (half @ half.T @ directions[entries].T)


def loss_moments(datafit: ResidualFit, u: Array) -> tuple[float, float]:
    """The root mean square of the loss's slope at the scaled residuals u, and its mean curvature."""
    away = u[np.abs(u) > AT_KINK]  # a kinked loss fits some units exactly, which says nothing of the errors
    if away.size:
        u = away
    slope = datafit.loss.derivative
    # Over a window that shrinks with n, so that a kink counts too (Powell, 1991).
    width = max(mad(u) * len(u) ** -0.2, AT_KINK)
    return rms(slope(u)), float(np.mean(slope(u + width) - slope(u - width)) / (2 * width))
