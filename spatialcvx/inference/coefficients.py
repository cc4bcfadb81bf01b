"""The table of estimates, with a reason wherever a standard error would not be valid."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.sparse.linalg import norm as sparse_norm
from scipy.special import ndtr

from ..rules.rule import RHO
from .covariance import covariance_root, critical_value, free_directions
from .index_result import IndexResult
from .result import Result

DROPPED, PINNED, FIXED, CONSTANT = "not selected", "pinned by a rule", "fixed", "constant column"


def coefficient_table(result: Result, level: float, robust: bool) -> pd.DataFrame:
    critical, estimate, jacobian = critical_value(level), result.params(result.x), result.params_jacobian()
    error = np.linalg.norm(jacobian @ covariance_root(result, robust), axis=1)
    reach = sparse_norm(jacobian, axis=1)
    stuck = np.linalg.norm(jacobian @ free_directions(result), axis=1) <= 1e-9 * reach
    notes = np.full(len(estimate), "", object)
    notes[np.isnan(error)] = "the information is singular"
    notes[stuck] = PINNED
    rules, labels = result.rules, result.labels
    alone = rules.equality & rules.hard & (np.count_nonzero(rules.matrix, axis=1) == 1)
    zeroed = {rules.names.all[j] for j in rules.matrix[alone].nonzero()[1]}
    if result.fit.lam:
        notes[stuck & (estimate == 0) & [name not in zeroed for name in labels]] = DROPPED
    if isinstance(result, IndexResult):
        notes[stuck & (np.abs(estimate) > 1 - 1e-12)] = "alpha has unit length"
    else:
        notes[reach == 0] = CONSTANT
    if labels[-1] == RHO and stuck[-1]:
        ruled = rules.matrix[:, -1].any() and result.objective.surface.identifies_rho(result.x)
        edge = "at the edge of its range" if abs(result.x[-1]) > 0.999 else PINNED if ruled else "not identified"
        notes[-1] = FIXED if result.objective.rho is not None else edge
    error = np.where(notes == "", error, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "z": z,
        "p_value": 2 * ndtr(-np.abs(z)),
        "lower": estimate - critical * error,
        "upper": estimate + critical * error,
        "note": notes,
    }
    table = pd.DataFrame(columns, labels)
    table.attrs["notes"] = remarks(result, robust)
    return table


def remarks(result: Result, robust: bool) -> list[str]:
    """How the standard errors were found, and what they are conditional on."""
    objective = result.objective
    if result.binary:
        independent = result.space is None or objective.rho == 0
        method = "the information matrix" if independent else "a sandwich that counts dependence between responses"
    elif objective.gaussian and not robust:
        method = "the information matrix"
    else:
        method = "a heteroskedasticity-robust sandwich" if robust else "a sandwich"
    given = ["the selection"] * bool(result.fit.lam) + ["the binding rules"] * _has_binding(result)
    told = [f"Standard errors from {method}."]
    if given:
        told.append(f"Intervals are conditional on {' and '.join(given)}; bootstrap() is not.")
    return told


def _has_binding(result: Result) -> bool:
    return bool(result.rules.labels) and len(result.objective.region.binding(result.x)) > 0
