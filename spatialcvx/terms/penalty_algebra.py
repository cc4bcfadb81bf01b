"""The base class of penalties, and what can be done with one: ``a + b``, ``0.7 * a``, ``at``, ``on`` and ``of``."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, final

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..conic.expressions import RisingAtom
from ..errors import check_count, shorten
from ..rules.functions import describe
from .term import Term


def _strength(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < float("inf"):
        raise ValueError(f"{name} must be a number of at least 0; got {shorten(repr(value), 60)}.")
    return float(value)


def _names(builder: str, item: Any) -> tuple[str, ...]:
    """One name or pattern, or several."""
    names = tuple(item) if isinstance(item, Iterable) and not isinstance(item, str) else (item,)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"{builder} takes names or patterns as text, or lists of them; got {shorten(repr(item), 60)}. "
            "The columns of an array are 'x0', 'x1', and so on."
        )
    return names


def _shown(names: tuple[str, ...]) -> str:
    return repr(names[0] if len(names) == 1 else list(names))


@dataclass(frozen=True, repr=False)
class GroupsOf:
    """Each item of ``patterns`` is one group; with none, the groups follow the model's terms."""

    patterns: tuple[tuple[str, ...], ...]

    def __repr__(self) -> str:
        return f"groups({', '.join(map(_shown, self.patterns))})"


@dataclass(frozen=True, repr=False)
class DifferencesOf:
    patterns: tuple[str, ...]
    order: int

    def __repr__(self) -> str:
        order = "" if self.order == 1 else f", order={self.order}"
        return f"differences({_shown(self.patterns)}{order})"


def groups(*patterns: str | Iterable[str]) -> GroupsOf:
    """Targets for ``penalty.on``: groups of coefficients, each kept or dropped whole.

    Each pattern, or list of names, is one group, and a group of K columns has lam * sqrt(K). With no argument
    each factor is a group, and each spline, and each other column, together with its Durbin lags.

    A group's size is the root mean square of its centred contribution to the mean, so a factor's reference
    level does not matter. With ``standardize=False`` it is the Euclidean norm of the coefficients.
    """
    return GroupsOf(tuple(_names("sx.groups", pattern) for pattern in patterns))


def differences(pattern: str | Iterable[str], order: int = 1) -> DifferencesOf:
    """Targets for ``penalty.on``: the differences of neighbouring coefficients, a reference level included.

    A lasso on them is the fused lasso, which ties neighbours; with ``order=2`` it is trend filtering, which
    joins them by straight lines. Like any coefficient, a difference is scaled by the standard deviation of
    its own column (for years, the dummy of that year and all later ones) unless ``standardize=False``.
    """
    return DifferencesOf(_names("sx.differences", pattern), check_count("order", order))


Target = str | GroupsOf | DifferencesOf


@dataclass(frozen=True, repr=False)
class Part:
    """One penalty of a sum. Its lam is ``multiple`` times ``lam``, or times the path's if that is None."""

    penalty: Penalty | Convex
    targets: tuple[Target, ...] = ()
    multiple: float = 1.0
    lam: float | None = None

    def __repr__(self) -> str:
        text = repr(self.penalty)
        if self.targets:
            text += f".on({', '.join(map(repr, self.targets))})"
        if self.lam is not None:
            text += f".at({self.lam:g})"
        return text if self.multiple == 1 else f"{self.multiple:g} * {text}"


class Summable(Term):
    """What a penalty and a sum of penalties can both do."""

    __array_ufunc__ = None  # so that a NumPy number on the left defers to __rmul__

    def _parts(self) -> tuple[Part, ...]:
        raise NotImplementedError

    def on(self, *targets: Any) -> PenaltySum:
        """The penalty on only these names, patterns, ``sx.groups`` or ``sx.differences``."""
        if not targets:
            raise ValueError("on() needs a name, a pattern, sx.groups(...) or sx.differences(...).")
        if any(isinstance(part.penalty, Convex) for part in self._parts()):
            raise ValueError(f"{self!r} holds a function, which picks its own columns: index its argument by name.")
        if any(part.targets for part in self._parts()):
            raise ValueError(f"{self!r} has its targets already. Give them all in one call of on().")
        listed: list[Target] = []
        for target in targets:
            for item in target if isinstance(target, list | tuple) else [target]:
                listed += [item] if isinstance(item, GroupsOf | DifferencesOf) else _names("on()", item)
        return PenaltySum(replace(part, targets=tuple(listed)) for part in self._parts())

    def at(self, lam: float) -> PenaltySum:
        """The penalty with this lam of its own, whichever the estimator chooses for the others."""
        return PenaltySum(replace(part, lam=_strength("The lam of at()", lam)) for part in self._parts())

    def __add__(self, other: Any) -> PenaltySum:
        if isinstance(other, Real) and other == 0:  # as sum() starts
            return PenaltySum(self._parts())
        other = as_penalty(other)
        if not isinstance(other, Summable):
            return NotImplemented
        return PenaltySum(self._parts() + other._parts())

    def __radd__(self, other: Any) -> PenaltySum:
        return self.__add__(other)

    def __mul__(self, multiple: float) -> PenaltySum:
        multiple = _strength("The multiple of a penalty", multiple)
        return PenaltySum(replace(part, multiple=multiple * part.multiple) for part in self._parts())

    __rmul__ = __mul__


class Penalty(Summable, ABC):
    """Base class of penalties p(t; lam) on a size t >= 0.

    A subclass gives ``value`` and ``derivative``, vectorised over both arguments. p should be zero at 0,
    rising and concave in t, with a positive slope at 0 that grows with lam. The fit then minimises it by
    local linear approximation (LLA): a sequence of weighted lassos. A slope that rises, as a ridge's does,
    is fitted as a quadratic.

    Penalties add up, and take multiples: ``0.7 * Lasso() + 0.3 * Ridge()`` is the elastic net. ``on`` gives
    one its own targets, and ``at`` its own lam.
    """

    @abstractmethod
    def value(self, t: Array, lam: Array) -> Array:
        """p(t; lam)."""

    @abstractmethod
    def derivative(self, t: Array, lam: Array) -> Array:
        """The slope of p in t; at 0, the slope from the right."""

    def _parts(self) -> tuple[Part, ...]:
        return (Part(self),)

    def of(self, expression: cp.Expression, lam: float | Array | cp.Expression) -> cp.Expression:
        """This penalty on the size of each entry of a CVXPY expression, summed: a term for ``sx.Problem``.

        ``lam`` is a number, or one for each entry; or a ``cp.Parameter``, for ``Problem.tune``. The result adds to
        other CVXPY expressions.
        """
        return AppliedPenalty(sizes_of(expression), self, lams_for(expression, lam))

    @final
    @staticmethod
    def bound(sizes: cp.Expression, slopes: cp.Expression | Array) -> cp.Expression:
        """The convex bound of any penalty, up to a constant: its tangent in the sizes."""
        return slopes @ sizes


class Convex(Summable):
    """lam times a convex function of the coefficients, written in CVXPY and in the units of your data.

    The function receives the vector ``coef_``, which can also be indexed by name, and returns one expression.
    Its kinks give exact zeros and ties, and its curvature lowers the degrees of freedom. Columns in
    ``unpenalized`` count as 0 in it. A bare function may stand for ``Convex(function)``.

    Examples
    --------
    >>> penalty = Convex(lambda b: cp.norm_inf(b["zone*"]))
    """

    def __init__(self, function: Callable[[Any], cp.Expression]) -> None:
        if not callable(function):
            raise ValueError(f"sx.Convex takes a function, such as cp.norm1; got {shorten(repr(function), 60)}.")
        self.function = function
        self.label = describe(function)  # now, since a saved function has lost its source

    def _parts(self) -> tuple[Part, ...]:
        return (Part(self),)

    def of(self, expression: cp.Expression, lam: Any) -> cp.Expression:
        """lam times the function of a CVXPY expression: a term for ``sx.Problem``."""
        return lam * self.function(expression)

    def __repr__(self) -> str:
        return f"Convex({self.label})"


def as_penalty(value: Any) -> Any:
    """A bare function as a ``Convex``; anything else as it is. A class of penalty is a slip, not a function."""
    is_penalty = isinstance(value, Summable) or (isinstance(value, type) and issubclass(value, Term))
    return Convex(value) if callable(value) and not is_penalty else value


class PenaltySum(Summable):
    """What ``+``, ``*``, ``on`` and ``at`` return."""

    def __init__(self, parts: Iterable[Part]) -> None:
        self.parts = tuple(parts)

    def _parts(self) -> tuple[Part, ...]:
        return self.parts

    def of(self, expression: cp.Expression, lam: Any = None) -> cp.Expression:
        """The sum on the size of each entry of a CVXPY expression: a term for ``sx.Problem``."""
        total: Any = 0
        for part in self.parts:
            if part.targets:
                raise ValueError(f"{part!r} names columns, which an expression has none of. Index it instead.")
            own = lam if part.lam is None else part.lam
            if own is None:
                raise ValueError(f"{part!r} needs a lam. Pass lam=, or give it one with at().")
            total = total + part.penalty.of(expression, part.multiple * own)
        return total

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class AppliedPenalty(RisingAtom):
    """The sum of p(size; lam) over a vector of sizes.

    It is a CVXPY atom, so it adds to other expressions from either side and has a ``value``. It claims no
    curvature: ``sx.Problem`` puts its tangent in its place.
    """

    def __init__(self, sizes: cp.Expression, penalty: Penalty, lam: Any) -> None:
        self.penalty = penalty
        self.lam = lam
        super().__init__(sizes)

    @property
    def sizes(self) -> cp.Expression:
        return self.args[0]

    @property
    def lams(self) -> Array:
        """lam for each size, at the values that any parameters in it have now."""
        return lams_for(self.sizes, self.lam.value) if isinstance(self.lam, cp.Expression) else self.lam

    def parameters(self) -> list[cp.Parameter]:
        return [*self.sizes.parameters(), *(self.lam.parameters() if isinstance(self.lam, cp.Expression) else [])]

    def with_lam_times(self, factors: Array) -> AppliedPenalty:
        lam = cp.multiply(self.lam, factors) if isinstance(self.lam, cp.Expression) else self.lam * factors
        return AppliedPenalty(self.sizes, self.penalty, lam)

    def __reduce__(self) -> tuple[Any, ...]:
        """As the public call that makes it, so that a saved problem names no private class."""
        return operator.call, (self.penalty.of, self.sizes, self.lam)

    def get_data(self) -> Any:
        return [self.penalty, self.lam]

    def name(self) -> str:
        return f"{self.penalty!r}.of(...)"

    def numeric(self, values: list[Array]) -> Any:
        return np.sum(self.penalty.value(values[0], self.lams))


def sizes_of(expression: Any) -> cp.Expression:
    """The size of each entry, as a convex vector."""
    if not isinstance(expression, cp.Expression):
        raise ValueError(
            f"of() takes a CVXPY expression, such as a Variable; got {shorten(repr(expression), 60)}. "
            "Join several with cp.hstack."
        )
    entries = cp.vec(expression, order="F")
    if not entries.is_nonneg():
        entries = cp.abs(entries)
    if not entries.is_convex():
        raise ValueError(
            f"The size of {shorten(str(expression), 80)} is not convex, so a penalty cannot act on it. "
            "Give of() an affine expression, or a convex one that is never negative, such as a norm."
        )
    return entries


def lams_for(expression: cp.Expression, lam: Any) -> Any:
    """lam for each entry, in the order of ``sizes_of``. One with parameters stays an expression."""
    if isinstance(lam, cp.Expression) and not lam.variables() and lam.shape in ((), expression.shape):
        return cp.vec(lam, order="F") if lam.shape else lam
    try:
        lams = np.broadcast_to(np.asarray(lam, float), expression.shape).flatten(order="F")
    except (TypeError, ValueError):
        lams = np.array([np.nan])
    if not np.all(np.isfinite(lams) & (lams >= 0)):
        raise ValueError(
            f"lam must be a number of at least 0, or an array of them with the expression's shape "
            f"{expression.shape}; got {shorten(repr(lam), 60)}. To choose it, pass a cp.Parameter to tune."
        )
    return lams
