"""How close a fit came to the truth."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import rms
from ..problem.problem import Problem
from .designs import Sample


def measure(model: Any, sample: Sample) -> dict[str, float]:
    """The papers' measures for one fit of any estimator that has ``coef_``, or for a solved ``Problem``.

    A Problem's coefficients are its variable named "beta", or else its only one with an entry for each column.

    Returns
    -------
    dict
        ``Correct`` and ``Incorrect`` count the zero and the non-zero coefficients that were set to zero.
        ``ME`` is the L1 error of the coefficients and ``MedSE`` their L2 error; ``summarize`` takes the mean
        of one and the median of the other. Then come the estimates of ``rho``, ``sigma2`` and each non-zero
        coefficient. A single-index fit adds ``Correct functions``, ``Incorrect functions`` and, for each
        non-zero function, its root mean squared error over the units as ``MAISE z1`` and so on.
    """
    truth = sample.coef
    if isinstance(model, Problem):
        model = SimpleNamespace(coef_=_coefficients(model, len(truth)), rho_=model.rho, sigma2_=model.sigma2)
    if hasattr(model, "params_"):
        estimate = model.params_.reindex(truth.index, fill_value=0.0)
    else:
        estimate = pd.Series(np.ravel(model.coef_), truth.index)
    if not np.isfinite(estimate).all():
        raise ValueError("The estimates are not finite.")
    found = {
        **_counts(estimate == 0, truth == 0, ""),
        "ME": np.abs(estimate - truth).sum(),
        "MedSE": np.linalg.norm(estimate - truth),
        **{name: getattr(model, f"{name}_") for name in ("rho", "sigma2") if hasattr(model, f"{name}_")},
        **estimate[truth != 0],
    }
    if sample.functions is not None and hasattr(model, "functions"):
        true = sample.functions
        fitted = model.functions(sample.X[truth.index] @ estimate).reindex(columns=true.columns, fill_value=0)
        found |= _counts(~fitted.any(), ~true.any(), " functions")
        for name in true.columns[true.any()]:
            found[f"MAISE {name}"] = rms(fitted[name].to_numpy() - true[name].to_numpy())
    return {name: float(value) for name, value in found.items()}


def _coefficients(problem: Problem, count: int) -> Any:
    fitting = [variable for variable in problem._parts.mean.variables() if variable.size == count]
    chosen = [variable for variable in fitting if variable.name() == "beta"] or fitting
    if len(chosen) != 1:
        raise ValueError(f"Name the {count} coefficients: cp.Variable({count}, name='beta'). Or pass measures=.")
    return chosen[0].value


def _counts(dropped: pd.Series, zero: pd.Series, suffix: str) -> dict[str, Any]:
    return {f"Correct{suffix}": (dropped & zero).sum(), f"Incorrect{suffix}": (dropped & ~zero).sum()}
