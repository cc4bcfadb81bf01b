"""Turn whatever the user passed as rules into one table of rows."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..errors import RuleError, check_dense, shorten
from .builders import Linear, Prior, Soft, between
from .expression import Expression, Relation
from .functions import ConicRule, describe
from .rule import OF_A_PROCESS, TAU, Comparison, Names, Rule, matches, rule_error, split_impact
from .text import Text

MAX_DEPTH = 20
_EQUALS_A_NUMBER = re.compile(r"([^=<>]+)==?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")

FEW_ABSOLUTES = 6
"""A comparison with more absolute values than this is cheaper in conic form than as a row for each choice of signs."""


@dataclass(frozen=True)
class RuleSet:
    """Rows ``matrix @ b >= bound`` (or ``==``) over ``names.all``, and the convex rules.

    Row i is the comparison ``parts[i]`` of the rule ``labels[owner[i]]``. ``weight`` is its cost when
    broken: infinite for a hard rule. ``convex`` maps a rule's number to its conic form.

    Two kinds of row are kept apart, in tables with the same labels, whose names end with the impacts that they
    use: the rules ``on_impacts``, and the ``priors``, whose ``weight`` is one over their standard deviation.
    ``from_functions`` are the numbers of the rules that were given as functions, whether or not they became rows.
    """

    names: Names
    labels: list[str]
    parts: list[Comparison]
    owner: Array
    matrix: Array
    bound: Array
    equality: Array
    weight: Array
    convex: dict[int, ConicRule]
    on_impacts: RuleSet | None = None
    priors: RuleSet | None = None
    from_functions: tuple[int, ...] = ()

    @property
    def hard(self) -> Array:
        return np.isinf(self.weight)

    def hard_rows(self, first: float = math.inf, equalities_only: bool = False) -> Array:
        """Which rows are hard, among those of the ``first`` rules."""
        return self.hard & (self.owner < first) & (self.equality | (not equalities_only))

    def own_bounds(self, first: float = math.inf) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each name that has a hard rule to itself, among the ``first`` rules."""
        found: dict[str, tuple[float, float]] = {}
        names = self.names.all
        for row in np.flatnonzero(self.hard_rows(first) & (np.count_nonzero(self.matrix, axis=1) == 1)):
            j = np.flatnonzero(self.matrix[row]).item()
            bound = self.bound[row] / self.matrix[row, j] + 0.0
            low, high = found.get(names[j], (-math.inf, math.inf))
            if self.matrix[row, j] > 0 or self.equality[row]:
                low = max(low, bound)
            if self.matrix[row, j] < 0 or self.equality[row]:
                high = min(high, bound)
            found[names[j]] = low, high
        return found

    def take(self, chosen: Array) -> RuleSet:
        """The table of some rows."""
        arrays = {name: getattr(self, name)[chosen] for name in ("owner", "matrix", "bound", "equality", "weight")}
        return replace(self, parts=[self.parts[k] for k in np.flatnonzero(chosen)], **arrays)

    @property
    def special(self) -> list[int]:
        """The numbers of the rules that are not hard, linear and on the parameters."""
        apart = [table.owner for table in (self.on_impacts, self.priors) if table is not None]
        return sorted({*self.convex, *np.concatenate([self.owner[~self.hard], *apart]).tolist()})


class _Manner(NamedTuple):
    """How a rule is meant: hard, soft with a ``weight``, or as a prior with an ``sd``."""

    weight: float | None = None
    sd: float | None = None

    def label(self, words: str) -> str:
        if self.sd is not None:
            return f"prior({words}, sd={self.sd:g})"
        return words if self.weight is None else f"soft({words}, weight={self.weight:g})"


class _Row(NamedTuple):
    owner: int
    part: Comparison
    weight: float


def _flatten(rules: Any, manner: _Manner, depth: int = 0) -> Iterator[tuple[Any, _Manner]]:
    if depth > MAX_DEPTH:
        raise RuleError(f"The lists of rules are nested too deeply; the limit is {MAX_DEPTH}. Pass one flat list.")
    if isinstance(rules, Soft | Prior):
        inner = manner._replace(weight=rules.weight) if isinstance(rules, Soft) else manner._replace(sd=rules.sd)
        if None not in inner:
            raise rule_error(rules, "a prior is soft already. Use sx.prior or sx.soft, not both.")
        yield from _flatten(rules.rule, inner, depth + 1)
    elif isinstance(rules, str):
        yield Text(rules), manner
    elif isinstance(rules, Rule) or callable(rules):
        yield rules, manner
    elif isinstance(rules, Iterable) and not isinstance(rules, Mapping | bytes | Iterator | cp.Expression):
        for rule in sorted(rules, key=str) if isinstance(rules, set | frozenset) else rules:
            yield from _flatten(rule, manner, depth + 1)
    elif rules is not None:
        raise RuleError(
            f"{shorten(repr(rules), 80)} is not a rule. Pass a list of: text such as 'x1 >= 0', comparisons "
            "of sx.coef(...), builders such as sx.nonnegative('x1'), or functions such as lambda b: b['x1'] >= 0."
        )


def _impacts_in(terms: Iterable[str], names: Names) -> list[str]:
    return [name for name in terms if split_impact(name) and names.find(name) is None]


def _check(label: str, part: Comparison, manner: _Manner, names: Names) -> None:
    if not all(math.isfinite(number) for number in (part.bound, *part.terms.values())):
        raise rule_error(label, "it has a number that is NaN or too large. Use finite numbers.")
    if manner.sd is not None and part.sense != "==":
        raise rule_error(label, "a prior takes an equality, such as 'x1 + x2 == 1'. For an inequality use sx.soft.")
    is_hard_bound = manner.weight is None and sum(k != 0 for k in part.terms.values()) == 1
    for name in (name for name in OF_A_PROCESS if name in names.extra and part.terms.get(name)):
        # With tau free to move, such a rule can hold at any rho that the search tries.
        if TAU in names.extra and manner.weight is not None:
            raise rule_error(label, f"{name} can only be in hard rules, such as 'tau + eta + rho <= 0.99', or a prior.")
        if TAU not in names.extra and not is_hard_bound:
            example = f"'0 <= {name} <= 0.9'"
            raise rule_error(label, f"{name} can only have hard bounds of its own, such as {example}, or a prior.")


def _read_function(function: Any, label: str, names: Names, manner: _Manner) -> list[Comparison] | ConicRule:
    """A function as plain comparisons if it has a few, so that it behaves just as they do; else as it is."""
    visible = replace(names, extra=[name for name in names.extra if name not in OF_A_PROCESS])
    rule = ConicRule.read(function, visible, len(names.all), manner.label(label), manner.weight)
    parts = rule.comparisons(names)
    if parts is None and manner.sd is not None:
        raise rule_error(label, "a prior takes a linear equality, such as 'x1 + x2 == 1'. Use sx.soft.")
    return rule if parts is None else parts


def _read_relations(
    relations: list[Relation], label: str, names: Names, manner: _Manner
) -> list[Comparison] | ConicRule:
    """Absolute values become plain comparisons, unless those are too many, or would charge twice for one breach."""
    overlap = manner.weight is not None and not all(relation.breaks_singly for relation in relations)
    many = any(len(relation.gap.absolutes) > FEW_ABSOLUTES for relation in relations)
    if (overlap or many) and all(relation.is_convex for relation in relations):
        used = [names.require(name, label) for relation in relations for name in relation.gap.names]
        if not _impacts_in(used, names) and not set(OF_A_PROCESS).intersection(used, names.extra):
            return _read_function(lambda b: [relation.to_cvxpy(b) for relation in relations], label, names, manner)
        if overlap:
            raise rule_error(
                label, "when soft, it can bound one abs(...) by a number. Write each side as a soft rule of its own."
            )
    return [part for relation in relations for part in relation.comparisons(names)]


def _read(rule: Any, names: Names, manner: _Manner) -> list[tuple[str, list[Comparison] | ConicRule]]:
    """The label and the content of each rule that this one stands for."""
    if not isinstance(rule, Rule):
        return [(describe(rule), _read_function(rule, describe(rule), names, manner))]
    if isinstance(rule, Linear):
        return [(label, [part]) for label, part in rule.labelled(names)]
    content: list[Comparison] | ConicRule
    if isinstance(rule, Text | Relation):
        content = _read_relations(rule.relations(names) if isinstance(rule, Text) else [rule], str(rule), names, manner)
    else:
        content = rule.comparisons(names)
    if isinstance(content, list) and not all(part.terms for part in content):
        raise rule_error(rule, "a comparison names no coefficient. Put a number-like name in backticks.")
    return [(str(rule), content)]


def compile_rules(rules: Any, names: Names) -> RuleSet:
    """Read and check the rules. Whether they can all hold is a separate question."""
    labels: list[str] = []
    plain: list[_Row] = []
    on_impacts: list[_Row] = []
    priors: list[_Row] = []
    convex = {}
    from_functions = []
    for rule, manner in _flatten(rules, _Manner()):
        for label, content in _read(rule, names, manner):
            number = len(labels)
            labels.append(manner.label(label))
            if not isinstance(rule, Rule):
                from_functions.append(number)
            if isinstance(content, ConicRule):
                convex[number] = content
                continue
            for part in content:
                _check(label, part, manner, names)
                if manner.sd is not None:
                    priors.append(_Row(number, part, 1 / manner.sd))
                else:
                    table = on_impacts if _impacts_in(part.terms, names) else plain
                    table.append(_Row(number, part, math.inf if manner.weight is None else manner.weight))

    def apart(rows: list[_Row]) -> RuleSet | None:
        return _with_impacts(names, labels, rows) if rows else None

    return replace(
        _tabulate(names, labels, plain),
        convex=convex,
        from_functions=tuple(from_functions),
        on_impacts=apart(on_impacts),
        priors=apart(priors),
    )


def read_equalities(rules: Any, names: Names, variables: Callable[[], list[str]]) -> RuleSet:
    """Hypotheses, as rows over the names and then any impacts. Unlike a rule, one may join rho to other names.

    ``variables`` lists those that have impacts.
    """
    labels: list[str] = []
    rows = []
    for rule, manner in _flatten(rules, _Manner()):
        spelt_out = _with_patterns(rule, names, variables)
        for label, parts in (read for each in spelt_out for read in _read(each, names, manner)):
            if isinstance(parts, list):  # two bounds that meet, as between(name, 0, 0) has, are one equality
                parts = [replace(part, sense="==") if _is_met(part, parts) else part for part in parts]
            if manner != _Manner() or not isinstance(parts, list) or any(part.sense != "==" for part in parts):
                raise rule_error(
                    rule,
                    "a Wald test takes linear equalities, such as 'a == b'. For an inequality, fit with it as a rule "
                    "and call test_rules(); for a curved function, call delta_method().",
                )
            for part in parts:
                _check(label, part, manner, Names([]))
                rows.append(_Row(len(labels), part, math.inf))
            labels.append(label)
    return _with_impacts(names, labels, rows)


def _with_impacts(names: Names, labels: list[str], rows: list[_Row]) -> RuleSet:
    """A table over the names, and then the impacts that the rows have."""
    impacts = dict.fromkeys(name for row in rows for name in _impacts_in(row.part.terms, names))
    return _tabulate(replace(names, extra=[*names.extra, *impacts]), labels, rows)


def _is_met(bound: Comparison, others: list[Comparison]) -> bool:
    return replace(bound, sense={">=": "<="}.get(bound.sense, ">=")) in others


def _with_patterns(rule: Any, names: Names, variables: Callable[[], list[str]]) -> list[Any]:
    """Text such as "W_* == 0", "C(zone) == 0" or "total(x*) == 0" sets all that a pattern or a term covers to a
    number."""
    if not isinstance(rule, Text) or not (found := _EQUALS_A_NUMBER.fullmatch(rule.text)):
        return [rule]
    pattern, number = found[1].strip().strip("`"), float(found[2])
    if (impact := split_impact(pattern)) and names.find(pattern) is None:
        kind, inner = impact[0], impact[1].strip().strip("`")
        spellings = (matches(each, variables()) for each in (inner, f"{inner}[*", f"C({inner})[*"))
        chosen = next(filter(None, spellings), [])
        return [Relation(Expression({f"{kind}({name})": 1.0}), "==", Expression({}, number)) for name in chosen] or [
            rule
        ]
    try:
        rule.relations(names)
    except RuleError:
        with suppress(RuleError):
            names.expand(pattern, rule)
            return [between(pattern, number, number)]
    return [rule]


def _tabulate(names: Names, labels: list[str], rows: list[_Row]) -> RuleSet:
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
        convex={},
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
    for number in table.special:
        raise rule_error(table.labels[number], "only hard linear rules on coefficients have matrices. Leave it out.")
    equal = table.equality
    return Matrices(table.matrix[~equal], table.bound[~equal], table.matrix[equal], table.bound[equal])
