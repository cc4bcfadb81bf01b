"""The bread and the meat of a continuous response, under any loss.

With J, (n, df), the slope of the residuals r along the free directions, row i's score is psi_i (J_i + r_i g_i).
Here g_i is G_ii along those directions: its own under the score's correction, else the mean (objective/jacobian.py).
The bracket holds the neighbours' errors, through Wy, and theirs hold row i's. With k = r psi(r), that adds the sum
over i != j of G_ij G_ji k_i k_j to the variance (Lin and Lee, 2010).
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from ..arrays import TINY, Array
from ..objective.datafit import ResidualFit
from ..objective.objective import Objective
from ..process.process import GMatrices
from ..sampling.g_matrices import ProjectedG
from ..solve.tolerances import AT_KINK

THETA_STEP = 1e-4
"""Of the central differences in theta, as a share of its distance from the end of its range."""

LEAST_DENSITY = 0.5
"""The correction for the residuals that the fit puts at the kink takes at most half of the density."""

Window = Callable[[Array], float]
"""How far to each side a kink is spread, to estimate the density of these residuals there."""


def sandwich(objective: Objective, x: Array, directions: Array, robust: bool, window: Window) -> tuple[Array, Array]:
    """Bread and meat, (df, df). With ``robust`` the errors may differ in variance."""
    datafit, sample, n = cast(ResidualFit, objective.datafit), objective.sample, objective.n
    residuals = objective.predictor.argument(x)
    u = residuals / datafit.scale
    design = objective.predictor.jacobian(x) @ directions
    fitted = min(directions.shape[1], int(np.count_nonzero(x)))  # directions off a zero were not fitted
    curvature = curvatures(datafit, u, fitted, window)
    psi, size = influence(datafit, u)
    k = residuals * psi
    bread, loadings = (design.T * curvature) @ design, design

    of_theta, has_jacobian = directions[objective.layout.theta_part], objective.jacobian is not None
    by_row = has_jacobian and len(of_theta) > 0 and (sample.needs_correction or sample.missing is not None)
    G = sample.g_matrices(objective.layout.theta(x)) if by_row or of_theta.any() else None
    if G is not None and of_theta.any() and has_jacobian:
        along = np.broadcast_to((G.diagonals() if by_row else G.traces() / n) @ of_theta, design.shape)
        loadings = design + residuals[:, None] * along
        bread += (along.T * (psi + residuals * curvature)) @ design  # k moves with x
        if by_row:  # and g with theta
            bread += (
                directions.T @ _slope_in_theta(objective, x, psi, k, np.flatnonzero(of_theta.any(axis=1))) @ directions
            )
        else:
            bread += k.mean() * of_theta.T @ G.products() @ of_theta

    if robust and sample.is_clustered:
        meat = _clustered(objective, x, directions, psi)
    else:
        meat = (loadings.T * size**2) @ loadings
        if by_row and isinstance(G, ProjectedG):
            # Residuals that share a missing value are correlated. Their terms are those of equal variances.
            variances, spread = G.variances, G.back(loadings)
            meat += (spread.T @ spread - (loadings.T * variances) @ loadings) * np.sum(size**2) / variances.sum()
        if G is not None and of_theta.any():
            meat += of_theta.T @ _between_rows(G, k, n, by_row, robust) @ of_theta
    if not datafit.least_squares:  # least squares keeps White's own form, HC0
        meat *= n / max(n - fitted, 1)
    return bread, meat


def scores_by_row(objective: Objective, design: Array, psi: Array) -> Array:
    """Each observed row's share of design' psi, which have a row for each equation."""
    sample = objective.sample
    return sample.restore(sample.equations.placed(design)) * sample.restore(sample.equations.placed(psi))[:, None]


def _between_rows(G: GMatrices, k: Array, n: int, by_row: bool, robust: bool) -> Array:
    """The sum over i != j of G_ij G_ji k_i k_j, for each two entries of theta. Equal variances give all the mean k."""
    if by_row and isinstance(G, ProjectedG):
        return G.pairs() * (k.sum() / G.variances.sum()) ** 2
    own = G.diagonals()
    if by_row or (robust and not isinstance(G, ProjectedG)):
        pairs = G.products(k) - (own.T * k**2) @ own
    else:
        pairs = k.mean() ** 2 * (G.products() - own.T @ own)
    centred = own - G.traces() / n  # with one g for all, the scores' means differ between rows, which is no variance
    return pairs if by_row else pairs - k.mean() ** 2 * centred.T @ centred


def _slope_in_theta(objective: Objective, x: Array, psi: Array, k: Array, moving: Array) -> Array:
    """The part of the scores' slope that comes from J and from G_ii themselves, with psi and k held."""
    layout = objective.layout
    second, drift = np.zeros((2, layout.size, layout.size))
    for entry in layout.theta_entries[moving]:
        step = THETA_STEP * objective.process.parameters[entry - layout.n_coefficients].margin(x[entry])
        for side in (-1, 1):
            end = x.copy()
            end[entry] += side * step
            second[:, entry] += side * psi @ objective.predictor.jacobian(end) / (2 * step)
            drift[layout.theta_part, entry] += (
                side * k @ objective.sample.g_matrices(layout.theta(end)).diagonals() / (2 * step)
            )
    # The residuals are linear in the coefficients, so symmetry gives the rest of their second derivatives.
    second[layout.theta_part, layout.coefficients] = second[layout.coefficients, layout.theta_part].T
    return second + drift


def _clustered(objective: Objective, x: Array, directions: Array, psi: Array) -> Array:
    """The meat from each unit's score summed over its rows (Arellano, 1987).

    The scores of units i and j covary by G_ij G_ji tr(C_i C_j), where C_i is the matrix of psi(r) r' over the
    unit's rows. For that term alone, the C_i are taken to differ only in size.
    """
    process, sample = objective.process, objective.sample
    slopes = sample.by_unit(psi)
    scores = np.einsum("ti,tij->ij", slopes, sample.by_unit(objective.predictor.jacobian(x) @ directions))
    of_theta = directions[objective.layout.theta_part]
    if not of_theta.any():
        return scores.T @ scores

    theta = objective.layout.theta(x)
    residuals = sample.by_unit(objective.predictor.argument(x))
    k = np.sum(slopes * residuals, axis=0)
    if objective.jacobian is not None:
        scores -= np.outer(k, process.logdet(theta).gradient @ of_theta)
    summed = slopes @ residuals.T
    overlap = (np.sum(summed * summed.T) - k @ k) / max(k.sum() ** 2 - k @ k, TINY)

    G = sample.cross_section.g_matrices(theta)
    own = G.diagonals()
    centred = own - own.mean(axis=0)
    pairs = overlap * (G.products(k) - (own.T * k**2) @ own) - k.mean() ** 2 * centred.T @ centred
    return scores.T @ scores + of_theta.T @ pairs @ of_theta


def influence(datafit: ResidualFit, u: Array) -> tuple[Array, Array]:
    """The loss's slope at each residual, and the size to count for it in the scores' variance."""
    psi = datafit.scale * datafit.loss.derivative(u)
    if datafit.kink is None:
        return psi, psi
    # At the kink the sign of a residual is rounding, so use the slope's mean and its standard deviation.
    left, right = datafit.kink
    at_kink = np.abs(u) <= AT_KINK
    return np.where(at_kink, 0.0, psi), np.where(at_kink, datafit.scale * np.sqrt(abs(left * right)), psi)


def curvatures(datafit: ResidualFit, u: Array, fitted: int, window: Window) -> Array:
    """The loss's second derivative; a kink is spread over a window that shrinks with n (Powell, 1991)."""
    loss = datafit.loss
    if loss.smooth and datafit.kink is None:
        return loss.curvature(u)
    width = window(u)
    spread = (loss.derivative(u + width) - loss.derivative(u - width)) / (2 * width)
    # The fit itself puts one residual at the kink for each coefficient: they overstate the density there.
    inside = max(int(np.count_nonzero(spread)), 1)
    return spread * max(1 - fitted / inside, LEAST_DENSITY)
