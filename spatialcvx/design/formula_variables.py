"""The variables of a formula: which terms each one enters, and how they move with it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from formulaic.parser.types import Factor, Term

from ..arrays import Array
from .factors import Evaluated, FactorCode
from .formula import FormulaEncoder, codes_of
from .formula_code import state_of
from .tables import is_factor, is_gap, numbers
from .variables import MOST_CASES, Variable, is_dummy, plain_variable

ABSORBED = "has a column that the effects absorb"

_STEP = 1e-5
"""The relative step of a difference quotient: near the cube root of the rounding, which is best for second order."""

_SMALLEST_SIZE = 1e-6
_SIZE_AT_ZERO = 1e-2
"""A step is relative to the value, as log(x) needs. Near and at zero it is relative to these shares of the spread."""

_SETTLED = 0.1
"""Quotients over one step and two differ by more than this share only across a jump, or where the slope is infinite."""


@dataclass(frozen=True)
class Training:
    """A formula with its table. ``rows`` are those of the estimation, and ``factors`` are evaluated in them."""

    encoder: FormulaEncoder
    frame: pd.DataFrame
    rows: Array

    @cached_property
    def codes(self) -> dict[Factor, FactorCode]:
        return codes_of(self.encoder.spec.terms, self.encoder.inputs)

    @cached_property
    def factors(self) -> dict[Factor, Evaluated]:
        factors = self.encoder.evaluate(self.frame, self.codes, self.encoder.history.keys)
        return {factor: made.take(self.rows) for factor, made in factors.items()}

    def evaluate(self, factor: Factor, units: Array, changed: dict[str, Any]) -> Evaluated:
        """A factor in some units, with some columns ``changed``."""
        frame = self.frame[self.codes[factor].reads].iloc[self.rows[units]].reset_index(drop=True)
        for name, values in changed.items():
            frame[name] = values
        return self.encoder.evaluate(frame, {factor: self.codes[factor]})[factor]

    def terms_with(self, factors: list[Factor]) -> list[Term]:
        return [term for term in self.encoder.spec.terms if any(factor in factors for factor in term.factors)]

    def columns_of(self, terms: list[Term]) -> Array:
        return np.array([j for term in terms for j in self._places[term] if j >= 0], int)

    def lacks_a_column(self, factors: list[Factor]) -> bool:
        return any(j < 0 for term in self.terms_with(factors) for j in self._places[term])

    @cached_property
    def _places(self) -> dict[Term, Array]:
        """Of each term's columns among the encoder's; -1 for one that is left out."""
        spec, encoder = self.encoder.spec, self.encoder
        left_out = np.isin(spec.column_names, encoder.left_out)
        places = np.where(left_out, -1, np.cumsum(~left_out) - 1 - encoder.intercept)
        return {term: places[list(indices)] for term, indices in spec.term_indices.items()}

    def is_rowwise(self, factor: Factor) -> bool:
        """Whether a row gives the same alone as among the others. It does not in x - x.mean(), or lag(x)."""
        if self.codes[factor].subject is not None:
            return True
        if self.codes[factor].lags:
            return False
        made = self.factors[factor].table()
        tried = {0, len(made) // 2, int(made[:, 0].argmin()), int(made[:, 0].argmax())}
        complete = self.frame[self.codes[factor].reads].iloc[self.rows].notna().all(axis=1).to_numpy()
        for unit in (unit for unit in tried if complete[unit]):
            try:
                alone = self.evaluate(factor, np.array([unit]), {})
            except ValueError:
                return False
            if not alone.equals(self.factors[factor].take(np.array([unit]))):
                return False
        return True


@dataclass(kw_only=True)
class FormulaVariable(Variable):
    """``own`` are the factors that it sets. If ``is_column``, they read it; else it is the one factor itself."""

    training: Training
    own: list[Factor]
    is_column: bool

    @cached_property
    def _terms(self) -> list[Term]:
        return self.training.terms_with(self.own)

    @cached_property
    def _others(self) -> list[Factor]:
        return [factor for factor in codes_of(self._terms, None) if factor not in self.own]

    @cached_property
    def _mixed(self) -> list[Factor]:
        """Factors such as I(a * b), which read another column as well."""
        return [factor for factor in self.own if self.is_column and len(self.training.codes[factor].reads) > 1]

    @property
    def partners(self) -> list[str]:
        return [factor.expr for factor in (*self._mixed, *self._others)]

    def _set(self, factor: Factor, values: pd.Series, units: Array) -> Evaluated:
        values = values.reset_index(drop=True)
        if self.is_column:
            return self.training.evaluate(factor, units, {self.name: values})
        trained = self.training.factors[factor]
        made = values if trained.is_categorical else values.to_numpy(float)
        return replace(trained, values=made, gaps=np.zeros(len(values), bool))

    def at(self, values: pd.Series, units: Array) -> sp.csr_array:
        factors = {factor: self.training.factors[factor].take(units) for factor in self._others}
        factors |= {factor: self._set(factor, values, units) for factor in self.own}
        for factor, made in factors.items():
            if made.gaps.any():
                raise ValueError(f"{factor.expr} has no value at {self.name} = {values.iloc[made.gaps.argmax()]}.")
        return sp.csr_array(self.training.encoder.columns(self._terms, factors, np.arange(len(units))))

    @cached_property
    def derivatives(self) -> dict[Factor, Evaluated]:
        """The derivative of each of its factors that has one. A step, such as I(x > 0), has none."""
        found = {}
        units = np.arange(len(self.values))
        for factor in self.own:
            made = self.training.factors[factor]
            if not self.is_column or self.training.codes[factor].column is not None:
                found[factor] = replace(made, values=np.ones(len(units)))
            elif not (made.is_categorical or is_dummy(made.table())):
                slopes = _differentiate(partial(self._table, factor), self.values)
                if slopes.any():
                    found[factor] = made.with_table(slopes)
        return found

    def _table(self, factor: Factor, values: Array) -> Array:
        return self._set(factor, pd.Series(values), np.arange(len(values))).table()

    def slopes(self) -> Array | sp.csr_array:
        """By the product rule: each factor in turn gives way to its derivative."""
        training, units = self.training, np.arange(len(self.values))
        if len(self.columns) == 1 and not self.partners and self.derivatives:
            only = self.derivatives[self.own[0]].table()
            if len(self._terms[0].factors) == 1 and np.ptp(only) == 0:
                return only[0]
        total = sp.csr_array((len(units), len(self.columns)))
        for factor, derivative in self.derivatives.items():
            terms = training.terms_with([factor])
            factors = {each: training.factors[each] for each in codes_of(terms, None)}
            part = training.encoder.columns(terms, factors | {factor: derivative}, units)
            if derivative.metadata.spans_intercept:  # then some columns of its terms do not contain it
                zero = derivative.with_table(np.zeros_like(derivative.table()))
                part -= training.encoder.columns(terms, factors | {factor: zero}, units)
            places = np.searchsorted(self.columns, training.columns_of(terms))
            total += part @ sp.eye_array(len(self.columns), format="csr")[places]
        return total

    def cases(self) -> Array:
        """For each combination of the partners' levels, the units with the least and the most of a numeric partner."""
        if self._mixed:
            raise ValueError(f"it is mixed with another column in {self._mixed[0].expr}. Write a product as a:b.")
        tables = {factor.expr: self.training.factors[factor] for factor in self._others}
        groups = {name: made.table()[:, 0] for name, made in tables.items() if _has_levels(made)}
        numeric = {name: made.table() for name, made in tables.items() if name not in groups}
        if sum(table.shape[1] for table in numeric.values()) > 1:
            raise ValueError(f"it interacts with {', '.join(numeric)}. A shape can follow one numeric column only.")
        partner = pd.Series(next(iter(numeric.values()))[:, 0] if numeric else np.zeros(len(self.values)))
        grouped = partner.groupby(list(groups.values()) or np.zeros(len(partner)))
        if grouped.ngroups > MOST_CASES:
            raise ValueError(f"it interacts with {', '.join(groups)}, in over {MOST_CASES} cases. Merge some levels.")
        return np.union1d(grouped.idxmin(), grouped.idxmax())

    def knots(self) -> list[float]:
        states = self.training.encoder.spec.transform_state
        own = [state_of(text, states) for factor in self.own for text in self.training.codes[factor].learners()]
        return [knot for state in own for knot in state.get("knots", ())]


def _has_levels(made: Evaluated) -> bool:
    return made.is_categorical or (isinstance(made.values, np.ndarray) and is_dummy(made.values))


def _differentiate(function: Callable[[Array], Array], values: pd.Series) -> Array:
    """A function's derivative at each value: the mean of the one-sided ones that exist within the values' range.

    So the ends of a spline, and a value that sits on a jump, get the side that they have. With neither it is NaN.
    """
    x = numbers(values)
    known = np.isfinite(x)
    low, high, spread = x[known].min(), x[known].max(), x[known].std()
    here = function(x)
    if spread == 0:
        return np.zeros_like(here)
    step = _STEP * np.where(x == 0, _SIZE_AT_ZERO * spread, np.clip(np.abs(x), _SMALLEST_SIZE * spread, spread))
    typical = here.std(axis=0) / spread
    total, count = np.zeros_like(here), np.zeros_like(here)
    for move in (step, -step):
        inside = (low <= x + 2 * move) & (x + 2 * move <= high)
        ends = [np.where(inside, x + times * move, x) for times in (1, 2)]
        with np.errstate(all="ignore"):
            near, far = ((function(end) - here) / (end - x)[:, None] for end in ends)
            exists = np.abs(near - far) <= _SETTLED * (np.abs(near) + typical)
        exists &= inside[:, None]
        total += np.where(exists, 2 * near - far, 0)  # Richardson's step to second order
        count += exists
    with np.errstate(invalid="ignore"):
        return np.where(known[:, None], total / count, 0.0)


def formula_variables(training: Training, values: Array) -> Iterator[Variable]:
    """The columns that the formula reads, in its order.

    A factor that is no smooth function of any, such as C(date.dt.year), I(x > 0) or lag(x), is a variable of its own.
    """
    codes = training.codes
    covered: set[Factor] = set()
    variables = []
    for name in dict.fromkeys(name for code in codes.values() for name in code.reads):
        own = [factor for factor, code in codes.items() if name in code.reads_now]
        variable = _variable(training, name, training.frame[name].iloc[training.rows], own, is_column=True)
        if variable is None:
            continue
        if odd := [factor.expr for factor in own if not training.is_rowwise(factor)]:
            variable.problem = f"enters by {odd[0]}, which depends on the other rows, unlike center() and scale()"
        else:
            covered.update(own if variable.levels is not None or variable.problem else variable.derivatives)
        variables.append(variable)
    yield from variables
    # Where the effects absorb all the variables of a term, as in treated * post, each column is a variable.
    spoilt = [j for each in variables if each.problem == ABSORBED for j in each.columns]
    for j in np.setdiff1d(spoilt, [j for each in variables if not each.problem for j in each.columns]).astype(int):
        yield plain_variable(training.encoder.names[j], values[:, j], j)

    taken = {variable.name for variable in variables}
    for factor in (factor for factor in codes if factor not in covered):
        made = training.factors[factor]
        if isinstance(made.values, dict):
            for j in training.columns_of(training.terms_with([factor])):
                yield plain_variable(training.encoder.names[j], values[:, j], j)
            continue
        name = f"{factor.expr} alone" if factor.expr in taken else factor.expr
        if itself := _variable(training, name, pd.Series(made.values), [factor], is_column=False):
            yield itself


def _variable(
    training: Training, name: str, values: pd.Series, own: list[Factor], is_column: bool
) -> FormulaVariable | None:
    """None if the values are neither numbers nor the levels of a factor, or if no column is made from them."""
    columns = training.columns_of(training.terms_with(own))
    if not columns.size:
        return None
    variable = FormulaVariable(name, values, columns, training=training, own=own, is_column=is_column)
    if training.lacks_a_column(own):
        variable.problem = ABSORBED
    encoder = training.encoder
    as_levels = [f.expr for f in own if f.expr in encoder.levels and (not is_column or training.codes[f].subject)]
    if as_levels:
        levels = encoder.levels[as_levels[0]]
        variable.levels = levels[levels.isin(values.unique())]
        variable.labels = [f"{as_levels[0]}[T.{level}]" for level in variable.levels]
        made = set(encoder.names)
        left_out = [k for k, label in enumerate(variable.labels) if label not in made]
        variable.reference = left_out[0] if left_out else 0
        return variable
    try:
        if is_factor(values):
            return None
        as_numbers = numbers(values)
    except ValueError:  # dates, say
        return None
    if not is_gap(values).any() and is_dummy(as_numbers):
        variable.levels, variable.labels = pd.Index([0, 1]), [name, name]
    return variable
