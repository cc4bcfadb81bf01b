"""Starts for a wavy function: the peaks of a periodogram over the index columns.

Along a wrong direction a wavy g averages out, so moments miss it and a spline fit has no slope to follow. But if
g_j(u @ alpha) has a wave of frequency f, then with r the residuals of a linear fit

    c_j(omega) = mean(r z_j exp(i u @ omega))

peaks at omega = f alpha. This needs no regression, so thousands of trial omegas cost as little as a few fits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

# Each round climbs from this many of the best trial omegas: few stay promising for long.
_CLIMBERS = (3000, 3000, 1500, 700, 300, 150, 100, 100, 100)
# Batches of climbers set out until one finds a clear peak, at most this often.
_MOST_BATCHES = 12
# The power of noise is exponential with mean 1, so even among 1e9 omegas it stays below this.
_CLEAR_POWER = 30.0
# In radians for each standard deviation of the index. The top is about 6 periods over the data.
_FREQUENCIES = (1.5, 7.0)
# Half of the trials use only this many columns: if alpha is sparse, they are far likelier to lie near it.
_FEW_COLUMNS = 3
# A peak has unit width, so a longer step could leap over it.
_LONGEST_STEP = 1.0
_TINY = np.finfo(np.float32).tiny


@dataclass(frozen=True)
class Peak:
    """A frequency vector over the columns, the function that has that wave, and its power."""

    omega: Array
    function: int
    power: float


def find_peaks(white: Array, products: Array, seed: int) -> list[Peak]:
    """Local maxima of |c_j(omega)|, the highest first, with repeats.

    ``white`` has uncorrelated columns of unit variance, and ``products`` has a column r z_j for each function.
    """
    generator = np.random.default_rng(seed)
    # Single precision is ample for a start, and its sines are several times as fast.
    white = white.astype(np.float32)
    products = (products / np.maximum(np.linalg.norm(products, axis=0), _TINY)).astype(np.float32)
    peaks: list[Peak] = []
    for _ in range(_MOST_BATCHES):
        omega = _draw(generator, white.shape[1])
        for count in _CLIMBERS:
            omega, functions, power = _climb(omega[:count], white, products)
        peaks += map(Peak, omega.astype(float), functions.tolist(), power.tolist())
        if power[0] > _CLEAR_POWER:
            break
    return sorted(peaks, key=lambda peak: -peak.power)


def _draw(generator: np.random.Generator, n_columns: int) -> Array:
    """Trial omegas, a row each."""
    omega = generator.normal(size=(_CLIMBERS[0], n_columns))
    sparse = omega[::2]
    ranks = generator.random(sparse.shape).argsort(axis=1)
    sparse[ranks >= _FEW_COLUMNS] = 0
    frequencies = generator.uniform(*_FREQUENCIES, (len(omega), 1))
    return (frequencies * omega / np.linalg.norm(omega, axis=1, keepdims=True)).astype(np.float32)


def _climb(omega: Array, white: Array, products: Array) -> tuple[Array, Array, Array]:
    """One step uphill from each row of omega, the function that it follows, and its power; the strongest first.

    For normal columns log|c| is -|omega - peak|² / 2 near a peak, so its gradient is the whole way there.
    """
    phases = omega @ white.T
    cosines = np.cos(phases)
    sines = np.sin(phases)
    real = cosines @ products
    imaginary = sines @ products
    power = real**2 + imaginary**2
    functions = power.argmax(axis=1)
    strongest = np.arange(len(omega)), functions
    pull = (cosines * imaginary[strongest][:, None] - sines * real[strongest][:, None]) * products.T[functions]
    gradient = pull @ white
    # The gradient of log|c| is this over the power, and the maximum shortens a step that would be too long.
    divisor = np.maximum(power[strongest], np.linalg.norm(gradient, axis=1) / _LONGEST_STEP)
    moved = omega + gradient / np.maximum(divisor, _TINY)[:, None]
    order = np.argsort(-power[strongest])
    return moved[order], functions[order], power[strongest][order]
