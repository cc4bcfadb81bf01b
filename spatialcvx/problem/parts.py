"""The parts of an ``sx.Problem``, and their values at the current point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array, mad, rms
from ..conic.expressions import degree
from ..conic.fallback import Rejected, restore, values_of
from ..operator.operator import Operator
from ..terms.losses import Loss, is_squared, quantile_level
from ..terms.penalty_algebra import AppliedPenalty
from ..weights.weights import Weights

SLACK = 1e-6
"""A solver may miss a constraint by this share of the size of its sides."""

DUST = 1e-7
"""An entry that moves no fitted value by this share of the residuals' scale is a solver's way of saying zero."""

NEAR_ONE = 30.0
"""Within this factor of 1, the argument of a square needs no unit."""

AnyLoss = Loss | Callable[[cp.Expression], cp.Expression]


@dataclass(frozen=True)
class Parts:
    """What the user declared. ``rho`` is set if it is held, on the scale of ``space``."""

    space: Operator | None
    y: Array
    lag: Array
    mean: cp.Expression
    loss: AnyLoss
    binary: bool
    penalty: cp.Expression
    constraints: list[cp.Constraint]
    rho: float | None
    jacobian: bool
    _sds: dict[float, Array] = field(default_factory=dict, init=False)

    def arguments(self) -> dict[str, Any]:
        """Those of a ``Problem`` that has these parts. The weights are normalised already."""
        space = self.space
        return {
            "weights": None if space is None else Weights(space.radius * space.W),
            "y": self.y,
            "mean": self.mean,
            "loss": "squared" if self.binary else self.loss,
            "link": "logit" if self.binary else None,
            "penalty": self.penalty,
            "constraints": self.constraints,
            "rho": self.rho if space is None or self.rho is None else self.rho / space.radius,
            "normalize": None,
            "jacobian": self.jacobian,
        }

    @property
    def robust(self) -> bool:
        """Whether the loss has a scale to be estimated."""
        return isinstance(self.loss, Loss) and not self.binary and not is_squared(self.loss)

    @property
    def is_wide(self) -> bool:
        """Whether the variables are too many for a fit without the penalty to say anything."""
        units_each = 3 if self.robust else 2
        return bool(self.penalty.variables()) and self.design.shape[1] + 1 > len(self.y) / units_each

    def residuals(self, rho: float) -> Array:
        return self.y - rho * self.lag - np.asarray(self.mean.value)

    def sigma2(self, rho: float) -> float:
        if self.binary:
            return 1.0
        residuals = self.residuals(rho)
        off_centre = isinstance(self.loss, Loss) and quantile_level(self.loss) is not None
        return float(np.var(residuals) if off_centre else np.mean(residuals**2))

    def margins(self, rho: float) -> Array:
        """inv(A) mean over each unit's latent standard deviation, negated where y is 0."""
        mean = np.asarray(self.mean.value)
        return self.sign_over_sd(rho) * (mean if self.space is None else self.space.inverse(rho).solve(mean))

    def sign_over_sd(self, rho: float) -> Array:
        if self.space is not None and rho not in self._sds:
            self._sds.clear()  # one rho at a time: the variances are costly, and asked for twice
            self._sds[rho] = np.sqrt(self.space.variances(self.space.inverse(rho)))
        return (2 * self.y - 1) / self._sds.get(rho, 1.0)

    def logdet(self, rho: float) -> float:
        """log|A| / n, where it takes part in the choice of rho."""
        if self.space is None or self.rho is not None or not self.jacobian:
            return 0.0
        return float(self.space.logdet(rho)[0]) / self.space.n

    def on_units(self, rows: Array) -> Parts:
        """The parts with the residuals of only some units. The graph stays whole."""
        return replace(self, y=self.y[rows], lag=self.lag[rows], mean=self.mean[rows])

    @cached_property
    def spread(self) -> float:
        """A typical size of y's variation."""
        return 1.0 if self.binary else mad(self.y) or rms(self.y - self.y.mean())

    @cached_property
    def design(self) -> sp.csc_array:
        """The mean's matrix, with a column for each entry of its variables."""
        variables = self.mean.variables()
        found: dict[cp.Variable, Any] = {variable: variable.value for variable in variables}
        restore({variable: np.zeros(variable.shape) for variable in variables})  # any point serves
        slopes = self.mean.grad
        restore(found)
        blocks = [sp.csr_array(slopes[variable]).reshape((variable.size, -1)) for variable in variables]
        return sp.csc_array(sp.vstack(blocks).T)

    @cached_property
    def reach(self) -> dict[cp.Variable, Array]:
        """For each entry of the mean's variables, the most that a unit of it adds to a fitted value."""
        return self.by_variable(abs(self.design).max(axis=0).toarray().ravel())

    def by_variable(self, entries: Array) -> dict[cp.Variable, Array]:
        """Split a number for each column of ``design`` among the variables."""
        variables = self.mean.variables()
        pieces = np.split(entries, np.cumsum([variable.size for variable in variables]))
        return {each: piece.reshape(each.shape, order="F") for each, piece in zip(variables, pieces, strict=False)}

    def coefficients(self) -> Array:
        """The current value for each column of ``design``."""
        return np.concatenate([np.ravel(variable.value, order="F") for variable in self.mean.variables()])

    def typical(self, part: Any, scale: float) -> Array:
        """An expression's sizes when each variable moves the fitted values by about ``scale``: its units."""
        found = {variable: variable.value for variable in part.variables()}
        generator = np.random.default_rng(0)  # unequal entries, so that differences do not cancel
        for variable in found:
            reach = self.reach.get(variable, np.zeros(variable.shape))
            unit = np.divide(scale, reach, out=np.ones(variable.shape), where=reach > 0)
            restore({variable: unit * generator.uniform(0.5, 1.5, variable.shape)})
        sizes = _sizes(part)
        restore(found)
        return sizes

    def in_units(self, node: Any) -> Any:
        """An expression or a constraint, with the argument of each power and square divided by its typical size.

        CVXPY writes x² <= t as a cone in 1 + t and 1 - t, which no scaling of rows can mend if t is far from 1.
        """
        args = list(map(self.in_units, node.args))
        power = degree(node)
        if power is not None and node.args[0].variables() and not node.parameters():
            size = float(self.typical(node.args[0], self.spread).max(initial=0))
            if size > 0 and not 1 / NEAR_ONE < size < NEAR_ONE:
                return size**power * node.copy([args[0] / size, *args[1:]])
        return node if all(new is old for new, old in zip(args, node.args, strict=True)) else node.copy(args)

    @cached_property
    def _typical_sides(self) -> list[float]:
        return [max(self.typical(side, self.spread).max(initial=0) for side in each.args) for each in self.constraints]

    def keeps_constraints(self) -> bool:
        """Whether the variables' values keep every constraint."""
        for constraint, typical in zip(self.constraints, self._typical_sides, strict=True):
            missed = np.max(constraint.violation(), initial=0)
            if missed > SLACK * typical and missed > SLACK * max(_sizes(side).max() for side in constraint.args):
                return False
        return True

    def check_point(self, solved: Array, implied: Array) -> None:
        """Reject a point that breaks a constraint, or whose own residuals are not those that it implies."""
        if not self.keeps_constraints() or not np.allclose(solved, implied, 10 * SLACK, 10 * SLACK):
            raise Rejected("returned a point that breaks a constraint")

    def round_zeros(self, scale: float) -> None:
        """Give the mean's variables exact zeros and whole numbers, unless a bound or a constraint forbids it."""
        found = values_of(self.mean.variables())
        for variable, reach in self.reach.items():
            dust = (reach > 0) & (np.abs(found[variable]) * reach <= DUST * scale)
            whole = variable.attributes["integer"] is True or variable.attributes["boolean"] is True
            rounded = np.round(found[variable]) if whole else np.where(dust, 0.0, found[variable])
            restore({variable: variable.project(rounded) if variable.attributes["bounds"] else rounded})
        with np.errstate(all="ignore"):
            in_domain = np.isfinite(self.penalty.value or 0.0)
        if not (in_domain and self.keeps_constraints() and all(map(_keeps_its_bound, self.constraints))):
            restore(found)


def _keeps_its_bound(constraint: cp.Constraint) -> bool:
    """A bound such as 1e-8 is within any tolerance of zero, but is there to keep a value off it."""
    if not isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
        return True
    bounds = [np.abs(side.value) for side in constraint.args if side.is_constant() and not sp.issparse(side.value)]
    return not any(np.any((bound > 0) & (constraint.violation() > bound / 2)) for bound in bounds)


def _sizes(expression: cp.Expression) -> Array:
    """The absolute values, with 0 where the expression is not defined."""
    with np.errstate(all="ignore"):
        values: Any = expression.value
    sizes = np.abs(values.data if sp.issparse(values) else values)
    return np.where(np.isfinite(sizes), sizes, 0)


def discrete_variables(step: cp.Problem) -> list[cp.Variable]:
    """Those that are declared whole, and those in a ``FiniteSet``, for which CVXPY makes whole ones of its own."""
    in_sets = [variable for each in step.constraints if isinstance(each, cp.FiniteSet) for variable in each.variables()]
    return [each for each in step.variables() if each.attributes["boolean"] or each.attributes["integer"]] + in_sets


def substitute(expression: Any, change: Callable[[AppliedPenalty], cp.Expression]) -> cp.Expression:
    """The expression with ``change(applied)`` in the place of each applied penalty."""
    if isinstance(expression, AppliedPenalty):
        return change(expression)
    if AppliedPenalty not in expression.atoms():
        return expression
    return expression.copy([substitute(argument, change) for argument in expression.args])


def applied_in(expression: Any) -> list[AppliedPenalty]:
    """The applied penalties in an expression."""
    if isinstance(expression, AppliedPenalty):
        return [expression]
    return [applied for argument in expression.args for applied in applied_in(argument)]
