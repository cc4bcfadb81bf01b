"""What every form of rule has in common."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ..errors import RuleError, few, shorten, suggest, warn
from .order import GIVE_AN_ORDER, is_only_alphabetical

RHO = "rho"
RHO_ERROR = "rho_error"
TAU, ETA = "tau", "eta"
LOG_PHI = "\0log phi"
"""The parameter of random effects, which no rule can name."""
SPATIAL = (RHO, RHO_ERROR)
OF_A_PROCESS = (*SPATIAL, TAU, ETA, LOG_PHI)
INTERCEPT = "Intercept"
IMPACTS = ("direct", "indirect", "total")


@dataclass(frozen=True)
class Comparison:
    """``sum(terms[name] * coefficient) sense bound``, with sense ">=", "<=" or "=="."""

    terms: Mapping[str, float]
    sense: str
    bound: float

    def __str__(self) -> str:
        return f"{spell(self.terms)} {self.sense} {self.bound + 0.0:.12g}"


def summed(terms: Iterable[tuple[str, float]]) -> dict[str, float]:
    """Each coefficient's factor, where a coefficient may come more than once, as under two spellings."""
    total: dict[str, float] = {}
    for name, factor in terms:
        total[name] = total.get(name, 0.0) + float(factor)
    return total


def split_impact(name: str) -> tuple[str, str] | None:
    """The kind and the variable of a name such as ``total(income)``; None for any other name."""
    kind, _, rest = name.partition("(")
    return (kind, rest[:-1]) if kind in IMPACTS and rest.endswith(")") else None


def quote(name: str) -> str:
    """A name as it is written in a rule."""
    if impact := split_impact(name):
        return f"{impact[0]}({quote(impact[1])})"
    return name if name.isidentifier() else f"`{name}`"


def squeeze(name: str) -> str:
    """One spelling of a name: formulaic respaces a term such as I(a*b), so spaces in one do not count."""
    name = unicodedata.normalize("NFC", name)
    return "".join(name.split()).replace("^", "**") if "(" in name else name


def matches(pattern: str, known: Sequence[str]) -> list[str]:
    """The names that fit a pattern. Only ``*`` and ``?`` are special, so brackets stand for themselves."""
    if pattern in known:
        return [pattern]
    if "(" in pattern and (same := [name for name in known if squeeze(name) == squeeze(pattern)]):
        return same[:1]
    as_typed = _as_regex(pattern)
    found = [name for name in known if as_typed.fullmatch(name)]
    if found:
        return found
    respelt = _as_regex(squeeze(pattern))
    return [name for name in known if respelt.fullmatch(squeeze(name))]


def _as_regex(pattern: str) -> re.Pattern[str]:
    first, *rest = (re.escape(piece).replace(r"\?", ".") for piece in pattern.split("*"))
    # Atomic groups never backtrack, so that many stars cost no more than one.
    middle = "".join(f"(?>.*?{piece})" for piece in rest[:-1])
    last = f".*{rest[-1]}" if rest else ""
    return re.compile(first + middle + last, re.DOTALL)


def spell(terms: Mapping[str, float], constant: float = 0.0, others: Sequence[tuple[float, str]] = ()) -> str:
    """A linear expression as text. ``others`` are further terms: a factor, and what it multiplies."""
    parts = [*others, *((k, quote(name)) for name, k in terms.items())]
    words = [(k, word if abs(k) == 1 else f"{abs(k):.12g} * {word}") for k, word in parts]
    if constant or not words:
        words.append((constant, f"{abs(constant):.12g}"))
    text = " ".join(f"{'-' if k < 0 else '+'} {word}" for k, word in words)
    return text[2:] if text[0] == "+" else "-" + text[2:]


@dataclass(frozen=True)
class Names:
    """The names a rule may use.

    ``columns`` are what patterns and matrices range over; ``extra`` are the others, such as the intercept.
    ``functions`` maps each varying coefficient to the comparisons that give it each shape.
    ``shapes(pattern, shape)`` gives them for the variables of a linear model, or a ValueError with the reason.

    ``blocks`` maps each factor, spline or other term of several columns to its coefficients in order. One of these
    that is not a column is a *reference*: a coefficient fixed at 0, such as ``year[T.2001]`` for the first year.
    Rules can name it, and patterns match it, but it has no place in ``all``. ``unordered`` are the factors whose
    levels have no order but the alphabet's.
    """

    columns: Sequence[str]
    extra: Sequence[str] = ()
    functions: Mapping[str, Mapping[str, Sequence[Comparison]]] = field(default_factory=dict)
    blocks: Mapping[str, Sequence[str]] = field(default_factory=dict)
    shapes: Callable[[str, str], list[Comparison]] | None = None
    unordered: Sequence[str] = ()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"shapes": None}  # it holds the data, and serves only while the rules are read

    @property
    def all(self) -> list[str]:
        return [*self.columns, *self.extra]

    @cached_property
    def references(self) -> list[str]:
        """The coefficients that are fixed at 0."""
        columns = set(self.columns)
        return [name for block in self.blocks.values() for name in block if name not in columns]

    @cached_property
    def _in_order(self) -> list[str]:
        """The columns, with each reference in its place."""
        block_of = {name: block for block in self.blocks.values() for name in block}
        placed: dict[str, None] = {}
        for name in self.columns:
            if name not in placed:
                placed |= dict.fromkeys(block_of.get(name, [name]))
        return list(placed)

    @cached_property
    def _spellings(self) -> dict[str, str]:
        known = [*self.references, *self.all]
        return {squeeze(name): name for name in known} | {name: name for name in known}

    def find(self, name: str) -> str | None:
        """The known spelling of a name, whichever way its accents are encoded or a formula term is spaced."""
        return self._spellings.get(name, self._spellings.get(squeeze(name)))

    def expand(self, pattern: str, rule: object) -> list[str]:
        """The coefficients that a name, a pattern or a term stands for, in order, with references in their places.

        ``"year*"`` and ``"year"`` both give ``year[T.2001]`` (the reference, which is in ``references`` and not
        in ``all``), ``year[T.2002]`` and so on. They also find ``C(year)``. If nothing fits, the error quotes ``rule``.
        """
        if found := matches(pattern, self._in_order):
            return found
        if self.find(pattern) is None:
            terms = list(self.blocks)
            for spelling in (pattern, f"C({pattern})", f"C({pattern.rstrip('*')},*"):
                if chosen := matches(spelling, terms):
                    return [name for term in chosen for name in self.blocks[term]]
        return [self.require(pattern, rule)]

    def is_alphabetical(self, found: Sequence[str]) -> bool:
        """Whether only the alphabet put the coefficients that a pattern ``found`` in their order."""
        in_blocks = {name for block in self.blocks.values() for name in block}
        if is_only_alphabetical([name for name in found if name not in in_blocks]):  # as pd.get_dummies leaves them
            return True
        marks = [re.compile(rf"(^|^W_|:){re.escape(factor)}\[") for factor in self.unordered]
        return any(sum(bool(mark.search(name)) for name in found) > 1 for mark in marks)

    def warn_of_alphabet(self, found: Sequence[str], user: object) -> None:
        """Warn if a rule or a penalty, the ``user``, takes the alphabet's order for that of some coefficients."""
        if self.is_alphabetical(found):
            warn(
                f"{shorten(str(user))} takes {few(found)} in that order, which is only the alphabet's. If it is "
                f"meant, list the names one by one. Or, if they are the levels of a factor: {GIVE_AN_ORDER}."
            )

    def require(self, name: str, rule: object) -> str:
        """The known spelling of a name, or an error with a suggestion."""
        found = self.find(name)
        if found is not None:
            return found
        if split_impact(name):  # the model, which knows its variables, checks the name inside
            return name
        if name in self.functions:
            hint = f"It is a function here: give it a shape, such as sx.nonnegative({name!r})."
        elif name == RHO and RHO_ERROR in self.extra:
            hint = "The error model has no lag of y. Its parameter is 'rho_error'."
        elif name in SPATIAL:
            model = "a model with weights" if name == RHO else "SpatialErrorModel or SpatialSARAR, with weights"
            hint = f"A bound on {name} is written as text, such as '{name} >= 0', and needs {model}."
        elif name in (TAU, ETA):
            hint = "dynamic=True has tau and, with weights, eta. A rule on them is written as text, such as 'tau >= 0'."
        else:
            hint = suggest(name, [known for known in [*self.all, *self.references] if not known.startswith("\0")])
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
