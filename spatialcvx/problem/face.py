"""The zeros, ties and bounds that hold at a solution of ``sx.Problem``, read from the user's own expressions."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..conic.expressions import nodes_of
from ..conic.fallback import restore, values_of
from .parts import Parts

DUST = 1e-7
"""An entry that moves no fitted value by this share of the residuals' scale is a solver's way of saying zero."""

BINDS = 1e-6
"""Likewise for a combination of entries, such as a difference."""


def is_curved(node: Any) -> bool:
    """Whether it is an atom that is not affine, and has variables."""
    return hasattr(node, "is_atom_affine") and not node.is_atom_affine() and bool(node.variables())


def is_linear_rule(node: Any) -> bool:
    kinds = cp.constraints.Inequality | cp.constraints.Equality | cp.constraints.NonNeg | cp.constraints.Zero
    return isinstance(node, kinds) and node.expr.is_affine()


def _kinks(part: Any) -> Iterator[cp.Expression]:
    """The affine expressions in a penalty or a constraint whose entries may stop at zero."""
    if is_linear_rule(part):
        yield part.expr
    for node in filter(is_curved, nodes_of(part)):
        inner = node.args[0] - node.args[1] if isinstance(node, cp.maximum) and len(node.args) == 2 else node.args[0]
        if inner.is_affine() and inner.variables() and not inner.is_complex():
            yield inner


class Face:
    """The rows that are at zero, at the variables' values. They have a column for each entry of ``parts.variables``."""

    def __init__(self, parts: Parts, scale: float) -> None:
        self.parts, self.scale = parts, scale
        units = []  # the move of each entry that adds about ``scale`` to a fitted value
        for variable in parts.variables:
            reach = parts.reach.get(variable, np.zeros(variable.shape))
            own = np.full(variable.shape, np.abs(np.asarray(variable.value)).max(initial=0) or 1.0)
            units.append(np.divide(scale, reach, out=own, where=reach > 0).ravel(order="F"))
        self.units = np.concatenate(units)

    def at_zero(self, expression: Any) -> Array:
        sizes = abs(self.parts.slopes(expression)) @ self.units
        return (np.abs(np.ravel(expression.value, order="F")) <= BINDS * sizes) & (sizes > 0)

    def least_size(self, expression: cp.Expression) -> Array:
        """Below this an entry of a convex expression, such as a norm, is zero."""
        return BINDS * np.ravel(self.parts.typical(expression, self.scale))

    def rows(self, inequalities: bool = True) -> sp.csr_array:
        """Those of the penalty and the constraints; without the ``inequalities``, if they are not to count."""
        parts, rows = self.parts, [sp.csr_array((0, len(self.units)))]
        for part in [parts.penalty, *parts.rules]:
            if inequalities or not isinstance(part, cp.constraints.Inequality | cp.constraints.NonNeg):
                for expression in parts.keep(("kinks", id(part)), partial(list, _kinks(part))):
                    rows.append(parts.slopes(expression)[self.at_zero(expression)])
        return sp.csr_array(sp.vstack(rows))

    def directions(self, inequalities: bool = True) -> sp.csr_array:
        """Columns that span the moves which keep those rows at zero. Ties and zeros keep them sparse."""
        rows = self.rows(inequalities)
        groups = _tied_groups(rows)
        moves = sp.csr_array((self.units, (np.arange(len(groups)), groups)))
        moves.data = (np.bincount(groups, self.units) / np.bincount(groups))[groups]
        rows = _cleaned(rows @ moves)
        pinned = rows[np.diff(rows.indptr) == 1].indices
        free = np.setdiff1d(np.arange(moves.shape[1]), pinned)
        moves, rows = moves[:, free], _cleaned(rows[:, free])
        joined = np.unique(rows.indices)
        if not len(joined):
            return moves
        dense = rows[np.diff(rows.indptr) > 0][:, joined].toarray()
        inner = null_space(dense / np.abs(dense).max(axis=1, keepdims=True))
        return sp.csr_array(sp.hstack([moves[:, np.setdiff1d(np.arange(len(free)), joined)], moves[:, joined] @ inner]))

    def round(self) -> None:
        """Give the variables exact zeros, ties and whole numbers, unless a bound or a constraint forbids it."""
        parts = self.parts
        found, groups = values_of(parts.variables), _tied_groups(self.rows())
        entries = np.concatenate([found[variable].ravel(order="F") for variable in parts.variables])
        if np.iscomplexobj(entries):
            return
        in_mean = np.concatenate([np.ravel(parts.reach.get(each, 0 * found[each]), order="F") for each in found]) > 0
        is_dust = in_mean & (np.abs(entries) <= DUST * self.units)
        first = np.unique(groups, return_index=True)[1][groups]
        agree = np.abs(entries - entries[first]) <= len(entries) * BINDS * self.units  # a row may have a constant too
        tied = np.where(np.bincount(groups, is_dust)[groups] > 0, 0.0, entries[first])
        for rounded in (np.where(agree, tied, entries), entries):
            for variable, values in parts.by_variable(np.where(is_dust, 0.0, rounded), parts.variables).items():
                whole = variable.attributes["integer"] is True or variable.attributes["boolean"] is True
                values = np.round(values) if whole else values
                restore({variable: variable.project(values) if variable.attributes["bounds"] else values})
            with np.errstate(all="ignore"):
                in_domain = np.isfinite(parts.penalty.value or 0.0)
            if in_domain and parts.keeps_constraints() and all(map(_keeps_its_bound, parts.constraints)):
                return
        restore(found)


def _cleaned(rows: Any) -> sp.csr_array:
    rows = sp.csr_array(rows)
    rows.eliminate_zeros()
    return rows


def _tied_groups(rows: sp.csr_array) -> Array:
    """A label for each entry, which those share that a row a x_i - a x_j joins."""
    pairs = rows[np.diff(rows.indptr) == 2]
    ends = pairs.indices.reshape(-1, 2)[pairs.data.reshape(-1, 2).sum(axis=1) == 0]
    links = sp.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(rows.shape[1],) * 2)
    return connected_components(links, directed=False)[1]


def _keeps_its_bound(constraint: cp.Constraint) -> bool:
    """A bound such as 1e-8 is within any tolerance of zero, but is there to keep a value off it."""
    if not isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
        return True
    bounds = [np.abs(side.value) for side in constraint.args if side.is_constant() and not sp.issparse(side.value)]
    return not any(np.any((bound > 0) & (constraint.violation() > bound / 2)) for bound in bounds)
