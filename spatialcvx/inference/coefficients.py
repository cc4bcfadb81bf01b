"""The table of estimates, with a reason wherever a standard error would not be valid."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import norm as sparse_norm

from ..arrays import Array
from ..process.layout import EDGE
from .covariance import critical_value, free_directions
from .limits import cutter, intervals
from .reference import Reference, reference
from .result import Result

DROPPED, PINNED, FIXED = "not selected", "pinned by a rule", "fixed"

STUCK = 1e-9
"""A parameter cannot move if the free directions hold less than this share of its own."""

UNKNOWABLE = 1e2
"""A standard error of so many standardised units is that of a column which others repeat."""

NEAR_EDGE = 0.99
"""Beyond this a binary model's columns, once filtered, are all but collinear."""


def coefficient_table(result: Result, level: float, robust: bool, conditional: bool) -> pd.DataFrame:
    critical = critical_value(level)
    estimate = result.parameters(result.x)
    normal = reference(result, robust, conditional)
    centre, error = _normal_estimates(result, normal)
    notes = _notes(result, estimate)
    if normal.result is result:
        error[notes != ""] = np.nan
    ran_off = _furthest(normal.result) > NEAR_EDGE >= _furthest(result)
    reason = "the free fit runs to the edge of rho's range" if ran_off else "the information is singular"
    notes[np.isnan(error) & (notes == "")] = reason

    within_rules = cutter(result, normal, result.parameters.jacobian(for_rules=True), estimate)
    bounds = result.rules.own_bounds()
    low, high = np.reshape([bounds.get(name, (-np.inf, np.inf)) for name in result.parameters.labels], (-1, 2)).T
    least, most = result.parameters.bounds()
    low, high = np.maximum(low, np.minimum(least, estimate)), np.minimum(high, np.maximum(most, estimate))

    def cut(ends: Array) -> Array:
        return np.clip(within_rules(ends), low, high)

    found = intervals(estimate, centre, error, critical, cut, normal.multiplicity(result.parameters.jacobian()))
    if result.family.skews_theta:
        lower, upper = _on_atanh_scale(result, centre, critical * error, found.lower, found.upper)
        found = found._replace(lower=cut(np.minimum(lower, estimate)), upper=cut(np.maximum(upper, estimate)))
    table = pd.DataFrame(
        {"estimate": estimate, "std_error": error, **found._asdict(), "note": notes}, result.parameters.labels
    )
    table.attrs["notes"] = method_notes(result, normal, robust, conditional)
    return table


def _furthest(result: Result) -> float:
    """How far any parameter lies towards an end of its range."""
    return max(
        (abs(each.position(value)) for each, value in zip(result.process.parameters, result.theta, strict=True)),
        default=0.0,
    )


def _normal_estimates(result: Result, normal: Reference) -> tuple[Array, Array]:
    """The reference's parameters in the result's conventions, and their standard errors."""
    other = normal.result
    jacobian = other.parameters.jacobian()
    params = result.parameters.aligned(other.parameters)
    way = np.where(params * other.parameters(other.x) < 0, -1, 1)  # where a convention has flipped the sign
    error = np.linalg.norm(jacobian @ normal.root, axis=1)
    reach = sparse_norm(jacobian, axis=1)
    if other is not result:
        sizes = np.linalg.norm(normal.root, axis=1)
        moves = abs(jacobian) @ sizes
        error[(error <= STUCK * moves) | (moves <= STUCK * reach * sizes.max()) | (error > UNKNOWABLE * reach)] = np.nan
    return params + way * (jacobian @ normal.step), error


def _on_atanh_scale(result: Result, centre: Array, half: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The ends with those of theta made on the scale of its atanh, where it is closer to normal."""
    lower, upper = lower.copy(), upper.copy()
    for parameter in result.process.parameters:
        k, reach = result.parameters.labels.index(parameter.name), EDGE * parameter.half
        value = np.clip(centre[k] * parameter.scale, parameter.middle - reach, parameter.middle + reach)
        ends = parameter.around(value, half[k] * parameter.scale / parameter.speed(value))
        lower[k], upper[k] = np.divide(ends, parameter.scale)
    return lower, upper


def _notes(result: Result, estimate: Array) -> Array:
    """For each parameter, why the fit holds it in place; empty if it does not. Later reasons are more specific."""
    jacobian, rules, labels = result.parameters.jacobian(), result.rules, result.parameters.labels
    stuck = np.linalg.norm(jacobian @ free_directions(result), axis=1) <= STUCK * sparse_norm(jacobian, axis=1)
    notes = np.full(len(estimate), "", object)
    notes[stuck] = PINNED
    if result.fit.lam:
        alone = rules.equality & rules.hard & (np.count_nonzero(rules.matrix, axis=1) == 1)
        set_by_rule = {rules.names.all[j] for j in rules.matrix[alone].nonzero()[1]}
        notes[stuck & (estimate == 0) & [name not in set_by_rule for name in labels]] = DROPPED
    notes[stuck & result.parameters.fixed()] = result.parameters.fixed_because
    for k, name in enumerate(result.process.names):
        if stuck[labels.index(name)]:
            notes[labels.index(name)] = _why_theta_is_stuck(result, k)
    return notes


def _why_theta_is_stuck(result: Result, k: int) -> str:
    objective = result.objective
    if not np.isnan(objective.held[k]):
        return FIXED
    if abs(result.process.parameters[k].position(result.theta[k])) > EDGE:
        return "at the edge of its range"
    if not objective.predictor.identifies_theta(result.x):
        return "not identified"
    return PINNED


def method_notes(result: Result, normal: Reference, robust: bool, conditional: bool) -> list[str]:
    """How the standard errors were found, and what they are conditional on."""
    told = [f"Standard errors from {result.family.covariance_method(result.objective, robust)}."]
    told += result.parameters.notes
    given = []
    if result.fit.lam:
        given.append("the selection")
    pieces = (piece for each in result.objective.constraints for piece in each.convexify(result.fit.solution.at, 1.0))
    if result.rules.labels and any(len(piece.binding(result.x)) for piece in pieces):
        given.append("the binding rules")
    if given and conditional:
        told.append(f"Intervals are conditional on {' and '.join(given)}; those of conditional=False are not.")
    elif normal.method:
        told.append(f"Intervals and p-values allow for {' and '.join(given) or 'the rules'}: {normal.method}.")
    elif given and normal.result is result and np.isnan(normal.root).any():
        told.append("So many columns are kept that no interval can allow for the penalty. Use one that drops more.")
    return told


def effect_table(
    result: Result, columns: sp.csr_array, at: pd.Index, level: float, robust: bool, conditional: bool
) -> pd.DataFrame:
    """``columns`` has a row of Z for each of the values ``at``, with zeros where the variable has no part."""
    scaling, count = result.objective.scaling, columns.shape[1]
    estimate = columns @ scaling(result.x)[:count]
    slopes = sp.csr_array(columns @ scaling.matrix[:count])
    normal = reference(result, robust, conditional)
    centre = estimate + slopes @ (normal.result.x + normal.step - result.x)
    errors = np.linalg.norm(slopes @ normal.root, axis=1)
    cut = cutter(result, normal, slopes, estimate)
    found = intervals(estimate, centre, errors, critical_value(level), cut)
    return pd.DataFrame({"estimate": estimate, "lower": found.lower, "upper": found.upper}, at)
