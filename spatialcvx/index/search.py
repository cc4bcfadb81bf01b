"""Where a single-index fit starts: directions from many trials, then the knots, functions and columns by BIC."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .initial import FLOOR, LEAST_GAIN, IndexData, InitialIndexFit, regress
from .predictor import ORDER, Basis
from .starts import SAME_MINIMUM, Starts, most_coefficients, screen, size_of_smallest_fit

# Enough knots to show a function of two or three waves.
_RICH_KNOTS = 6
# BIC is not smooth in the number of knots, so look this many counts past the best so far.
_KNOT_PATIENCE = 4
# Passes over all the moves, and Gauss-Newton rounds after each move. Both usually end far sooner.
_MOST_PASSES = 10
_ROUNDS_PER_MOVE = 4
# No trial may have more coefficients than this share of the units.
_FULLEST = 0.7
# Marks an entry of the direction as in use, without moving the index.
_NUDGE = 1e-9
# The periodogram takes all the index columns if there are this many units for each, else the screened ones.
_UNITS_PER_COLUMN = 10
# Two indices with a correlation below this are different answers: they are over 25 degrees apart.
DIFFERENT_INDEX = 0.9
# A lead of 10 in BIC is decisive (Kass and Raftery, 1995).
_DECISIVE = 10.0


@dataclass(frozen=True)
class Search:
    """``kept`` are the functions that are never dropped. ``knots`` are the numbers of knots to choose from.

    The functions share their knots, so BIC charges every one of them for the knots that a single wavy one needs,
    and may prefer a fit that has lost alpha. With ``spare_flat`` a function that could be a constant pays only
    for that. Different directions are compared so.
    """

    data: IndexData
    kept: Array
    knots: list[int]
    seed: int
    spare_flat: bool = False

    @property
    def wide(self) -> bool:
        """Whether there are too few units to try all the columns at once."""
        return size_of_smallest_fit(self.data.z.shape[1], self.data.u.shape[1]) > most_coefficients(self.data)

    def minima(self) -> list[InitialIndexFit]:
        """The sparse fits that the search ends at, the one with the lowest criterion first."""
        data = self.data
        functions = np.arange(data.z.shape[1])
        columns = all_columns = np.arange(data.u.shape[1])
        if self.wide:
            functions, columns = screen(data, self.kept)
        smooth = Starts(data, columns, self.knots, self.seed).smooth(functions)
        found = sorted(map(self._stepwise, smooth), key=self.criterion)
        if len(data.y) >= _UNITS_PER_COLUMN * len(all_columns):
            columns = all_columns  # the screen is blind to waves
        sparing = replace(self, spare_flat=True)
        if len(columns) > 1:
            for fit in Starts(data, columns, self.knots, self.seed).wavy(self.kept):
                if not any(self._leads_to(fit, other) for other in found):
                    found.append(sparing._stepwise(fit))
        # Of several fits along one index, plain BIC chooses.
        distinct: list[InitialIndexFit] = []
        for fit in sorted(found, key=self.criterion):
            if all(data.correlation(fit.direction, other.direction) < SAME_MINIMUM for other in distinct):
                distinct.append(fit)
        return sorted(distinct, key=sparing.criterion)

    def _leads_to(self, start: InitialIndexFit, end: InitialIndexFit) -> bool:
        """Whether a start has nothing to add to a finished fit."""
        same = self.data.correlation(start.direction, end.direction) > SAME_MINIMUM
        return same and self.criterion(end) <= self.criterion(start)

    def doubt(self, minima: list[InitialIndexFit]) -> str | None:
        """Why the best of the minima may not be alpha, if there is a reason.

        A search that finds alpha leaves every other index far behind. One that loses it ends among fits to
        noise, which are all about as good, and no better than having no index.
        """
        data = self.data
        if data.u.shape[1] == 1:
            return None
        criterion = replace(self, spare_flat=True).criterion
        best, *others = minima
        for other in others:
            correlation = data.correlation(best.direction, other.direction)
            if correlation < DIFFERENT_INDEX and criterion(other) < criterion(best) + _DECISIVE:
                return f"two indices with a correlation of only {correlation:.2f} fit about equally well"
        design = np.column_stack([data.z[:, best.functions], data.lag])
        residuals = data.y - design @ regress(design, data.y, data.weights(best.residuals))
        if data.deviance(replace(best, residuals=residuals)) + design.shape[1] * math.log(len(data.y)) < criterion(
            best
        ):
            return "by BIC none of their indices fits better than constant effects do"
        return None

    def criterion(self, fit: InitialIndexFit) -> float:
        """BIC, with the price of the search added (EBIC) when the problem is wide."""
        data = self.data
        n = len(data.y)
        n_columns = np.count_nonzero(fit.direction)
        df = n_columns + fit.design.shape[1]
        # The factor n / (n - df / 2), much as in the corrected AIC, keeps a nearly saturated fit from winning.
        price = math.log(n) * n / max(n - df / 2 - 1, FLOOR)
        value = data.deviance(fit) + df * price
        if self.spare_flat:
            value -= np.maximum((fit.basis.size - 1) * price - self._gains_from_varying(fit), 0).sum()
        if self.wide:
            value += 2 * (n_columns * math.log(data.u.shape[1]) + len(fit.functions) * math.log(data.z.shape[1]))
        return value

    def _gains_from_varying(self, fit: InitialIndexFit) -> Array:
        """About how far the deviance would rise if each function were a constant."""
        data = self.data
        values = fit.basis(data.u @ fit.direction) @ fit.blocks.T
        variation = data.z[:, fit.functions] * (values - values.mean(axis=0))
        return np.sum(variation**2, axis=0) / math.exp(data.deviance(fit) / len(data.y))

    def _stepwise(self, fit: InitialIndexFit) -> InitialIndexFit:
        """Change the knots, and add and drop functions and index columns, while the criterion falls."""
        # Idle functions go first: while they stay, they make every knot look dear.
        moves = self._drop_function, self._change_knots, self._add_function, self._add_column, self._drop_column
        for _ in range(_MOST_PASSES):
            before = fit
            for move in moves:
                while (trial := move(fit)) is not None and self.criterion(trial) < self.criterion(fit) - LEAST_GAIN:
                    fit = trial
            if fit is before:
                break
        return fit

    def _refit(self, fit: InitialIndexFit, direction: Array, functions: Array, n_knots: int) -> InitialIndexFit | None:
        """``fit`` with these in place of its own; None if that model is empty or too large."""
        data = self.data
        columns = np.flatnonzero(direction)
        size = len(functions) * (n_knots + ORDER) + len(columns)
        if not len(functions) or not len(columns) or size > _FULLEST * len(data.y):
            return None
        trial = data.solve(direction, functions, n_knots, data.weights(fit.residuals))
        return data.refine(trial, columns, _ROUNDS_PER_MOVE)

    def _change_knots(self, fit: InitialIndexFit) -> InitialIndexFit | None:
        data = self.data
        weights = data.weights(fit.residuals)
        best_count = fit.n_knots
        least = math.inf
        for count in self.knots:
            # A wavy function gains nothing from its first few knots, so patience counts only past those.
            out_of_patience = count > best_count + _KNOT_PATIENCE and count > _RICH_KNOTS + 2
            if (least < math.inf and out_of_patience) or len(fit.functions) * (count + ORDER) > len(data.y) / 2:
                break
            value = self.criterion(data.solve(fit.direction, fit.functions, count, weights))
            if value < least:
                best_count = count
                least = value
        if best_count == fit.n_knots:
            return None
        return self._refit(fit, fit.direction, fit.functions, best_count)

    def _add_function(self, fit: InitialIndexFit) -> InitialIndexFit | None:
        data = self.data
        outside = np.setdiff1d(np.arange(data.z.shape[1]), fit.functions)
        if not len(outside):
            return None
        # A wavy function does not show under a few knots, so look with more, and choose them again with it.
        t = data.u @ fit.direction
        rich = Basis(data.kind, t, max(fit.n_knots, min(self.knots[-1], _RICH_KNOTS)))
        scores = data.z[:, outside].T * (fit.residuals * data.weights(fit.residuals)) @ rich(t)
        newcomer = outside[np.linalg.norm(scores, axis=1).argmax()]
        trial = self._refit(fit, fit.direction, np.union1d(fit.functions, [newcomer]), fit.n_knots)
        if trial is None:
            return None
        return self._change_knots(trial) or trial

    def _drop_function(self, fit: InitialIndexFit) -> InitialIndexFit | None:
        sizes = np.linalg.norm(fit.blocks, axis=1)
        sizes[np.isin(fit.functions, self.kept)] = np.inf
        if np.isinf(sizes).all():
            return None
        return self._refit(fit, fit.direction, np.delete(fit.functions, sizes.argmin()), fit.n_knots)

    def _add_column(self, fit: InitialIndexFit) -> InitialIndexFit | None:
        outside = np.flatnonzero(fit.direction == 0)
        if not len(outside):
            return None
        jacobian = self.data.direction_jacobian(fit)[:, outside]
        scores = (fit.residuals * self.data.weights(fit.residuals)) @ jacobian
        newcomer = outside[np.argmax(np.abs(scores) / (np.linalg.norm(jacobian, axis=0) + FLOOR))]
        direction = fit.direction.copy()
        direction[newcomer] = _NUDGE
        return self._refit(fit, direction, fit.functions, fit.n_knots)

    def _drop_column(self, fit: InitialIndexFit) -> InitialIndexFit | None:
        columns = np.flatnonzero(fit.direction)
        direction = fit.direction.copy()
        direction[columns[np.abs(direction[columns]).argmin()]] = 0
        return self._refit(fit, direction, fit.functions, fit.n_knots)
