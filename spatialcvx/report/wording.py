"""What a fit is called, and how well it fits: for the summary and for a paper's table."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..errors import few
from ..inference.result import Result
from ..rules.rule import RHO, RHO_ERROR, SPATIAL, TAU

PROCESSES = {  # by the parameters that act: the name without Durbin terms, and with them
    (): ("non-spatial", "SLX"),
    (RHO,): ("spatial lag", "spatial Durbin"),
    (RHO_ERROR,): ("spatial error", "spatial Durbin error"),
    (RHO, RHO_ERROR): ("SARAR", "SARAR Durbin"),
}


NO_SPREAD = 1e-24
"""Fitted values with less than this share of y's variance are constant but for rounding."""


def model_name(result: Result) -> str:
    """Such as "spatial lag probit". A parameter that is held at 0 does not count."""
    held = dict(zip(result.process.names, result.objective.held, strict=True))
    acting = tuple(name for name in SPATIAL if held.get(name, 0) != 0)
    process = PROCESSES[acting][result.variables.has_lags]
    noun = result.family.wording.noun or ("" if result.parameters.is_linear else "single-index")
    return f"{'dynamic' * (TAU in held)} {process} {noun}".strip()


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def fit_measure(model: Any) -> tuple[str, float]:
    """The name and the value of the squared correlation between y and y less its residual.

    For least squares with an intercept that is R². It is weighted as the rows are, and within any fixed effects.
    """
    result: Result = model._fitted()
    sample, known = result.sample, np.isfinite(result.residuals)
    y, weights = result.own_y[known], sample.weights[known]
    pair = np.array([y, y - result.residuals[known]])
    if not sample.effects:  # they have removed the means
        pair -= np.average(pair, 1, weights)[:, None]
    (own, cross), (_, fitted) = pair * weights @ pair.T
    is_plain = (
        result.family.describe(result)[0] in ("least squares", "weighted least squares")
        and not result.objective.held.any()
    )
    is_plain &= bool(model._spec.design.centred or sample.effects) and not (result.fit.lam or result.users_rules)
    name = "within " * bool(sample.effects) + ("R²" if is_plain else "pseudo-R²")
    return name, float(cross**2 / (own * fitted)) if fitted > NO_SPREAD * own else 0.0 if own else math.nan


def impact_unit(result: Result, by: str) -> str:
    """What the impacts are per unit of. A single index has them by column only."""
    return by if result.parameters.is_linear else "column"


def impact_notes(model: Any, by: str) -> list[str]:
    """What the impacts are per unit of, wherever the two kinds of table differ."""
    variables = model._data.user_variables
    whole = (each for each in variables.by_name.values() if not each.problem)
    combined = [each for each in whole if not _is_its_own_column(each, variables.columns)]
    if impact_unit(model._result, by) == "column":
        told = "Impacts are per unit of each column, with the other columns held."
        if combined and model._result.parameters.is_linear:
            names = few(each.name for each in combined)
            told += f" With by='variable' they are per unit of {names}, through all their terms."
        return [told]
    if not combined:
        return []
    example, others = combined[0], f", and likewise {few(each.name for each in combined[1:])}" * (len(combined) > 1)
    terms = few(variables.columns[j] for j in example.columns)
    return [
        f"Impacts are per unit of {example.name!r} itself, through {terms}{others}. Those of impacts() are per unit "
        "of each such column, unless by='variable'."
    ]


def _is_its_own_column(variable: Any, columns: list[str]) -> bool:
    if variable.levels is not None:
        return not variable.partners
    return [columns[j] for j in variable.columns] == [variable.name]
