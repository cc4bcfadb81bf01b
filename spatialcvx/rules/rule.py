"""What every form of rule has in common."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..errors import RuleError, shorten, suggest

RHO = "rho"
INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Comparison:
    """``sum(terms[name] * coefficient) sense bound``, with sense ">=", "<=" or "=="."""

    terms: Mapping[str, float]
    sense: str
    bound: float

    def __str__(self) -> str:
        return f"{spell(self.terms)} {self.sense} {self.bound + 0.0:.12g}"


def quote(name: str) -> str:
    """A name as it is written in a rule."""
    return name if name.isidentifier() else f"`{name}`"


def squeeze(name: str) -> str:
    """One spelling of a name: formulaic respaces a term such as I(a*b), so spaces in one do not count."""
    name = unicodedata.normalize("NFC", name)
    return "".join(name.split()) if "(" in name else name


def spell(terms: Mapping[str, float], constant: float = 0.0) -> str:
    """A linear expression as text."""
    words = [(k, quote(name) if abs(k) == 1 else f"{abs(k):.12g} * {quote(name)}") for name, k in terms.items()]
    if constant or not words:
        words.append((constant, f"{abs(constant):.12g}"))
    text = " ".join(f"{'-' if k < 0 else '+'} {word}" for k, word in words)
    return text[2:] if text[0] == "+" else "-" + text[2:]


@dataclass(frozen=True)
class Names:
    """The names a rule may use.

    ``columns`` are what patterns and matrices range over; ``extra`` are the others, such as the intercept.
    ``functions`` maps each varying coefficient to the comparisons that give it each shape.
    """

    columns: Sequence[str]
    extra: Sequence[str] = ()
    functions: Mapping[str, Mapping[str, Sequence[Comparison]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        spellings = {squeeze(name): name for name in self.all}
        self.__dict__["_spellings"] = spellings | {name: name for name in self.all}

    @property
    def all(self) -> list[str]:
        return [*self.columns, *self.extra]

    def find(self, name: str) -> str | None:
        """The known spelling of a name, whichever way its accents are encoded or a formula term is spaced."""
        spellings = self.__dict__["_spellings"]
        return spellings.get(name, spellings.get(squeeze(name)))

    def require(self, name: str, rule: object) -> str:
        """The known spelling of a name, or an error with a suggestion."""
        found = self.find(name)
        if found is not None:
            return found
        if name in self.functions:
            hint = f"It is a function here: give it a shape, such as sx.nonnegative({name!r})."
        elif name == RHO:
            hint = "A bound on rho is written as text, such as 'rho >= 0', and needs a model with weights."
        else:
            hint = suggest(name, [known for known in self.all if not known.startswith("\0")])
        raise rule_error(rule, f"{shorten(name, 60)!r} is not a coefficient. {hint}")


class Rule:
    """Prior knowledge about coefficients. ``str(rule)`` gives it in the user's words."""

    def comparisons(self, names: Names) -> list[Comparison]:
        """The linear comparisons that the rule stands for."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self)


def rule_error(rule: object, problem: str) -> RuleError:
    """An error that quotes the rule."""
    return RuleError(f'In the rule "{shorten(str(rule))}": {problem}')


def finite(value: object, what: str) -> float:
    """A finite number, or an error."""
    try:
        number = math.nan if isinstance(value, str) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise RuleError(f"{what} must be a finite number; got {shorten(repr(value), 60)}.")
    return number
