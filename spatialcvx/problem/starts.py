"""Where ``sx.Problem`` starts, and how it sets a loss's scale and an adaptive lasso's weights.

The rules are the estimators', so that the two find the same optimum of the same objective.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..arrays import TINY, Array, rms
from ..conic.fallback import feasible, restore
from ..families.leverage import FEWEST_VALUES, bulk, is_misled
from ..terms.losses import CROWDED, ROUNDED_KINKS, Huber, Loss, Squared, linear_slopes, residual_scale, scale_schedule
from ..terms.penalties import AdaptiveLasso, is_convex
from ..terms.penalty_algebra import AppliedPenalty
from .data_terms import Estimate
from .face import Face
from .loop import Alternation, Begin
from .parts import AnyLoss, Parts, applied_in, discrete_variables, substitute

Stage = Callable[[Parts, AnyLoss, float, cp.Expression], Alternation]

ROUGH = 1e-3
"""The tolerance for a fit that only starts another."""
LEAST_NOISE = 1e-4
"""The step takes the residuals' unit to be at least this share of y's spread."""
TIE = 1e-7
"""Two optima whose objectives differ by less than this share of the loss are one."""
LEAST_SIZE = 1e-4
"""The adaptive lasso divides by no effect under this share of the noise. That weight already means zero."""
MOST_COLUMNS = 500
"""A loss is tuned on a dense design of at most this many columns; else as if for a mean alone."""
WIDE_PASSES = 3
"""How often a start with too many variables takes the scale again."""
NO_PENALTY = cp.Constant(0.0)


class _Reweighted(Huber):
    """Huber's loss by weighted least squares. With a small threshold its exact form is too hard for OSQP."""

    def expression(self, u: cp.Expression) -> Any:
        return None


class Prepared(NamedTuple):
    """The final stage, the fit that starts it, and the weight of log|F| in the criteria, which that fit sets."""

    final: Alternation
    pilot: Estimate
    ratio: float


def prepare(stage: Stage, parts: Parts, tol: float) -> Prepared:
    loss, scale, pilot = _robust_pilot(stage, parts, tol) if parts.robust else _plain_pilot(stage, parts)
    final = stage(parts, loss, scale, _adapted(stage, parts, loss, scale, pilot, tol))
    restore(pilot.values)
    u, size, _ = final.data.evaluate(pilot.theta, pilot.sites)
    pilot = replace(pilot, u=u, loss=size)
    return Prepared(final, pilot, final.data.kappa(pilot) / max(size, TINY))


def best_fit(prepared: Prepared, tol: float) -> Estimate:
    """Under a concave penalty it is the better of two, from zero and from the pilot."""
    final, pilot, parts = prepared.final, prepared.pilot, prepared.final.parts
    best = final.run(pilot, tol, Begin.ZERO)
    if parts.concave and not parts.is_wide:
        other = final.run(pilot, tol)
        best = _better(final, best, other) if parts.is_least_squares else _better(final, other, best)
    return other_mode(final, best, tol)


def other_mode(final: Alternation, fit: Estimate, tol: float) -> Estimate:
    """The fit, or the one with rho and rho_error changed about if that is better."""
    twin = final.parts.process.twin(fit.theta)
    if twin is None or not np.isnan(final.parts.held).all():
        return fit
    other = final.run(replace(fit, theta=twin), max(tol, ROUGH))
    if _better(final, fit, other, max(tol, ROUGH) ** 2) is fit:
        return fit
    return final.run(other, tol)


def _better(final: Alternation, first: Estimate, second: Estimate, tie: float = TIE) -> Estimate:
    kappa = (final.data.kappa(first) + final.data.kappa(second)) / 2
    return second if second.objective(kappa) < first.objective(kappa) - tie * final.data.size(first) else first


def _plain_pilot(stage: Stage, parts: Parts) -> tuple[AnyLoss, float, Estimate]:
    """A rough fit without the library's concave penalties, unless the variables are too many for that."""
    penalty = parts.penalty
    if not parts.is_wide:
        penalty = _without(penalty, lambda applied: not is_convex(applied.penalty))
    pilot = stage(parts, parts.loss, parts.spread, penalty).run(None, ROUGH)
    scale = parts.spread * (max(rms(pilot.u), LEAST_NOISE) if parts.is_continuous else 1.0)
    return parts.loss, scale, pilot


def _robust_pilot(stage: Stage, parts: Parts, tol: float) -> tuple[Loss, float, Estimate]:
    """The tuned loss, its scale, and the fit without the penalty; with it, if the variables are too many."""
    assert isinstance(parts.loss, Loss)
    penalty = parts.penalty if parts.is_wide else NO_PENALTY
    if linear_slopes(parts.loss) and not parts.is_wide:
        # Without the penalty, a piecewise linear loss has one fit whatever the start and the scale. With whole
        # numbers that is also the only start there is: reweighting would need a solver of integer quadratics.
        plain, size = stage(parts, parts.loss, parts.spread, NO_PENALTY), parts.design.shape[1] + 1
        if size <= CROWDED * len(parts.y) or discrete_variables(plain.step):
            fit = plain.run(None, tol)
            return parts.loss, _scale(parts, fit, size), fit
    usual = _tuned(stage, parts, parts.loss, penalty, _lad(stage, parts, penalty, parts.is_wide), tol)
    if parts.loss.convex:
        return usual
    # A column for one unit or a few, such as a shift, has no far rows.
    design = parts.design[:, np.diff(parts.design.indptr) > FEWEST_VALUES][:, :MOST_COLUMNS].toarray()
    rows = bulk(design)
    if rows is None:
        return usual

    # There are outliers in X. Start again without them, and let the other units judge the two fits.
    inner = parts.on_units(np.flatnonzero(rows))
    other = _tuned(stage, parts, parts.loss.cautious(), penalty, _lad(stage, inner, penalty, parts.is_wide), tol)
    judge, judged = stage(inner, other[0], other[1], NO_PENALTY), []
    for _, _, fit in (usual, other):
        restore(fit.values)
        judged.append(judge.evaluate(fit.theta))
    kappa = judge.data.kappa(judged[1])
    gain = (judged[0].objective(kappa) - judged[1].objective(kappa)) / judge.scale**2
    return other if is_misled(design, rows, other[2].u, gain) else usual


def _lad(stage: Stage, parts: Parts, penalty: cp.Expression, wide: bool) -> Estimate:
    """From least squares towards LAD. With too many variables LAD would fit most units exactly: stop at Huber."""
    fit = stage(parts, Squared(), parts.spread, penalty).run(None, ROUGH)
    for huber in [Huber()] * WIDE_PASSES if wide else map(_Reweighted, ROUNDED_KINKS):
        fit = stage(parts, huber, _scale(parts, fit), penalty).run(fit, ROUGH)
    return fit


def _tuned(
    stage: Stage, parts: Parts, loss: Loss, penalty: cp.Expression, fit: Estimate, tol: float
) -> tuple[Loss, float, Estimate]:
    """Alternate between the residuals' scale, with the loss's constants, and the fit."""
    design = _design(parts, fit)
    rounds, settled = scale_schedule(loss, design.shape[1], parts.n)
    scale = np.inf
    for _ in range(1 if parts.is_wide else rounds):
        previous, scale = scale, _scale(parts, fit, design.shape[1])
        tuned = loss.tuned(parts.residuals(fit.theta) / scale, design, scale)
        fit = stage(parts, tuned, scale, penalty).run(fit, tol)
        if abs(scale / previous - 1) <= max(settled, tol):
            break
    return tuned, scale, fit


def _scale(parts: Parts, fit: Estimate, coefficients: int = 0) -> float:
    restore(fit.values)
    return parts.spread * residual_scale(parts.residuals(fit.theta) / parts.spread, coefficients)


def _design(parts: Parts, fit: Estimate) -> Array:
    """The columns that the fit uses, Wy among them, at unit length."""
    restore({each: np.zeros(each.shape) for each in parts.variables} | fit.values)  # a pilot lacks the penalty's own
    Face(parts, parts.spread).round()
    used = np.flatnonzero((parts.coefficients() != 0) & (abs(parts.design).sum(axis=0) > 0))
    columns = parts.design[:, used].toarray() if len(used) <= MOST_COLUMNS else np.ones((len(parts.y), 1))
    lags = parts.process.lags(parts.y)
    if parts.has_dependent_errors:  # the residuals' slope in rho_error is the lag of what it filters
        lags[:, -1] = parts.process.factors[-1].W @ (parts.y - lags @ fit.theta - np.asarray(parts.mean.value))
    lags[:, : int(parts.has_lag)] = parts.filtered_errors(fit.theta, lags[:, : int(parts.has_lag)])
    columns = np.column_stack([parts.filtered_errors(fit.theta, columns), lags[:, fit.theta != 0]])
    return columns / np.linalg.norm(columns, axis=0)


def _adapted(stage: Stage, parts: Parts, loss: AnyLoss, scale: float, pilot: Estimate, tol: float) -> cp.Expression:
    """The penalty, with each adaptive lasso's lam divided by the sizes in a fit without it."""
    adaptive = [applied for applied in applied_in(parts.penalty) if isinstance(applied.penalty, AdaptiveLasso)]
    if not adaptive:
        return parts.penalty
    n, size = parts.n, parts.design.shape[1] + 1
    rest = _without(parts.penalty, lambda applied: True)
    if size > n / 2:  # a ridge fit on standardised columns stands in, at the rho of the model without them
        null = parts.constraints + [applied.sizes <= 0 for applied in adaptive]
        if feasible(null):
            pilot = stage(replace(parts, constraints=null), loss, scale, rest).run(pilot, tol)
        variances = parts.design.power(2).mean(axis=0) - parts.design.mean(axis=0) ** 2
        sds = parts.by_variable(np.sqrt(np.maximum(variances, 0)))
        squares = sum(cp.sum_squares(cp.multiply(sd / scale, variable)) for variable, sd in sds.items())
        rest += (0.1 if parts.is_continuous else 0.01) * size / n * scale**2 / 2 * squares
        parts = replace(parts, held=pilot.theta)
    restore(stage(parts, loss, scale, rest).run(pilot, tol).values)

    def adapt(applied: AppliedPenalty) -> cp.Expression:
        if not isinstance(applied.penalty, AdaptiveLasso):
            return applied
        sizes = np.maximum(np.asarray(applied.sizes.value), LEAST_SIZE * parts.typical(applied.sizes, scale))
        return applied.with_lam_times(np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0))

    return substitute(parts.penalty, adapt)


def _without(penalty: cp.Expression, dropped: Callable[[AppliedPenalty], bool]) -> cp.Expression:
    return substitute(penalty, lambda applied: NO_PENALTY if dropped(applied) else applied)
