"""The checks on what goes into an ``sx.Problem``, and on what comes out."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array, as_floats, rms
from ..conic.expressions import nodes_of, summands
from ..conic.fallback import ORDER, Fallback, feasible, integer_solvers, restore, supports
from ..errors import (
    ConvergenceWarning,
    InfeasibleRulesError,
    SeparationWarning,
    SolverFailedError,
    SpatialWarning,
    check_choice,
    few,
    shorten,
)
from ..operator.graph import restrict
from ..operator.operator import Operator
from ..process.layout import EDGE
from ..rules.conflicts import minimal_conflict
from ..terms.links import Logistic
from ..terms.losses import LOSSES, Loss
from ..terms.penalty_algebra import Summable
from ..terms.term import resolve
from ..weights.frames import as_pandas
from ..weights.weights import Weights, scaled_rho, units_of
from .parts import AnyLoss, Parts, discrete_variables, substitute

if TYPE_CHECKING:
    from .loop import Alternation, Estimate

CERTAIN = 12.0
"""A margin this large is a probability within 1e-5 of 1, and may be a sign of separation."""
NO_COST = 1e-4
"""A change in the log-likelihood that no data could show."""
PERFECT = 1e-6
"""Residuals under this share of y's spread are a solver's noise."""


def read_parts(
    weights: Any, y: Any, mean: Any, loss: Any, link: Any, penalty: Any, constraints: Any, rho: Any, **flags: Any
) -> Parts:
    """Check the arguments of ``sx.Problem``. ``flags`` are ``normalize`` and ``jacobian``."""
    check_choice("link", link, (None, "logit"))
    check_choice("normalize", flags["normalize"], ("row", None))
    check_choice("jacobian", flags["jacobian"], (True, False))
    binary = link is not None
    if binary and not (isinstance(loss, str) and loss == "squared"):
        raise ValueError("link='logit' brings its own loss, the logistic one. Leave loss out.")
    values, space = _read_y(y, binary), None
    if weights is not None:
        weights = Weights(weights)
        space = Operator(restrict(weights.sparse, units_of(y, weights, "y")), flags["normalize"] == "row")
    return Parts(
        space,
        values,
        np.zeros(len(values)) if space is None else space.W @ values,
        _read_mean(mean, len(values)),
        Logistic() if binary else _read_loss(loss, len(values)),
        binary,
        _read_penalty(penalty),
        _read_constraints(constraints),
        _read_rho(rho, space),
        flags["jacobian"] and not binary,
    )


def _read_y(y: Any, binary: bool) -> Array:
    try:
        values = as_floats(as_pandas(y)).copy()
    except (TypeError, ValueError):
        raise ValueError("y must be numbers; for link='logit', 0 and 1. Recode it.") from None
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(f"y must be a vector with a value for each unit; its shape is {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"y is NaN or infinite in rows {few(np.flatnonzero(~np.isfinite(values)))}. Drop those units.")
    if np.ptp(values) == 0:
        raise ValueError(
            f"y is constant ({values[0]:g}), so there is nothing to explain. Check that it is the right y."
        )
    if binary and len(classes := np.unique(values)) > 2:
        raise ValueError(
            f"link='logit' needs a y with two values; it has {few(classes)}. Recode it, or leave link out."
        )
    return (values == values.max()) * 1.0 if binary else values


def _read_mean(mean: Any, n: int) -> cp.Expression:
    if not isinstance(mean, cp.Expression) or not mean.variables():
        raise ValueError(
            "mean must be a CVXPY expression with variables, such as X @ beta. For a DataFrame write "
            "X.to_numpy() @ beta."
        )
    if not mean.is_affine() or mean.is_complex():
        raise ValueError(
            f"mean is not real and affine in its variables: {_culprit(mean, lambda part: part.is_affine())}. "
            "Expand the data in a basis instead, so that the variables enter linearly."
        )
    if mean.shape not in ((n,), (n, 1), ()):
        raise ValueError(f"Length mismatch: mean has shape {mean.shape} but y has {n} values. Give one for each unit.")
    _check_constructs("mean", mean)
    _check_finite("mean", mean)
    return cp.vec(mean, order="F") if mean.shape else mean + np.zeros(n)


def _read_loss(loss: Any, n: int) -> AnyLoss:
    if not callable(loss) or isinstance(loss, Loss) or (isinstance(loss, type) and issubclass(loss, Loss)):
        return resolve("loss", loss, Loss, LOSSES)
    try:
        summed = loss(cp.Variable(n, name="residual"))
    except Exception as error:
        raise ValueError(f"loss raised {type(error).__name__}: {error} Write it with CVXPY's atoms.") from error
    _check_convex("loss", summed)
    if len(summed.variables()) != 1:
        raise ValueError("loss must be a function of the residual alone. Put other variables in mean or penalty.")
    return loss


def _read_penalty(penalty: Any) -> cp.Expression:
    if penalty is None or (isinstance(penalty, Real) and penalty == 0):
        return cp.Constant(0.0)
    if isinstance(penalty, str | Summable):
        raise ValueError("penalty must say what it acts on: write sx.SCAD().of(beta, lam=0.1), say.")
    if not isinstance(penalty, cp.Expression):
        raise ValueError("penalty must be a CVXPY expression, such as sx.SCAD().of(beta, lam=0.1). Add several with +.")
    _check_convex("penalty", substitute(penalty, lambda applied: cp.sum(applied.sizes)))
    return cp.sum(penalty)


def _read_constraints(constraints: Any) -> list[cp.Constraint]:
    if constraints is None:
        return []
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for number, constraint in enumerate(listed):
        if not isinstance(constraint, cp.Constraint):
            raise ValueError(
                f"constraints[{number}] is not a CVXPY constraint: {shorten(repr(constraint), 60)}. For rules in "
                "text take m = sx.to_matrices(rules, names), and pass [m.C @ beta >= m.d, m.E @ beta == m.f]."
            )
        if not constraint.is_dcp():
            raise ValueError(
                f"constraints[{number}] is not convex by CVXPY's DCP rules: {_text(constraint)}. "
                "Write convex <= concave, or affine == affine."
            )
        _check_constructs(f"constraints[{number}]", constraint)
        _check_finite(f"constraints[{number}]", constraint, infinite_too=False)
    return listed


def _read_rho(rho: Any, space: Operator | None) -> float | None:
    if space is not None:
        return None if rho is None else scaled_rho(rho, space)
    if rho:
        raise ValueError(f"rho={rho} needs weights. Pass them as the first argument, or leave rho out.")
    return 0.0


def _check_convex(name: str, expression: Any) -> None:
    if not isinstance(expression, cp.Expression) or expression.size != 1:
        raise ValueError(f"{name} must give one number, as a CVXPY expression. Sum its entries with cp.sum.")
    _check_constructs(name, expression)
    if not expression.is_convex():
        raise ValueError(
            f"{name} is not convex by CVXPY's DCP rules: {_culprit(expression, lambda part: part.is_convex())}. "
            "The parts that need not be convex are a subclass of sx.Loss, and a penalty's of() with a positive sign."
        )
    _check_finite(name, expression)


def _check_constructs(name: str, part: Any) -> None:
    """Refuse what the loop cannot evaluate, or put back, between two solves."""
    for node in nodes_of(part):
        if isinstance(node, cp.Problem):
            raise ValueError(
                f"{name} holds a partial_optimize, which sx.Problem cannot take. Put its objective in penalty= and "
                "its constraints in constraints=: all the variables are minimised over anyway."
            )
        if isinstance(node, cp.Variable) and node.attributes["diag"]:
            raise ValueError(f"{name} holds a Variable with diag=True, which sx.Problem cannot take. Use cp.diag(v).")


def _check_finite(name: str, part: Any, infinite_too: bool = True) -> None:
    for constant in part.constants():
        values = constant.value.tocoo().data if sp.issparse(constant.value) else constant.value
        if np.isnan(values).any() or (infinite_too and np.isinf(values).any()):
            raise ValueError(f"The data in {name} have NaN or infinite entries. Fill them in, or drop those units.")


def _culprit(expression: Any, holds: Callable[[cp.Expression], bool]) -> str:
    """The first term of a sum that lacks a property."""
    return _text(next((term for term in summands(expression) if not holds(term)), expression))


def _text(part: Any) -> str:
    """The part on one line, with "data" for its longer arrays."""
    return shorten(re.sub(r"\[\[.*?\]\]|\[[^][]{30,}\]", "data", " ".join(str(part).split())), 120)


def choose_solvers(step: cp.Problem, solver: Any) -> Fallback:
    """The solvers for a step, the user's first. Refuse one that cannot take it."""
    if unset := [parameter.name() for parameter in step.parameters() if parameter.value is None]:
        raise ValueError(f"The parameters {few(unset)} have no value. Set them before solve().")
    solver = solver.upper() if isinstance(solver, str) else solver
    if solver is not None and solver not in ORDER:
        check_choice("solver", solver, cp.installed_solvers())
    order = list(ORDER)
    if integers := [each.name() for each in discrete_variables(step)]:
        order = integer_solvers(step)
        if not order or solver not in (None, *order):
            raise ValueError(
                f"The variables {few(integers)} are integer, and {solver or 'every installed solver'} refuses "
                f"them with this loss and penalty. Use {few(order) or 'SCIP (install pyscipopt)'}."
            )
    if solver is not None and not supports(step, solver):
        raise ValueError(f"solver={solver!r} does not support the cones that this problem needs. Use 'CLARABEL'.")
    return Fallback(solver, order, balanced=True)


@contextmanager
def explaining_failure(parts: Parts, solvers: Fallback, step: cp.Problem) -> Iterator[None]:
    """Leave no values behind after an error, and blame the problem where the solvers are not at fault."""
    try:
        yield
    except BaseException as error:
        cause = _cause(parts, solvers) if isinstance(error, SolverFailedError) else None
        for variable in step.variables():
            variable.value = None
        if cause is None:
            raise
        raise cause from None


def _cause(parts: Parts, solvers: Fallback) -> ValueError | None:
    def holds(numbers: list[int]) -> bool:
        return feasible([parts.constraints[number] for number in numbers], solvers.order)

    numbers = list(range(len(parts.constraints)))
    if numbers and not holds(numbers):
        labels = [f"constraints[{k}]: {_text(parts.constraints[k])}" for k in minimal_conflict(holds, numbers)]
        return InfeasibleRulesError(labels, " (infeasible)")
    if any(cp.UNBOUNDED in failure for failure in solvers.failures.values()):
        return ValueError("The objective is unbounded: the loss or the penalty falls without end. Constrain it.")
    return None


def fit_warnings(final: Alternation, best: Estimate) -> list[tuple[str, type[Warning]]]:
    """What the user should be told about a solution."""
    parts = final.parts
    told: list[tuple[str, type[Warning]]] = []
    if not parts.binary and rms(best.u) * final.scale <= PERFECT * parts.spread:
        raise ValueError(
            "The fit is perfect: mean reproduces y, so the error variance is zero and the likelihood has no "
            "maximum. Give mean fewer variables, or penalise them more."
        )
    if fell_back := final.solvers.warning():
        told.append((fell_back, SpatialWarning))
    if parts.binary and _is_separated(final, best):
        text = (
            "Separation: mean predicts some or all of y perfectly, so no estimate exists and these values are "
            "arbitrary. Add a small ridge, such as 1e-3 * cp.sum_squares(beta), to the penalty."
        )
        told.append((text, SeparationWarning))
    if not best.converged:
        text = "no solver reached its tolerance. Try another solver."
        if len(best.gains) >= final.max_iter:
            text = f"it stopped at max_iter={final.max_iter}. Raise max_iter."
        told.append((f"The fit did not converge: {text}", ConvergenceWarning))
    if parts.rho is None and abs(best.rho) > EDGE:
        told.append(("rho is at the edge of its range. Look for a trend that mean lacks.", SpatialWarning))
    return told


def _is_separated(final: Alternation, best: Estimate) -> bool:
    """Whether the largest margin can be doubled at no cost."""
    unit = int(np.argmax(best.u))
    if best.u[unit] < CERTAIN:
        return False
    final.convexify(best)
    final.set_rho(best.rho)
    restore(best.values)
    level = final.step.objective.value
    pushed = cp.Problem(final.step.objective, [*final.step.constraints, final.u[unit] >= 2 * best.u[unit]])
    try:
        cost, _ = Fallback(order=final.solvers.order, balanced=True).solve(pushed, lambda: pushed.objective.value)
    except SolverFailedError:  # the constraints hold the margin back
        return False
    return bool(cost <= level + NO_COST)
