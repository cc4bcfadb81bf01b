"""What the library needs to know of CVXPY's expression trees, beyond its public interface."""

import threading
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import constraints as kinds
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from ..arrays import Array

CVXPY_LOCK = threading.RLock()
"""Held while CVXPY builds or solves: it keeps global state, such as its counter of ids."""


def nodes_of(node: Any) -> Iterator[Any]:
    """An expression, a constraint or a problem, and all that is inside it."""
    yield node
    for inner in [node.objective, *node.constraints] if isinstance(node, cp.Problem) else node.args:
        yield from nodes_of(inner)


def slopes_of(expression: cp.Expression, variables: list[cp.Variable]) -> sp.csr_array:
    """An affine expression's matrix: a row for each of its entries, and a column for each of the variables'."""
    found = {variable: variable.value for variable in expression.variables()}
    for variable in found:
        variable.save_value(np.zeros(variable.shape))  # any point serves
    slopes = expression.grad
    for variable, value in found.items():
        variable.save_value(value)

    def block(variable: cp.Variable) -> sp.csr_array:
        if variable not in found:
            return sp.csr_array((variable.size, expression.size))
        slope = slopes[variable]
        return sp.csr_array(slope if sp.issparse(slope) else np.atleast_2d(slope)).reshape((variable.size, -1))

    matrix = sp.csr_array(sp.vstack(list(map(block, variables))).T)
    matrix.eliminate_zeros()
    return matrix


def holds_a_problem(node: Any) -> bool:
    """Whether an expression has constraints of its own inside, so that CVXPY's arithmetic cannot give its value."""
    return any(isinstance(inner, cp.Constraint | cp.Problem | SuppFuncAtom) for inner in nodes_of(node))


def forget_compiled(*parts: Any) -> None:
    """A deep copy gives variables new numbers, but keeps the forms that CVXPY compiled under the old ones."""
    for part in parts:
        for node in nodes_of(part):
            for name in [name for name in vars(node) if "canonical_form" in name]:
                delattr(node, name)


def next_id() -> int:
    """The number that CVXPY will give its next object."""
    return int(ID_COUNTER.count)


def reserve_ids(count: int) -> None:
    """Keep CVXPY from giving out the first ``count`` numbers again. Loaded objects bring theirs from another
    process, and two variables of one number make its compiler write out of bounds."""
    with CVXPY_LOCK:
        ID_COUNTER.count = max(next_id(), count)


def loosened(constraint: cp.Constraint) -> tuple[list[cp.Constraint], cp.Variable | None]:
    """The constraint loosened by a new variable, with an entry for each comparison in it; None if it has no measure.

    A cone gives way as the comparison that it stands for would: ``SOC(t, x)`` as ``norm(x) <= t``, and ``X >> 0``
    as ``lambda_min(X) >= 0``.
    """
    args = constraint.args
    if isinstance(constraint, kinds.Inequality | kinds.NonPos):
        amount = cp.Variable(constraint.shape)
        return [constraint.expr <= amount], amount
    if isinstance(constraint, kinds.NonNeg):
        amount = cp.Variable(constraint.shape)
        return [constraint.expr >= -amount], amount
    if isinstance(constraint, kinds.Equality | kinds.Zero):
        amount = cp.Variable(constraint.shape)
        return [constraint.expr == amount], amount
    if isinstance(constraint, kinds.SOC):
        amount = cp.Variable(args[0].shape)
        return [constraint.copy([args[0] + amount, args[1]])], amount
    if isinstance(constraint, kinds.PSD):
        amount = cp.Variable()
        return [cp.PSD(args[0] + amount * np.eye(args[0].shape[-1]))], amount
    if isinstance(constraint, kinds.ExpCone | kinds.RelEntrConeQuad):
        amount = cp.Variable(args[2].shape)
        return [constraint.copy([args[0], args[1], args[2] + amount])], amount
    if isinstance(constraint, kinds.PowCone3D | kinds.PowConeND):
        amount, mean = cp.Variable(args[-1].shape), cp.Variable(args[-1].shape)
        return [constraint.copy([*args[:-1], mean]), cp.abs(args[-1]) <= mean + amount], amount
    return [constraint], None


def statements(constraints: list[cp.Constraint], b: cp.Variable) -> list[bool]:
    """Which constraints state the rule. The others only define variables of the rule's own, and never give way.

    In ``[abs(b) <= size, sum(size) <= 1]`` the second states it, so its multiplier is that of ``norm1(b) <= 1``.
    """
    mixed = [item for item in constraints if any(variable is not b for variable in item.variables())]
    with_bound = [item for item in mixed if _has_bound(item)]
    without_b = [item for item in mixed if all(variable is not b for variable in item.variables())]
    stated = with_bound or [item for item in without_b if not _is_sign(item)] or mixed[-1:]
    defining = {item.id for item in mixed} - {item.id for item in stated}
    return [item.id not in defining for item in constraints]


def _has_bound(constraint: cp.Constraint) -> bool:
    """Whether one side of a comparison is a number other than 0."""
    if isinstance(constraint, kinds.SOC):
        return constraint.args[0].is_constant()
    is_comparison = isinstance(constraint, kinds.Inequality | kinds.Equality)
    return is_comparison and any(side.is_constant() and np.any(side.value) for side in constraint.args)


def _is_sign(constraint: cp.Constraint) -> bool:
    """Whether it is like ``size >= 0``."""
    return all(isinstance(side, cp.Variable) or side.is_constant() for side in constraint.args)


class RisingAtom(Atom):
    """A non-negative number that rises with its arguments, and claims no curvature."""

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


class Alias(Wrap):
    """An expression that equals its argument, for a subclass to give more behaviour."""


def degree(node: Any) -> float | None:
    """The power of its first argument that an atom is, if it is one."""
    if isinstance(node, cp.quad_over_lin | cp.QuadForm):
        return 2.0
    return float(node.p.value) if isinstance(node, Power) and node.p.value is not None else None


def summands(expression: Any) -> list[Any]:
    return expression.args if isinstance(expression, cp.atoms.affine.add_expr.AddExpression) else [expression]


def with_unit_diagonals(node: Any) -> Any:
    """A problem, or a part of one, with the matrix of each ``quad_form`` scaled to a unit diagonal.

    CVXPY drops the small eigenvalues of that matrix, and with columns in mixed units they are not negligible.
    """
    if isinstance(node, cp.Problem):
        return cp.Problem(with_unit_diagonals(node.objective), list(map(with_unit_diagonals, node.constraints)))
    args = list(map(with_unit_diagonals, node.args))
    if isinstance(node, cp.QuadForm) and args[1].is_constant():
        matrix = sp.csr_array(args[1].value).toarray()
        roots = np.sqrt(np.abs(matrix.diagonal()))
        roots[roots == 0] = 1
        sign = 1 if node.is_convex() else -1
        scaled = cp.multiply(roots, cp.vec(args[0], order="F"))
        form = cp.quad_form(scaled, sign * matrix / np.outer(roots, roots), assume_PSD=True)
        return sign * cp.reshape(form, node.shape, order="F")
    return node if all(new is old for new, old in zip(args, node.args, strict=True)) else node.copy(args)
