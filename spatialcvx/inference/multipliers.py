"""Which rules bind, and what each costs."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from ..arrays import Array
from ..objective.constraints import TIGHT, Rows, touches
from .result import Result


def rule_table(result: Result, parts: bool) -> pd.DataFrame:
    """A row for each rule or, with ``parts``, for each comparison in it."""
    region, rules, x = result.objective.region, result.rules, result.x
    rows, count = region.rows, len(rules.bound)
    tight, owner = np.abs(rows.values(x)) <= TIGHT, np.append(rules.owner, [-1, -1])
    units = np.append(region.lengths * result.rule_scale(), [1, 1])
    words = [str(part) if "\0" not in str(part) else "a B-spline coefficient" for part in rules.parts] + ["", ""]
    for number in region.convex:
        tangents = region.linearized(x, number)
        count, size = count + len(tangents.bound), len(tangents.bound)
        rows, tight = rows + tangents, np.append(tight, touches(tangents, x))
        owner, units = np.append(owner, [number] * size), np.append(units, np.ones(size))
        words += [f"entry {k}" for k in range(size)]
    values = np.where(tight, 0.0, rows.values(x))
    slack = np.where(rows.high > 0, -np.abs(values), values) * units + 0.0
    multiplier = -_row_slopes(result, rows, tight, values) * region.scaling.unit / units + 0.0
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
    slopes = np.where(tight, 0.0, np.where(values > 0, rows.high, rows.low))
    slopes[np.isinf(slopes)] = 0
    if not tight.any():
        return slopes
    x, targets = result.x, result.fit.shrinkage.targets
    balanced = np.ones(len(x), bool)
    if result.objective.kink is None:  # a zero that no rule names has its own subgradient, and says nothing of theirs
        balanced[targets.entries(targets.idle(x, result.objective.region.involved))] = False
    balanced[-1] = result.objective.rho is None
    gradient, kinks, low, high = _stationarity(result, balanced)
    gradient = gradient + slopes @ rows.matrix
    normals, count = rows.matrix[tight][:, balanced], int(tight.sum())
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    size, free = max(np.abs(gradient[balanced]).max(), 1e-300), int(balanced.sum())
    normals, identity = normals.T / lengths, np.eye(free)
    matrix = np.hstack([normals, -normals, kinks[:, balanced].T, identity, -identity])
    lower = np.concatenate([np.zeros(2 * count), low / size, np.zeros(2 * free)])
    limits = np.append(rows.high[tight] * lengths, -rows.low[tight] * lengths)
    upper = np.concatenate([limits / size, high / size, np.full(2 * free, np.inf)])
    cost = np.concatenate([np.ones(2 * count), np.zeros(len(low)), np.full(2 * free, 1e3)])
    found = linprog(cost, A_eq=matrix, b_eq=-gradient[balanced] / size, bounds=np.column_stack([lower, upper]))
    slopes[tight] = (found.x[:count] - found.x[count : 2 * count]) * size / lengths if found.success else np.nan
    return slopes


def _stationarity(result: Result, balanced: Array) -> tuple[Array, Array, Array, Array]:
    """The gradient of all but the rules, and the directions, with their ranges, in which it has a kink."""
    objective, x, shrinkage = result.objective, result.x, result.fit.shrinkage
    point, targets = objective.at(x), shrinkage.targets
    gradient, weights, lengths = objective.gradient(point), shrinkage.slopes(x), targets.lengths(x)
    kinks, low, high = [np.zeros((0, len(x)))], [np.zeros(0)], [np.zeros(0)]

    def add(directions: Array, least: Array | float, most: Array | float) -> None:
        kinks.append(directions)
        low.append(np.broadcast_to(least, len(directions)))
        high.append(np.broadcast_to(most, len(directions)))

    for entries, weight, length in zip([*targets.singles[:, None], *targets.groups], weights, lengths, strict=True):
        if length:
            gradient[entries] += weight * x[entries] / length
        elif balanced[entries[0]]:
            add(1.0 * (entries[:, None] == np.arange(len(x))), -weight, weight)
    if (tangent := objective.surface.tangent(x)) is not None:
        add(tangent[None], -np.inf, np.inf)
    if objective.kink is not None:
        exact = np.abs(point.u) <= 1e-7
        directions = objective.surface.jacobian(x)[exact] * objective.scale / objective.n
        gradient -= point.slopes[exact] @ directions
        add(directions, *objective.kink)
    return gradient, np.concatenate(kinks), np.concatenate(low), np.concatenate(high)
