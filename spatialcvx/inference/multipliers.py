"""Which rules bind, and what each costs."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from ..arrays import TINY, Array
from ..objective.function_rules import touches
from ..objective.pieces import Kinks, Rows
from .result import Result

NO_RULE = -1
"""The owner of the rows that keep theta within its range."""

IMBALANCE_COST = 1e3
"""The gradient balances only to the fit's tolerance. What is left is allowed, at this cost beside a multiplier's."""


def rule_table(result: Result, parts: bool) -> pd.DataFrame:
    """A row for each rule or, with ``parts``, for each comparison in it."""
    constraints, rules, x = result.objective.constraints, result.rules, result.x
    rows = constraints.rows
    ends = len(rows) - len(constraints.rules)
    tight = rows.tight(x)
    owner = np.append(rules.owner, np.full(ends, NO_RULE))
    units = np.append(constraints.lengths * result.rule_scale(), np.ones(ends))
    words = [str(part) if "\0" not in str(part) else "a B-spline coefficient" for part in rules.parts] + [""] * ends
    for number in constraints.functions.rules:
        tangents = constraints.functions.tangents(x, number)
        rows = rows + tangents
        tight = np.append(tight, touches(tangents, x))
        owner = np.append(owner, np.full(len(tangents), number))
        units = np.append(units, np.ones(len(tangents)))
        words += [f"entry {k}" for k in range(len(tangents))]

    values = np.where(tight, 0.0, rows.values(x))
    slack = np.where(rows.high > 0, -np.abs(values), values) * units + 0.0
    multiplier = -_row_slopes(result, rows, tight, values) * constraints.scaling.unit / units + 0.0
    table = pd.DataFrame({"part": words, "binding": slack <= 0, "slack": slack, "multiplier": multiplier}, owner)
    numbers = range(len(rules.labels) - result.conventions)
    if parts:
        table = table[table.index.isin(numbers)].sort_index(kind="stable")
    else:
        table = table.groupby(level=0).agg({"binding": "any", "slack": "min", "multiplier": "sum"})
        empty = {"binding": False, "slack": np.inf, "multiplier": 0.0}  # a rule such as between(x, None, None)
        table = pd.DataFrame({name: table[name].reindex(numbers, fill_value=fill) for name, fill in empty.items()})
    return table.set_axis(pd.Index([rules.labels[number] for number in table.index], name="rule", dtype=object))


def _row_slopes(result: Result, rows: Rows, tight: Array, values: Array) -> Array:
    """The subgradient of each row's cost that balances the objective's gradient.

    Where several do, as with a repeated rule or a sign rule on a zero, this is the smallest: the gain from
    relaxing the rules.
    """
    slopes = np.where(values > 0, rows.high, rows.low)
    slopes[tight | np.isinf(slopes)] = 0
    if not tight.any():
        return slopes
    columns, gradient, kinks = _other_terms(result)
    gradient = gradient + (slopes @ rows.matrix)[columns]
    slopes[tight] = _least_multipliers(gradient, rows.take(tight).on(columns, result.x), kinks)
    return slopes


def _other_terms(result: Result) -> tuple[Array, Array, Kinks]:
    """The entries whose gradient the rules must balance; there, the gradient and the kinks of all but the rules."""
    objective, x = result.objective, result.x
    point = objective.at(x)
    dispersion = objective.family.dispersion(point)
    terms = [term for term in objective.terms if term is not objective.constraints]
    pieces = [piece for term in terms for piece in term.convexify(point, dispersion)]

    # A zero that no rule names has its own subgradient and says nothing of theirs, unless a kink ties it in.
    balanced = objective.estimated.copy()
    if objective.family.kink is None:
        targets = objective.targets
        balanced[targets.entries(targets.idle(x, objective.constraints.involved))] = False
    columns = np.flatnonzero(balanced)
    gradient = sum(piece.slope(x) for piece in pieces)[columns]  # type: ignore[index]
    kinks = [piece.on(columns, x).kinks(x[columns]) for piece in pieces]
    return columns, gradient, Kinks(*map(np.concatenate, zip(*kinks, strict=True)))


def _least_multipliers(gradient: Array, rows: Rows, kinks: Kinks) -> Array:
    """The multipliers of least L1 norm with gradient + multipliers @ rows + some subgradient of the kinks = 0."""
    size = max(np.abs(gradient).max(), TINY)  # the programme is solved for a gradient of size 1
    lengths = np.maximum(np.linalg.norm(rows.matrix, axis=1), TINY)
    normals = rows.matrix.T / lengths
    identity = np.eye(len(gradient))
    blocks = [  # columns, their cost, and their least and greatest multiples
        (normals, 1.0, 0.0, rows.high * lengths / size),
        (-normals, 1.0, 0.0, -rows.low * lengths / size),
        (kinks.directions.T, 0.0, kinks.low / size, kinks.high / size),
        (np.hstack([identity, -identity]), IMBALANCE_COST, 0.0, np.inf),
    ]
    cost, low, high = (
        np.concatenate([np.broadcast_to(block[k], block[0].shape[1]) for block in blocks]) for k in (1, 2, 3)
    )
    matrix = np.hstack([block[0] for block in blocks])
    found = linprog(cost, A_eq=matrix, b_eq=-gradient / size, bounds=np.column_stack([low, high]))
    if not found.success:
        return np.full(len(rows), np.nan)
    positive, negative = np.split(found.x[: 2 * len(rows)], 2)
    return (positive - negative) * size / lengths
