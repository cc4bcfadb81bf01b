"""Directions to start from: by moments, at random, and from a periodogram. The loss has many local minima in alpha."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, mad
from .initial import FLOOR, IndexData, InitialIndexFit, regress
from .predictor import ORDER

# Directions are compared on at most this many units: more would not change their order.
_MOST_ROWS = 1500
# Smooth starts: the first few come from moments, the rest lie along the axes or are drawn at random.
_MOMENT_STARTS = 4
_AXIS_STARTS = 20
_RANDOM_STARTS = 40
# The best starts get a few Gauss-Newton rounds, and the best of those are taken to their minimum.
_REFINED_STARTS = 10
_FINISHED_STARTS = 4
_FEW_ROUNDS = 5
_MANY_ROUNDS = 20
_ROUNDS_ON_ALL_ROWS = 10
# Few knots keep the loss smooth in the direction, and so its basins wide.
_SMOOTH_KNOTS = 3
_UNITS_PER_COEFFICIENT = 3
# A cubic spline follows a wave with a knot to each half cycle, and the data span about 4.5 standard deviations.
_KNOTS_PER_FREQUENCY = 4.5 / math.pi
# A wavy start takes along one strong function for so many units, which leaves most_coefficients for a dozen knots.
_UNITS_PER_WAVY_FUNCTION = 60
# Directions with a cosine above this lead to the same minimum.
SAME_MINIMUM = 0.99
# A runner-up within this deviance per unit may yet win, once its knots and functions are chosen.
_WITHIN_REACH = 0.2
# Whitening does not stretch a direction with less variance than this: it is a dependence among the columns.
_LEAST_VARIANCE = 1e-8
# Forward selection stops after this many terms.
_SCREENED_TERMS = 12
# However few the units, the screen may keep three functions and a column.
_FEWEST_COEFFICIENTS = 16


# Each round climbs from this many of the best trial omegas: few stay promising for long.
_CLIMBERS = (3000, 3000, 1500, 700, 300, 150, 100, 100, 100)

# Batches of climbers set out until one finds a clear peak, at most this often.
_MOST_BATCHES = 12

# The power of noise is exponential with mean 1, so even among 1e9 omegas it stays below this.
_CLEAR_POWER = 30.0

# In radians for each standard deviation of the index. The top is about 6 cycles over the data.
_FREQUENCIES = (1.5, 7.0)

# Half of the trials use only this many columns: if alpha is sparse, they are far likelier to lie near it.
_FEW_COLUMNS = 3

# A peak has unit width, so a longer step could leap over it.
_LONGEST_STEP = 1.0

_TINY = np.finfo(np.float32).tiny


def size_of_smallest_fit(n_functions: int, n_columns: int) -> int:
    """The number of coefficients, if each function has one knot."""
    return (ORDER + 1) * n_functions + n_columns


def most_coefficients(data: IndexData) -> float:
    """The most coefficients with which directions can still be told apart."""
    return len(data.y) / 2.5


def screen(data: IndexData, kept: Array) -> tuple[Array, Array]:
    """The functions and index columns that forward selection among z, z u and z u² meets first."""
    n_columns = data.u.shape[1]
    powers = np.column_stack([data.u, data.u**2 - 1, np.ones(len(data.y))])
    norms = np.sqrt((data.z**2).T @ powers**2) + FLOOR
    design = np.column_stack([data.lag, data.z[:, kept]])
    residuals = data.y - design @ regress(design, data.y)
    functions = set(kept.tolist())
    columns: set[int] = set()
    for _ in range(_SCREENED_TERMS):
        scores = np.abs((data.z * data.capped(residuals)[:, None]).T @ powers) / norms
        function, power = map(int, np.unravel_index(scores.argmax(), scores.shape))
        size = size_of_smallest_fit(len(functions | {function}), len(columns))
        if columns and size > max(most_coefficients(data), _FEWEST_COEFFICIENTS):
            break
        functions.add(function)
        if power < 2 * n_columns:  # the last power is the constant
            columns.add(power % n_columns)
        design = np.column_stack([design, data.z[:, function] * powers[:, power]])
        residuals = data.y - design @ regress(design, data.y, data.weights(residuals))
    return np.array(sorted(functions)), np.array(sorted(columns or {0}))


@dataclass(frozen=True)
class Starts:
    """Local minima over the index ``columns``. ``knots`` are the numbers of knots that a fit may have."""

    whole: IndexData
    columns: Array
    knots: Sequence[int]
    seed: int

    @property
    def data(self) -> IndexData:
        """The units on which directions are compared."""
        n = len(self.whole.y)
        return self.whole.on(np.arange(0, n, math.ceil(n / _MOST_ROWS)))

    def smooth(self, functions: Array) -> list[InitialIndexFit]:
        """The best minimum with few knots, and a runner-up if it is distinct and nearly as good."""
        data = self.data
        affordable = len(data.y) // (_UNITS_PER_COEFFICIENT * len(functions)) - ORDER
        n_knots = self._nearest_knots(min(_SMOOTH_KNOTS, affordable))
        weights = data.weights(data.y)
        directions = [self._padded(guess) for guess in self._guesses(data, functions)]
        trials = [data.solve(each, functions, n_knots, weights) for each in directions if np.ptp(data.u @ each) > 0]
        # A moment's direction is worth refining even where it fits badly as it stands.
        trials[_MOMENT_STARTS:] = sorted(trials[_MOMENT_STARTS:], key=data.deviance)
        trials = [data.refine(trial, self.columns, _FEW_ROUNDS) for trial in trials[:_REFINED_STARTS]]
        minima: list[InitialIndexFit] = []
        for trial in sorted(trials, key=data.deviance)[:_FINISHED_STARTS]:
            if all(abs(trial.direction @ other.direction) < SAME_MINIMUM for other in minima):
                minima.append(data.refine(trial, self.columns, _MANY_ROUNDS))
        return self._finalists(data, minima)

    def wavy(self, kept: Array) -> list[InitialIndexFit]:
        """The same from the periodogram's peaks, each with the knots that its wave needs."""
        data = self.data
        whiten = _inverse_root(data.u[:, self.columns])
        residuals, strong = _fit_constant_effects(data)
        weights = data.weights(residuals)
        peaks = find_peaks(data.u[:, self.columns] @ whiten, data.z * (weights * residuals)[:, None], self.seed)
        seen: list[Array] = []
        minima: list[InitialIndexFit] = []
        for peak in peaks:
            frequency = np.linalg.norm(peak.omega)
            if any(abs(peak.omega @ other) > SAME_MINIMUM * frequency for other in seen):
                continue
            seen.append(peak.omega / frequency)
            functions = np.union1d(kept, [peak.function, *strong])  # a strong effect, left out, would drown the wave
            affordable = len(data.y) // (_UNITS_PER_COEFFICIENT * len(functions)) - ORDER
            n_knots = self._nearest_knots(min(max(_KNOTS_PER_FREQUENCY * frequency, _SMOOTH_KNOTS), affordable))
            trial = data.solve(self._padded(whiten @ peak.omega), functions, n_knots, weights)
            minima.append(data.refine(trial, self.columns, _MANY_ROUNDS))
            if len(minima) == _FINISHED_STARTS:
                break
        return self._finalists(data, minima)

    def _nearest_knots(self, wanted: float) -> int:
        return min(self.knots, key=lambda count: abs(count - wanted))

    def _padded(self, entries: Array) -> Array:
        """A direction over all the index columns."""
        direction = np.zeros(self.whole.u.shape[1])
        direction[self.columns] = entries
        return direction

    def _finalists(self, data: IndexData, minima: list[InitialIndexFit]) -> list[InitialIndexFit]:
        """The best minimum and a close runner-up, fitted to all the units."""
        best, *rest = sorted(minima, key=data.deviance)
        reach = data.deviance(best) + _WITHIN_REACH * len(data.y)
        finalists = [best] + [fit for fit in rest[:1] if data.deviance(fit) < reach]
        whole = self.whole
        if len(data.y) == len(whole.y):
            return finalists
        refits = [whole.solve(fit.direction, fit.functions, fit.n_knots, whole.weights(whole.y)) for fit in finalists]
        return [whole.refine(fit, self.columns, _ROUNDS_ON_ALL_ROWS) for fit in refits]

    def _guesses(self, data: IndexData, functions: Array) -> Iterator[Array]:
        """Directions over ``columns``: from first and second moments, along the axes, and at random."""
        n_columns = len(self.columns)
        if n_columns == 1:
            yield np.ones(1)
            return
        z = data.z[:, functions]
        whiten = _inverse_root(data.u[:, self.columns])
        white = data.u[:, self.columns] @ whiten
        design = np.column_stack([z, data.lag])
        residuals = data.capped(data.y - design @ regress(design, data.y))
        yield whiten @ (white.T @ residuals)  # linear regression

        # The direction that the functions' linear parts have most in common.
        products = (z[:, :, None] * white[:, None, :]).reshape(len(z), -1)
        if products.shape[1] < len(z) / 2:
            slopes = regress(products, residuals)
            residuals = residuals - products @ slopes
        else:
            slopes = residuals @ products
        yield whiten @ np.linalg.svd(slopes.reshape(len(functions), -1)).Vh[0]

        # Principal Hessian directions see even functions, to which slopes are blind.
        hessians = [(white.T * weight) @ white - weight.sum() * np.eye(n_columns) for weight in z.T * residuals]
        principal = np.linalg.eigh(sum(hessian @ hessian for hessian in hessians)).eigenvectors[:, -2:]
        yield from (whiten @ principal).T
        yield from np.eye(n_columns)[:_AXIS_STARTS]
        yield from np.random.default_rng(self.seed).normal(size=(_RANDOM_STARTS, n_columns)) @ whiten


def _inverse_root(u: Array) -> Array:
    """The matrix that whitens u. The symmetric one keeps each column near itself, whatever the eigenvectors' signs."""
    values, vectors = np.linalg.eigh(u.T @ u / len(u))
    return vectors / np.sqrt(np.maximum(values, _LEAST_VARIANCE)) @ vectors.T


def _fit_constant_effects(data: IndexData) -> tuple[Array, Array]:
    """The residuals if every function is a constant, and the few functions that BIC would then keep most surely."""
    n = len(data.y)
    design = np.column_stack([data.z, data.lag])
    residuals = data.y
    for _ in range(_FEW_ROUNDS):  # a robust fit's weights need a few rounds to settle
        coefficients = regress(design, data.y, data.weights(residuals))
        residuals = data.y - design @ coefficients
    shares = coefficients[:-1] ** 2 / (mad(residuals) ** 2 + FLOOR)  # of the residual variance; z is standardised
    strongest = np.argsort(-shares)[: n // _UNITS_PER_WAVY_FUNCTION]
    return residuals, strongest[n * shares[strongest] > math.log(n)]


@dataclass(frozen=True)
class Peak:
    """A frequency vector over the columns, the function that has that wave, and its power."""

    omega: Array
    function: int
    power: float


def find_peaks(white: Array, products: Array, seed: int) -> list[Peak]:
    """Periodogram starts: local maxima of |c_j(omega)|, the highest first, with repeats.

    Along a wrong direction a wavy g averages out, so moments miss it. But if g_j(u @ alpha) has a wave of frequency f,
    then c_j(omega) = mean(r z_j exp(i u @ omega)) peaks at omega = f alpha, for the residuals r of a linear fit.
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
