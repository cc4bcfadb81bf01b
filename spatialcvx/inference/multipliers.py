"""Which rules bind, and what each costs."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.optimize import linprog

from ..arrays import TINY, Array
from ..objective.impact_rules import ImpactRules, Priors
from ..solve.pieces import Kinks, Piece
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
    owner = np.append(rules.owner, np.full(ends, NO_RULE))
    units = np.append(constraints.lengths * result.rule_scale(), np.ones(ends))
    words = [str(part) if "\0" not in str(part) else "a B-spline coefficient" for part in rules.parts] + [""] * ends
    if impacts := result.objective.find(ImpactRules):
        tangents, lengths = impacts.linearized(x)
        rows = rows + tangents
        owner, units = np.append(owner, impacts.rows.table.owner), np.append(units, lengths)
        words += map(str, impacts.rows.table.parts)

    tight = rows.tight(x)
    values = np.where(tight, 0.0, rows.values(x))
    slopes = np.where(values > 0, rows.high, rows.low)
    slopes[tight | np.isinf(slopes)] = 0
    slopes[tight], *of_functions = _multiples(result, [rows, *constraints.conic_pieces(x)])
    slack = np.where(rows.high > 0, -np.abs(values), values) * units
    tables = [_table(owner, words, slack, -slopes * constraints.scaling.unit / units)]
    for (number, rule), multiples in zip(constraints.functions.items(), of_functions, strict=True):
        slack = rule.slack(x)
        entries = [f"entry {k}" for k in range(len(slack))]
        tables.append(_table(np.full(len(slack), number), entries, slack, rule.multipliers(x, multiples)))
    if priors := result.objective.find(Priors):
        point, stated = result.objective.at(x), priors.rows.table
        pulls = priors.multipliers(point, result.objective.family.dispersion(point))
        tables.append(_table(stated.owner, list(map(str, stated.parts)), -np.abs(priors.values(x)), pulls))

    table = pd.concat(tables)
    numbers = range(len(rules.labels) - result.conventions)
    if parts:
        table = table[table.index.isin(numbers)].sort_index(kind="stable")
    else:
        table = table.groupby(level=0).agg({"binding": "any", "slack": "min", "multiplier": "sum"})
        empty = {"binding": False, "slack": np.inf, "multiplier": 0.0}  # a rule such as between(x, None, None)
        table = pd.DataFrame({name: table[name].reindex(numbers, fill_value=fill) for name, fill in empty.items()})
    return table.set_axis(pd.Index([rules.labels[number] for number in table.index], name="rule", dtype=object))


def _table(owner: Array, words: list[str], slack: Array, multiplier: Array) -> pd.DataFrame:
    columns = {"part": words, "binding": slack <= 0, "slack": slack + 0.0, "multiplier": multiplier + 0.0}
    return pd.DataFrame(columns, owner)


def _multiples(result: Result, pieces: list[Piece]) -> list[Array]:
    """For each piece of the rules, the multiples of its kinks that balance the objective's gradient.

    Where several do, as with a repeated rule or a sign rule on a zero, these are the smallest: the gain from
    relaxing the rules.
    """
    x = result.x
    ruled = [piece.kinks(x) for piece in pieces]
    if not any(len(kinks.low) for kinks in ruled):
        return [np.zeros(0) for _ in ruled]
    columns, gradient, others = _other_terms(result)
    gradient = gradient + sum(piece.slope(x)[columns] for piece in pieces)
    ruled = [kinks._replace(directions=kinks.directions[:, columns]) for kinks in ruled]
    return _least_multiples(gradient, ruled, others)


def _other_terms(result: Result) -> tuple[Array, Array, list[Kinks]]:
    """The entries whose gradient the rules must balance; there, the gradient and the kinks of all but the rules."""
    objective, x = result.objective, result.x
    point = objective.at(x)
    dispersion = objective.family.dispersion(point)
    impacts = objective.find(ImpactRules)
    terms = [term for term in objective.terms if term is not objective.constraints and term is not impacts]
    involved = objective.constraints.involved | (impacts is not None and impacts.involved)
    pieces = [piece for term in terms for piece in term.convexify(point, dispersion)]

    # A zero that no rule names has its own subgradient and says nothing of theirs, unless a kink ties it in.
    balanced = objective.estimated.copy()
    if objective.family.kink is None and not objective.penalty.functions:
        targets = objective.targets
        balanced[targets.entries(targets.idle(x, involved))] = False
    columns = np.flatnonzero(balanced)
    gradient = sum(piece.slope(x) for piece in pieces)[columns]  # type: ignore[index]
    kinks = [piece.on(columns, x).kinks(x[columns]) for piece in pieces]
    return columns, gradient, kinks


def _least_multiples(gradient: Array, ruled: list[Kinks], others: list[Kinks]) -> list[Array]:
    """The multiples of the ``ruled`` kinks, of least L1 norm, that cancel the gradient with some of the others'."""
    size = max(np.abs(gradient).max(), TINY)  # the programme is solved for a gradient of size 1
    every = [*ruled, *others]
    lengths = np.concatenate([_lengths(kinks.directions) for kinks in every])
    low = np.concatenate([kinks.low for kinks in every]) * lengths / size
    high = np.concatenate([kinks.high for kinks in every]) * lengths / size
    ties = [kinks.ties or (np.zeros((len(kinks.low), 0)), np.zeros(0)) for kinks in every]
    tied = block_diag(*(matrix for matrix, _ in ties)).T / lengths
    tie_sizes = np.abs(tied).max(axis=1, initial=TINY)
    matrix = np.vstack([np.vstack([kinks.directions for kinks in every]).T / lengths, tied / tie_sizes[:, None]])
    wanted = np.append(-gradient, np.concatenate([values for _, values in ties]) / tie_sizes) / size

    counts = [len(kinks.low) for kinks in ruled]
    price = 1.0 * (np.arange(len(low)) < sum(counts))
    matrix = np.hstack([matrix, np.eye(len(matrix), len(gradient))])
    # Each multiple is its positive part less its negative part, and so is each entry of the imbalance.
    cost = np.tile(np.append(price, np.full(len(gradient), IMBALANCE_COST)), 2)
    unbounded = np.full(len(gradient), np.inf)
    most = np.concatenate([high, unbounded, -low, unbounded])
    bounds = np.column_stack([np.zeros(len(most)), most])
    found = linprog(cost, A_eq=np.hstack([matrix, -matrix]), b_eq=wanted, bounds=bounds)
    positive, negative = np.split(found.x if found.success else np.full(len(most), np.nan), 2)
    multiples = (positive - negative)[: len(lengths)] * size / lengths
    return np.split(multiples, np.cumsum(counts))[:-1]


def _lengths(directions: Array) -> Array:
    """Of each direction. One that acts only through ties has none, and takes the longest."""
    lengths = np.linalg.norm(directions, axis=1)
    return np.where(lengths > 0, lengths, lengths.max(initial=0) or 1.0)
