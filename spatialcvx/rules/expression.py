"""Rules written with Python operators: ``sx.coef("x1") + sx.coef("x3") >= 4``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NoReturn

import cvxpy as cp

from ..errors import RuleError
from .rule import Comparison, Names, Rule, finite, rule_error, spell, summed

NOT_LINEAR = (
    "is not linear. Use sums of coefficients times numbers (write a ratio x1 / x2 >= 2 as x1 >= 2 * x2), or "
    "pass a convex rule as a function: lambda b: cp.norm2(b[['x1', 'x2']]) <= 1."
)
NOT_CONVEX = "abs(...) can only be bounded from above, as in abs(x1) <= 1. For the opposite, say which sign it has."

MOST_ABSOLUTES = 10
"""Each absolute value doubles the linear comparisons that a rule stands for."""


def strict_advice(sign: str) -> str:
    """What to write in place of ``>``, ``<`` or ``!=``."""
    if sign == "!=":
        return "'!=' cannot be enforced. Say on which side it lies, with >= or <= and a margin."
    return f"a strict '{sign}' cannot be enforced. Write '{sign}=', with a small margin if you need one."


class Expression:
    """A linear combination of coefficients, impacts and ``absolutes`` of such, plus a constant.

    Compare it to get a rule.
    """

    __array_ufunc__ = None  # so that a NumPy number on the left defers to the methods below

    def __init__(
        self, terms: Mapping[str, float], constant: float = 0.0, absolutes: Sequence[tuple[float, Expression]] = ()
    ) -> None:
        self.terms = dict(terms)
        self.constant = constant
        self.absolutes = list(absolutes)

    def __repr__(self) -> str:
        return spell(self.terms, self.constant, [(k, f"abs({inner})") for k, inner in self.absolutes])

    @property
    def is_constant(self) -> bool:
        return not self.terms and not self.absolutes

    @property
    def names(self) -> list[str]:
        return [*self.terms, *(name for _, inner in self.absolutes for name in inner.terms)]

    @classmethod
    def sum(cls, parts: Sequence[Expression]) -> Expression:
        total = cls({})
        for part in parts:
            total.constant += part.constant
            total.absolutes += part.absolutes
            for name, k in part.terms.items():
                total.terms[name] = total.terms.get(name, 0.0) + k
        return total

    def to_cvxpy(self, b: Any) -> cp.Expression:
        """The same of a vector that is indexed by name."""
        parts = [k * b[name] for name, k in self.terms.items()]
        parts += [k * cp.abs(inner.to_cvxpy(b)) for k, inner in self.absolutes]
        return cp.sum(cp.hstack([self.constant, *parts]))

    def __add__(self, other: Expression | float) -> Expression:
        return Expression.sum([self, _lift(other)])

    def __mul__(self, other: Expression | float) -> Expression:
        right = _lift(other)
        if right.is_constant:
            k = right.constant
            terms = {name: k * value for name, value in self.terms.items()}
            return Expression(terms, k * self.constant, [(k * value, inner) for value, inner in self.absolutes])
        if self.is_constant:
            return right * self
        raise rule_error(f"({self}) * ({right})", f"a product of coefficients {NOT_LINEAR}")

    def __truediv__(self, other: Expression | float) -> Expression:
        right = _lift(other)
        if not right.is_constant or right.constant == 0:
            raise rule_error(f"({self}) / ({right})", f"division by a coefficient or by zero {NOT_LINEAR}")
        return self * (1 / right.constant)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rtruediv__(self, other: float) -> Expression:
        return _lift(other) / self

    def __neg__(self) -> Expression:
        return self * -1

    def __pos__(self) -> Expression:
        return self

    def __sub__(self, other: Expression | float) -> Expression:
        return self + -_lift(other)

    def __rsub__(self, other: float) -> Expression:
        return -self + other

    def __pow__(self, other: object) -> NoReturn:
        raise rule_error(f"({self}) ** {other}", f"a power {NOT_LINEAR}")

    def __abs__(self) -> Expression:
        if self.absolutes:
            raise rule_error(f"abs({self})", f"one abs inside another {NOT_LINEAR}")
        if self.is_constant:
            return Expression({}, abs(self.constant))
        return Expression({}, 0.0, [(1.0, self)])

    def __ge__(self, other: Expression | float) -> Relation:
        return Relation(self, ">=", _lift(other))

    def __le__(self, other: Expression | float) -> Relation:
        return Relation(self, "<=", _lift(other))

    def __eq__(self, other: Expression | float) -> Relation:  # type: ignore[override]
        return Relation(self, "==", _lift(other))

    def __ne__(self, other: object) -> NoReturn:
        raise rule_error(f"{self} != {other}", strict_advice("!="))

    def __gt__(self, other: object) -> NoReturn:
        raise rule_error(f"{self} > {other}", strict_advice(">"))

    def __lt__(self, other: object) -> NoReturn:
        raise rule_error(f"{self} < {other}", strict_advice("<"))


def _lift(value: Expression | float) -> Expression:
    if isinstance(value, Expression):
        return value
    return Expression({}, finite(value, "Beside sx.coef(...), each part of a rule"))


class Relation(Rule):
    """Two expressions and the sign between them."""

    def __init__(self, left: Expression, sense: str, right: Expression) -> None:
        self.left, self.sense, self.right = left, sense, right

    def __str__(self) -> str:
        return f"{self.left} {self.sense} {self.right}"

    def __bool__(self) -> NoReturn:
        raise rule_error(
            self,
            "Python would drop half of a chained comparison, or of 'and'. "
            "Write two rules, use sx.between, or write the chain as text.",
        )

    @property
    def gap(self) -> Expression:
        return self.left - self.right

    @property
    def is_convex(self) -> bool:
        factors = [k for k, _ in self.gap.absolutes if k != 0]
        return all(self.sense == ("<=" if k > 0 else ">=") for k in factors)

    @property
    def breaks_singly(self) -> bool:
        """Whether no two of its comparisons can be broken at once, as with ``abs(x1) <= 1``."""
        gap = self.gap
        if not gap.absolutes:
            return True
        return len(gap.absolutes) == 1 and not gap.terms and gap.absolutes[0][0] * gap.constant <= 0

    def comparisons(self, names: Names) -> list[Comparison]:
        """An absolute value is the larger of a number and its negative, so there is one for each choice of signs."""
        gap = self.gap
        if not self.is_convex:
            raise rule_error(self, NOT_CONVEX)
        if len(gap.absolutes) > MOST_ABSOLUTES:
            raise rule_error(self, f"with impacts, the limit is {MOST_ABSOLUTES} absolute values. Split it up.")
        found = []
        for signs in product((1, -1), repeat=len(gap.absolutes)):
            signed = [inner * (sign * k) for sign, (k, inner) in zip(signs, gap.absolutes, strict=True)]
            linear = Expression.sum([Expression(gap.terms, gap.constant), *signed])
            terms = summed((names.require(name, self), k) for name, k in linear.terms.items())
            found.append(Comparison(terms, self.sense, -linear.constant))
        return found

    def to_cvxpy(self, b: Any) -> cp.Constraint:
        gap = self.gap.to_cvxpy(b)
        if self.sense == "==":
            return gap == 0
        return gap <= 0 if self.sense == "<=" else gap >= 0


def coef(name: str) -> Expression:
    """A coefficient, to combine with ``+``, ``-``, ``*`` and ``/`` and compare with ``>=``, ``<=`` or ``==``.

    Examples
    --------
    >>> coef("x1") + 2 * coef("x3") >= 4
    x1 + 2 * x3 >= 4
    """
    return Expression({_as_name("coef", name): 1.0})


def direct(name: str) -> Expression:
    """A variable's direct impact, as in ``impacts(by="variable")``. Use it as ``coef`` is used."""
    return Expression({f"direct({_as_name('direct', name)})": 1.0})


def indirect(name: str) -> Expression:
    """A variable's indirect impact, or spillover. Use it as ``coef`` is used.

    Examples
    --------
    >>> abs(indirect("income")) <= 0.2
    abs(indirect(income)) <= 0.2
    """
    return Expression({f"indirect({_as_name('indirect', name)})": 1.0})


def total(name: str) -> Expression:
    """A variable's total impact: the direct and the indirect together. Use it as ``coef`` is used."""
    return Expression({f"total({_as_name('total', name)})": 1.0})


def _as_name(function: str, name: object) -> str:
    if not isinstance(name, str):
        raise RuleError(f"sx.{function} takes a column's name as text; got {name!r}. An array's are 'x0', 'x1', ...")
    return name
