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
from ..conic.expressions import degree, slopes_of
from ..conic.fallback import Rejected, restore
from ..families.continuous import filled
from ..process.precision import Precision
from ..process.process import SpatialProcess
from ..rules.rule import RHO, RHO_ERROR
from ..sampling.sample import EstimationSample
from ..terms.losses import Loss, is_squared
from ..terms.penalties import AdaptiveLasso, is_convex
from ..terms.penalty_algebra import AppliedPenalty
from ..terms.responses import Guess, Response

SLACK = 1e-6
"""A solver may miss a constraint by this share of the size of its sides."""

NEAR_ONE = 30.0
"""Within this factor of 1, the argument of a square needs no unit."""

AnyLoss = Loss | Callable[[cp.Expression], cp.Expression]


@dataclass(frozen=True)
class Parts:
    """What the user declared. ``y`` is NaN where it is missing, and ``held`` where theta is estimated.

    Only the ``rows`` are in the loss, if there are any; the graph stays whole. Variants of one solve share what is
    ``kept``, which does not depend on those rows.
    """

    process: SpatialProcess
    y: Array
    mean: cp.Expression
    loss: AnyLoss
    binary: bool
    response: Response | None
    penalty: cp.Expression
    constraints: list[cp.Constraint]
    held: Array
    jacobian: bool
    rows: Array | None = None
    kept: dict[Any, Any] = field(default_factory=dict)

    def keep(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self.kept:
            self.kept[key] = make()
        return self.kept[key]

    def on_units(self, rows: Array) -> Parts:
        return replace(self, rows=rows)

    def with_y(self, y: Array) -> Parts:
        """With another y, which is missing where this one is."""
        return replace(self, y=np.where(np.isnan(self.y), np.nan, y))

    # What kind of problem it is

    @property
    def has_lag(self) -> bool:
        return RHO in self.process.names

    @property
    def has_dependent_errors(self) -> bool:
        return RHO_ERROR in self.process.names

    @property
    def estimated_names(self) -> list[str]:
        """The spatial parameters that are not held."""
        return [name for name, held in zip(self.process.names, self.held, strict=True) if np.isnan(held)]

    @property
    def estimates_theta(self) -> bool:
        return bool(np.isnan(self.held).any())

    @property
    def is_continuous(self) -> bool:
        return not self.binary and self.response is None

    @property
    def robust(self) -> bool:
        """Whether the loss has a scale to be estimated."""
        return self.is_continuous and isinstance(self.loss, Loss) and not is_squared(self.loss)

    @property
    def is_least_squares(self) -> bool:
        return self.is_continuous and not self.robust

    @property
    def concave(self) -> bool:
        return not all(is_convex(applied.penalty) for applied in applied_in(self.penalty))

    @property
    def has_constants(self) -> bool:
        """Whether the loss or the penalty takes some from a first fit."""
        return self.robust or any(isinstance(applied.penalty, AdaptiveLasso) for applied in applied_in(self.penalty))

    @property
    def is_wide(self) -> bool:
        """Whether the variables are too many for a fit without the penalty to say anything."""
        units_each = 3 if self.robust else 2
        return bool(self.penalty.variables()) and self.design.shape[1] + 1 > self.sample.n / units_each

    # The rows

    @property
    def sample(self) -> EstimationSample:
        def make() -> EstimationSample:
            whole = EstimationSample(self.process, np.ones(len(self.y)), np.zeros(len(self.y), bool))
            return whole.given(self.y, np.full(len(self.held), np.nan), True)

        return self.keep("sample", make)

    @property
    def has_gaps(self) -> bool:
        """Whether some equations need a y that is missing."""
        return self.is_continuous and bool(self.process.names) and self.sample.n < len(self.y)

    @cached_property
    def scored(self) -> Array:
        rows = np.arange(len(self.y)) if self.rows is None else self.rows
        return rows if self.has_gaps else rows[~np.isnan(self.y[rows])]

    def of_scored(self, entries: Any) -> Any:
        return entries if len(self.scored) == len(self.y) else entries[self.scored]

    @cached_property
    def n(self) -> int:
        """The observations in the loss."""
        return round(len(self.scored) * self.sample.n / len(self.y)) if self.has_gaps else len(self.scored)

    @cached_property
    def filled(self) -> Array:
        return filled(self.y)

    @property
    def guess(self) -> Guess:
        """Where a latent z lies."""
        response, seen = self.response, self.y[~np.isnan(self.y)]
        assert response is not None
        return self.keep("guess", lambda: response.guess(seen, np.zeros(len(seen))))

    @cached_property
    def spread(self) -> float:
        """A typical size of the variation in y, or in z."""
        if not self.is_continuous:
            return 1.0 if self.binary else self.guess.spread
        seen = self.y[~np.isnan(self.y)]
        return mad(seen) or rms(seen - seen.mean())

    # The process, at the variables' values

    def in_users_units(self, theta: Array) -> dict[str, float]:
        return dict(zip(self.process.names, (theta / self.process.scales).tolist(), strict=True))

    def filtered_errors(self, theta: Array, values: Array) -> Array:
        """B @ values."""
        return values - theta[-1] * (self.process.factors[-1].W @ values) if self.has_dependent_errors else values

    def errors_of(self, theta: Array, y: Array) -> Array:
        """B (A y - mean)."""
        return self.filtered_errors(theta, y - self.process.lags(y) @ theta - np.asarray(self.mean.value))

    def residuals(self, theta: Array) -> Array:
        return self.sample.projected(theta, self.errors_of(theta, self.filled))[self.scored]

    def spread_mean(self, theta: Array) -> Array:
        """inv(A) mean."""
        return self.process.spread_mean(theta, np.asarray(self.mean.value))

    def sds(self, theta: Array) -> Array:
        """Each unit's latent standard deviation, over sigma. They are costly, so the last are kept."""
        if not theta.any():
            return np.ones(len(self.y))
        if not np.array_equal(self.kept.get("sds", [None])[0], theta):
            self.kept["sds"] = theta, np.sqrt(self.process.variances(theta))
        return self.kept["sds"][1]

    def logdet(self, theta: Array) -> float:
        """log|F| / n, with the term of any missing y."""
        if not self.jacobian or not len(theta):
            return 0.0
        whole = self.process.logdet(theta).value if self.estimates_theta else self.process.logdet_at(theta)
        return self.sample.logdet(theta, whole)

    @property
    def precision(self) -> Precision:
        return self.keep("precision", lambda: Precision(self.process, len(self.y)))

    # The user's variables

    @cached_property
    def variables(self) -> list[cp.Variable]:
        """The mean's come first."""
        parts = self.mean, self.penalty, *self.constraints
        return list({variable.id: variable for part in parts for variable in part.variables()}.values())

    @property
    def parameters(self) -> list[cp.Parameter]:
        parts = self.mean, self.penalty, *self.constraints
        return list({parameter.id: parameter for part in parts for parameter in part.parameters()}.values())

    @property
    def rules(self) -> list[cp.Constraint]:
        """The constraints, and the variables' own bounds."""
        return self.constraints + self.keep("bounds", lambda: [rule for each in self.variables for rule in each.domain])

    def slopes(self, expression: cp.Expression) -> sp.csr_array:
        """An affine expression's matrix, with a column for each entry of the variables."""
        if expression is not self.mean and expression.parameters():
            return slopes_of(expression, self.variables)
        return self.keep(("slopes", id(expression)), lambda: (slopes_of(expression, self.variables), expression))[0]

    @property
    def design(self) -> sp.csc_array:
        """That of the mean, for its own variables."""
        count = sum(variable.size for variable in self.mean.variables())
        return self.keep("design", lambda: sp.csc_array(self.slopes(self.mean)[:, :count]))

    @property
    def reach(self) -> dict[cp.Variable, Array]:
        """For each entry of the mean's variables, the most that a unit of it adds to a fitted value."""
        return self.keep("reach", lambda: self.by_variable(abs(self.design).max(axis=0).toarray().ravel()))

    def by_variable(self, entries: Array, variables: list[cp.Variable] | None = None) -> dict[cp.Variable, Array]:
        """Split a number for each entry among the variables; by default, the mean's."""
        variables = variables or self.mean.variables()
        pieces = np.split(entries, np.cumsum([variable.size for variable in variables]))
        return {each: piece.reshape(each.shape, order="F") for each, piece in zip(variables, pieces, strict=False)}

    def coefficients(self) -> Array:
        """The current value for each column of ``design``."""
        return np.concatenate([np.ravel(variable.value, order="F") for variable in self.mean.variables()])

    def typical(self, part: Any, scale: float, even: bool = False) -> Array:
        """An expression's sizes when each variable moves the fitted values by about ``scale``: its units.

        If ``even``, an entry with a small column is no larger than most of its variable's.
        """
        found = {variable: variable.value for variable in part.variables()}
        generator = np.random.default_rng(0)  # unequal entries, so that differences do not cancel
        for variable in found:
            reach = self.reach.get(variable, np.zeros(variable.shape))
            reach = np.maximum(reach, even * np.median(reach))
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
        is_set = all(each.value is not None for each in self.mean.parameters())  # if not, solve builds the step anew
        if power is not None and is_set and node.args[0].variables() and not node.parameters():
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
