"""Direct, indirect and total impacts (LeSage and Pace, 2009, section 2.7), with standard errors by the delta method.

``process/multiplier.py`` has the formula. Their slopes are exact in a linear mean's coefficients, and else differences.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import Array, product
from ..errors import check_choice, check_count
from ..process.multiplier import Changes, Multiplier
from ..rules.rule import INTERCEPT, RHO
from .correlated import ErrorKind
from .covariance import critical_value
from .limits import ImpactLimits, impact_bounds, intervals, moved_note
from .reference import Reference, reference
from .result import Result

KINDS = ("direct", "indirect", "total")

LONGEST_HORIZON = 1000

THETA_STEP = 1e-4
"""The step of the central difference in theta. It is long, as log|A| is good to few digits."""

NEAREST = 0.8
"""The curve of an impact is followed this share of the way to the end of rho's range, at most."""

CANCELLED = 1e-11
"""An impact below this share of the variable's largest is what rounding leaves of the other two."""

STUCK_SUM = 1e-9
"""An interval for the sum of theta that is narrower is that of a sum which a rule holds."""

HELD = 1e-5
"""A rule holds an impact if the errors of its parts cancel to this share, the precision of its slope in rho."""

PINNED = 1e-8
"""A standard error below this share of its impact is the differences' rounding."""


def read_horizon(result: Result, horizon: Any) -> float:
    """The number of steps; infinite for the long run, which must exist."""
    if isinstance(horizon, str):
        check_choice("horizon", horizon, ("short", "long"))
        horizon = math.inf if horizon == "long" else 0
    elif check_count("horizon", horizon, 0) > LONGEST_HORIZON:
        raise ValueError(f"horizon can be {LONGEST_HORIZON:,} at most. Pass horizon='long'.")
    if result.multiplier(result.x, horizon).exists:
        return horizon
    if not horizon:
        raise ValueError("rho is outside its range, so there are no impacts. See summary(), or bound rho by a rule.")
    raise ValueError(
        "The estimated process is not stable, so there are no long-run impacts. Pass a number as horizon=, or see "
        "summary() for a remedy."
    )


def with_indirect(pair: Array) -> Array:
    direct, total = pair
    return np.stack([direct, total - direct, total])


def impacts_at(result: Result, x: Array, multiplier: Multiplier, changes: Changes | None = None) -> Array:
    """A row for each of ``KINDS``, and a column for each variable of ``changes``; by default, for each column."""
    return with_indirect(result.family.impacts(result, x, multiplier, changes or result.by_column, np.zeros(0, int))[0])


def own_impacts(result: Result, changes: Changes | None = None) -> Array:
    """Those of the fit itself."""
    multiplier = result.multiplier(result.x, changes.horizon if changes else 0)
    return without_rounding(impacts_at(result, result.x, multiplier, changes))


def impact_slopes(result: Result, x: Array, multiplier: Multiplier, entries: Array, changes: Changes) -> Array:
    """The impacts' derivatives in some entries of x, along a last axis."""
    layout = result.objective.layout
    spatial = np.isin(entries, layout.theta_entries)
    slopes = np.zeros((len(KINDS), len(changes.names), len(entries)))
    slopes[..., ~spatial] = with_indirect(result.family.impacts(result, x, multiplier, changes, entries[~spatial])[1])
    for place in np.flatnonzero(spatial):
        step = THETA_STEP * result.process.parameters[entries[place] - layout.n_coefficients].margin(x[entries[place]])
        move = step * (np.arange(len(x)) == entries[place])
        ends = x + move, x - move
        above, below = (impacts_at(result, end, result.multiplier(end, changes.horizon), changes) for end in ends)
        slopes[..., place] = (above - below) / (2 * step)
    return slopes


class Linearized(NamedTuple):
    """A reference's impacts, (3, variables), are about ``centres`` + ``loadings`` @ independent standard normals.

    The first of those are the ones of its root, and the last is that of any parameter outside x. ``slopes`` are in the
    ``moving`` entries of x.
    """

    centres: Array
    loadings: Array
    slopes: Array
    moving: Array


def linearized(normal: Reference, changes: Changes) -> Linearized:
    other = normal.result
    multiplier, moving = other.multiplier(other.x, changes.horizon), np.flatnonzero(normal.root.any(axis=1))
    slopes = impact_slopes(other, other.x, multiplier, moving, changes)
    centres = without_rounding(impacts_at(other, other.x, multiplier, changes)) + slopes @ normal.step[moving]
    noise = with_indirect(other.family.impact_noise(other, multiplier, changes))
    loadings = np.dstack([np.array([product(kind, normal.root[moving]) for kind in slopes]), noise])
    return Linearized(centres, loadings, slopes, moving)


def impact_table(
    result: Result,
    robust: ErrorKind,
    changes: Changes | None,
    conditional: bool,
    level: float,
    parts: Collection[str],
    in_full: bool,
    horizon: float,
) -> pd.DataFrame:
    """By column, unless ``changes`` has the user's variables. ``parts`` are columns that are only a part of the
    variable of their name, so that a rule on its impact does not bound theirs. Conditional impacts get their
    intervals only ``in_full``. Rules cut them only at the ``horizon`` 0, which is the one that rules name."""
    critical = critical_value(level)
    key = "impacts", robust, changes is None, conditional, horizon
    changes = replace(changes or result.by_column, horizon=horizon)
    effects, centres, errors, multiplicity = result.kept(key, lambda: _estimates(result, robust, changes, conditional))
    columns = dict(zip(KINDS, effects + 0.0, strict=True))
    columns |= {f"{kind}_se": values for kind, values in zip(KINDS, errors, strict=True)}
    if conditional and not in_full:
        return pd.DataFrame(columns, changes.names, copy=True)

    normal = reference(result, robust, conditional)
    limits, reaches = ImpactLimits(result, normal, changes), None
    if result.family.skews_impacts:
        reaches = result.kept((*key, level), lambda: _skewed_reaches(normal, changes, critical, errors))
    elif horizon == math.inf:
        reaches = result.kept((*key, level), lambda: _long_run_reaches(normal, changes, critical, errors))
    ruled = {key: bounds for key, bounds in impact_bounds(result.rules).items() if key[1] not in parts}
    free, has_free_fit = {}, not np.isnan(normal.root).any()
    for k, kind in enumerate(KINDS):
        low, high = np.reshape([ruled.get((kind, name), (-np.inf, np.inf)) for name in changes.names], (-1, 2)).T

        def cut(ends: Array, k: int = k, low: Array = low, high: Array = high) -> Array:
            return ends if horizon else np.clip(limits.cut(k, effects[k], ends), low, high)

        own = None if reaches is None else reaches[k]
        found = intervals(effects[k], centres[k], errors[k], critical, cut, multiplicity, own, horizon < math.inf)
        columns |= {f"{kind}_{name}": getattr(found, name) for name in ("p_value", "lower", "upper")}
        free[f"{kind}_free_estimate"] = np.where(np.isnan(errors[k]) & has_free_fit, centres[k], found.free_estimate)
    table = pd.DataFrame(columns if conditional else columns | free, changes.names, copy=True)
    labels = [f"{kind}({name})" for kind in KINDS for name in changes.names]
    table.attrs["notes"] = moved_note(labels, centres.ravel(), np.ravel(list(free.values())), errors.ravel())
    return table


def _skewed_reaches(normal: Reference, changes: Changes, critical: float, errors: Array) -> Array:
    """How far each interval reaches below and above its centre, (3, 2, variables), if the impacts' curves are followed.

    x goes along its regression on rho, to each end of rho's interval; and then likewise for the level, given rho. What
    an impact does there takes the place of its tangent, in a sum of squares (Zou and Donner, 2008). For a straight
    line that leaves critical * error.
    """
    result, root, layout = normal.result, normal.root, normal.result.objective.layout
    rho = layout.n_coefficients  # it is first in theta, and any level is last among the coefficients
    entries = [rho] * (RHO in result.process.names) + [rho - 1] * (INTERCEPT in result.rules.names.extra)

    def impacts_after(move: Array) -> Array:
        return impacts_at(result, result.x + move, result.multiplier(result.x + move), changes)

    here, straight, curved = impacts_after(0 * result.x), (critical * errors) ** 2, np.zeros((2, *errors.shape))
    for entry in entries:
        if not (sd := np.linalg.norm(root[entry])) > 0:
            continue
        along = root[entry] / sd
        move, root, shares = critical * root @ along, root - np.outer(root @ along, along), np.array([-1.0, 1.0])
        if entry == rho:  # impacts have no bound at the ends of its range; near one, a chord is extended
            shares = np.clip(NEAREST * (shares - result.x[rho]) / move[rho], -1, 1)
            root[rho] = 0
        changed = np.array([(impacts_after(share * move) - here) / abs(share) for share in shares])
        straight = straight - ((impacts_after(THETA_STEP * move) - here) / THETA_STEP) ** 2
        curved += [np.maximum(side * changed, 0).max(axis=0) ** 2 for side in (-1, 1)]
    return np.sqrt(np.maximum(straight, 0) + curved).swapaxes(0, 1)


def _long_run_reaches(normal: Reference, changes: Changes, critical: float, errors: Array) -> Array:
    """The same for the long run, which is a ratio to the distance from a unit root, 1 - sum(theta).

    So x goes along its regression on that distance. If its interval holds 0, the impacts have no bound on that side.
    """
    result, layout = normal.result, normal.result.objective.layout
    loadings = normal.root[layout.theta_part].sum(axis=0)
    straight, half = critical * errors, critical * np.linalg.norm(loadings)
    if not half > STUCK_SUM:
        return np.stack([straight, straight], axis=1)
    move, distance = critical**2 * normal.root @ loadings / half, 1 - result.theta.sum()

    def change(share: float) -> Array:
        ends = result.x + share * move, result.x
        there, here = (impacts_at(result, end, result.multiplier(end, math.inf), changes) for end in ends)
        return there - here

    tangent, away = change(THETA_STEP) / THETA_STEP, change(-1)
    towards = change(1) if half < distance else np.full(away.shape, np.nan)
    # A NaN is beyond the stable region, which may also end at another eigenvalue of W.
    is_open = np.isnan(towards) & (np.abs(tangent) > 0)
    changed = np.array(
        [np.where(np.isnan(away), -tangent, away), np.where(is_open, np.copysign(np.inf, tangent), towards)]
    )
    rest = np.maximum(straight**2 - tangent**2, 0)
    reaches = np.sqrt([rest + np.fmax(side * changed, 0).max(axis=0) ** 2 for side in (-1, 1)])
    # If not even the impact's sign is known, it has no bound on either side.
    here = impacts_at(result, result.x, result.multiplier(result.x, math.inf), changes)
    return np.where(is_open & (reaches.min(axis=0) > np.abs(here)), np.inf, reaches).swapaxes(0, 1)


def _estimates(result: Result, robust: ErrorKind, changes: Changes, conditional: bool) -> tuple[Array, ...]:
    """The impacts, the reference's with their errors, and their multiplicity."""
    normal = reference(result, robust, conditional)
    other, (centres, loadings, slopes, moving) = normal.result, linearized(normal, changes)
    effects, errors = centres, np.linalg.norm(loadings, axis=2)
    errors[errors <= HELD * (np.abs(slopes) @ np.linalg.norm(normal.root[moving], axis=1))] = np.nan
    if other is result:
        errors[effects == 0] = np.nan
    else:
        effects = own_impacts(result, changes)
    errors[errors <= PINNED * np.maximum(np.abs(centres), errors[KINDS.index("total")])] = np.nan
    on_x = sp.eye_array(len(other.x), format="csr")[moving]
    return effects, centres, errors, normal.multiplicity(sp.csr_array(slopes[KINDS.index("total")]) @ on_x)


def without_rounding(effects: Array) -> Array:
    effects[np.abs(effects) <= CANCELLED * np.abs(effects).max(axis=0)] = 0
    return effects
