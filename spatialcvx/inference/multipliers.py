"""Which rules bind, and their Lagrange multipliers.

At the solution the gradient of the smooth terms is cancelled by multiples of the kinks: those of the penalty, and the
normals of the binding rules. The multiples of the latter are the multipliers (the KKT conditions).
"""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.optimize import linprog

from ..arrays import TINY, Array
from ..objective.constraints import Constraint
from ..objective.objective import Objective
from ..objective.term import Point
from ..solve.pieces import Atoms, Kinks, Piece
from .result import Result

IMBALANCE_COST = 1e3
"""The gradient balances only to the fit's tolerance. A residual is allowed, at this multiple of a multiplier's cost."""


def rule_table(result: Result, parts: bool) -> pd.DataFrame:
    """A row for each rule or, with ``parts``, for each comparison in it."""
    objective, point = result.objective, result.objective.at(result.x)
    dispersion = objective.datafit.dispersion(point)
    pieces = [piece for each in objective.constraints for piece in each.convexify(point, dispersion)]
    multiples = _multiples(objective, point, dispersion, pieces)
    reports = [each.report(point, dispersion, own) for each, own in zip(objective.constraints, multiples, strict=True)]
    reports[0] = result.parameters.as_reported(reports[0])
    owner, words, slack, multiplier = (np.concatenate(column) for column in zip(*reports, strict=True))
    columns = {"part": words.tolist(), "binding": slack <= 0, "slack": slack + 0.0, "multiplier": multiplier + 0.0}
    table, numbers = pd.DataFrame(columns, owner), range(result.users_rules)
    if parts:
        table = table[table.index.isin(numbers)].sort_index(kind="stable")
    else:
        table = table.groupby(level=0).agg({"binding": "any", "slack": "min", "multiplier": "sum"})
        empty = {"binding": False, "slack": np.inf, "multiplier": 0.0}  # a rule such as between(x, None, None)
        table = pd.DataFrame({name: table[name].reindex(numbers, fill_value=fill) for name, fill in empty.items()})
    return table.set_axis(pd.Index([result.rules.labels[number] for number in table.index], name="rule", dtype=object))


def _multiples(objective: Objective, point: Point, dispersion: float, pieces: list[Piece]) -> list[Array]:
    """For the piece of each constraint, the multiples of its kinks that balance the objective's gradient.

    Where several do, as with a repeated rule or a sign rule on a zero, these are the smallest: the gain from
    relaxing the rules.
    """
    x, targets = point.x, objective.targets
    ruled = [piece.kinks(x) for piece in pieces]
    if not any(len(kinks.low) for kinks in ruled):
        return [np.zeros(0) for _ in ruled]
    terms = [term for term in objective.terms if not isinstance(term, Constraint)]
    others = [piece for term in terms for piece in term.convexify(point, dispersion)]

    # A zero that no rule names has its own subgradient and says nothing of theirs, unless a kink ties it in.
    balanced = objective.estimated.copy()
    if not any(isinstance(piece, Atoms) and len(piece.kinks(x).low) for piece in others):
        balanced[targets.entries(targets.idle(x, objective.involved))] = False
    columns = np.flatnonzero(balanced)
    gradient = np.sum([piece.slope(x)[columns] for piece in (*others, *pieces)], axis=0)
    ruled = [kinks._replace(directions=kinks.directions[:, columns]) for kinks in ruled]
    return _least_multiples(gradient, ruled, [piece.on(columns, x).kinks(x[columns]) for piece in others])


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
