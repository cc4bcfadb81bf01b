"""A penalty given as a convex function of the user's coefficients."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..conic.expressions import CVXPY_LOCK, holds_a_problem
from ..conic.form import ConicForm
from ..conic.function import ConicFunction
from ..errors import RuleError
from ..process.layout import Scaling
from ..rules.functions import Recorded, call, conic_form
from ..rules.rule import OF_A_PROCESS, Names
from ..terms.penalty_algebra import Convex

PROBES = (1.0, 30.0, 1e-3, 1e3, 1e-6)
"""How far a standardised coefficient is moved to measure the function: by its usual size, unless the function is
flat or infinite there."""

TIED = 1e-12
"""Coefficients whose sizes differ by less than this share were tied by a kink, and parted by rounding."""


class WrittenPenalty:
    """A user's function of the parameters. It sees the ``spared`` columns as 0, so it cannot shrink them."""

    def __init__(self, penalty: Convex, names: Names, spared: frozenset[str]) -> None:
        self.penalty = penalty
        self.names = replace(names, extra=[name for name in names.extra if name not in OF_A_PROCESS], shapes=None)
        self.seen = np.array([name not in spared for name in names.all])
        recorded = penalty.function if isinstance(penalty.function, Recorded) else Recorded(penalty.function)
        if recorded.made is None:
            recorded.made, recorded.expression = self._compiled()
        elif recorded.expression is None:
            recorded.expression = self._as_recorded(recorded.made)
        self._expression = recorded.expression
        self.has_domain = recorded.made["has_domain"]
        form = ConicForm.from_record(recorded.made["form"], len(self.seen))
        self.form = form.after(sp.diags_array(1.0 * self.seen), np.zeros(len(self.seen)))
        if not self.involved.any():
            raise ValueError(
                f"The penalty {penalty!r} has nothing to act on: it names no column, or only those in unpenalized=."
            )

    def _checked(self, job: Callable[[], Any]) -> Any:
        try:
            return job()
        except RuleError as error:
            reason = str(error).partition('": ')[2]
            raise ValueError(f"In the penalty {self.penalty!r}: {reason}") from error

    def _compiled(self) -> tuple[dict[str, Any], tuple[cp.Variable, cp.Expression] | None]:
        """The function's record, and a private copy of its expression if CVXPY can give that a value unaided."""
        with CVXPY_LOCK:
            b = cp.Variable(len(self.seen))
            made = self._checked(lambda: call(self.penalty.function, b, self.names, self.penalty.label))
            if not isinstance(made, cp.Expression) or made.size != 1:
                raise ValueError(
                    f"The penalty {self.penalty!r} must return one CVXPY expression of size 1, such as cp.norm1(b). "
                    "Add up its entries with cp.sum, and pass a constraint in constraints=."
                )
            if not made.is_convex():
                raise ValueError(
                    f"The penalty {self.penalty!r} is not convex by CVXPY's DCP rules. For a concave penalty on "
                    "sizes, use sx.SCAD, sx.MCP or a subclass of sx.Penalty."
                )
            made = cp.sum(made)
            form = self._checked(lambda: conic_form(cp.Problem(cp.Minimize(made)), b, [], ""))
            if holds_a_problem(made) or any(variable is not b for variable in made.variables()):
                return {"form": form.record(), "has_domain": True}, None
            return {"form": form.record(), "has_domain": bool(made.domain)}, copy.deepcopy((b, made))

    def _as_recorded(self, record: dict[str, Any]) -> tuple[cp.Variable, cp.Expression] | None:
        """The expression of a saved function, if the function still makes what it made for the fit."""
        try:
            again, expression = self._compiled()
        except ValueError:
            return None
        parts = [(name, again["form"][name], part) for name, part in record["form"].items()]
        is_same = all(new == old if name == "cones" else np.array_equal(new, old) for name, new, old in parts)
        return expression if is_same else None

    @property
    def has_expression(self) -> bool:
        return self._expression is not None

    @property
    def involved(self) -> Array:
        """Which of the user's parameters it depends on."""
        return self.form.on_x.any(axis=0) | (self.form.x_cost != 0)

    def value(self, parameters: Array) -> float:
        with CVXPY_LOCK, np.errstate(all="ignore"):
            assert self._expression is not None
            b, expression = self._expression
            b.value = parameters * self.seen
            return float(np.nan_to_num(np.sum(expression.value), nan=np.inf, posinf=np.inf))  # type: ignore[arg-type]


class FunctionPenalty(ConicFunction):
    """The same as a function of x, in the units of our objective."""

    def __init__(self, written: WrittenPenalty, scaling: Scaling) -> None:
        form = written.form.after(scaling.matrix, scaling.shift).times(1 / scaling.unit)
        super().__init__(form, np.ones(len(form.x_cost)))
        self.written = written
        self.scaling = scaling
        self.entries = np.flatnonzero(form.on_x.any(axis=0) | (form.x_cost != 0))

    def value(self, x: Array) -> float:
        """By CVXPY's own arithmetic, which is exact, where it can; else by solving the conic form."""
        if not self.written.has_expression:
            return super().value(x)
        return self.written.value(self.scaling(x)) / self.scaling.unit

    def contains(self, x: Array) -> bool:
        return not self.written.has_domain or (super().contains(x) and np.isfinite(self.value(x)))

    def slopes(self, x: Array) -> Array:
        """About how steep the function is, around x, in each of its ``entries``; NaN where that cannot be told."""
        if not self.contains(x):
            x = self.form.times(1 / self.form.cost_scales.max(initial=0) if self.form.t_cost.any() else 0).best_point(
                x
            )[0]
        level, slopes = self.value(x), np.full(len(self.entries), np.nan)
        for k, entry in enumerate(self.entries):
            for probe in PROBES:
                move = probe * (np.arange(len(x)) == entry)
                rises = [abs(self.value(end) - level) for end in (x + move, x - move) if self.contains(end)]
                if 0 < max(rises, default=0) < np.inf:
                    slopes[k] = max(rises) / probe
                    break
        return slopes


def with_exact_ties(values: Array) -> Array:
    """The user's parameters, with sizes that are equal to rounding made equal."""
    order = np.argsort(np.abs(values))
    sizes = np.abs(values[order])
    starts = np.append(True, np.diff(sizes) > TIED * sizes[1:])
    tied = np.empty(len(values))
    tied[order] = sizes[starts][np.cumsum(starts) - 1]
    return np.sign(values) * tied
