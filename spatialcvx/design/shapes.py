"""The comparisons that make a variable's contribution to Z beta rise, fall, or bend one way."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import Array
from ..errors import few, suggest, warn
from ..rules.order import GIVE_AN_ORDER, is_only_alphabetical, is_ordered
from ..rules.rule import Comparison, matches
from ..rules.shapes import shape_rows
from .tables import numbers
from .variables import UserVariables, Variable

_ORDER_AND_SIGN = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


def shape_comparisons(variables: UserVariables, pattern: str, shape: str) -> list[Comparison]:
    """Those of each variable that fits a pattern. A ValueError says why one can have no shape.

    With Durbin lags the shape holds when a unit's value changes alone, and when its neighbours' change with it.
    """
    order, sign = _ORDER_AND_SIGN[shape]
    names = matches(pattern, list(variables.by_name))
    if not names:
        raise ValueError(f"{pattern!r} is not a variable of the model. {suggest(pattern, list(variables.by_name))}")
    comparisons = []
    for name in names:
        variable = variables.by_name[name]
        try:
            own = sp.csr_array(_rows(variable, order))
        except ValueError as error:
            raise ValueError(f"{name!r} can have no shape, as {error}") from None
        has_lags = (variables.lags[variable.columns] >= 0).any()
        for row_sum in (0.0, variables.row_sums.max()) if has_lags else (0.0,):
            for row in variables.contribution(variable, sign * own, row_sum).toarray():
                terms = {variables.columns[j]: float(row[j]) for j in np.flatnonzero(row)}
                comparisons += [Comparison(terms, ">=", 0.0)] if terms else []
    if not comparisons:
        raise ValueError(
            f"{few(names)} enters the model in a straight line, which cannot bend. "
            f"Give it a spline or a power in the formula, such as bs({names[0]}, df=5)."
        )
    return comparisons


def _rows(variable: Variable, order: int) -> Array:
    """Rows over the variable's columns, for each case of what it interacts with."""
    if variable.problem:
        raise ValueError(f"it {variable.problem}.")
    rows = [np.zeros((0, len(variable.columns)))]
    for unit in variable.cases():
        columns = partial(_columns_at, variable, unit)
        if variable.levels is not None:
            rows.append(_differences(columns, variable, order))
        elif np.ptp(observed := numbers(variable.values.dropna())) > 0:
            rows.append(shape_rows(columns, observed, variable.knots(), order))
    return np.vstack(rows)


def _columns_at(variable: Variable, unit: int, values: Array | pd.Series) -> Array:
    return variable.at(pd.Series(values), np.full(len(values), unit)).toarray()


def _differences(columns: partial[Array], variable: Variable, order: int) -> Array:
    """Steps from each level to the next, or the changes in those steps. Numbers keep their distances."""
    levels = variable.levels
    assert levels is not None
    has_order = is_ordered(variable.values)
    is_numeric = levels.dtype.kind in "biuf"
    if not has_order and is_only_alphabetical(levels):
        told = f"levels ({few(levels)}) have no order but the alphabet's. {GIVE_AN_ORDER}."
        if len(levels) > 2:
            raise ValueError(f"its {told}")
        warn(f"A shape on {variable.name!r} runs from its first level to its second, but its {told}")
    places = np.arange(len(levels), dtype=float)
    if is_numeric and (levels.is_monotonic_increasing or not has_order):
        places = levels.to_numpy(float)
    rising = np.argsort(places)
    steps = np.diff(columns(variable.level_values)[rising], axis=0)
    if order == 1:
        return steps
    return np.diff(steps / np.diff(places[rising])[:, None], axis=0)
