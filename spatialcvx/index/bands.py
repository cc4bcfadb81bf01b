"""Pointwise bands for the functions of a single-index model, which allow for the bias of smoothing.

BIC takes few knots, so its functions are biased by about as much as they vary. The bands undersmooth instead.
With the index and rho held, the residuals are fitted on many more knots, without penalty or rules, and that
correction is added to the functions. The band lies around the corrected function, and is stretched to hold the
estimate. Its variance is the correction's own, plus what the errors of alpha and rho add.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import check_dense, warn
from ..inference.covariance import covariance_root, critical_value
from ..inference.result import Result
from ..objective.datafit import ResidualFit
from .parameters import MOST_LEVERAGE, index_map, loss_moments
from .predictor import ORDER, Basis

KNOTS_PER_CUBE_ROOT = 1.5
"""The bands have at least this many knots times n^(1/3): a low bump may get none from BIC."""

MOST_KNOTS = 60
"""That rule stops here, at about 64,000 units, to bound the memory."""

RIDGE = 1e-8
"""For each unit. Where the data say nothing of a function, its band is then huge instead of undefined."""

LEAST_RESIDUAL = 0.05
"""In scales. Reweighting treats smaller residuals as this large, or a kinked loss would stay where it starts."""

REWEIGHTINGS = 50
SETTLED = 1e-3
"""Reweighting ends when no residual moves by more than this many scales."""


@dataclass(frozen=True)
class Correction:
    """The fit of the residuals on more knots, for the standardised columns ``used``.

    Each array has an axis for those columns and one for the basis. ``pooled`` and ``local`` are two roots of the
    coefficients' covariance, for errors of one variance and of their own. ``following`` is how the coefficients
    move with each column of ``moves``, the root of the covariance of the direction and rho.
    """

    basis: Basis
    used: Array
    coefficients: Array
    pooled: Array
    local: Array
    moves: Array
    following: Array


def band_table(result: Result, t: Array, level: float) -> pd.DataFrame:
    """The columns are (function, ``estimate`` or ``lower`` or ``upper``), and NaN outside the fitted range."""
    critical = critical_value(level)
    correction = result.kept("correction", lambda: _correct(result))
    index = index_map(result).standardized(t)
    basis = index_map(result).predictor.basis
    outside = (index < basis.low) | (index > basis.high)
    rich = correction.basis(index)
    estimates = index_map(result).functions(t)
    mixing = index_map(result).mixing()

    columns = {}
    for j, name in enumerate(index_map(result).columns.functions):
        own = mixing[j, correction.used]
        centre = estimates[:, j] + rich @ (own @ correction.coefficients)
        pooled = np.linalg.norm(rich @ np.tensordot(own, correction.pooled, 1), axis=1)
        local = np.linalg.norm(rich @ np.tensordot(own, correction.local, 1), axis=1)
        drift = rich @ np.tensordot(own, correction.following, 1) + index_map(result).function_moves(
            j, t, correction.moves
        )
        half_width = critical * np.hypot(np.maximum(pooled, local), np.linalg.norm(drift, axis=1))
        if not own.any():  # there were too few units to fit it again
            half_width[:] = np.nan
        band = {
            "estimate": estimates[:, j],
            "lower": np.minimum(centre - half_width, estimates[:, j]),
            "upper": np.maximum(centre + half_width, estimates[:, j]),
        }
        for kind, values in band.items():
            columns[name, kind] = np.where(outside, np.nan, np.clip(values, *index_map(result).sign_limits(j)))
    return pd.DataFrame(columns, pd.Index(t, name="index"))


def _choose_size(result: Result) -> tuple[Array, int]:
    """The columns to fit again and their number of knots, within one coefficient for two units."""
    predictor = index_map(result).predictor
    most = predictor.n // 2
    fitted = len(predictor.basis.knots)
    wanted = max(2 * fitted + 1, min(round(KNOTS_PER_CUBE_ROOT * predictor.n ** (1 / 3)), MOST_KNOTS))
    wanted = min(wanted, len(np.unique(predictor.index(result.x))) - ORDER)  # more would add nothing
    used = np.arange(predictor.z.shape[1])
    if len(used) * (wanted + ORDER) > most:  # leave out the functions that the penalty dropped
        used = used[result.x[predictor.functions].reshape(len(used), -1).any(axis=1)]
    affordable = most // max(len(used), 1) - ORDER
    if affordable < wanted / 2:
        warn(
            f"{predictor.n:,} units are too few to give {len(used)} functions the knots that would remove their "
            "smoothing bias, so the bands may be too narrow at a bump or a step. Use fewer functions."
        )
    return used, max(min(wanted, affordable), fitted)


def _correct(result: Result) -> Correction:
    predictor = index_map(result).predictor
    datafit = cast(ResidualFit, result.objective.datafit)
    used, n_knots = _choose_size(result)
    index = predictor.index(result.x)
    basis = Basis("bspline", index, n_knots)
    check_dense(predictor.n, len(used) * basis.size, "These bands", "Use fewer functions.")
    design = (predictor.z[:, used, None] * basis(index)[:, None, :]).reshape(predictor.n, -1)
    ridge = RIDGE * predictor.n * np.eye(design.shape[1])
    u = predictor.argument(result.x) / datafit.scale
    coefficients = _reweighted_fit(datafit, design, u, ridge)

    inverse = np.linalg.inv(design.T @ design + ridge)
    smoother = design @ inverse
    leverage = np.minimum(np.sum(smoother * design, axis=1), MOST_LEVERAGE)
    spread, curvature = loss_moments(datafit, u)
    spread *= np.sqrt(predictor.n / max(predictor.n - result.fit.score.df, 1))  # residuals are smaller than errors
    scores = datafit.loss.derivative(u - design @ coefficients) / (1 - leverage)
    pooled = datafit.scale / curvature * spread * np.linalg.cholesky(inverse)
    local = datafit.scale / curvature * np.linalg.qr(smoother * scores[:, None]).R.T

    moves = covariance_root(result).copy()
    moves[predictor.functions] = 0  # the correction takes the place of the functions' own errors
    following = smoother.T @ (predictor.jacobian(result.x) @ moves)

    def by_column(values: Array) -> Array:
        return values.reshape(len(used), basis.size, *values.shape[1:])

    return Correction(
        basis,
        used,
        by_column(datafit.scale * coefficients),
        by_column(pooled),
        by_column(local),
        moves,
        by_column(following),
    )


def _reweighted_fit(datafit: ResidualFit, design: Array, u: Array, ridge: Array) -> Array:
    """The coefficients that minimise the datafit's loss of u - design @ coefficients."""
    left = u
    for _ in range(REWEIGHTINGS):
        weighted = design.T * datafit.step_weights(np.copysign(np.maximum(np.abs(left), LEAST_RESIDUAL), left))
        coefficients = np.linalg.solve(weighted @ design + ridge, weighted @ u)
        before = left
        left = u - design @ coefficients
        if datafit.least_squares or np.abs(left - before).max() < SETTLED:
            break
    return coefficients
