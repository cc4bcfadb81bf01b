"""Where a single-index fit starts: a direction from many trials, then the knots by BIC."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, mad
from ...terms.bases import Basis
from .initial import IndexData, InitialIndexFit, regress

_RANDOM_STARTS = 40
_REFINED_STARTS = 10
_RICH_KNOTS = 6
_MOST_ROWS = 1500
"""The trial directions are compared on at most this many units."""


@dataclass(frozen=True)
class Search:
    """``kept`` are the functions that are never dropped. ``knots`` are the numbers of knots to choose from."""

    data: IndexData
    kept: Array
    knots: list[int]
    seed: int

    @property
    def wide(self) -> bool:
        """Whether there are too few units to try all the columns at once."""
        return 5 * self.data.z.shape[1] + self.data.u.shape[1] > len(self.data.y) / 2.5

    def run(self) -> InitialIndexFit:
        """The sparse sketch with the lowest criterion that the search reaches."""
        data = self.data
        everything = np.arange(data.z.shape[1]), np.arange(data.u.shape[1])
        functions, columns = self._screen() if self.wide else everything
        finalists = self._directions(functions, columns)
        return min((self._stepwise(sketch) for sketch in finalists), key=self.criterion)

    def criterion(self, sketch: InitialIndexFit) -> float:
        """BIC, with the price of the search added (EBIC) when the problem is wide."""
        n, data = len(self.data.y), self.data
        columns, functions = np.count_nonzero(sketch.direction), len(sketch.functions)
        df = columns + sketch.design.shape[1]
        search = 2 * (columns * math.log(data.u.shape[1]) + functions * math.log(data.z.shape[1]))
        # The factor n / (n - df), as in the corrected AIC, keeps a nearly saturated fit from winning.
        return data.deviance(sketch) + df * math.log(n) * n / max(n - df / 2 - 1, 1e-9) + search * self.wide

    def _tamed(self, residuals: Array) -> Array:
        limit = 6 * mad(residuals) if self.data.robust else 0
        return np.clip(residuals, -limit, limit) if limit else residuals

    def _screen(self) -> tuple[Array, Array]:
        """The functions and index columns that forward selection among z, z u and z u² meets first."""
        y, z, u = self.data.y, self.data.z, self.data.u
        powers = np.column_stack([u, u * u - 1, np.ones(len(y))])
        norms = np.sqrt((z * z).T @ (powers * powers)) + 1e-12
        design = np.column_stack([self.data.lag, z[:, self.kept]])
        functions = set(self.kept.tolist())
        columns: set[int] = set()
        residuals = y - design @ regress(design, y, 1.0)
        for _ in range(12):
            pull = np.abs((z * self._tamed(residuals)[:, None]).T @ powers) / norms
            j, k = np.unravel_index(pull.argmax(), pull.shape)
            if columns and 5 * len(functions | {int(j)}) + len(columns) > max(len(y) / 2.5, 16):
                break
            functions.add(int(j))
            columns |= {int(k) % u.shape[1]} if k < 2 * u.shape[1] else set()
            design = np.column_stack([design, z[:, j] * powers[:, k]])
            residuals = y - design @ regress(design, y, self.data.weights(residuals))
        return np.array(sorted(functions)), np.array(sorted(columns or {0}))

    def _guesses(self, data: IndexData, functions: Array, columns: Array) -> Iterator[Array]:
        """Directions over ``columns``: from first and second moments, along the axes, and at random."""
        u, z = data.u[:, columns], data.z[:, functions]
        values, vectors = np.linalg.eigh(u.T @ u / len(u))
        whiten = vectors / np.sqrt(np.maximum(values, 1e-8))
        white, base = u @ whiten, np.column_stack([z, data.lag])
        residuals = self._tamed(data.y - base @ regress(base, data.y, 1.0))
        yield whiten @ (white.T @ residuals)  # linear regression
        products = (z[:, :, None] * white[:, None, :]).reshape(len(u), -1)
        if products.shape[1] < len(u) / 2:
            slopes = regress(products, residuals, 1.0)
            residuals = residuals - products @ slopes
        else:
            slopes = residuals @ products
        yield whiten @ np.linalg.svd(slopes.reshape(len(functions), -1))[2][0]
        # Principal Hessian directions see even functions, to which slopes are blind.
        bends = [(white.T * weight) @ white - weight.sum() * np.eye(len(columns)) for weight in z.T * residuals]
        yield from (whiten @ np.linalg.eigh(sum(bend @ bend for bend in bends))[1][:, -2:]).T
        yield from np.eye(len(columns))[:20]
        # The symmetric root makes the random directions the same whatever the signs of the eigenvectors.
        draws = np.random.default_rng(self.seed).normal(size=(_RANDOM_STARTS, len(columns)))
        yield from draws @ vectors @ whiten.T

    def _directions(self, functions: Array, columns: Array) -> list[InitialIndexFit]:
        """The best local optimum, and a runner-up if it is distinct and nearly as good."""
        whole = self.data
        data = whole.on(np.arange(0, len(whole.y), math.ceil(len(whole.y) / _MOST_ROWS)))
        affordable = min(3, len(data.y) // (3 * len(functions)) - 4)
        n_knots = min(self.knots, key=lambda count: abs(count - affordable))
        weights = data.weights(data.y)
        trials = []
        for guess in self._guesses(data, functions, columns) if len(columns) > 1 else [np.ones(1)]:
            direction = np.zeros(data.u.shape[1])
            direction[columns] = guess
            if np.ptp(data.u @ direction) > 0:
                trials.append(data.solve(direction, functions, n_knots, weights))
        moments, others = trials[:4], sorted(trials[4:], key=data.deviance)
        trials = [data.refine(trial, columns, 5) for trial in (moments + others)[:_REFINED_STARTS]]
        found: list[InitialIndexFit] = []
        for trial in sorted(trials, key=data.deviance)[:4]:
            if all(abs(trial.direction @ other.direction) < 0.99 for other in found):
                found.append(data.refine(trial, columns, 20))
        best, *rest = sorted(found, key=data.deviance)
        close = [each for each in rest[:1] if data.deviance(each) < data.deviance(best) + 0.2 * len(data.y)]
        if len(data.y) == len(whole.y):
            return [best, *close]
        starts = (whole.solve(each.direction, functions, n_knots, whole.weights(whole.y)) for each in [best, *close])
        return [whole.refine(start, columns, 10) for start in starts]

    def _stepwise(self, sketch: InitialIndexFit) -> InitialIndexFit:
        """Change the knots, and add and drop functions and index columns, while the criterion falls."""
        for _ in range(10):
            before = self.criterion(sketch)
            # Idle functions go first: while they stay, they make every knot look dear.
            for move in (self._drop_function, self._reknot, self._add_function, self._add_column, self._drop_column):
                while (trial := move(sketch)) is not None and self.criterion(trial) < self.criterion(sketch) - 0.1:
                    sketch = trial
            if self.criterion(sketch) > before - 0.1:
                break
        return sketch

    def _try(self, sketch: InitialIndexFit, direction: Array, functions: Array, n_knots: int) -> InitialIndexFit | None:
        data, columns = self.data, np.flatnonzero(direction)
        if not len(functions) or not len(columns) or len(functions) * (n_knots + 4) + len(columns) > 0.7 * len(data.y):
            return None
        return data.refine(data.solve(direction, functions, n_knots, data.weights(sketch.residuals)), columns, 4)

    def _reknot(self, sketch: InitialIndexFit) -> InitialIndexFit | None:
        data, weights = self.data, self.data.weights(sketch.residuals)
        best, level, since = sketch.n_knots, math.inf, 0
        for count in self.knots:
            if (since >= 4 and count > _RICH_KNOTS + 2) or len(sketch.functions) * (count + 4) > len(data.y) / 2:
                break
            value = self.criterion(data.solve(sketch.direction, sketch.functions, count, weights))
            best, level, since = (count, value, 0) if value < level else (best, level, since + 1)
        return None if best == sketch.n_knots else self._try(sketch, sketch.direction, sketch.functions, best)

    def _add_function(self, sketch: InitialIndexFit) -> InitialIndexFit | None:
        data = self.data
        outside = np.setdiff1d(np.arange(data.z.shape[1]), sketch.functions)
        if not len(outside):
            return None
        scores = data.z[:, outside].T * (sketch.residuals * data.weights(sketch.residuals))
        # A wavy function does not show under a few knots, so look with more, and choose them again with it.
        t, rich = data.u @ sketch.direction, max(sketch.n_knots, min(self.knots[-1], _RICH_KNOTS))
        pull = np.linalg.norm(scores @ Basis(data.kind, t, rich)(t), axis=1)
        functions = np.sort(np.append(sketch.functions, outside[pull.argmax()]))
        trial = self._try(sketch, sketch.direction, functions, sketch.n_knots)
        return None if trial is None else self._reknot(trial) or trial

    def _drop_function(self, sketch: InitialIndexFit) -> InitialIndexFit | None:
        sizes = np.where(np.isin(sketch.functions, self.kept), np.inf, np.linalg.norm(sketch.blocks, axis=1))
        if np.isinf(sizes).all():
            return None
        return self._try(sketch, sketch.direction, np.delete(sketch.functions, sizes.argmin()), sketch.n_knots)

    def _add_column(self, sketch: InitialIndexFit) -> InitialIndexFit | None:
        if sketch.direction.all():
            return None
        turning = self.data.turning(sketch)
        scores = (sketch.residuals * self.data.weights(sketch.residuals)) @ turning
        pull = np.abs(scores) / (np.linalg.norm(turning, axis=0) + 1e-12)
        direction = sketch.direction.copy()
        direction[np.where(direction == 0, pull, -1).argmax()] = 1e-9
        return self._try(sketch, direction, sketch.functions, sketch.n_knots)

    def _drop_column(self, sketch: InitialIndexFit) -> InitialIndexFit | None:
        direction = sketch.direction.copy()
        direction[np.where(direction == 0, np.inf, np.abs(direction)).argmin()] = 0
        return self._try(sketch, direction, sketch.functions, sketch.n_knots)
