"""Builders: common kinds of prior knowledge, on names or on patterns such as ``"year*"``."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..errors import RuleError
from .rule import Comparison, Names, Rule, finite, matches, rule_error, summed

CURVES = ("increasing", "decreasing", "convex", "concave")
SHAPES = (*CURVES, "nonnegative", "nonpositive")


class Builder(Rule):
    """A named kind of rule, the patterns it covers, and its numbers."""

    def __init__(self, kind: str, patterns: Iterable[Any], *numbers: float) -> None:
        self.kind, self.numbers = kind, numbers
        self.patterns = [
            name
            for item in patterns
            for name in (item if isinstance(item, Iterable) and not isinstance(item, str) else [item])
        ]
        if not self.patterns or not all(isinstance(name, str) for name in self.patterns):
            raise RuleError(f"sx.{kind} takes one or more names as text; got {self.patterns!r}.")

    def __str__(self) -> str:
        names = ", ".join(repr(str(name)) for name in self.patterns)
        if self.numbers and len(self.patterns) > 1:
            names = f"[{names}]"
        return f"{self.kind}({', '.join([names, *(f'{number:.12g}' for number in self.numbers)])})"

    def comparisons(self, names: Names) -> list[Comparison]:
        shapes: list[Comparison] = []
        chosen: list[str] = []
        for pattern in self.patterns:
            functions = matches(pattern, list(names.functions)) if self.kind in SHAPES else []
            if functions:
                shapes += [part for name in functions for part in names.functions[name][self.kind]]
            elif self.kind in CURVES:
                shapes += self._shape(pattern, names)
            else:
                chosen += self._expand(pattern, names)
        return shapes + (self._relate(list(dict.fromkeys(chosen))) if chosen else [])

    def _shape(self, pattern: str, names: Names) -> list[Comparison]:
        if names.shapes is None:
            remedy = f"The functions are {list(names.functions)}." if names.functions else "See sx.ordered."
            raise rule_error(self, f"{pattern!r} is no varying coefficient of a SpatialSingleIndex. {remedy}")
        try:
            return names.shapes(pattern, self.kind)
        except ValueError as error:
            raise rule_error(self, str(error)) from None

    def _expand(self, pattern: str, names: Names) -> list[str]:
        found = names.expand(pattern, self)
        if self.kind == "ordered":
            names.warn_of_alphabet(found, self)
        if self.kind in ("ordered", "equal") or len(found) == 1:
            return found
        # Bounds and sums are about the differences from a reference, which is itself 0 whatever they say.
        return [name for name in found if name not in names.references]

    def _relate(self, chosen: list[str]) -> list[Comparison]:
        if self.kind == "sum_to":
            return [Comparison(dict.fromkeys(chosen, 1.0), "==", self.numbers[0])]
        if self.kind in ("ordered", "equal"):
            if len(chosen) < 2:
                raise rule_error(self, f"it needs at least two coefficients, but covers only {chosen[0]!r}.")
            sense = ">=" if self.kind == "ordered" else "=="
            return [Comparison({later: 1.0, earlier: -1.0}, sense, 0.0) for earlier, later in pairwise(chosen)]
        bounds = {"nonnegative": (0.0, math.inf), "nonpositive": (-math.inf, 0.0)}.get(self.kind, self.numbers)
        sides = [side for side in zip((">=", "<="), bounds, strict=True) if math.isfinite(side[1])]
        return [Comparison({name: 1.0}, sense, bound) for name in chosen for sense, bound in sides]


def nonnegative(*names: str) -> Rule:
    """Each coefficient is at least 0. For a varying coefficient: over the whole range of the index."""
    return Builder("nonnegative", names)


def nonpositive(*names: str) -> Rule:
    """Each coefficient is at most 0. For a varying coefficient: over the whole range of the index."""
    return Builder("nonpositive", names)


def between(name: str | Sequence[str], low: float | None, high: float | None) -> Rule:
    """Each coefficient lies in [low, high]. ``None`` or an infinity leaves that side open."""
    low = -math.inf if low is None or low == -math.inf else finite(low, "low")
    high = math.inf if high is None or high == math.inf else finite(high, "high")
    return Builder("between", [name], low, high)


def ordered(*names: str) -> Rule:
    """The coefficients rise, or stay level, in the order given.

    A pattern expands in column order. One that covers a factor or a spline includes its reference level, at 0.
    """
    return Builder("ordered", names)


def equal(*names: str) -> Rule:
    """The coefficients are all the same. With a factor's reference level among them, they are all 0."""
    return Builder("equal", names)


def sum_to(names: str | Sequence[str], total: float) -> Rule:
    """The coefficients add up to ``total``."""
    return Builder("sum_to", [names], finite(total, "total"))


def increasing(name: str) -> Rule:
    """A variable's contribution never falls, anywhere in its observed range.

    The variable may enter by a spline, powers, logs or ordered levels. In a single-index model ``name`` is a varying
    coefficient, which never falls as the index rises.
    """
    return Builder("increasing", [name])


def decreasing(name: str) -> Rule:
    """A variable's contribution, or a varying coefficient, never rises. See ``increasing``."""
    return Builder("decreasing", [name])


def convex(name: str) -> Rule:
    """A variable's contribution, or a varying coefficient, is convex. See ``increasing``."""
    return Builder("convex", [name])


def concave(name: str) -> Rule:
    """A variable's contribution, or a varying coefficient, is concave. See ``increasing``."""
    return Builder("concave", [name])


class Linear(Rule):
    """Rows of C b >= d and E b = f."""

    def __init__(self, C: Any, d: Any, E: Any, f: Any) -> None:
        pairs = {"C": (">=", C, d, "d"), "E": ("==", E, f, "f")}
        self.blocks = {
            letter: (sense, *_read_block(letter, matrix, side, bounds))
            for letter, (sense, matrix, bounds, side) in pairs.items()
            if matrix is not None or bounds is not None
        }
        if not self.blocks:
            raise RuleError("sx.linear needs C and d, or E and f.")

    def __str__(self) -> str:
        return f"linear({', '.join(self.blocks)})"

    def labelled(self, names: Names) -> list[tuple[str, Comparison]]:
        """Each row as a rule of its own, so that a conflict or a report can point at it."""
        rows = []
        for letter, (sense, matrix, bounds, labels) in self.blocks.items():
            columns = names.columns if labels is None else [names.require(name, self) for name in labels]
            if len(matrix) and matrix.shape[1] != len(columns):
                raise rule_error(
                    self,
                    f"{letter} has {matrix.shape[1]} columns but there are {len(columns)} coefficients. Give "
                    "it one for each, without the intercept, or pass a DataFrame with named columns.",
                )
            for i, (row, bound) in enumerate(zip(matrix, bounds, strict=True)):
                terms = summed((columns[j], row[j]) for j in np.flatnonzero(row).tolist())
                part = Comparison(terms, sense, float(bound))
                rows.append((f"{letter}[{i}]: {part}", part))
        return rows


def _read_block(letter: str, matrix: Any, side: str, bounds: Any) -> tuple[Any, Any, list[str] | None]:
    if matrix is None or bounds is None:
        raise RuleError(f"sx.linear needs {letter} and {side} together.")
    named = isinstance(matrix, pd.DataFrame) and all(isinstance(name, str) for name in matrix.columns)
    try:
        values = np.array(matrix.toarray() if sp.issparse(matrix) else matrix, dtype=float, ndmin=2)
        limits = np.array(bounds, dtype=float)
        limits = np.full(len(values), limits) if limits.ndim == 0 else limits.ravel()
    except (TypeError, ValueError):
        raise RuleError(f"In sx.linear, {letter} and {side} must hold numbers only.") from None
    if values.ndim != 2 or len(limits) != len(values):
        raise RuleError(
            f"In sx.linear, {letter} has shape {values.shape} but {side} has {len(limits)} entries. "
            f"Give {side} one entry for each row of {letter}."
        )
    return values, limits, list(matrix.columns) if named else None


def linear(C: Any = None, d: Any = None, E: Any = None, f: Any = None) -> Rule:
    """Rules as matrices: ``C @ coef >= d`` and ``E @ coef == f``.

    The columns follow ``coef_``, so they leave out the intercept. A DataFrame's are matched by name.
    """
    return Linear(C, d, E, f)


class Soft(Rule):
    """A rule that may be broken, at a cost."""

    def __init__(self, rule: Any, weight: float) -> None:
        self.rule, self.weight = rule, finite(weight, "The weight of a soft rule")
        if self.weight < 0:
            raise RuleError(f"The weight of a soft rule is a cost, so it cannot be negative; got {weight}.")

    def __str__(self) -> str:
        return f"soft({self.rule!r}, weight={self.weight:g})"


def soft(rule: Any, weight: float = 1.0) -> Rule:
    """Add ``weight`` times the amount by which a rule is broken to the objective, and let it break.

    The rule holds exactly once the weight exceeds the multiplier that it has as a hard rule.
    """
    return Soft(rule, weight)


class Prior(Rule):
    """Equalities that hold up to independent normal errors."""

    def __init__(self, rule: Any, sd: float) -> None:
        self.rule = rule
        self.sd = finite(sd, "The sd of a prior")
        if self.sd <= 0:
            raise RuleError(f"The sd of a prior must be positive; got {sd}. For an exact value, pass the rule itself.")

    def __str__(self) -> str:
        return f"prior({self.rule!r}, sd={self.sd:g})"


def prior(rule: Any, sd: float) -> Rule:
    """An equality holds roughly: its left side less its right is normal, with mean 0 and this standard deviation.

    The prior acts as one more observation (Theil and Goldberger's mixed estimator), so it also narrows the
    standard errors and lowers the degrees of freedom. Pass it among the ``constraints``.

    Examples
    --------
    >>> prior("labour + capital == 1", sd=0.05)
    prior('labour + capital == 1', sd=0.05)
    """
    return Prior(rule, sd)
