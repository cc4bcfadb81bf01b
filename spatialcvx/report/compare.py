"""Several fits side by side."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import warn
from ..inference.result import Result
from ..rules.rule import ETA, INTERCEPT, RHO, RHO_ERROR, TAU

LAST_ROWS = ("n", "df", "loglik", "aic", "bic")


def compare(*models: Any) -> pd.DataFrame:
    """Set fitted models side by side. The lower AIC or BIC is the better.

    It warns if the criteria cannot be compared, because the models differ in their response or their units, or
    because one does not maximise a likelihood. After selection, the standard errors are conditional on it.

    Parameters
    ----------
    *models : fitted estimators

    Returns
    -------
    DataFrame
        A column for each model. Each parameter has a row, and its standard error the next, with ``_se``; they
        are NaN where a model lacks it. The last rows are ``n``, ``df``, ``loglik``, ``aic`` and ``bic``.
    """
    if not models:
        raise ValueError("compare needs fitted models, as in sx.compare(lag, error).")
    check_fitted("compare", *models)
    tables = [model.coef_table() for model in models]
    if doubt := why_not_comparable(models):
        warn(doubt)

    names = row_order(tables)
    columns = [
        np.append(table.reindex(names)[["estimate", "std_error"]].to_numpy().ravel(), _criteria(model))
        for model, table in zip(models, tables, strict=True)
    ]
    rows = [label for name in names for label in (name, f"{name}_se")]
    return pd.DataFrame(np.column_stack(columns), [*rows, *LAST_ROWS], headings(models))


def check_fitted(function: str, *models: Any) -> None:
    for model in models:
        if not hasattr(model, "coef_table"):
            raise TypeError(f"{function} takes fitted spatialcvx models, not a {type(model).__name__}. Pass each one.")
        model._fitted()


def row_order(tables: Iterable[pd.DataFrame]) -> list[str]:
    """The rows of several tables. The intercept comes first and the spatial parameters last, as in each."""
    place = {INTERCEPT: -1, RHO: 1, RHO_ERROR: 2, TAU: 3, ETA: 4}
    return sorted(dict.fromkeys(name for table in tables for name in table.index), key=lambda name: place.get(name, 0))


def _criteria(model: Any) -> list[float]:
    score = model._fitted().fit.score
    return [score.n, model.df_, model.loglik_, score.plain("aic"), model.bic_]


def headings(models: Sequence[Any]) -> list[str]:
    """Each model's class, numbered if there are several of a kind."""
    seen: Counter[str] = Counter()
    headings = []
    for model in models:
        heading = type(model).__name__
        if len(model._data.lagged):
            heading += " (Durbin)"
        seen[heading] += 1
        headings.append(heading if seen[heading] == 1 else f"{heading} {seen[heading]}")
    return headings


def kind_of_response(result: Result) -> tuple[Any, ...]:
    """Likelihoods of different kinds are of different things, as a density and a mass are."""
    family = result.family
    return type(family), family.wording.noun, family.range_of_mean


def _by_likelihood(result: Result) -> bool:
    return result.family.maximises_likelihood(result.objective)


def why_not_comparable(models: Sequence[Any]) -> str:
    first, *others = (model._fitted() for model in models)
    for other in others:
        same_size = len(other.y) == len(first.y) and other.sample.effects == first.sample.effects
        same_size &= other.fit.score.n == first.fit.score.n
        # Two weights objects may list the same units in different orders.
        if not same_size or not np.allclose(np.sort(other.y), np.sort(first.y), atol=0, equal_nan=True):
            difference = "are not fitted to the same response on the same units"
        elif kind_of_response(other) != kind_of_response(first) or not all(map(_by_likelihood, (first, other))):
            difference = (
                "do not all maximise the same kind of likelihood (a robust loss, instruments and the spatial logit "
                "have none)"
            )
        else:
            continue
        return f"These models {difference}, so their log-likelihoods, AIC and BIC cannot be compared."
    return ""
