"""Turn whatever the user passed as rules into one table of rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..errors import RuleError, check_dense, shorten
from .builders import Linear, Soft
from .convex import CVXPY_LOCK, ConvexRule, describe
from .rule import SPATIAL, Comparison, Names, Rule, rule_error
from .text import Text


@dataclass(frozen=True)
class RuleSet:
    """Rows ``matrix @ b >= bound`` (or ``==``) over ``names.all``, and the convex rules.

    Row i is the comparison ``parts[i]`` of the rule ``labels[owner[i]]``. ``weight`` is its cost when
    broken: infinite for a hard rule. ``convex`` maps a rule's number to its function.
    """

    names: Names
    labels: list[str]
    parts: list[Comparison]
    owner: Array
    matrix: Array
    bound: Array
    equality: Array
    weight: Array
    convex: dict[int, ConvexRule]

    @property
    def hard(self) -> Array:
        return np.isinf(self.weight)


def _flatten(rules: Any, weight: float | None, depth: int = 0) -> Iterator[tuple[Any, float | None]]:
    if depth > 20:
        raise RuleError("The lists of rules are nested too deeply; the limit is 20. Pass one flat list.")
    if isinstance(rules, Soft):
        yield from _flatten(rules.rule, rules.weight, depth + 1)
    elif isinstance(rules, str):
        yield Text(rules), weight
    elif isinstance(rules, Rule) or callable(rules):
        yield rules, weight
    elif isinstance(rules, Iterable) and not isinstance(rules, Mapping | bytes | Iterator | cp.Expression):
        for rule in sorted(rules, key=str) if isinstance(rules, set | frozenset) else rules:
            yield from _flatten(rule, weight, depth + 1)
    elif rules is not None:
        raise RuleError(
            f"{shorten(repr(rules), 80)} is not a rule. Pass a list of: text such as 'x1 >= 0', comparisons "
            "of sx.coef(...), builders such as sx.nonnegative('x1'), or functions such as lambda b: b['x1'] >= 0."
        )


def _check(label: str, part: Comparison, weight: float | None, names: Names) -> None:
    if not all(math.isfinite(number) for number in (part.bound, *part.terms.values())):
        raise rule_error(label, "it has a number that is NaN or too large. Use finite numbers.")
    is_hard_bound = weight is None and sum(k != 0 for k in part.terms.values()) == 1
    for name in SPATIAL:
        if name in names.extra and part.terms.get(name) and not is_hard_bound:
            raise rule_error(label, f"{name} can only have hard bounds of its own, such as '0 <= {name} <= 0.9'.")


def compile_rules(rules: Any, names: Names) -> RuleSet:
    """Read and check the rules. Whether they can all hold is a separate question."""
    labels: list[str] = []
    rows: list[tuple[int, Comparison, float]] = []
    convex = {}
    for rule, weight in _flatten(rules, None):
        words = "{}" if weight is None else f"soft({{}}, weight={weight:g})"
        if not isinstance(rule, Rule):
            visible = Names(names.columns, [name for name in names.extra if name not in SPATIAL], blocks=names.blocks)
            function = convex[len(labels)] = ConvexRule(words.format(describe(rule)), rule, visible, weight)
            with CVXPY_LOCK:
                function.constraints(cp.Variable(len(names.all)))
            labels.append(function.label)
            continue
        if isinstance(rule, Linear):
            items = [(label, [part]) for label, part in rule.labelled(names)]
        else:
            items = [(str(rule), rule.comparisons(names))]
        for label, parts in items:
            for part in parts:
                if not part.terms and not isinstance(rule, Linear):
                    raise rule_error(label, "a comparison names no coefficient. Put a number-like name in backticks.")
                _check(label, part, weight, names)
                rows.append((len(labels), part, math.inf if weight is None else weight))
            labels.append(words.format(label))
    return _tabulate(names, labels, rows, convex)


def _tabulate(
    names: Names, labels: list[str], rows: list[tuple[int, Comparison, float]], convex: dict[int, ConvexRule]
) -> RuleSet:
    column = {name: j for j, name in enumerate(names.all)}
    check_dense(len(rows), len(column), "These rules", "Use fewer of them.")
    parts = [part for _, part, _ in rows]
    sign = np.array([-1.0 if part.sense == "<=" else 1.0 for part in parts])
    matrix = np.zeros((len(rows), len(column)))
    for row, part in zip(matrix, parts, strict=True):
        for name, k in part.terms.items():
            if name in column:  # a reference level is 0, and has no column
                row[column[name]] = k
    return RuleSet(
        names,
        labels,
        parts,
        owner=np.array([owner for owner, _, _ in rows], int),
        matrix=sign[:, None] * matrix + 0.0,
        bound=sign * np.array([part.bound for part in parts]) + 0.0,
        equality=np.array([part.sense == "==" for part in parts], bool),
        weight=np.array([weight for _, _, weight in rows], float),
        convex=convex,
    )


@dataclass(frozen=True)
class Matrices:
    """Rules as ``C @ b >= d`` and ``E @ b == f``."""

    C: Array
    d: Array
    E: Array
    f: Array


def to_matrices(rules: Any, names: Sequence[str]) -> Matrices:
    """The matrices that hard linear rules stand for.

    Parameters
    ----------
    rules : rule or list of rules
    names : sequence of str
        The coefficients, in column order.

    Returns
    -------
    Matrices
        With attributes ``C``, ``d``, ``E`` and ``f``. A row keeps the scale in which it was written.
    """
    known = [str(name) for name in names]
    if isinstance(names, str) or len(set(known)) < len(known):
        raise RuleError("names must be a list that has each coefficient once.")
    table = compile_rules(rules, Names(known))
    for number in [*table.convex, *table.owner[~table.hard]]:
        raise rule_error(table.labels[number], "only hard linear rules have matrices. Leave it out.")
    equal = table.equality
    return Matrices(table.matrix[~equal], table.bound[~equal], table.matrix[equal], table.bound[equal])
