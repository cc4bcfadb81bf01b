"""Find wrong values in y: those that are far from what the other units predict for them.

A wrong y_i enters its own equation and, through Wy, those of its neighbours: it moves the residuals along a column
of the filter. A true shock moves the unit's own residual alone. That tells the two apart.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import norm as sparse_norm
from scipy.special import logit

from ..arrays import Array
from ..errors import ConvergenceWarning, warn
from ..inference.result import Result
from ..rules.rule import RHO, RHO_ERROR
from ..sampling.missing import regress
from ..sampling.sample import EstimationSample
from ..terms.losses import residual_scale

CUTOFF = 3.0
"""A value is suspect if its leave-one-out residual is beyond this many robust scales."""

SHOCK_LEAD = 4.5
"""All the suspects are wrong values unless some shocks among them gain this much log-likelihood: 3 standard errors."""

SHOCK_SHARES = np.linspace(0.001, 0.999, 50)

AT_ONCE = 0.7
"""A sweep takes only the suspects that are this share of the worst: a gross error makes its neighbours look wrong."""

PARALLEL = 1 - 1e-8
"""Above this cosine the two explanations are one, as where no neighbour's equation holds the unit's y."""

MOST_SWEEPS = 100
MOST_FITS = 12

FEW_CHANGES = 1e-3
"""The screen has settled when it changes no more than this share of the units. Those lie at the cutoff."""

TOO_MANY = 0.2
"""If a larger share of y looks wrong, it is more likely the model that is."""


class Suspects(NamedTuple):
    """The ``units`` whose y is far from what the others predict, and the true ``shocks`` among them."""

    units: Array
    shocks: Array


def screened_fit(
    y: Array, fit: Callable[[Array], Result], errors: Callable[[Array, Result], Array], sample: EstimationSample
) -> Result:
    """Fit, set aside the values that look wrong, and fit again, until the same ones do.

    ``errors`` gives any y's residuals at a fit. Some units have a y but no equation of their own. A wrong value
    there would take rho to 0, where no residual shows it, so they are first judged by fits without them.
    """
    has_none = sample.missing_covariates | (sample.observation_weights == 0)
    only_lagged = has_none & ~np.isnan(y) & (RHO in sample.process.names)
    if only_lagged.any() and RHO_ERROR in sample.process.names:
        warn(
            f"With dependent errors the screen can miss a wrong y in the {only_lagged.sum():,} units that have no "
            "equation of their own, and rho then falls towards 0. Compare with a fit in which their y is NaN."
        )

    def suspects(result: Result) -> Suspects:
        return wrong_values(errors(y, result), sample, result.theta)

    screened = np.zeros(len(y), bool)
    if only_lagged.any():
        screened = _settled(np.where(only_lagged, np.nan, y), fit, suspects, screened)[1]
    result, screened = _settled(y, fit, suspects, screened)
    if screened.mean() > TOO_MANY:
        warn(
            f"The screen set aside {screened.mean():.0%} of y, which is more than slips explain. "
            "Look for skewed errors or a missing variable: try a transformation of y, or a robust loss."
        )
    return result


def _settled(
    y: Array, fit: Callable[[Array], Result], suspects: Callable[[Result], Suspects], screened: Array
) -> tuple[Result, Array]:
    """The last fit, and what it set aside, starting with the ``screened`` units."""
    tried = []
    for _ in range(MOST_FITS):
        result = replace(fit(np.where(screened, np.nan, y)), screened=screened)
        tried.append(screened)
        found = suspects(result)
        # Wrong values pull the first fit's rho towards 0, and there they would pass for shocks.
        screened = found.units if len(tried) == 1 and not screened.any() else found.units & ~found.shocks
        if any(np.mean(screened != earlier) <= FEW_CHANGES * earlier.any() for earlier in tried[1:] or tried):
            break
    else:
        warn(f"The screen did not settle in {MOST_FITS} fits, so screened_ is uncertain.", ConvergenceWarning)
    return result, tried[-1]


def wrong_values(errors: Array, sample: EstimationSample, theta: Array) -> Suspects:
    """Which units' y look wrong, given all the units' residuals at a fit."""
    n, equations, process, missing = len(errors), sample.equations.rows, sample.process, sample.missing
    rooted = sp.diags_array(np.sqrt(sample.weights), format="csr")[equations]
    shocks = _unit_columns(rooted)
    wrong_y = shocks
    if process.names:
        moves = process.filter(theta)
        if missing is not None and not missing.only_responses:  # with a missing covariate, y shows only in the lags
            moves = moves - process.error_filter(theta) @ sp.diags_array(1.0 * sample.missing_covariates)
        wrong_y = _unit_columns(rooted @ moves)
    cosines = wrong_y.multiply(shocks).sum(axis=0)
    # These columns take up all that a missing y could explain, so it is never a suspect.
    profiled = wrong_y[:, :0] if missing is None else missing.at(theta).columns
    typical = equations[sample.has_response]
    # Wrong values in the fit may have shifted its level.
    errors = sample.equations.roots * (errors[equations] - np.median(errors[typical]))

    # A suspect gets both explanations at first, so that it spoils nobody's residual whichever is true.
    suspect = np.zeros(n, bool)
    for _ in range(MOST_SWEEPS):
        has_shock = suspect & (sample.weights > 0) & (cosines < PARALLEL)
        columns = sp.hstack([wrong_y[:, suspect], shocks[:, has_shock], profiled], format="csc")
        sizes = regress(columns, errors)
        error, shock = np.zeros((2, n))
        error[suspect], shock[has_shock], _ = np.split(sizes, np.cumsum([suspect.sum(), has_shock.sum()]))
        left = errors - columns @ sizes
        left_out = wrong_y.T @ left  # the leave-one-out residuals
        scale = residual_scale(left_out[typical[~suspect[typical]]])
        evidence = np.abs(left_out)
        new = evidence > max(CUTOFF * scale, AT_ONCE * evidence.max())
        cleared = suspect & (np.abs(error + cosines * shock) < CUTOFF * scale)
        if not new.any() and not cleared.any():
            break
        suspect = (suspect | new) & ~cleared

    # A shock must be the better explanation, and also a needed one: wrong values side by side can mimic shocks.
    columns = sp.hstack([wrong_y[:, suspect], profiled], format="csc")
    unexplained = shocks.T @ (errors - columns @ regress(columns, errors))
    apart = 1 - np.minimum(cosines, PARALLEL) ** 2
    leads = np.minimum((shock**2 - error**2) * apart, unexplained**2 / apart) / (2 * scale**2)
    is_shock = np.zeros(n, bool)
    is_shock[has_shock] = _are_shocks(leads[has_shock])
    return Suspects(suspect, is_shock)


def _are_shocks(leads: Array) -> Array:
    """Which suspects are true shocks, given by how much that leads a wrong value in log-likelihood.

    One unit's neighbours tell little, so the share of shocks among the suspects is estimated from them all.
    """
    gains = [np.logaddexp(np.log1p(-share), np.log(share) + leads).sum() for share in SHOCK_SHARES]
    if max(gains) < SHOCK_LEAD:
        return np.zeros(len(leads), bool)
    return leads + logit(SHOCK_SHARES[np.argmax(gains)]) > 0


def _unit_columns(matrix: sp.csr_array) -> sp.csc_array:
    lengths = sparse_norm(matrix, axis=0)
    return (matrix @ sp.diags_array(1 / np.where(lengths > 0, lengths, np.inf))).tocsc()
