"""Stein's degrees of freedom for any convex model: the divergence of the fitted mean in y, with theta held.

Along the moves that keep the zeros, ties and bounds, let H be the Hessian of the data's term and S the penalty's. Then

    df = tr(inv(H + S) H),

which is a count if S = 0 (Tibshirani and Taylor, 2012). A concave penalty counts as its tangent, as in the estimators.
If S cannot be read from the user's atoms, the step is solved again with the data nudged.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import orth, solve_triangular

from ..arrays import Array
from ..conic.expressions import degree, slopes_of
from ..conic.fallback import restore
from ..terms.penalties import rise
from ..terms.penalty_algebra import AppliedPenalty
from .data_terms import Estimate
from .face import Face, is_curved, is_linear_rule
from .loop import Alternation
from .parts import Parts

MOST_DIRECTIONS = 2000
"""With more free directions than this, dense algebra costs more than the nudges."""

NULL = 1e-11
"""A direction with less curvature than this, when each has 1 on its own, repeats the others."""

NUDGE = 1e-3
"""As a share of the noise: far above a solver's error, and too little to change many zeros."""

PROBES = 16
"""The trace takes three times as many solves. It is exact if the mean has no more columns than that."""

SHAPED = ("symmetric", "hermitian", "PSD", "NSD", "complex", "imag", "sparsity")
"""A variable with one of these attributes has rules that are not among its bounds."""


def degrees_of_freedom(final: Alternation, estimate: Estimate, inequalities: bool = True) -> float:
    """Those of the mean. Without ``inequalities``, the binding ones save none."""
    restore(estimate.values)
    parts = final.parts
    if not final.is_discrete and _has_only_linear_rules(parts) and (curvature := _curvature(final)) is not None:
        moves = Face(parts, final.data.scale).directions(inequalities)
        if moves.shape[1] <= MOST_DIRECTIONS:
            design = parts.slopes(parts.mean)
            if not moves.shape[1]:
                return 0.0
            if curvature.nnz:
                return _trace_of_share(
                    lambda T: final.data.information(estimate, design @ T), curvature, moves.toarray()
                )
            seen = design[slice(None) if parts.process.names else parts.scored]
            return float(
                round(_trace_of_share(lambda T: (columns := seen @ T).T @ columns, curvature, moves.toarray()))
            )
    return _by_nudges(final, estimate)


def _trace_of_share(information: Callable[[Array], Array], curvature: sp.csr_array, moves: Array) -> float:
    """tr(pinv(H + S) H) along some moves.

    A product of columns squares their condition, and would lose a year beside its square. So the first product only
    serves to make the moves nearly orthonormal.
    """
    whole = information(moves) + moves.T @ (curvature @ moves)
    used = np.flatnonzero(whole.diagonal() > 0)
    sizes, least = np.sqrt(whole.diagonal()[used]), NULL * np.eye(len(used))
    if not len(used):
        return 0.0
    root = np.linalg.cholesky(whole[np.ix_(used, used)] / np.outer(sizes, sizes) + least)
    moves = solve_triangular(root, (moves[:, used] / sizes).T, lower=True).T
    part = information(moves)
    return float(np.trace(np.linalg.solve(part + moves.T @ (curvature @ moves) + least, part)))


def _has_only_linear_rules(parts: Parts) -> bool:
    is_shaped = any(variable.attributes[name] for variable in parts.variables for name in SHAPED)
    return not is_shaped and all(map(is_linear_rule, parts.constraints))


def _outermost(expression: Any) -> Iterator[Any]:
    """The atoms that the expression is affine in."""
    if is_curved(expression):
        yield expression
    else:
        for argument in expression.args:
            yield from _outermost(argument)


def _curvature(final: Alternation) -> sp.csr_array | None:
    """S, if the penalty is made of sizes and squares of affine expressions."""
    parts, penalty = final.parts, final.penalty
    total = sp.csr_array((parts.slopes(parts.mean).shape[1],) * 2)
    for atom in {id(atom): atom for atom in _outermost(penalty)}.values():
        inner, others = atom.args[0], atom.args[1:]
        if isinstance(atom, AppliedPenalty):
            hessian = sp.diags_array(rise(atom.penalty, np.ravel(inner.value), atom.lams))
            inner = inner.args[0] if isinstance(inner, cp.abs) else inner
        elif isinstance(atom, cp.abs | cp.norm1 | cp.maximum) and len(others) <= 1:
            hessian, others = sp.csr_array((inner.size, inner.size)), [each for each in others if not each.is_affine()]
        elif isinstance(atom, cp.QuadForm):
            hessian = 2 * sp.csr_array(others[0].value) if others[0].is_constant() else None
        elif degree(atom) == 2 and atom.size in (1, inner.size) and not any(each.variables() for each in others):
            hessian = sp.eye_array(inner.size) * 2 / (float(others[0].value) if others else 1)
        else:
            return None
        if hessian is None or not inner.is_affine() or any(each.variables() for each in others):
            return None
        if hessian.count_nonzero():
            weights, slopes = np.broadcast_to(_weights_of(atom, penalty), inner.size), parts.slopes(inner)
            total = total + slopes.T @ (sp.diags_array(weights) @ hessian) @ slopes
    return sp.csr_array(total)


def _weights_of(atom: cp.Expression, penalty: cp.Expression) -> Array:
    """The penalty's slope in each entry of one of its outermost atoms."""
    stand_in = cp.Variable(atom.shape)

    def rebuilt(node: Any) -> Any:
        if is_curved(node):
            return stand_in if node is atom else cp.Constant(np.zeros(node.shape))
        return node.copy(list(map(rebuilt, node.args))) if node.args else node

    return slopes_of(rebuilt(penalty), [stand_in]).toarray().ravel()


def _by_nudges(final: Alternation, estimate: Estimate) -> float:
    """To add to the mean is to take from y, and the variables make up for some of it."""
    parts, n = final.parts, len(final.parts.y)
    nudge = cp.Parameter(n, value=np.zeros(n))
    nudged = final.on(replace(parts, mean=parts.mean + nudge))

    def fitted(direction: Array) -> Array:
        nudge.value = size * direction
        nudged.solve_step(estimate.theta, estimate.sites)
        return np.asarray(parts.mean.value)

    size = NUDGE * final.data.scale * np.sqrt(n)
    nudged.convexify(nudged.evaluate(estimate.theta, estimate.sites))
    here = fitted(np.zeros(n))
    found = _trace(lambda columns: np.transpose([here - fitted(column) for column in columns.T]) / size, parts.design)
    restore(estimate.values)
    return max(found, 0.0)


def _trace(apply: Callable[[Array], Array], design: sp.csc_array) -> float:
    """That of a map whose values lie in the span of the design, from its action on columns of unit length.

    For a wide design it is Hutch++ (Meyer, Musco, Musco and Woodruff, 2021): exact on the map's main directions, and
    random on the rest.
    """
    n = design.shape[0]
    if design.shape[1] <= 3 * PROBES:
        dense = design.toarray()[:, abs(design).sum(axis=0) > 0]
        basis = orth(dense / np.linalg.norm(dense, axis=0))
        return float(np.sum(basis * apply(basis)))
    first, second = np.random.default_rng(0).choice([-1.0, 1.0], (2, n, PROBES)) / np.sqrt(n)
    basis = np.linalg.qr(apply(first))[0]
    rest = second - basis @ (basis.T @ second)
    return float(np.sum(basis * apply(basis)) + n * np.sum(rest * apply(rest)) / PROBES)
