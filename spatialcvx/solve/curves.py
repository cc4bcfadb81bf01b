"""Carry a step's solution from the tangents of curved rules c(x) >= 0 to the rules themselves.

It is sequential quadratic programming (Nocedal and Wright, 2006, chapter 18). The step's convex model stays. The
tangents are drawn again at each new solution, and the Hessian gains sum_k multiplier_k * Hessian(c_k).
"""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpotrf

from ..arrays import Array
from .engine import Answer, Engine
from .pieces import HessianRows, Piece, Quadratic, Rows
from .step import SAFELY_CONVEX, Step
from .tolerances import TIGHT

MOST_TANGENTS = 12

EXACT_SHARE = 1e-7
"""A broken soft rule's tangents differ by this share after a move whose own error is rounding."""

EXACT = 1e-12
"""A tangent that is off by less than this, beside the size of x, is the rule itself."""


def follow_curves(engine: Engine, pieces: list[Piece], step: Step, answer: Answer) -> Answer:
    """The solution of the step that was made of ``pieces``, with any curved rules in place of their tangents."""
    tangents = [piece for piece in pieces if type(piece) is Rows]
    place = next((k for k, rows in enumerate(tangents) if rows.curve is not None), None)
    if place is None:
        return answer
    curve, last = tangents[place].curve, tangents[place]
    assert curve is not None
    if curve.entry not in step.columns:
        return answer
    first = sum(len(rows) for rows in tangents[:place])
    for count in range(MOST_TANGENTS):
        x = step.embed(answer.x)
        slopes = np.zeros(len(last)) if answer.slopes is None else answer.slopes[first : first + len(last)]
        rows, second_order = curve.again(x, slopes)
        true, linear = rows.values(x), last.values(x)
        is_slack = (np.minimum(true, linear) > TIGHT) & (rows.high == 0)
        # The first solution lacked the second-order term, so it is corrected even if it keeps the rules.
        is_exact = (count > 0) & (np.abs(true - linear) <= EXACT * max(1.0, np.abs(x).max()) + EXACT_SHARE * abs(true))
        if np.all(is_slack | is_exact):
            break
        quadratic = Quadratic.dense(answer.x, step.quadratic.slope(answer.x), _with_second_order(step, second_order))
        row_pieces = [*step.row_pieces[:place], rows.on(step.columns, x), *step.row_pieces[place + 1 :]]
        last = rows
        answer = engine.solve(replace(step, origin=x, quadratic=quadratic, row_pieces=row_pieces), answer.active)
    return answer


def _with_second_order(step: Step, second_order: HessianRows) -> Array:
    """The step's Hessian with that term if it stays safely convex; else with only the term's positive diagonal."""
    place = np.searchsorted(step.columns, second_order.entries.item())
    added = np.zeros(step.hessian.shape)
    added[place] = added[:, place] = second_order.rows[0, step.columns]
    if dpotrf((1 - SAFELY_CONVEX) * step.hessian + added)[1] != 0:
        added = np.diag(np.maximum(added.diagonal(), 0.0))
    return step.hessian + added
