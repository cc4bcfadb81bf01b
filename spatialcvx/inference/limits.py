"""How far the hard rules let a linear function of x go, so that no interval crosses them."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from ..arrays import Array
from ..conic.cones import Nonnegative
from ..conic.form import ConicForm, solve_conic
from ..objective.constraints import Region
from ..process.multiplier import Changes
from ..rules.rule import RHO, split_impact
from ..rules.ruleset import RuleSet
from .reference import Reference
from .result import Result

DIGITS = 8
"""A solver's limit is rounded to this many digits of the interval's size, so that a bound of 0 or 1 is just that."""

EXACT = 1e-9
"""A least-squares residual below this share of its target is rounding."""

RHO_REACH = 3.5
"""Rules on impacts limit coefficients, and the reverse, only through rho, which is let go this many standard errors."""


MOVED = 1e-6
"""A centre that a rule moves by less than this share of its standard error has moved by rounding."""

MOVED_LEAD = "The free fit breaks a rule in"

MOST_LISTED = 4


class Intervals(NamedTuple):
    """``free_estimate`` is the centre that the others belong to."""

    z: Array
    p_value: Array
    lower: Array
    upper: Array
    free_estimate: Array


def intervals(
    estimate: Array,
    centre: Array,
    error: Array,
    critical: float,
    cut: Callable[[Array], Array],
    multiplicity: Array | float = 1.0,
    reaches: Array | None = None,
    follows_p: bool = True,
) -> Intervals:
    """centre ± critical * error, or the ``reaches`` below and above it, stretched to hold the estimate.

    ``cut`` brings values in to what the rules allow. A centre beyond a rule is first moved onto it, so that the
    interval does not shrink to a point there. That only adds to the part of the plain interval that the rules allow, so
    the coverage is at least the plain one's.

    The best few of many useless columns look significant. So a p-value is multiplied by the number of candidates
    for each one kept (Benjamini and Yekutieli, 2005), and an interval holds zero unless that still rejects it.
    A ratio's interval is better than its p-value, and without ``follows_p`` does not follow it otherwise.
    """
    centre = cut(np.where(np.isnan(error), np.nan, centre))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = centre / error
    p_value = np.minimum(multiplicity * 2 * ndtr(-np.abs(z)), 1)
    holds_zero = (p_value > 2 * ndtr(-critical)) & (follows_p | (multiplicity > 1))
    held = np.array([estimate, np.where(holds_zero, 0.0, estimate)])
    below, above = (critical * error,) * 2 if reaches is None else reaches
    lower = cut(np.minimum(centre - below, held.min(axis=0)))
    upper = cut(np.maximum(centre + above, held.max(axis=0)))
    return Intervals(z, p_value, lower, upper, centre)


def moved_note(names: Sequence[str], centres: Array, found: Array, errors: Array) -> list[str]:
    """Say which ``centres`` were moved onto a rule, and what they were. Nothing, if none was."""
    moved = np.flatnonzero(np.abs(found - centres) > MOVED * errors)
    listed = ", ".join(f"{names[k]} ({centres[k]:.4g})" for k in moved[:MOST_LISTED]) + ", ..." * (
        len(moved) > MOST_LISTED
    )
    text = (
        f"{MOVED_LEAD} {listed}. Each is moved on its own to the nearest value that keeps the rules, and its free "
        "estimate, p-value and interval are those of that value."
    )
    return [text] * bool(len(moved))


def cutter(result: Result, normal: Reference, slopes: sp.csr_array, estimates: Array) -> Callable[[Array], Array]:
    """The function that brings the ends of intervals in to what the hard rules allow. See ``Limits.cut``."""
    hard = result.objective.hard_part()
    points = _ends_of_rho(result, normal) if any(each.entry is not None for each in hard.curved) else [result.x]
    regions = [Limits(hard.region(point, hold_theta=True), result) for point in points]

    def cut(ends: Array) -> Array:
        found = np.array([region.cut(slopes, estimates, ends) for region in regions])
        return np.where(ends > estimates, found.max(axis=0), found.min(axis=0))

    return cut


def _ends_of_rho(result: Result, normal: Reference) -> list[Array]:
    """x with rho at each end of its likely range; x alone if rho cannot move."""
    objective, names = result.objective, list(result.process.names)
    if RHO not in names or not np.isnan(objective.held[names.index(RHO)]):
        return [result.x]
    entry = objective.layout.theta_entries[names.index(RHO)]
    reach = RHO_REACH * np.nan_to_num(np.linalg.norm(normal.root[entry]), nan=1.0)
    centres = result.x[entry], normal.result.x[entry] + normal.step[entry]
    ends = np.clip([min(centres) - reach, max(centres) + reach], *objective.linear.limits[names.index(RHO)])
    return [np.where(np.arange(len(result.x)) == entry, end, result.x) for end in ends]


class ImpactLimits:
    """What the hard linear rules allow the impacts, which are linear in the coefficients at each end of rho's range.

    Functions are left out: they would cost a conic solve for each end of each impact.
    """

    def __init__(self, result: Result, normal: Reference, changes: Changes) -> None:
        self.is_linear = result.family.has_linear_impacts
        self.views: list[tuple[Limits, list[sp.csr_array], list[Array]]] = []
        objective = result.objective
        hard = objective.hard_part()
        if not result.parameters.is_linear or not len(hard.region(result.x, hold_theta=False).rows):
            return
        parameters = objective.scaling(result.x)
        for point in _ends_of_rho(result, normal):
            multiplier = result.multiplier(point)
            direct, total = multiplier.loadings(changes, len(parameters))
            kinds = direct, total - direct, total
            slopes = [sp.csr_array(kind @ objective.scaling.matrix) for kind in kinds]
            region = Limits(Region(hard.region(point, hold_theta=True).rows), result)
            self.views.append((region, slopes, [kind @ parameters for kind in kinds]))

    def cut(self, kind: int, estimates: Array, ends: Array) -> Array:
        """The ends for the direct, indirect or total impacts, brought in to the furthest that some rho allows."""
        if not self.views:
            return ends
        found = []
        for region, slopes, values in self.views:
            passed = (ends - values[kind]) * (ends - estimates) <= 0  # this rho alone takes the impact that far
            found.append(region.cut(slopes[kind], values[kind], np.where(passed, np.nan, ends)))
        cut = np.where(ends > estimates, np.max(found, axis=0), np.min(found, axis=0))
        if not self.is_linear:  # these are limits on the latent scale, and only a sign carries over
            cut = np.where(cut * ends <= 0, 0.0, ends)
        return np.where(np.isnan(cut), ends, np.clip(cut, np.minimum(estimates, ends), np.maximum(estimates, ends)))


class _Cone(NamedTuple):
    """The move to the point where some rules all bind, and their outward normals as columns."""

    apex: Array
    outward: Array


class Limits:
    """The region that the hard rules allow, seen from a solution x."""

    def __init__(self, region: Region, result: Result) -> None:
        self.x = result.x
        self.region = region + Region(result.objective.linear.range)
        self.rows = self.region.rows
        self.has_rows = bool(len(region.rows))  # besides the range of theta
        self.involved = self.rows.matrix.any(axis=0) | (not region.is_polyhedral)

    def cut(self, slopes: sp.csr_array, estimates: Array, ends: Array) -> Array:
        """``ends``, each brought in to the furthest value that estimate + slope @ (move of x) can take towards it."""
        ends = ends.copy()
        named = abs(slopes) @ (1.0 * self.involved) > 0
        chosen = np.flatnonzero(named & np.isfinite(ends) & (ends != estimates))
        dense = slopes[chosen].toarray()
        cone = self._cone(dense.any(axis=0))
        for k, slope in zip(chosen, dense, strict=True):
            distance = ends[k] - estimates[k]
            share = self._share_allowed(slope / distance, cone)
            if share < 1 - 10.0**-DIGITS:
                decimals = DIGITS - math.ceil(math.log10(abs(distance)))
                limit = round(estimates[k] + share * distance, decimals) + 0.0
                ends[k] = limit if (limit - estimates[k]) * distance > 10.0**-DIGITS * distance**2 else estimates[k]
        return ends

    def _cone(self, entries: Array) -> _Cone | None:
        """The rules that bear on some entries of x, if they all bind at one point, as signs and shapes do at 0."""
        if not (self.has_rows and self.region.is_polyhedral and entries.any()):
            return None
        links = sp.csr_array(self.rows.matrix != 0, dtype=float)
        _, part = connected_components(links.T @ links)
        rows = self.rows.take(links @ np.isin(part, part[entries]) > 0)
        slack = rows.values(self.x)
        if not slack.size:
            return None
        apex = np.linalg.lstsq(rows.matrix, -slack, rcond=None)[0]
        if np.linalg.norm(rows.matrix @ apex + slack) > EXACT * (1 + np.linalg.norm(slack)):
            return None
        return _Cone(apex, np.vstack([-rows.matrix, rows.matrix[rows.equality]]).T)

    def _share_allowed(self, slope: Array, cone: _Cone | None) -> float:
        """The greatest slope @ move, up to 1, over the moves that keep the rules."""
        length = float(np.linalg.norm(slope))
        if self.region.is_polyhedral and self.rows.violation(self.x + slope / length**2) == 0:
            return 1.0
        if cone is not None:  # over a cone, a linear function is greatest at the apex, or has no limit (Farkas)
            with suppress(RuntimeError):  # NNLS ran out of rounds
                is_bounded = nnls(cone.outward, slope)[1] <= EXACT * length
                return float(slope @ cone.apex) if is_bounded else 1.0
        form, matrix = self._form
        direction = np.append(slope / length, np.zeros(len(form.t_cost)))
        capped = sp.csc_array(sp.vstack([matrix, sp.csc_array(-direction[None])]))
        found = solve_conic(-direction, capped, np.append(form.offset, 1 / length), (*form.cones, Nonnegative(1)))
        share = length * float(direction @ found.point)
        return 1.0 if math.isnan(share) else share  # without an answer the interval stays whole, which still covers

    @cached_property
    def _form(self) -> tuple[ConicForm, sp.csc_array]:
        """The rules on a move from x, and their matrix."""
        form = self.region.form().after(sp.eye_array(len(self.x)), self.x)
        return form, sp.csc_array(np.hstack([form.on_x, form.on_t]))


def impact_bounds(rules: RuleSet) -> dict[tuple[str, str], tuple[float, float]]:
    """The least and the greatest value of each impact that has a hard rule to itself, by kind and variable."""
    own = {} if rules.on_impacts is None else rules.on_impacts.own_bounds()
    return {key: bounds for name, bounds in own.items() if (key := split_impact(name))}
