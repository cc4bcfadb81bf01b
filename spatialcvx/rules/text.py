"""Rules written as text. They are parsed, never evaluated.

Python's own parser does not serve: it rejects columns called ``class`` or ``yield``, rewrites names such as
``µ``, and cannot read formula terms such as ``C(year)[T.1994]``.
"""

import re
import unicodedata
from collections.abc import Iterator
from typing import NoReturn

from ..errors import RuleError, shorten
from .expression import NOT_CONVEX, NOT_LINEAR, Expression, Relation, strict_advice
from .rule import IMPACTS, Names, Rule, rule_error

MAX_LENGTH = 100_000
MAX_NESTING = 50

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|`(?P<quoted>[^`]+)`"
    r"|(?P<name>[^\W\d][\w.]*)"
    r"|(?P<sign>\*\*|[<>=!]=|=[<>]|[-+*/()<>=^≤≥−])"
)
_SYNONYMS = {"=": "==", "≥": ">=", "≤": "<=", "−": "-", "^": "**"}
_EXAMPLE = "A rule reads like 'x1 + 2 * x2 >= 0'; put a name with spaces or symbols in backticks."


class Text(Rule):
    """A comparison, or a chain of them, between linear expressions."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text

    def relations(self, names: Names) -> list[Relation]:
        if len(self.text) > MAX_LENGTH:
            raise rule_error(
                self,
                f"it is too long: {len(self.text):,} characters, and the limit is {MAX_LENGTH:,}. "
                "Use a builder with a pattern, or sx.linear.",
            )
        return _Parser(self.text, names).chain()


class _Parser:
    """Recursive descent over: chain = sum (compare sum)+; sum = product (+- product)*; and so on."""

    def __init__(self, text: str, names: Names) -> None:
        self.text, self.names = text, names
        self.tokens = [*self._scan(), ("end", "")][::-1]
        self.depth = 0

    def _fail(self, problem: str) -> NoReturn:
        raise rule_error(self.text, problem)

    def _scan(self) -> Iterator[tuple[str, str]]:
        text = unicodedata.normalize("NFC", self.text)
        # A formula term such as log(area) or a:b cannot be read as arithmetic, so it needs no backticks.
        packed = "".join(text.split())
        names = [name for name in [*self.names.all, *self.names.references] if re.match(r"[^\W\d][\w.]*[(\[:]", name)]
        terms = {
            re.compile(r"\s*".join(map(re.escape, letters))): name
            for name in sorted(names, key=len, reverse=True)
            if (letters := "".join(name.split())) in packed
        }
        at = 0
        while at < len(text):
            if text[at].isspace():
                at += 1
            elif term := next(filter(None, (pattern.match(text, at) for pattern in terms)), None):
                yield "quoted", term[0] if term[0] in names else terms[term.re]
                at = term.end()
            elif match := _TOKEN.match(text, at):
                kind = str(match.lastgroup)
                yield kind, _SYNONYMS.get(match[kind], match[kind]) if kind == "sign" else match[kind]
                at = match.end()
            else:
                self._fail(f"cannot read {text[at]!r}. {self._advice()}")

    def _advice(self) -> str:
        for name in [*self.names.all, *self.names.references]:
            if not name.isidentifier() and name in self.text and f"`{name}`" not in self.text:
                return f"Put the name in backticks: `{name}`."
        if re.search(r",|;|&|\band\b|\bor\b", self.text):
            return "Give each rule as its own item of the list, and write decimals with a point."
        return _EXAMPLE

    def _take(self, *signs: str) -> str | None:
        kind, value = self.tokens[-1]
        return self.tokens.pop()[1] if kind == "sign" and value in signs else None

    def chain(self) -> list[Relation]:
        relations, left = [], self._sum()
        while sense := self._take(">=", "<=", "=="):
            right = self._sum()
            relations.append(Relation(left, sense, right))
            left = right
        if sign := self._take(">", "<", "!="):
            self._fail(strict_advice(sign))
        if sign := self._take("=>", "=<"):
            self._fail(f"write {sign[::-1]!r} in place of {sign!r}.")
        if self.tokens[-1][0] != "end":
            self._fail(f"did not expect {shorten(self.tokens[-1][1], 60)!r}. {self._advice()}")
        if not relations:
            self._fail(f"it compares nothing: add >=, <= or ==. {_EXAMPLE}")
        if not all(relation.is_convex for relation in relations):
            self._fail(NOT_CONVEX)
        return relations

    def _sum(self) -> Expression:
        parts = [self._product()]
        while sign := self._take("+", "-"):
            parts.append(self._product() * (1 if sign == "+" else -1))
        return Expression.sum(parts)

    def _product(self) -> Expression:
        value = self._signed()
        while sign := self._take("*", "/"):
            factor = self._signed()
            if sign == "/" and factor.is_constant and factor.constant == 0:
                self._fail("it divides by zero. Check the numbers.")
            try:
                value = value * factor if sign == "*" else value / factor
            except RuleError:
                self._fail(f"a product or ratio of coefficients {NOT_LINEAR}")
        return value

    def _signed(self) -> Expression:
        direction = 1
        while sign := self._take("+", "-"):
            direction *= 1 if sign == "+" else -1
        value = self._atom()
        if self._take("**"):
            self._fail(f"a power {NOT_LINEAR} Write a number such as 10**3 as 1e3.")
        return value * direction

    def _bracketed(self) -> Expression:
        """What follows an opening bracket, up to the closing one."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            self._fail(f"its brackets are nested too deeply; the limit is {MAX_NESTING}. Multiply it out.")
        inner = self._sum()
        if not self._take(")"):
            self._fail(f"a '(' is not closed where it should be. {self._advice()}")
        self.depth -= 1
        return inner

    def _call(self, function: str) -> Expression:
        """What follows a function's name and its opening bracket."""
        if function == "abs":
            inner = self._bracketed()
            if inner.absolutes:
                self._fail(f"one abs inside another {NOT_LINEAR}")
            return abs(inner)
        if function not in IMPACTS:
            self._fail(
                f"{shorten(function, 60)}(...) is not a coefficient, and a function other than abs, direct, "
                f"indirect or total {NOT_LINEAR}"
            )
        kind, variable = self.tokens.pop()
        if kind not in ("name", "quoted") or not self._take(")"):
            self._fail(f"{function}(...) takes the name of one variable, in backticks if it has spaces or symbols.")
        return Expression({f"{function}({variable})": 1.0})

    def _atom(self) -> Expression:
        if self._take("("):
            return self._bracketed()
        kind, value = self.tokens.pop()
        if kind == "number":
            return Expression({}, float(value))
        if kind not in ("name", "quoted"):
            self._fail(f"expected a name or a number at {value or 'the end'!r}. {self._advice()}")
        if self._take("("):
            return self._call(value)
        if self.names.find(value) is None and self._advice().startswith("Put the name"):
            self._fail(f"{shorten(value, 60)!r} is not a coefficient. {self._advice()}")
        return Expression({self.names.require(value, self.text): 1.0})
