"""The subproblem, declared once in CVXPY."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..terms.losses import linear_slopes
from ..terms.penalties import Penalty
from .step import ExactLoss, Step

_MOST_PARAMETERS = 10_000
"""With more parameter entries than this, compiling afresh is faster than a DPP re-solve."""


def _data(step: Step) -> dict[str, Array]:
    """The numbers that change from one step to the next."""
    try:
        root = np.linalg.cholesky(step.hessian).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(step.hessian)
        root = (vectors * np.sqrt(np.maximum(values, 0))).T
    data = {
        "root": root,
        "target": root @ step.centre,
        "gradient": step.gradient,
        "weights": step.weights,
        "bound": step.rows.bound,
    }
    if step.group_weights.any():
        data["group_weights"] = step.group_weights
    if step.turning:
        data["tangent"] = step.rows.matrix[-1]
    if step.exact:
        data |= {"offset": step.exact.offset, "design": step.exact.matrix}
    if step.region.convex:
        data["rest"] = step.embed(np.zeros(len(step.columns)))
    return data


def _declare(step: Step, x: cp.Expression, data: dict[str, Any], unit: float = 1.0) -> cp.Problem:
    """The step's problem over x. ``data`` holds Parameters, or plain arrays."""
    cost = cp.sum_squares(data["root"] @ x - data["target"]) / 2 + data["gradient"] @ x
    cost += Penalty.bound(cp.abs(x), data["weights"])
    if "group_weights" in data:
        cost += Penalty.bound(cp.hstack([cp.norm2(x[group]) for group in step.groups]), data["group_weights"])
    if step.exact:
        cost += step.exact.weight * _whole_loss(step.exact, data["offset"] + data["design"] @ x)

    rows, constraints = step.rows, []
    live = np.count_nonzero(rows.matrix, axis=1) > 0
    if step.turning:
        live[-1] = False
        constraints.append(data["tangent"] @ x == data["bound"][-1])

    def values(chosen: Array) -> cp.Expression:
        return rows.matrix[chosen] @ x - data["bound"][np.flatnonzero(chosen)]

    if (chosen := live & rows.equality).any():
        constraints.append(values(chosen) == 0)
    if (chosen := live & rows.hard & ~rows.equality).any():
        constraints.append(values(chosen) >= 0)
    if (chosen := live & ~rows.hard).any():
        cost += rows.high[chosen] @ cp.pos(values(chosen)) - rows.low[chosen] @ cp.neg(values(chosen))
    if step.region.convex:
        spread = sp.eye_array(len(step.origin), format="csc")[:, step.columns]
        hard, soft = step.region.declare(spread @ x + data["rest"])
        cost, constraints = cost + soft, constraints + hard
    return cp.Problem(cp.Minimize(unit * cost), constraints)


def _whole_loss(exact: ExactLoss, u: cp.Expression) -> cp.Expression:
    expression = exact.loss.expression(u)
    if expression is None and (slopes := linear_slopes(exact.loss)):
        expression = cp.sum(cp.maximum(slopes[0] * u, slopes[1] * u))
    if expression is None or not expression.is_convex():
        raise ValueError(f"The expression of the loss {exact.loss!r} must be convex by CVXPY's DCP rules.")
    return cp.sum(expression)


class Subproblem:
    """A parametrised (DPP) problem that serves every step of the same ``shape``."""

    def __init__(self, step: Step) -> None:
        self.x = cp.Variable(len(step.columns))
        self.parameters = {
            name: cp.Parameter(value.shape, name, nonneg=name.endswith("weights"))
            for name, value in _data(step).items()
        }
        self.problem = _declare(step, self.x, self.parameters)
        self.ignore_dpp = sum(parameter.size for parameter in self.parameters.values()) > _MOST_PARAMETERS

    @staticmethod
    def shape(step: Step) -> tuple[Any, ...]:
        exact = step.exact and (step.exact.loss, step.exact.weight, len(step.exact.offset))
        return step.region, step.columns.tobytes(), bool(step.group_weights.any()), exact

    def load(self, step: Step) -> None:
        for name, value in _data(step).items():
            self.parameters[name].value = value


def standalone(step: Step, x: cp.Expression) -> cp.Problem:
    """The step as a problem of its own, with no parameters, and its objective in the user's units."""
    return _declare(step, x, _data(step), step.region.scaling.unit)
