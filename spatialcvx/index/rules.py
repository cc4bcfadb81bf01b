"""Rules for the single-index model: homogeneous rules on alpha, and shapes of its functions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array
from ..errors import InfeasibleRulesError
from ..rules.conflicts import check_feasible, linear_feasible, minimal_conflict
from ..rules.rule import Comparison, Names, rule_error
from ..rules.ruleset import RuleSet, compile_rules
from ..solve.tolerances import ROUNDING
from .predictor import Basis

# Starts the name of a function's raw coefficient, so that no column of the user's can have it.
_HIDDEN = "\0"


def index_rules(rules: Any, names: Names, functions: Sequence[str], basis: Basis) -> RuleSet:
    """The rules over alpha, then the raw basis coefficients of each function, then rho."""
    hidden = {name: [f"{_HIDDEN}{name}[{k}]" for k in range(len(basis.to_raw))] for name in functions}
    rows = basis.shapes()
    if basis.kind != "bspline":  # placeholders, so that check_index_rules can name the rule
        rows = dict.fromkeys(rows, np.eye(1, len(basis.to_raw)))
    shapes = {
        name: {
            shape: [Comparison(dict(zip(entries, row, strict=True)), ">=", 0.0) for row in matrix]
            for shape, matrix in rows.items()
        }
        for name, entries in hidden.items()
    }
    extra = [entry for entries in hidden.values() for entry in entries] + list(names.extra)
    return compile_rules(rules, replace(names, extra=extra, functions=shapes))


def on_alpha(rules: RuleSet) -> Array:
    """Which rows are about alpha."""
    return np.count_nonzero(rules.matrix[:, : len(rules.names.columns)], axis=1) > 0


def on_functions(rules: RuleSet) -> Array:
    """Which rows are about the shape of a function."""
    return np.count_nonzero(rules.matrix[:, [name.startswith(_HIDDEN) for name in rules.names.all]], axis=1) > 0


def check_index_rules(rules: RuleSet, kind: str) -> None:
    """Refuse what has no meaning for a direction of unit length, and rules that leave no direction."""
    for number in rules.owner[on_alpha(rules) & (rules.bound != 0)]:
        raise rule_error(
            rules.labels[number],
            "alpha has unit length, so a rule on it must be homogeneous: compare its entries with each other "
            "or with 0, as in 'u1 >= 2 * u2'.",
        )
    for number in rules.owner[on_functions(rules) & (kind != "bspline")]:
        raise rule_error(rules.labels[number], "shapes need basis='bspline'.")
    check_feasible(rules)
    culprits = np.unique(rules.owner[on_alpha(rules)]).tolist()
    if not leading_entries(rules, culprits):
        culprits = minimal_conflict(lambda numbers: bool(leading_entries(rules, numbers)), culprits)
        because = ", as alpha has unit length and its first non-zero entry is positive"
        raise InfeasibleRulesError([rules.labels[number] for number in culprits], because)


def leading_entries(rules: RuleSet, numbers: Sequence[int] | Array) -> list[int]:
    """The entries of alpha that these rules allow to be its first non-zero, and positive."""
    rows = np.isin(rules.owner, numbers) & on_alpha(rules)
    matrix = rules.matrix[rows, : len(rules.names.columns)]
    equality = rules.equality[rows]
    # The rules are homogeneous, so entry k may as well be 1, with zeros before it and the later ones free.
    return [k for k in range(matrix.shape[1]) if linear_feasible(matrix[:, k + 1 :], -matrix[:, k], equality)]


def is_oriented(rules: RuleSet) -> bool:
    """Whether some rule would read differently if the index ran the other way."""
    shapes = any(label.startswith(("increasing(", "decreasing(")) for label in rules.labels)
    return shapes or bool((on_alpha(rules) & ~rules.equality).any())


def project(direction: Array, rows: Array, equality: Array) -> Array:
    """The nearest point of the cone ``rows @ a >= 0``, with equality in the marked rows."""
    normals = np.vstack([rows, -rows[equality]])
    if not len(normals):
        return direction
    # By Moreau's decomposition, what is taken off is the projection on the polar cone.
    nearest = direction + nnls(normals.T, -direction, maxiter=100 * len(normals))[0] @ normals
    return np.where(np.abs(nearest) < 10 * ROUNDING, 0.0, nearest)
