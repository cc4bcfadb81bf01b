"""What can be read from a solved ``sx.Problem``: its criteria, impacts and predictions."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import cloudpickle
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import TINY, Array
from ..conic.expressions import CVXPY_LOCK, forget_compiled, nodes_of
from ..conic.fallback import Fallback, restore
from ..families.binary import Binary
from ..families.impacts import MeanImpacts
from ..families.marginal import MOST_COLUMNS, mean_inflation
from ..fitting.criteria import Score, log_choices
from ..inference.impacts import with_indirect, without_rounding
from ..objective.propagation import latent_moments
from ..pickling import unpacked
from ..process.multiplier import Changes
from ..process.prediction import NewUnits
from ..terms.links import density, probability
from ..terms.losses import Loss, quantile_level
from ..terms.penalty_algebra import AppliedPenalty
from .data_terms import Estimate, Margins, Residuals
from .face import Face
from .freedom import degrees_of_freedom
from .latent import Sites
from .loop import Alternation
from .parts import Parts, applied_in


@dataclass(frozen=True)
class Solved:
    """An estimate, with the stage that found it and the values that the user's parameters had.

    ``ratio`` weighs log|F| in the deviance of a loss that is no likelihood.
    """

    final: Alternation
    estimate: Estimate
    ratio: float
    parameters: dict[Any, Any]

    @classmethod
    def of(cls, final: Alternation, estimate: Estimate, ratio: float) -> "Solved":
        return cls(final, estimate, ratio, {each: each.value for each in final.parts.parameters})

    @property
    def parts(self) -> Parts:
        return self.final.parts

    @contextmanager
    def restored(self) -> Iterator[None]:
        """The variables and the parameters as they were. Another problem may have used them since."""
        with CVXPY_LOCK:
            found: dict[Any, Any] = {each: each.value for each in (*self.parts.variables, *self.parameters)}
            restore(self.estimate.values | self.parameters)
            try:
                yield
            finally:
                restore(found)

    def saved(self) -> dict[str, Any]:
        """In plain arrays and the user's own objects."""
        final, estimate = self.final, self.estimate
        return {
            "stage": (final.solvers.preferred, final.solvers.order, final.max_iter, final.scale, final.penalty),
            "loss": cloudpickle.dumps(final.loss),
            "values": [(each, estimate.values[each]) for each in self.parts.variables] + [*self.parameters.items()],
            "estimate": (estimate.theta, estimate.sites and tuple(estimate.sites), self.ratio),
        }

    @classmethod
    def opened(cls, parts: Parts, saved: dict[str, Any]) -> "Solved":
        (preferred, order, max_iter, scale, penalty), (theta, sites, ratio) = saved["stage"], saved["estimate"]
        forget_compiled(penalty)
        found = {each: each.value for each, _ in saved["values"]}
        restore(dict(saved["values"]))
        final = Alternation(Fallback(preferred, order, True), max_iter, parts, unpacked(saved["loss"]), scale, penalty)
        solved = cls.of(final, final.evaluate(theta, sites and Sites(*sites)), ratio)
        restore(found)
        return solved

    @cached_property
    def score(self) -> Score:
        parts, data, estimate = self.parts, self.final.data, self.estimate
        with self.restored():
            df, refund = degrees_of_freedom(self.final, estimate), 0.0
            if parts.binary and parts.rules:  # see ``Score``
                refund = float(round(degrees_of_freedom(self.final, estimate, inequalities=False) - df))
            in_use = self._in_use()
        logdet = parts.logdet(estimate.theta) if isinstance(data, Residuals) else estimate.logdet
        df += np.isnan(parts.held).sum() + data.dispersion_df
        deviance, selected = parts.n * data.deviance(estimate.loss, logdet, self.ratio), int(in_use.sum())
        return Score(deviance, float(df), selected, log_choices(len(in_use), selected), parts.n, refund)

    def _in_use(self) -> Array:
        """For each size that the penalty can set to zero, whether it has not."""
        face, parts, found = Face(self.parts, self.final.data.scale), self.parts, [np.zeros(0, bool)]
        inside = {id(node) for applied in applied_in(parts.penalty) for node in nodes_of(applied.sizes)}
        for node in nodes_of(parts.penalty):
            if id(node) in inside or not isinstance(node, AppliedPenalty | cp.abs | cp.norm1):
                continue
            inner = node.args[0].args[0] if isinstance(node.args[0], cp.abs) else node.args[0]
            if inner.is_affine() and inner.variables():
                found.append(~face.at_zero(inner))
            else:
                found.append(np.abs(np.ravel(inner.value)) > face.least_size(inner))
        return np.concatenate(found)

    def design_effect(self) -> float:
        """The mean gain in deviance of a useless column. It is 1 unless the likelihood is the logit's marginal one."""
        parts, data, theta = self.parts, self.final.data, self.estimate.theta
        if not isinstance(data, Margins) or not theta.any():
            return 1.0
        with self.restored():
            design, eta = parts.slopes(parts.mean), data.eta(theta)
            free = (design @ Face(parts, 1.0).directions())[:, :MOST_COLUMNS].toarray()
        if not free.size:
            return 1.0
        family, seen = Binary(data.link, 1.0, 0.0), ~np.isnan(parts.y)
        slopes = data.slopes(theta, np.hstack([free, design[:, :MOST_COLUMNS].toarray()])) * seen[:, None]
        slopes /= np.maximum(np.linalg.norm(slopes, axis=0), TINY)
        information = (slopes.T * data.link.curvature(eta)) @ slopes
        variance = family.score_variance(data.dependence(theta), eta, slopes, rough=True)
        return max(mean_inflation(information, variance, free.shape[1]), 1.0)

    @property
    def loglik(self) -> float:
        """For a continuous y it is the Gaussian one, whatever the loss."""
        parts, data, estimate = self.parts, self.final.data, self.estimate
        if not isinstance(data, Residuals):
            return -parts.n * data.deviance(estimate.loss, estimate.logdet, self.ratio) / 2
        logdet = replace(parts, jacobian=True).logdet(estimate.theta)
        return parts.n * (logdet - (math.log(2 * math.pi * data.sigma2(estimate)) + 1) / 2)

    def predict(self, conditional: bool) -> Array:
        parts, data, theta = self.parts, self.final.data, self.estimate.theta
        if conditional and parts.binary:
            raise ValueError(
                "link='logit' does not take conditional=True: it models only each unit's own probability. "
                "Use response='probit'."
            )
        if isinstance(self.final.loss, Loss) and quantile_level(self.final.loss) is not None and theta.any():
            raise ValueError(
                "A quantile loss does not take predict(): a quantile of the errors does not spread over the graph as "
                "a mean does. Use SpatialLag, or read mean.value."
            )
        with self.restored():
            if isinstance(data, Margins):
                return probability(data.link, data.eta(theta))
            n = len(parts.y)
            units = NewUnits(parts.process, theta, np.array(parts.mean.value), parts.y, np.arange(n), np.ones(n))
        if parts.response is None:
            return units.expected(conditional)
        return parts.response.moments(*latent_moments(parts.response, data.sigma2(self.estimate), units, conditional))[
            0
        ]


def impacts(parts: Parts, theta: Array, sigma2: float, slopes: Array) -> Array:
    """Direct, indirect and total, at the variables' values. ``slopes`` has a row for each unit, or one for all."""
    n, count = len(parts.y), slopes.shape[1]
    changes = Changes.of_columns([""] * count, np.arange(count), np.full(count, -1), n)
    coefficients, multiplier = slopes[0], parts.process.multiplier(theta)
    if len(slopes) > 1:
        changes, coefficients = replace(changes, shared=np.zeros(count), by_unit=sp.csc_array(slopes)), np.ones(count)
    if (response := parts.response) is None and not parts.binary:
        return without_rounding(
            with_indirect(np.array([row @ coefficients for row in multiplier.loadings(changes, count)]))
        )

    def moment(k: int) -> Callable[[Array], Array]:
        assert response is not None
        return lambda eta: response.moments(eta.T, sigma2 * parts.sds(theta) ** 2)[k].T

    scales = parts.sds(theta) if parts.binary else np.ones(1)
    link = Margins.link
    mean, slope = (partial(probability, link), partial(density, link)) if parts.binary else (moment(0), moment(1))
    of_mean = MeanImpacts(mean, slope, parts.spread_mean(theta) / scales, scales, coefficients, multiplier, changes)
    return without_rounding(with_indirect(of_mean(np.zeros((n, 0)), sp.csr_array((count, 0)))[0]))
