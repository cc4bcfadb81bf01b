"""Rules and penalties given as a function of the coefficients, written in CVXPY."""

from __future__ import annotations

import copy
import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..conic.expressions import (
    CVXPY_LOCK,
    Alias,
    holds_a_problem,
    loosened,
    statements,
    with_unit_diagonals,
)
from ..conic.fallback import restore
from ..conic.form import ConicForm, plain_rows
from ..errors import RuleError
from .rule import Comparison, Names, rule_error, split_impact


class Coefficients(Alias):
    """What a rule's function receives: the vector that follows ``coef_``, which can also be indexed by name.

    For example ``b["x1"]``, ``b[["x1", "x2"]]`` or ``b["year*"]``, which has a 0 for the reference level.
    """

    _vector: cp.Expression
    _names: Names
    _label: str
    _expand: Callable[[str, object], list[str]]

    @classmethod
    def of(
        cls, vector: cp.Expression, names: Names, label: str, expand: Callable[[str, object], list[str]]
    ) -> Coefficients:
        made = cls(vector[: len(names.columns)])
        made._vector, made._names, made._label, made._expand = vector, names, label, expand
        return made

    def __getstate__(self) -> dict[str, Any]:
        """A copy is only evaluated, and needs no names."""
        return {name: value for name, value in vars(self).items() if name not in ("_names", "_expand")}

    def __getitem__(self, key: Any) -> cp.Expression:
        keys = [key] if isinstance(key, str) else list(key) if hasattr(key, "__iter__") else [key]
        if not all(isinstance(item, str) for item in keys):
            return self.args[0][key]
        names = self._names
        found = [name for k in keys for name in self._expand(k, self._label)]
        if any(split_impact(name) and not names.find(name) for name in found):
            raise rule_error(self._label, "a function cannot name impacts. Use text, such as 'total(x1) <= 1'.")
        vector, known = self._vector, names.all
        if any(name in names.references for name in found):
            vector = cp.hstack([vector[: len(known)], [0.0] * len(names.references)])
            known = known + names.references
        positions = [known.index(name) for name in found]
        return vector[positions[0] if isinstance(key, str) and names.find(key) else positions]


class Recorded:
    """A user's function, with a record of what it made when the fit called it.

    It is never asked again, so what its closure or a ``cp.Parameter`` holds later cannot change the fit.
    ``made`` has plain values for a saved model, and ``expression`` a penalty's own CVXPY form.
    """

    def __init__(self, function: Callable[..., Any], made: dict[str, Any] | None = None) -> None:
        self.function = function
        self.made = made
        self.expression: tuple[cp.Variable, cp.Expression] | None = None

    def __call__(self, b: Coefficients) -> Any:
        return self.function(b)


def call(function: Callable[[Coefficients], Any], vector: cp.Variable, names: Names, label: str) -> Any:
    """What a user's function makes of a vector that starts with ``names.all``."""
    alphabetical: list[list[str]] = []

    def noted(pattern: str, rule: object) -> list[str]:
        if names.is_alphabetical(found := names.expand(pattern, rule)):
            alphabetical.append(found)
        return found

    def rotated(pattern: str, rule: object) -> list[str]:
        found = names.expand(pattern, rule)
        return [*found[1:], found[0]] if found in alphabetical else found

    def run(expand: Callable[[str, object], list[str]]) -> Any:
        try:
            return function(Coefficients.of(vector, names, label, expand))
        except RuleError:
            raise
        except Exception as error:
            advice = "Index its argument by name, and use CVXPY's atoms; in a rule, compare with >=, <= or ==."
            raise rule_error(label, f"the function raised {type(error).__name__}: {error} {advice}") from error

    made = run(noted)
    if alphabetical and not _are_alike(made, run(rotated), vector):  # a norm, say, is the same in any order
        names.warn_of_alphabet(alphabetical[0], f"The function {label}")
    return made


def _are_alike(one: Any, other: Any, vector: cp.Variable) -> bool:
    """Whether two expressions, or lists of constraints, take the same values at a random point, in whatever order."""
    point = np.random.default_rng(0).uniform(0.5, 1.5, vector.size)

    def values(made: Any) -> Array:
        items, b = copy.deepcopy((list(made) if isinstance(made, Sequence) else [made], vector))
        sides = [side for item in items for side in (item.args if isinstance(item, cp.Constraint) else [item])]
        if any(map(holds_a_problem, sides)):
            raise ValueError("It has no plain value.")
        variables = {variable for side in sides for variable in side.variables()}
        restore({each: point if each is b else np.ones(each.shape) for each in variables})
        with np.errstate(all="ignore"):
            return np.sort(np.concatenate([np.ravel(side.value) for side in sides]))

    try:
        return np.allclose(values(one), values(other), equal_nan=True)
    except (AttributeError, TypeError, ValueError):  # it cannot be told, or the caller will refuse it anyway
        return True


def conic_form(problem: cp.Problem, b: cp.Variable, amounts: Sequence[cp.Variable], label: str) -> ConicForm:
    """The conic form of what a user's function made, or an error that says why it has none."""
    finite_set = any(isinstance(item, cp.FiniteSet) for item in problem.constraints)
    if finite_set or problem.is_mixed_integer():
        raise rule_error(label, "whole numbers and finite sets are not convex. Fit each case, and compare the fits.")
    try:
        form = ConicForm.of(with_unit_diagonals(problem), b, amounts)
    except (cp.SolverError, cp.error.ParameterError, ValueError) as error:
        raise rule_error(label, f"CVXPY cannot compile it: {error}") from error
    # An infinite bound, as in b <= [1, inf], says nothing.
    unbounded = np.isposinf(form.offset) & ~form.equal_rows
    form.offset[unbounded], form.on_x[unbounded], form.on_t[unbounded], form.give[unbounded] = 1, 0, 0, 0
    if not all(np.isfinite(part).all() for part in (form.on_x, form.on_t, form.offset, form.x_cost, form.t_cost)):
        raise rule_error(label, "it has a number that is NaN or too large. Use finite numbers.")
    return form


@dataclass(frozen=True)
class ConicRule:
    """A rule as a conic form over the user's parameters; hard if ``weight`` is None."""

    form: ConicForm
    weight: float | None
    has_variables: bool

    @classmethod
    def read(cls, function: Callable[..., Any], names: Names, size: int, label: str, weight: float | None) -> ConicRule:
        """The rule of a function that may use ``names``, which are the first of ``size`` parameters."""
        recorded = function if isinstance(function, Recorded) else Recorded(function)
        if recorded.made is None:
            recorded.made = cls._compiled(function, names, size, label, weight)
        return cls(ConicForm.from_record(recorded.made["form"], size), weight, recorded.made["has_variables"])

    @staticmethod
    def _compiled(function: Any, names: Names, size: int, label: str, weight: float | None) -> dict[str, Any]:
        with CVXPY_LOCK:
            b = cp.Variable(size)
            written = _check_constraints(call(function, b, names, label), label)
            constraints, amounts = [], []
            for item, is_statement in zip(written, statements(written, b), strict=True):
                parts, amount = loosened(item) if is_statement else ([item], None)
                constraints += parts
                if amount is not None:
                    amounts.append(amount)
            form = conic_form(cp.Problem(cp.Minimize(0), constraints), b, amounts, label)
        if weight is not None and not amounts:
            raise rule_error(label, "this kind of constraint cannot be soft. Write it with >=, <= or ==.")
        has_variables = any(variable is not b for item in written for variable in item.variables())
        return {"form": form.record(), "has_variables": has_variables}

    def comparisons(self, names: Names) -> list[Comparison] | None:
        """The linear comparisons that say the same, each in the rule's own units; None unless there are a few."""
        rows = plain_rows(self.form)
        if rows is None:
            return None
        matrix, offset, give, equality = rows
        # Where several rows measure one breach, as for max(b) <= 1, soft rows would charge for it several times.
        one_to_one = np.all(np.count_nonzero(give, axis=0) <= 1) and np.all(np.count_nonzero(give, axis=1) == 1)
        if self.weight is not None and not one_to_one:
            return None
        found, known = [], names.all
        for row, constant, loosening, equal in zip(matrix, offset, give, equality, strict=True):
            if not row.any() and (constant == 0 or (constant > 0 and not equal)):
                continue
            unit = -loosening.sum() if equal else np.abs(loosening).sum()
            unit = unit or np.abs(row).max() or 1.0
            sense = "==" if equal else ">="
            if not equal and row.max() <= 0:  # x1 <= 1 reads better than -x1 >= -1
                unit, sense = -unit, "<="
            found.append(Comparison({known[j]: row[j] / unit for j in np.flatnonzero(row)}, sense, -constant / unit))
        return found


def _check_constraints(made: Any, label: str) -> list[cp.Constraint]:
    constraints = list(made) if isinstance(made, Sequence) else [made]
    if not constraints or not all(isinstance(item, cp.Constraint) for item in constraints):
        raise rule_error(label, "it must return a CVXPY constraint, such as b['x1'] >= 0, or a list.")
    if not all(item.is_dcp() for item in constraints):
        raise rule_error(
            label,
            "it is not convex by CVXPY's DCP rules. Write convex <= concave, or affine == affine: "
            "a norm can be bounded from above, but not from below.",
        )
    return constraints


def describe(function: Callable[..., Any]) -> str:
    """A function's name or, for a lambda, its source where that can be found."""
    function = function.function if isinstance(function, Recorded) else function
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
