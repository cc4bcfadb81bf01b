"""Ways to tr(G'G), with G = W inv(A), that need no solve for each unit."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..progress import stage
from .network import Network
from .solve import IMAGINARY_STEP, Inverse, logdet_and_slope

PRECISION = 0.002
"""The relative standard error at which sampling stops. It moves a standard error by a quarter as much, or less."""
MOST_PROBES = 16
"""With two solves each, more than this would cost as much as the coloured probes."""
FEWEST_PROBES = (2, 8)
FEWEST_CELLS = 400_000
"""The probes hold at least this many numbers, with their count within FEWEST_PROBES, before their scatter is read."""
SAMPLED_RESIDUAL = 1e-5
"""Solves for a sampled trace need be only a little more precise than the sample."""
DIFFERENCE = 2e-5
"""The step of a central difference, as a share of 1 - |rho|. It leaves an error of about 1e-9."""
MILD_BALANCE = 3.0
"""Beyond this range of log(balance), which is row sums that differ 400 times, rounding would spoil that."""
SMALL_RHO = 1e-4
"""Below this, inv(A) - I loses too many digits to be divided by rho."""


def spillovers(weights: Array, rho: float, inverse: Array) -> Array:
    """G from the dense inv(A), which is I + rho G."""
    if abs(rho) < SMALL_RHO:
        return weights @ inverse
    matrix = inverse / rho
    np.fill_diagonal(matrix, (inverse.diagonal() - 1) / rho)
    return matrix


def frobenius_by_lu(network: Network, rho: float) -> float:
    """tr(G'G) is the slope at h = 0 of log|A'A + h W'W|."""
    weights = network.local
    mirror = weights.T.tocsr()
    linear = sp.eye_array(network.n, format="csr") - rho * (weights + mirror)
    moved = linear + complex(rho * rho, IMAGINARY_STEP) * (mirror @ weights)
    with stage("traces"):
        return logdet_and_slope(moved.T)[1]  # it is symmetric, and its transpose is stored by column


def has_mild_twin(network: Network) -> bool:
    """Whether ``frobenius_by_twin`` applies."""
    return not network.is_dense and network.twin is not None and np.ptp(network.twin.log_balance) <= MILD_BALANCE


def frobenius_by_twin(network: Network, rho: float) -> float:
    """If W = inv(D) S with S symmetric, then G' = D G inv(D), and no matrix denser than A need be factorised:

    tr(G'G) = tr(G D G inv(D)) is minus the mixed derivative, at a = b = 0, of log|A + a W D + b W inv(D)|.
    """
    assert network.twin is not None
    log_balance = network.twin.log_balance
    scale = network.from_local(np.exp(2 * (log_balance - log_balance.min())))  # D, which is at least 1
    step = DIFFERENCE * (1 - abs(rho))
    slopes = []
    with stage("traces"):
        for b in (-step, step):
            by_column = rho - IMAGINARY_STEP * 1j * scale - b / scale
            slopes.append(logdet_and_slope(network.pencil.at(by_column), "NATURAL")[1])
    return (slopes[0] - slopes[1]) / (2 * step)


def frobenius_by_probes(weights: sp.csr_array, inverse: Inverse, square: float, seed: int) -> float | None:
    """tr(G'G) = tr(G²) + |G - G'|² / 2, given ``square``, the first term.

    Only the second is sampled. It is small unless the weights are far from symmetric, so a few probes do.
    If they do not, as where links crowd on a few hubs, the answer is None.
    """
    generator = np.random.default_rng(seed)
    fewest = np.clip(FEWEST_CELLS // weights.shape[0], *FEWEST_PROBES)
    draws: list[float] = []
    while len(draws) < MOST_PROBES:
        with stage(f"traces: probe {len(draws) + 1}"):
            signs = generator.choice([-1.0, 1.0], weights.shape[0])
            skew = weights @ inverse.solve(signs) - weights.T @ inverse.solve(signs, transpose=True)
        draws.append(skew @ skew / 2)
        if len(draws) >= fewest:
            error = np.std(draws, ddof=1) / np.sqrt(len(draws))
            if error <= PRECISION * (square + np.mean(draws)):
                return float(square + np.mean(draws))
    return None
