"""Data-generating designs. Each is a frozen dataclass: call it with a seed to draw a sample."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import Array
from ..errors import check_choice, check_count
from ..operator.operator import Operator
from ..weights.weights import Weights


@dataclass(frozen=True)
class Sample:
    """One data set, and the truth behind it.

    Attributes
    ----------
    X : DataFrame
    y : Series
    weights : Weights
        Those that the analyst has: with ``removed``, not the ones that made y.
    coef : Series
        The true beta, or alpha, by name.
    rho : float
    functions : DataFrame or None
        For a single-index design, the true value of each function at each unit.
    """

    X: pd.DataFrame
    y: pd.Series
    weights: Weights
    coef: pd.Series
    rho: float
    functions: pd.DataFrame | None = None


def block_weights(n: int, size: int) -> Weights:
    """Groups of ``size`` units, each linked to all the others. The last group takes any remainder."""
    check_count("n", n, check_count("The size of a block", size, 2))
    return Weights.blocks(np.minimum(np.arange(n) // size, n // size - 1))


def remove_weights(weights: Weights, share: float, seed: Any = 0) -> Weights:
    """The weights with ``share`` of each row's links, chosen at random, removed."""
    links = weights.sparse
    degree = np.diff(links.indptr)
    lost = np.round(share * degree)
    if np.any(((lost < 1) | (lost >= degree)) & (degree > 0)):
        raise ValueError(
            f"Removing {share:.0%} of the links would leave some unit with all of its neighbours, or none. "
            "Use larger blocks, such as block=12."
        )
    rows = np.repeat(np.arange(weights.n), degree)
    shuffled = np.lexsort((np.random.default_rng(seed).random(links.nnz), rows))
    links.data[shuffled[np.arange(links.nnz) - links.indptr[rows] < lost[rows]]] = 0
    return Weights(sp.csr_array(links), weights.ids)


@dataclass(frozen=True, kw_only=True)
class Design(ABC):
    """What the designs share: block weights, and y = inv(I - rho W) (mean + errors).

    Parameters
    ----------
    n : int
    q : int
        The number of inactive columns.
    rho, rho_spread : float
        Each sample's rho is uniform within ``rho_spread`` of ``rho``; rho = 0 stays 0.
    errors : {"normal", "mixture"}
        N(0, sigma²), or 0.5 N(-1, 2.5²) + 0.5 N(1, 0.5²).
    sigma, variance_spread : float
        Each sample's variance is uniform within ``variance_spread`` of sigma².
    outliers : float
        The chance that an error is drawn from N(10, 6²) instead.
    block : int
        The size of the blocks of the weights.
    removed : float
        The share of each row's weights that the analyst lacks.
    jitter : float
        The standard deviation of noise on the non-zero coefficients.
    """

    n: int = 120
    q: int = 5
    rho: float = 0.5
    rho_spread: float = 0.1
    errors: str = "normal"
    sigma: float = 1.5
    variance_spread: float = 0.0
    outliers: float = 0.0
    block: int = 3
    removed: float = 0.0
    jitter: float = 0.0

    def __post_init__(self) -> None:
        check_choice("errors", self.errors, ("normal", "mixture"))
        check_count("q", self.q, 0)
        if not abs(self.rho) + self.rho_spread < 1:
            raise ValueError("rho, give or take rho_spread, must lie in (-1, 1). Lower one of them.")
        if not (self.sigma**2 > self.variance_spread >= 0 and 0 <= self.outliers < 1):
            raise ValueError("sigma² must exceed variance_spread, and outliers must be a share below 1.")
        weights = block_weights(self.n, self.block)
        if self.removed:
            remove_weights(weights, self.removed)

    def __call__(self, seed: Any = 0) -> Sample:
        """Draw a sample. ``seed`` is anything that ``numpy.random.default_rng`` takes."""
        generator = np.random.default_rng(seed)
        X, coef, mean, functions = self._signal(generator)
        rho = self.rho + generator.uniform(-1, 1) * self.rho_spread * (self.rho != 0)
        weights = block_weights(self.n, self.block)
        latent = Operator(weights.sparse, True).inverse(rho).solve(mean + self._errors(generator))
        if self.removed:
            weights = remove_weights(weights, self.removed, generator)
        return Sample(X, pd.Series(self._observe(latent), name="y"), weights, coef, rho, functions)

    @abstractmethod
    def _signal(self, generator: np.random.Generator) -> tuple[pd.DataFrame, pd.Series, Array, pd.DataFrame | None]:
        """X, the coefficients, the mean before it spreads, and the functions if any."""

    def _observe(self, latent: Array) -> Array:
        return latent

    def _errors(self, generator: np.random.Generator) -> Array:
        sd = math.sqrt(self.sigma**2 + generator.uniform(-1, 1) * self.variance_spread)
        normal, (side, gross) = generator.normal(size=self.n), generator.random((2, self.n))
        mixture = np.where(side < 0.5, -1 + 2.5 * normal, 1 + 0.5 * normal)
        errors = sd * normal if self.errors == "normal" else mixture
        return np.where(gross < self.outliers, 10 + 6 * normal, errors)

    def _padded(self, active: Sequence[float], generator: np.random.Generator) -> Array:
        return np.append(active + self.jitter * generator.normal(size=len(active)), np.zeros(self.q))


@dataclass(frozen=True, kw_only=True)
class LagDesign(Design):
    """A continuous response on normal columns x1, x2, ..., with correlation 0.5 ** |i - j|.

    Parameters
    ----------
    beta : sequence of float
        The non-zero coefficients. The other parameters are those of ``Design``.
    """

    beta: Sequence[float] = (3.0, 2.0, 1.6)

    def _signal(self, generator: np.random.Generator) -> tuple[pd.DataFrame, pd.Series, Array, None]:
        beta = self._padded(self.beta, generator)
        values = generator.normal(size=(self.n, len(beta)))
        for j in range(1, len(beta)):
            values[:, j] = 0.5 * values[:, j - 1] + math.sqrt(0.75) * values[:, j]
        names = [f"x{j + 1}" for j in range(len(beta))]
        return pd.DataFrame(values, columns=names), pd.Series(beta, names), values @ beta, None


@dataclass(frozen=True, kw_only=True)
class LogitDesign(LagDesign):
    """The logistic papers' design: y is 1 where the response of ``LagDesign`` is positive.

    Attributes
    ----------
    rules : tuple of str
        The constrained paper's four rules.
    """

    rules: ClassVar[tuple[str, ...]] = ("x3 + x6 == 1.6", "x1 + x5 == 3", "x1 + x3 >= 4", "x2 + x6 <= 2.5")

    def _observe(self, latent: Array) -> Array:
        return (latent > 0).astype(int)


def _parabola(t: Array) -> Array:
    return 3 * t * t


def _line(t: Array) -> Array:
    return t / 6


@dataclass(frozen=True, kw_only=True)
class IndexDesign(Design):
    """The robust paper's design: functions of an index of columns u1, u2, ..., times normal z1, z2, ...

    u1 and u2 are the points of a square grid, 0.5 apart. The ``q`` inactive index columns are uniform over
    the same range, and ``q`` more functions are zero.

    Parameters
    ----------
    alpha : pair of float
        Scaled to unit length after any jitter.
    functions : sequence of callables
        By default sin t, 3 t² and t / 6.
    centred : bool
        Centre the grid on 0, so that the index is symmetric. The other parameters are those of ``Design``.
    """

    n: int = 324
    sigma: float = 1.0
    variance_spread: float = 0.1
    block: int = 2
    jitter: float = 0.1
    alpha: Sequence[float] = (0.6, 0.8)
    functions: Sequence[Callable[[Array], Array]] = field(default=(np.sin, _parabola, _line), repr=False)
    centred: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if math.isqrt(self.n) ** 2 != self.n or len(self.alpha) != 2:
            raise ValueError("The units lie on a square grid: n must be a square, and alpha a pair.")

    def _signal(self, generator: np.random.Generator) -> tuple[pd.DataFrame, pd.Series, Array, pd.DataFrame]:
        alpha, side = self._padded(self.alpha, generator), math.isqrt(self.n)
        alpha *= np.sign(alpha[np.flatnonzero(alpha)[0]]) / np.linalg.norm(alpha)
        row, column = np.divmod(np.arange(self.n), side)
        u = np.column_stack([column, row, generator.uniform(0, side - 1, (self.n, self.q))])
        u = 0.5 * (u - self.centred * (side - 1) / 2)
        values = np.column_stack([*(g(u @ alpha) for g in self.functions), np.zeros((self.n, self.q))])
        z = generator.normal(size=values.shape)
        index, varying = ([f"{k}{j + 1}" for j in range(a.shape[1])] for k, a in (("u", u), ("z", z)))
        X = pd.DataFrame(np.column_stack([u, z]), columns=index + varying)
        return X, pd.Series(alpha, index), np.sum(values * z, axis=1), pd.DataFrame(values, columns=varying)
