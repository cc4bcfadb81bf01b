"""The table of estimates, with a reason wherever a standard error would not be valid."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import norm as sparse_norm

from ..arrays import Array
from ..process.layout import EDGE
from .correlated import ErrorKind
from .covariance import critical_value, free_directions
from .limits import cutter, intervals, moved_note
from .reference import Reference, reference
from .result import Result

DROPPED, PINNED, FIXED = "not selected", "pinned by a rule", "fixed"

FREE = "free_estimate"

STUCK = 1e-9
"""A parameter cannot move if the free directions hold less than this share of its own."""


UNKNOWABLE = 1e2
"""A standard error of so many standardised units is that of a column which others repeat."""

NEAR_EDGE = 0.99
"""Beyond this a binary model's columns, once filtered, are all but collinear."""


def coefficient_table(result: Result, level: float, robust: ErrorKind, conditional: bool) -> pd.DataFrame:
    critical = critical_value(level)
    estimate = result.parameters(result.x)
    normal = reference(result, robust, conditional)
    centre, error = normal_estimates(result, normal)
    notes = _notes(result, estimate)
    if normal.result is result:
        error[notes != ""] = np.nan
    ran_off = _furthest(normal.result) > NEAR_EDGE >= _furthest(result)
    reason = "the free fit runs to the edge of rho's range" if ran_off else "the information is singular"
    if normal.result.fit.solution.ran_away:
        reason = "no estimate" if result.fit.solution.ran_away else "the free fit has no estimate"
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
    table = pd.DataFrame({"estimate": estimate, "std_error": error, **found._asdict()}, result.parameters.labels)
    free = table.pop(FREE)
    table["note"] = notes
    table.attrs["notes"] = method_notes(result, normal, robust, conditional)
    if not conditional:
        table[FREE] = free.where(~np.isnan(error) | np.isnan(normal.root).any(), centre)
        table.attrs["notes"] += _notes_on_rows(result, normal, table, centre)
    if result.family.skews_theta and result.objective.estimates_theta:
        table.attrs["notes"].append("The interval of rho is symmetric in atanh(rho).")
    return table


def _notes_on_rows(result: Result, normal: Reference, table: pd.DataFrame, centre: Array) -> list[str]:
    """Whatever keeps a row from being the free fit's estimate, plus or minus so many of its standard errors."""
    told = moved_note(list(table.index), centre, table[FREE].to_numpy(), table["std_error"].to_numpy())
    if normal.searched > 1:
        told.append(
            f"A penalised column's p_value is multiplied by {normal.searched:.3g}, the candidates for each one kept, "
            "and its interval is stretched to 0 unless that still rejects it."
        )
    if normal.result is not result or result.users_rules:
        told.append("An interval is stretched to hold its estimate, and cut where a hard rule ends.")
    return told


def _furthest(result: Result) -> float:
    """How far any parameter lies towards an end of its range."""
    pairs = zip(result.process.parameters, result.theta, strict=True)
    return max((abs(each.position(value)) for each, value in pairs if each.reported), default=0.0)


def aligned(result: Result, other: Result) -> tuple[Array, sp.csr_array]:
    """Another fit's parameters, and their slopes in its x, in the result's conventions, which may flip a sign."""
    params = result.parameters.aligned(other.parameters)
    signs = np.where(params * other.parameters(other.x) < 0, -1.0, 1.0)
    return params, sp.diags_array(signs, format="csr") @ other.parameters.jacobian()


def normal_estimates(result: Result, normal: Reference) -> tuple[Array, Array]:
    """The reference's parameters in the result's conventions, and their standard errors."""
    other = normal.result
    params, jacobian = aligned(result, other)
    error = np.linalg.norm(jacobian @ normal.root, axis=1)
    reach = sparse_norm(jacobian, axis=1)
    if other is not result:
        sizes = np.linalg.norm(normal.root, axis=1)
        moves = abs(jacobian) @ sizes
        error[(error <= STUCK * moves) | (moves <= STUCK * reach * sizes.max()) | (error > UNKNOWABLE * reach)] = np.nan
    return params + jacobian @ normal.step, error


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
        if name in labels and stuck[labels.index(name)]:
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


def method_notes(result: Result, normal: Reference, robust: ErrorKind, conditional: bool) -> list[str]:
    """How the standard errors were found, and what they are conditional on."""
    if result.fit.solution.ran_away:
        return []
    told = [f"Standard errors from {result.covariance_method(robust)}."]
    told += result.parameters.notes
    given = []
    if result.fit.lam:
        given.append("the selection")
    pieces = (piece for each in result.objective.constraints for piece in each.convexify(result.fit.solution.at, 1.0))
    if result.rules.labels and any(len(piece.binding(result.x)) for piece in pieces):
        given.append("the binding rules")
    if given and conditional:
        told.append(f"Intervals are conditional on {' and '.join(given)}; those of conditional=False are not.")
    elif normal.source:
        allowed = " and ".join(given) or "the rules"
        told.append(
            f"Intervals and p-values allow for {allowed}; those of conditional=True, as in coef_table(), do not."
        )
        told.append(f"They come from {normal.source}.")
    elif given and normal.result is result and np.isnan(normal.root).any():
        told.append("So many columns are kept that no interval can allow for the penalty. Use one that drops more.")
    return told
