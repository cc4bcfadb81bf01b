"""Direct, indirect and total impacts (LeSage and Pace, 2009, section 2.7), with standard errors by the delta method.

``process/multiplier.py`` has the formula. Their slopes are exact in the coefficients, and differences in theta.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import Array, product
from ..process.multiplier import Changes, Multiplier
from ..rules.rule import RHO
from .covariance import critical_value
from .limits import ImpactLimits, impact_bounds, intervals
from .reference import Reference, reference
from .result import Result

KINDS = ("direct", "indirect", "total")

THETA_STEP = 1e-4
"""The step of the central difference in theta. It is long, as log|A| is good to few digits."""

NEAREST = 0.8
"""The curve of an impact is followed this share of the way to the end of rho's range, at most."""

CANCELLED = 1e-11
"""An indirect impact below this share of the total is what rounding leaves of total - direct."""

HELD = 1e-5
"""A rule holds an impact if the errors of its parts cancel to this share, the precision of its slope in rho."""

PINNED = 1e-8
"""A standard error below this share of its impact is the differences' rounding."""


def _with_indirect(pair: Array) -> Array:
    direct, total = pair
    return np.stack([direct, total - direct, total])


def impacts_at(result: Result, x: Array, multiplier: Multiplier, changes: Changes | None = None) -> Array:
    """A row for each of ``KINDS``, and a column for each variable of ``changes``; by default, for each column."""
    return _with_indirect(
        result.family.impacts(result, x, multiplier, changes or result.by_column, np.zeros(0, int))[0]
    )


def impact_slopes(
    result: Result, x: Array, multiplier: Multiplier, entries: Array, changes: Changes | None = None
) -> Array:
    """The impacts' derivatives in some entries of x, along a last axis."""
    layout, changes = result.objective.layout, changes or result.by_column
    spatial = np.isin(entries, layout.theta_entries)
    slopes = np.zeros((len(KINDS), len(changes.names), len(entries)))
    slopes[..., ~spatial] = _with_indirect(result.family.impacts(result, x, multiplier, changes, entries[~spatial])[1])
    for place in np.flatnonzero(spatial):
        step = THETA_STEP * result.process.parameters[entries[place] - layout.n_coefficients].margin(x[entries[place]])
        move = step * (np.arange(len(x)) == entries[place])
        above, below = (impacts_at(result, end, result.multiplier(end), changes) for end in (x + move, x - move))
        slopes[..., place] = (above - below) / (2 * step)
    return slopes


def impact_table(
    result: Result,
    robust: bool,
    changes: Changes | None,
    conditional: bool,
    level: float,
    parts: Collection[str] = (),
) -> pd.DataFrame:
    """By column, unless ``changes`` has the user's variables. ``parts`` are columns that are only a part of the
    variable of their name, so that a rule on its impact does not bound theirs."""
    critical = critical_value(level)
    key = "impacts", robust, changes is None, conditional
    changes = changes or result.by_column
    effects, centres, errors, multiplicity = result.kept(key, lambda: _estimates(result, robust, changes, conditional))
    columns = dict(zip(KINDS, effects + 0.0, strict=True))
    columns |= {f"{kind}_se": values for kind, values in zip(KINDS, errors, strict=True)}
    if conditional:
        return pd.DataFrame(columns, changes.names, copy=True)

    normal = reference(result, robust, conditional)
    limits, reaches = ImpactLimits(result, normal, changes), None
    if result.family.skews_impacts:
        reaches = result.kept((*key, level), lambda: np.stack(_skewed_reaches(normal, changes, critical, errors), 1))
    ruled = {key: bounds for key, bounds in impact_bounds(result.rules).items() if key[1] not in parts}
    for k, kind in enumerate(KINDS):
        low, high = np.reshape([ruled.get((kind, name), (-np.inf, np.inf)) for name in changes.names], (-1, 2)).T

        def cut(ends: Array, k: int = k, low: Array = low, high: Array = high) -> Array:
            return np.clip(limits.cut(k, effects[k], ends), low, high)

        found = intervals(
            effects[k], centres[k], errors[k], critical, cut, multiplicity, None if reaches is None else reaches[k]
        )
        columns |= {f"{kind}_{name}": getattr(found, name) for name in ("p_value", "lower", "upper")}
    return pd.DataFrame(columns, changes.names, copy=True)


def _skewed_reaches(normal: Reference, changes: Changes, critical: float, errors: Array) -> tuple[Array, Array]:
    """How far each interval reaches below and above its centre, if the impacts' curve in rho is followed.

    x goes along its regression on rho, to each end of rho's interval. What the impact does there is added in squares
    to its error from the rest of x (Zou and Donner, 2008). For a straight line that is critical * error.
    """
    result, objective, plain = normal.result, normal.result.objective, critical * errors
    entry = objective.layout.n_coefficients  # rho is first in theta
    if RHO not in result.process.names or not (sd := np.linalg.norm(normal.root[entry])) > 0:
        return plain, plain
    move = critical * normal.root @ normal.root[entry] / sd

    def impacts_after(share: float) -> Array:
        x = result.x + share * move
        return impacts_at(result, x, result.multiplier(x), changes)

    # Impacts have no bound at the end of rho's range. If the interval comes near it, a chord is extended instead.
    here, shares = impacts_after(0), np.clip(NEAREST * (np.array([-1, 1]) - result.x[entry]) / move[entry], -1, 1)
    changed = np.array([(impacts_after(share) - here) / abs(share) for share in shares])
    rest = np.maximum(plain**2 - ((impacts_after(THETA_STEP) - here) / THETA_STEP) ** 2, 0)
    below, above = (np.sqrt(rest + np.maximum(side * changed, 0).max(axis=0) ** 2) for side in (-1, 1))
    return below, above


def _estimates(result: Result, robust: bool, changes: Changes, conditional: bool) -> tuple[Array, ...]:
    """The impacts, the reference's with their errors, and their multiplicity."""
    normal = reference(result, robust, conditional)
    other = normal.result
    multiplier = other.multiplier(other.x)
    effects = centres = _cleaned(impacts_at(other, other.x, multiplier, changes))
    moving = np.flatnonzero(normal.root.any(axis=1))
    slopes = impact_slopes(other, other.x, multiplier, moving, changes)
    errors = np.array([np.linalg.norm(product(kind, normal.root[moving]), axis=1) for kind in slopes])
    errors = np.hypot(errors, _with_indirect(other.family.impact_noise(other, multiplier, changes)))
    errors[errors <= HELD * (np.abs(slopes) @ np.linalg.norm(normal.root[moving], axis=1))] = np.nan
    if other is result:
        errors[effects == 0] = np.nan
    else:
        centres = centres + slopes @ normal.step[moving]
        effects = _cleaned(impacts_at(result, result.x, result.multiplier(result.x), changes))
    errors[errors <= PINNED * np.maximum(np.abs(centres), errors[KINDS.index("total")])] = np.nan
    on_x = sp.eye_array(len(other.x), format="csr")[moving]
    return effects, centres, errors, normal.multiplicity(sp.csr_array(slopes[KINDS.index("total")]) @ on_x)


def _cleaned(effects: Array) -> Array:
    _, indirect, total = effects
    indirect[np.abs(indirect) <= CANCELLED * np.abs(total)] = 0
    return effects
