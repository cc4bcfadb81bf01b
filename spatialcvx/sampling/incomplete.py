"""A panel with absent rows or gaps, under the lag process.

Contrasts need every unit in every period, so here the effects are dummies among the columns C of ``missing``:

- a row with no y adds its column of A;
- a row with a gap in X has no equation. If it lacks y too, or a column that has a Durbin lag, it adds its column of W;
- a unit that is *gone* has no row at all, and its period's graph is restricted.

With only y missing the fit maximises the likelihood of the contrasts. Otherwise there is none, and rho solves
(Wy)'Q e / e'Q e = tr(QG) / tr Q.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..arrays import TINY, Array, Recent
from ..operator import graph
from ..operator.operator import Operator
from ..operator.solve import factorize
from ..process.process import SpatialProcess
from .coupled import CoupledSample
from .missing import MissingValues, regress
from .panel import Panel
from .projected_traces import ProjectedTraces
from .random_effects import RandomSample
from .sample import Draw

NEAR_THE_STAND_INS = 1e-8
"""Where an effect cannot be told from a missing value, this ridge keeps that value near its stand-in."""

TYPICAL_RHO = 0.5


class ChangingOperator(Operator):
    """A graph for each period, on the diagonal: the ``links`` among the units whose ``cells`` are there."""

    def __init__(self, links: sp.csr_array, cells: Array, normalize: bool, method: str, seed: int) -> None:
        self.cross_section = Operator(links, normalize, method, seed)
        every_period = sp.csr_array(sp.block_diag([links] * (cells[-1] // links.shape[0] + 1), format="csr"))
        super().__init__(graph.restrict(every_period, cells), normalize, method, seed)

    @property
    def among_units(self) -> Operator:
        return self.cross_section


def dummies(panel: Panel, cells: Array) -> sp.csc_array:
    """A column for each unit and then for each period. Those of a kind that has no effects are zero."""
    period, unit = np.divmod(cells, panel.n_units)
    rows, shape = np.arange(len(cells)), (len(cells), panel.n_units + panel.n_periods)
    # With both kinds the first period is the reference.
    values = np.append(np.full(len(rows), panel.unit_effects), panel.period_effects & (period >= panel.unit_effects))
    made = sp.csc_array((1.0 * values, (np.tile(rows, 2), np.append(unit, panel.n_units + period))), shape=shape)
    made.eliminate_zeros()
    return made


@dataclass(eq=False)
class IncompleteSample(CoupledSample):
    """Its own rows are the observed ones, which have these ``places`` in the grid and are linked by ``space``.

    ``lagged_gaps`` marks the rows that lack a column with a Durbin lag.
    """

    places: Array = field(kw_only=True)
    space: Operator | None = field(kw_only=True)
    no_y: Array = field(kw_only=True)
    lagged_gaps: Array = field(kw_only=True)
    _given: Recent[Self] = field(default_factory=Recent, init=False, repr=False)

    @property
    def cells(self) -> Array:
        return self.places

    def over_rows(self, panel: Panel) -> SpatialProcess:
        return self.cross_section.with_graphs(lambda own: self.space or own)

    @cached_property
    def process(self) -> SpatialProcess:
        return self.observed

    def own(self, values: Array) -> Array:
        return values

    def repeat(self, labels: Array) -> Array:
        return labels[self.unit_of_row]

    def reduce(self, values: Array) -> Array:
        """The values less their effects, and 0 in the rows with no equation. It only sets a scale: Q does the rest."""
        if not self.effects:
            return values
        values = np.where(self.missing_covariates, 0.0, values.T).T
        counted = ~self.missing_covariates & np.isfinite(values.reshape(len(values), -1)).all(axis=1)
        columns = sp.diags_array(1.0 * ~self.missing_covariates) @ dummies(self.panel, self.cells)
        columns = sp.csc_array(columns[:, np.flatnonzero(counted @ columns)])
        for _ in range(2):  # the second pass removes the first one's rounding
            values = values - columns @ regress(columns[counted], values[counted], "NATURAL")
        return values

    def restore(self, values: Array) -> Array:
        return values

    @property
    def unit_weights(self) -> Array:
        counts = np.bincount(self.unit_of_row, self.weights > 0)
        return np.bincount(self.unit_of_row, self.weights) / np.maximum(counts, 1)

    # The projection

    def given(self, y: Array, held: Array, least_squares: bool) -> Self:
        """Every y that it is given has the same gaps, so the refits of a bootstrap share all the work."""
        acts = self.space is not None and held[0] != 0
        return self._given.get(bool(acts), lambda: self._projected(bool(acts)))

    def _projected(self, acts: bool) -> Self:
        no_equation = self.missing_covariates | (self.no_y & (not acts))
        made = self._weighted(np.where(no_equation, 0.0, self.weights))
        made._given = Recent()
        made._by_w = self.lagged_gaps | (self.no_y & no_equation & acts)
        made._by_a = self.no_y & ~no_equation
        corners = [made._columns(rho) for rho in (0.0, 1.0)[: 1 + made._by_a.any()]]
        if corners[0].nnz:
            made.missing = MissingValues.through(corners, np.flatnonzero(self.no_y), not made._by_w.any())
        return made

    def _columns(self, rho: float) -> sp.csc_array:
        """C, weighted, in the rows that have an equation: the dummies, and then the columns of the gaps."""
        parts = [dummies(self.panel, self.cells)]
        if self.space is not None:
            W = self.space.sparse.tocsc()
            parts += [W[:, self._by_w], (sp.eye_array(len(self.cells), format="csc") - rho * W)[:, self._by_a]]
        return sp.csc_array(sp.diags_array(self.equations.roots) @ sp.hstack(parts, format="csr")[self.equations.rows])

    def __post_init__(self) -> None:
        super().__post_init__()
        self._by_w = self._by_a = np.zeros(len(self.cells), bool)

    @property
    def projects_gaps(self) -> bool:
        return bool(self._by_w.any() or self._by_a.any())

    # The Jacobian term

    @cached_property
    def needs_correction(self) -> bool:
        graphs_differ = len(self.cells) < self.n_units * self.panel.n_periods
        return not self.equations.are_all or (graphs_differ and bool(self.effects))

    def _of_contrasts(self, whole: Array | float, of_constant: float) -> Array | float:
        """log|A|, or its slope, on what the effects leave. ``of_constant`` is the share of W's eigenvalue 1."""
        panel = self.panel
        return panel.blocks * (whole * len(self.cells) / panel.n_periods - panel.period_effects * of_constant)

    @cached_property
    def _at_zero(self) -> float:
        """log|C'C| at rho = 0. With it the contrasts are orthonormal."""
        return 0.0 if self.missing is None else self.missing.at(np.zeros(1)).logdet

    def logdet(self, theta: Array, whole: float) -> float:
        if self.missing is None or not self.missing.moves or self.needs_correction:
            return whole
        gaps = self._at_zero - self.missing.at(theta).logdet
        return float(self._of_contrasts(whole, math.log(1 - theta[0])) + gaps / 2) / self.n

    def logdet_gradient(self, theta: Array, whole: Array) -> Array:
        if self.missing is None or not self.missing.moves or self.needs_correction:
            return whole
        return (self._of_contrasts(whole, 1 / (theta[0] - 1)) - self.missing.at(theta).logdet_gradient / 2) / self.n

    @cached_property
    def log_weights(self) -> float:
        if not self.has_uneven_weights:
            return 0.0
        total = float(2 * np.log(self.equations.roots).sum())
        if self.missing is None:
            return total
        plain = sp.diags_array(1 / self.equations.roots) @ self.missing.at(np.zeros(1)).columns
        unweighted = MissingValues.through([sp.csc_array(plain)], self.missing.units, True)
        return total - self._at_zero + unweighted.at(np.zeros(1)).logdet

    @cached_property
    def _traces(self) -> ProjectedTraces:
        return ProjectedTraces(self)

    def score_bias(self, theta: Array, k: Array) -> Array:
        return np.array([self._traces.mean(theta.item())])

    def spill_products(self, theta: Array) -> Array:
        return np.array([[self.n * self._traces.mean_of_square(theta.item())]])

    def approximations(self) -> list[str]:
        if "_traces" not in vars(self) or self.space is None or self._traces.is_exact:
            return super().approximations()
        told = f"the score's correction by {self.n_colours} stochastic probes (seed {self.space.seed})"
        return [*super().approximations(), told]

    # After the fit

    def estimated_effects(self, theta: Array, y: Array, mean: Array, residuals: Array) -> dict[str, Array]:
        """The dummies' coefficients; NaN for a unit or a period with no equation."""
        if not self.effects:
            return {}
        y = stand_ins(y, self.unit_of_row)
        left = ((y - self.process.lags(y) @ theta - mean)[self.equations.rows]) * self.equations.roots
        columns, count = self._columns(float(theta.sum())), self.n_units + self.panel.n_periods
        used = np.flatnonzero(abs(columns).sum(axis=0))
        columns, coefficients = columns[:, used], np.zeros(max(count, used.max(initial=0) + 1))
        gram = columns.T @ columns
        ridge = gram.diagonal() * np.where(used < count, NEAR_THE_STAND_INS**1.5, NEAR_THE_STAND_INS)
        factor = factorize(sp.csc_array(gram + sp.diags_array(ridge)))
        for _ in range(2):  # the second pass takes back what the ridge did to those that are determined
            coefficients[used] += factor.solve(columns.T @ (left - columns @ coefficients[used]))
        period, unit = np.divmod(self.cells[self.equations.rows], self.n_units)
        coefficients[np.setdiff1d(np.arange(count), np.append(unit, self.n_units + period))] = np.nan
        return self.panel.by_kind(coefficients[: self.n_units], coefficients[self.n_units : count])

    def fit_warnings(self, theta: Array) -> list[str]:
        if not (self.panel.unit_effects and self.panel.period_effects):
            return []
        period, unit = np.divmod(self.cells[self.equations.rows], self.n_units)
        seen = sp.csr_array((np.ones(len(unit)), (np.unique(period, return_inverse=True)[1], unit)))
        if (count := connected_components(seen @ seen.T)[0]) == 1:
            return []
        return [
            f"The periods fall into {count} groups that share no unit. The coefficients hold, but effects of different "
            "groups cannot be compared, and a prediction for one group's unit in another's period means nothing."
        ]

    def redrawn(self, errors: Array, df: float, generator: np.random.Generator, pool: Draw, flip: Draw | None) -> Array:
        if flip is None:
            return super().redrawn(errors, df, generator, pool, flip)
        new = errors * (self.summing.T @ flip(np.ones(self.n_units)))
        # The gaps tie units together, so new signs move a part of the residuals into what is projected off.
        left = self.projected(np.array([TYPICAL_RHO]), new)
        new *= math.sqrt((errors @ errors) / max(left @ left, TINY) * self.n / max(self.n - df, 1))
        return self.equations.unweighted(new - errors)


@dataclass(eq=False)
class IncompleteRandomSample(RandomSample, IncompleteSample):
    """Random effects, where some units are gone in some periods."""


def stand_ins(values: Array, units: Array) -> Array:
    """A column with each gap filled by the mean of its unit, or else by the mean of all."""
    known = np.isfinite(values)
    counts, sums = np.bincount(units, known), np.bincount(units, np.where(known, values, 0.0))
    means = np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / max(counts.sum(), 1))
    return np.where(known, values, means[units])
