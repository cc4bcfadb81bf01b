"""Assemble the terms of the lag and logit models. A spec has everything but y, so it can refit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..data.settings import Settings
from ..data.standardize import Design, Outcome, standardize_outcome
from ..fitting.fit import Task, fit
from ..fitting.pilot import with_prior
from ..inference.dependence import Dependence
from ..inference.result import Result, Variables
from ..objective.constraints import Constraints, Scaling
from ..objective.objective import Objective
from ..objective.penalty import PenaltyGroups
from ..objective.predictors import FilteredDesign, LinearPredictor, MarginPredictor, Predictor
from ..rules.rule import INTERCEPT
from ..rules.ruleset import RuleSet
from ..spatial.graph import spatial_blocks
from ..spatial.operator import Operator
from ..terms.losses import Loss, Squared
from ..terms.penalties import goes_flat
from . import checks

FOLDS = 5
Tick = Callable[[], object]


def no_tick() -> None:
    """Report no progress."""


@dataclass(frozen=True)
class ModelSpec:
    """What all three models are made of. ``columns`` name the columns of ``design``."""

    settings: Settings
    space: Operator | None
    design: Design
    columns: list[str]
    unpenalized: list[str]
    variables: Variables
    loss: Loss

    def __call__(self, y: Array, tick: Tick = no_tick) -> Result:
        """Fit to y."""
        raise NotImplementedError

    @property
    def robust(self) -> bool:
        return type(self.loss) is not Squared

    @property
    def names(self) -> list[str]:
        """The names of the standardised columns."""
        carrier = [[*self.columns, INTERCEPT][j] for j in np.flatnonzero(self.design.level)]
        return [self.columns[j] for j in self.design.active] + carrier

    @property
    def penalized(self) -> Array:
        spared = set(self.unpenalized)
        return np.flatnonzero([self.columns[j] not in spared for j in self.design.active])

    @property
    def held_rho(self) -> float | None:
        rho = self.settings.rho
        return rho if rho is None or self.space is None else rho * self.space.radius

    @cached_property
    def folds(self) -> Array | None:
        if self.settings.lam != "cv" or self.settings.penalty is None:
            return None
        n = len(self.design.matrix)
        if n < 2 * FOLDS:
            raise ValueError(f"lam='cv' needs at least {2 * FOLDS} units; there are {n}. Use lam='bic'.")
        if self.space is None:
            return np.random.default_rng(self.settings.seed).permutation(n) % FOLDS
        return spatial_blocks(self.space.W, FOLDS)

    def region(self, rules: RuleSet, matrix: sp.csr_array, level: Array, outcome: Outcome | None) -> Constraints:
        """The rules on x. The user's coefficients are ``matrix`` times ours plus a multiple of ``level``."""
        centre, lag_centre, spread = (outcome.centre, outcome.lag_centre, outcome.spread) if outcome else (0, 0, 1)
        full, shift = sp.hstack([matrix, sp.csr_array(-lag_centre * level[:, None])]), centre * level
        if self.space is not None:
            last = np.append(np.zeros(matrix.shape[1]), 1 / self.space.radius)
            full, shift = sp.vstack([full, sp.csr_array(last[None])]), np.append(shift, 0)
        limits = checks.rho_limits(rules, self.space, self.settings.rho)
        return Constraints(rules, Scaling(sp.csr_array(full), shift, spread**2), limits)

    def objective(self, surface: Predictor, region: Constraints, jacobian: bool) -> Objective:
        space = self.space if jacobian else None
        made = Objective(surface, self.loss, region, np.zeros(surface.size), space, reduce=not self.settings.conic)
        return made if self.held_rho is None else made.holding(self.held_rho)


@dataclass(frozen=True)
class LinearSpec(ModelSpec):
    """A model with one coefficient for each column."""

    rules: RuleSet

    def _check(self, factor: Array, region: Constraints) -> None:
        """The data and the equality rules must determine the unpenalised coefficients."""
        free = np.arange(self.design.matrix.shape[1])
        free = np.setdiff1d(free, self.penalized) if self.settings.shrinks else free
        equalities, n, names = (region.rows.matrix[region.rows.equality][:, free], len(self.design.matrix), self.names)
        checks.check_size(len(free) - len(equalities), n)
        checks.check_collinear(np.vstack([factor[:, free] / np.sqrt(n), equalities]), [names[j] for j in free])

    def _solve(self, objective: Objective, y: Array, tick: Tick, latent: Dependence | None = None) -> Result:
        settings, chosen = self.settings, self.penalized
        factor = objective.region.scaling.unit**0.5 * self.design.sizes(settings.standardize)[chosen]
        slopes = np.arange(len(self.design.active))
        task = Task(
            objective,
            PenaltyGroups(chosen, factor),
            slopes,
            settings.penalty,
            settings.lam,
            settings.n_lams,
            None,
            self.folds,
            latent.design_effect if latent else None,
        )
        driver = settings.driver(np.zeros(objective.surface.size, bool))
        return Result(fit(task, driver, tick), driver, self.rules, self.space, y, self.variables, settings.seed)


@dataclass(frozen=True)
class LagSpec(LinearSpec):
    jacobian: bool

    def __call__(self, y: Array, tick: Tick = no_tick) -> Result:
        design = self.design
        outcome = standardize_outcome(y, self.space, design.centred, self.robust)
        region = self.region(self.rules, outcome.spread * design.to_user, design.level, outcome)
        matrix = np.empty((len(y), design.matrix.shape[1] + 1), order="F")
        np.negative(design.matrix, out=matrix[:, :-1])
        matrix[:, -1] = -outcome.lag
        surface = LinearPredictor(outcome.y, matrix)
        self._check(surface.compressed.matrix, region)
        self._check_noise(surface.compressed)
        return self._solve(self.objective(surface, region, self.jacobian), y, tick)

    def _check_noise(self, small: LinearPredictor) -> None:
        """The last row of the triangular factor is the part of y that no column explains."""
        target, matrix = small.offset, small.matrix
        if self.held_rho is not None:
            target, matrix = target + self.held_rho * matrix[:, -1], matrix[:, :-1]
        if small.n <= matrix.shape[1] or (small.n > small.size + 1 and abs(target[-1]) > 1e-6 * small.n**0.5):
            return
        solution = np.linalg.lstsq(matrix, target, rcond=None)[0]
        if np.linalg.norm(target - matrix @ solution) <= 1e-8 * np.linalg.norm(small.offset):
            names = [*self.names, "its own spatial lag"]
            checks.perfect_fit([names[j] for j in np.flatnonzero(np.abs(solution) > 1e-6)], self.space is not None)


@dataclass(frozen=True)
class LogitSpec(LinearSpec):
    """``ridge`` is None for the automatic choice."""

    filtered: FilteredDesign
    ridge: float | None

    def __call__(self, y: Array, tick: Tick = no_tick) -> Result:
        if np.ptp(y) == 0:
            raise ValueError("y has only one class among the units used. A binary model needs both: check y.")
        design, slopes = self.design, np.arange(len(self.design.active))
        region = self.region(self.rules, design.to_user, design.level, None)
        if not self.ridge:
            self._check(design.matrix, region)
        objective = self.objective(MarginPredictor(self.filtered, 2 * y - 1, slopes), region, False)
        if self.ridge is not None:
            objective = replace(objective, ridge=self.ridge * np.isin(np.arange(objective.surface.size), slopes))
        elif goes_flat(self.settings.penalty):
            objective = with_prior(objective, slopes)
        latent = Dependence(self.space, y, self.settings.seed) if self.space else None
        return replace(self._solve(objective, y, tick, latent), filtered=self.filtered)
