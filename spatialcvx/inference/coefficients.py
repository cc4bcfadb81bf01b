"""The table of estimates, with a reason wherever a standard error would not be valid."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.sparse.linalg import norm as sparse_norm
from scipy.special import ndtr

from ..arrays import Array
from .covariance import covariance_root, critical_value, free_directions
from .result import Result

DROPPED, PINNED, FIXED = "not selected", "pinned by a rule", "fixed"

STUCK = 1e-9
"""A parameter cannot move if the free directions hold less than this share of its own."""

EDGE = 0.999
"""An entry of theta beyond this is at the edge of its range."""


def coefficient_table(result: Result, level: float, robust: bool) -> pd.DataFrame:
    critical = critical_value(level)
    estimate = result.params(result.x)
    error = np.linalg.norm(result.params_jacobian() @ covariance_root(result, robust), axis=1)
    notes = _notes(result, estimate, error)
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
    table = pd.DataFrame(columns, result.labels)
    table.attrs["notes"] = remarks(result, robust)
    return table


def _notes(result: Result, estimate: Array, error: Array) -> Array:
    """For each parameter, why it has no standard error; empty if it has one. Later reasons are more specific."""
    jacobian, rules, labels = result.params_jacobian(), result.rules, result.labels
    stuck = np.linalg.norm(jacobian @ free_directions(result), axis=1) <= STUCK * sparse_norm(jacobian, axis=1)
    notes = np.full(len(estimate), "", object)
    notes[np.isnan(error)] = "the information is singular"
    notes[stuck] = PINNED
    if result.fit.lam:
        alone = rules.equality & rules.hard & (np.count_nonzero(rules.matrix, axis=1) == 1)
        set_by_rule = {rules.names.all[j] for j in rules.matrix[alone].nonzero()[1]}
        notes[stuck & (estimate == 0) & [name not in set_by_rule for name in labels]] = DROPPED
    fixed, reason = result.fixed_by_design()
    notes[stuck & fixed] = reason
    for k, name in enumerate(result.process.names):
        if stuck[labels.index(name)]:
            notes[labels.index(name)] = _why_theta_is_stuck(result, k)
    return notes


def _why_theta_is_stuck(result: Result, k: int) -> str:
    objective = result.objective
    if not np.isnan(objective.held[k]):
        return FIXED
    if abs(result.theta[k]) > EDGE:
        return "at the edge of its range"
    if not objective.predictor.identifies_theta(result.x):
        return "not identified"
    return PINNED


def remarks(result: Result, robust: bool) -> list[str]:
    """How the standard errors were found, and what they are conditional on."""
    told = [f"Standard errors from {result.family.covariance_method(result.objective, robust)}."]
    if result.function_names:
        told.append("Those of alpha are widened for the misfit of the splines; bands() has the functions'.")
    given = []
    if result.fit.lam:
        given.append("the selection")
    if result.rules.labels and len(result.objective.constraints.binding(result.x)):
        given.append("the binding rules")
    if given:
        told.append(f"Intervals are conditional on {' and '.join(given)}; bootstrap() is not.")
    return told
