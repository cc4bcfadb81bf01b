"""Rules written with Python operators: ``sx.coef("x1") + sx.coef("x3") >= 4``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NoReturn

from ..errors import RuleError
from .rule import Comparison, Names, Rule, finite, rule_error, spell

NOT_LINEAR = (
    "is not linear. Use sums of coefficients times numbers (write a ratio x1 / x2 >= 2 as x1 >= 2 * x2), or "
    "pass a convex rule as a function: lambda b: cp.norm2(b[['x1', 'x2']]) <= 1."
)


def strict_advice(sign: str) -> str:
    """What to write in place of ``>``, ``<`` or ``!=``."""
    if sign == "!=":
        return "'!=' cannot be enforced. Say on which side it lies, with >= or <= and a margin."
    return f"a strict '{sign}' cannot be enforced. Write '{sign}=', with a small margin if you need one."


class Expression:
    """A linear combination of coefficients, plus a constant. Compare it to get a rule."""

    __array_ufunc__ = None  # so that a NumPy number on the left defers to the methods below

    def __init__(self, terms: Mapping[str, float], constant: float = 0.0) -> None:
        self.terms, self.constant = dict(terms), constant

    def __repr__(self) -> str:
        return spell(self.terms, self.constant)

    def __add__(self, other: Expression | float) -> Expression:
        right = _lift(other)
        summed = {name: self.terms.get(name, 0.0) + k for name, k in right.terms.items()}
        return Expression(self.terms | summed, self.constant + right.constant)

    def __mul__(self, other: Expression | float) -> Expression:
        right = _lift(other)
        if self.terms and right.terms:
            raise rule_error(f"({self}) * ({right})", f"a product of coefficients {NOT_LINEAR}")
        linear, k = (right, self.constant) if right.terms else (self, right.constant)
        return Expression({name: k * value for name, value in linear.terms.items()}, k * linear.constant)

    def __truediv__(self, other: Expression | float) -> Expression:
        right = _lift(other)
        if right.terms or right.constant == 0:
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

    def __abs__(self) -> NoReturn:
        raise rule_error(f"abs({self})", f"abs {NOT_LINEAR}")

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

    def comparisons(self, names: Names) -> list[Comparison]:
        gap = self.left - self.right
        terms = {names.require(name, self): k for name, k in gap.terms.items()}
        return [Comparison(terms, self.sense, -gap.constant)]


def coef(name: str) -> Expression:
    """A coefficient, to combine with ``+``, ``-``, ``*`` and ``/`` and compare with ``>=``, ``<=`` or ``==``.

    Examples
    --------
    >>> coef("x1") + 2 * coef("x3") >= 4
    x1 + 2 * x3 >= 4
    """
    if not isinstance(name, str):
        raise RuleError(f"sx.coef takes a column's name as text; got {name!r}. An array's are 'x0', 'x1', ...")
    return Expression({name: 1.0})
