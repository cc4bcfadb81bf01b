"""Rescale a conic form so that its terms are about 1, whatever the units in which it was written."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from ..arrays import Array
from .form import ConicForm

CONSTANT_VOTE = 0.4
"""A constant says less about the size of t than x does: a bound may be far off, or be broken."""

TIE_BREAK = 1e-3
"""The pull of a scale towards 1, which decides only where nothing else does."""

ORDINARY = 30.0
"""Sizes within this factor of 1 give a solver no trouble."""

FAR = 1e3
"""A probe this many times the size of a rule's own numbers is clearly outside a rule that confines x."""


def balanced(form: ConicForm, sizes: Array | None = None) -> tuple[ConicForm, Array]:
    """The same function, with rows and t rescaled for an x whose entries have these sizes; and the sizes.

    Without them, they are the sizes at which each entry of x matches the function's own numbers. No term
    ends above 1, and a linear programme in the logs brings as many as it can up to 1. Unlike least squares,
    it is not led astray by terms that are truly negligible.
    """
    if not form.cones:
        return form, np.ones(len(form.x_cost)) if sizes is None else sizes
    table = np.column_stack([form.on_x, form.on_t, form.offset])
    terms = np.abs(np.vstack([cone.unmixed(table[span]) for cone, span in form.blocks()]))
    count = len(form.x_cost)
    if sizes is None:
        row_logs, column_logs = _scales(form, terms[:, :-1], np.zeros(len(terms)), terms[:, -1])
        sizes, t_logs = np.exp(column_logs[:count]), column_logs[count:]
    else:
        from_x = np.max(terms[:, :count] * sizes, axis=1)
        row_logs, t_logs = _scales(form, terms[:, count:-1], from_x, terms[:, -1])

    def rescaled(rows: Array) -> Array:
        return np.vstack([cone.rescaled(rows[span], row_logs[span]) for cone, span in form.blocks()])

    rescaled_form = replace(
        form,
        on_x=rescaled(form.on_x),
        on_t=rescaled(form.on_t * np.exp(t_logs)),
        offset=rescaled(form.offset[:, None])[:, 0],
        give=rescaled(form.give),
        t_cost=form.t_cost * np.exp(t_logs),
    )
    return rescaled_form, sizes


def _scales(form: ConicForm, terms: Array, from_x: Array, constants: Array) -> tuple[Array, Array]:
    """The logs of the factors for the rows, and for the columns of ``terms``. A row also has two fixed terms."""
    basis = sp.block_diag([sp.csr_array(cone.scalings()) for cone in form.cones], format="csr")
    fixed = np.maximum(from_x, constants)
    row, column = np.nonzero(np.column_stack([terms, fixed]))
    width = terms.shape[1]
    if row.size == 0:
        return np.zeros(len(terms)), np.zeros(width)
    logs = np.log(np.column_stack([terms, fixed])[row, column])
    in_column = sp.eye_array(width + 1, width, format="csr")[column]
    growth = sp.hstack([basis[row], in_column, -in_column], format="csr")  # each term's log rises by growth @ z
    votes = np.where((column == width) & (from_x[row] == 0), CONSTANT_VOTE, 1.0)
    # Growing a column costs more than shrinking one, as a rule confines x far more often than it inflates it.
    pull = TIE_BREAK * np.repeat([0, 2, 1], [basis.shape[1], width, width])
    bounds = [(None, None)] * basis.shape[1] + [(0, None)] * (2 * width)
    found = linprog(pull - votes @ growth, A_ub=growth, b_ub=-logs, bounds=bounds).x
    free, up, down = np.split(found, [basis.shape[1], basis.shape[1] + width])
    return basis @ free, up - down


def solution_sizes(rule: ConicForm) -> Array:
    """How large the entries of x will be under a hard rule, if they would be about 1 without it.

    Where the rule's own numbers suggest another size, a few points are projected onto it to see if it insists.
    """
    form, natural = balanced(rule)
    if np.all(np.abs(np.log(natural)) < np.log(ORDINARY)):
        return np.ones(len(natural))
    form = form.after(np.diag(natural), np.zeros(len(natural)))
    reach = np.minimum(1 / natural, FAR)
    logs = []
    for signs in np.random.default_rng(0).choice([-1, 1], (2, len(natural))):
        for target in (signs * reach, -signs * reach):
            nearest = np.nan_to_num(np.abs(form.best_point(target)[0]))
            confined = (reach > ORDINARY) & (nearest < ORDINARY / 3)
            logs.append(np.log(np.where(confined, natural, np.maximum(nearest * natural, 1))))
    return np.exp(np.mean(logs, axis=0))
