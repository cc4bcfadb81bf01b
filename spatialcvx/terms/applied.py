"""A penalty of a CVXPY expression: what ``penalty.of(expression, lam)`` returns."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from ..arrays import Array
from ..errors import shorten

if TYPE_CHECKING:
    from .penalties import Penalty


class AppliedPenalty(Atom):
    """The sum of p(size; lam) over a vector of sizes.

    It is a CVXPY atom, so it adds to other expressions from either side and has a ``value``. It claims no
    curvature: ``sx.Problem`` puts its tangent in its place.
    """

    def __init__(self, sizes: cp.Expression, penalty: Penalty, lam: Array) -> None:
        self.penalty = penalty
        self.lam = lam
        super().__init__(sizes)

    @property
    def sizes(self) -> cp.Expression:
        return self.args[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """As the public call that makes it, so that a saved problem names no private class."""
        return operator.call, (self.penalty.of, self.sizes, self.lam)

    def get_data(self) -> Any:
        return [self.penalty, self.lam]

    def name(self) -> str:
        return f"{self.penalty!r}.of(...)"

    def numeric(self, values: list[Array]) -> Any:
        return np.sum(self.penalty.value(values[0], self.lam))

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return True

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Array]) -> list[None]:
        return [None]


def sizes_of(expression: Any) -> cp.Expression:
    """The size of each entry, as a convex vector."""
    if not isinstance(expression, cp.Expression):
        raise ValueError(
            f"of() takes a CVXPY expression, such as a Variable; got {shorten(repr(expression), 60)}. "
            "Join several with cp.hstack."
        )
    entries = cp.vec(expression, order="F")
    if not entries.is_nonneg():
        entries = cp.abs(entries)
    if not entries.is_convex():
        raise ValueError(
            f"The size of {shorten(str(expression), 80)} is not convex, so a penalty cannot act on it. "
            "Give of() an affine expression, or a convex one that is never negative, such as a norm."
        )
    return entries


def lams_for(expression: cp.Expression, lam: Any) -> Array:
    """lam for each entry, in the order of ``sizes_of``."""
    try:
        lams = np.broadcast_to(np.asarray(lam, float), expression.shape).flatten(order="F")
    except (TypeError, ValueError):
        lams = np.array([np.nan])
    if not np.all(np.isfinite(lams) & (lams >= 0)):
        raise ValueError(
            f"lam must be a number of at least 0, or an array of them with the expression's shape "
            f"{expression.shape}; got {shorten(repr(lam), 60)}. Only the estimators choose lam by a criterion."
        )
    return lams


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
