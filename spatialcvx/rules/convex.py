"""Rules given as a function that returns CVXPY constraints."""

from __future__ import annotations

import inspect
import re
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import cvxpy as cp
from cvxpy.atoms.affine.wraps import Wrap

from ..errors import RuleError
from .rule import Names, rule_error

CVXPY_LOCK = threading.RLock()
"""Held while CVXPY builds or solves: it keeps global state, such as its counter of ids."""


class Coefficients(Wrap):
    """What a rule's function receives: the vector that follows ``coef_``, which can also be indexed by name.

    For example ``b["x1"]``, ``b[["x1", "x2"]]`` or ``b["year*"]``, which has a 0 for the reference level.
    """

    _vector: cp.Expression
    _names: Names
    _label: str

    @classmethod
    def of(cls, vector: cp.Expression, names: Names, label: str) -> Coefficients:
        made = cls(vector[: len(names.columns)])
        made._vector, made._names, made._label = vector, names, label
        return made

    def __getitem__(self, key: Any) -> cp.Expression:
        keys = [key] if isinstance(key, str) else list(key) if hasattr(key, "__iter__") else [key]
        if not all(isinstance(item, str) for item in keys):
            return self.args[0][key]
        names = self._names
        found = [name for k in keys for name in names.expand(k, self._label)]
        vector, known = self._vector, names.all
        if any(name in names.references for name in found):
            vector = cp.hstack([vector[: len(known)], [0.0] * len(names.references)])
            known = known + names.references
        positions = [known.index(name) for name in found]
        return vector[positions[0] if isinstance(key, str) and names.find(key) else positions]


@dataclass(frozen=True)
class ConvexRule:
    """A function of the coefficients; hard if ``weight`` is None."""

    label: str
    function: Callable[[Coefficients], Any]
    names: Names
    weight: float | None = None

    def constraints(self, vector: cp.Expression) -> list[cp.Constraint]:
        """The rule's checked constraints on a vector that follows ``names.all``."""
        try:
            made = self.function(Coefficients.of(vector, self.names, self.label))
        except RuleError:
            raise
        except Exception as error:
            raise rule_error(
                self.label,
                f"the function raised {type(error).__name__}: {error} "
                "Index its argument by name, use CVXPY's atoms, and compare with >=, <= or ==.",
            ) from error
        constraints = list(made) if isinstance(made, Sequence) else [made]
        if not constraints or not all(isinstance(item, cp.Constraint) for item in constraints):
            raise rule_error(self.label, "it must return a CVXPY constraint, such as b['x1'] >= 0, or a list.")
        if not all(item.is_dcp() for item in constraints):
            raise rule_error(
                self.label,
                "it is not convex by CVXPY's DCP rules. Write convex <= concave, or affine == affine: "
                "a norm can be bounded from above, but not from below.",
            )
        if self.weight is not None and any(gap(item) is None for item in constraints):
            raise rule_error(self.label, "a soft rule must be a comparison with >=, <= or ==.")
        return constraints

    def __reduce__(self) -> tuple[Any, ...]:
        return ConvexRule, (self.label, Portable(self.function), self.names, self.weight)

    def __deepcopy__(self, memo: dict[int, Any]) -> ConvexRule:
        return self


def gap(constraint: cp.Constraint) -> cp.Expression | None:
    """An expression that is positive where a comparison is broken; None for a cone constraint."""
    if isinstance(constraint, cp.constraints.Inequality):
        return constraint.expr
    return cp.abs(constraint.expr) if isinstance(constraint, cp.constraints.Equality) else None


class Portable:
    """Pickles, and copies, as the object it wraps, even if that holds a lambda."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self.value),)


def describe(function: Callable[..., Any]) -> str:
    """A function's name or, for a lambda, its source where that can be found."""
    name = getattr(function, "__name__", type(function).__name__)
    if name != "<lambda>":
        return name
    try:
        source = " ".join(inspect.getsource(function).split())
    except (OSError, TypeError, SyntaxError):
        return name
    starts = [match.start() for match in re.finditer(r"\blambda\b", source)]
    if len(starts) != 1:
        return name
    depth, text = 0, source[starts[0] :]
    for at, character in enumerate(text):
        depth += (character in "([{") - (character in ")]}")
        if depth < 0 or (depth == 0 and character in ",#"):
            return text[:at].strip()
    return text
