"""Do the data contradict the rules?"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc

from ..arrays import Array, row_space
from ..errors import ConvergenceWarning, SeparationWarning, SolverFailedError, warn
from ..fitting import pilot
from ..fitting.driver import Solution
from ..objective.constraints import Constraints
from ..objective.objective import Objective
from ..objective.penalty import PenaltyTerm
from ..rules.convex import CVXPY_LOCK
from ..solve.engine import Engine
from .covariance import directions_within, root_at
from .result import Result

_DRAWS = 4000
_CONVEX_DRAWS = 499


@dataclass(frozen=True)
class RuleTest:
    """A test of the hard rules against the fit without them. A small ``p_value`` speaks against the rules."""

    statistic: float
    p_value: float
    method: str

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Any:
        return iter((self.statistic, self.p_value))


def assess_rules(result: Result, robust: bool) -> RuleTest:
    """Compare unpenalised fits with and without the hard rules, over all the columns if they are few enough."""
    rules, objective = result.rules, result.objective
    tested = rules.hard & (rules.owner < len(rules.labels) - result.conventions)
    numbers = [number for number, rule in rules.convex.items() if rule.weight is None]
    if not tested.any() and not numbers:
        raise ValueError("This model has no hard rules to test. Pass them as constraints=.")
    region = objective.region.keeping(tested, numbers)
    shrinkage, loose, free = _unconstrained(result, region)
    x, targets = free.x, shrinkage.targets
    moving = np.ones(len(x), bool)
    moving[targets.entries(shrinkage.lam > 0)] = False
    moving[-1] = objective.rho is None and objective.surface.identifies_rho(x)
    tangent = objective.surface.tangent(x)
    plane = np.zeros((0, len(x))) if tangent is None else tangent[None]
    root = root_at(result, loose, x, directions_within(moving, plane[:, moving]), robust)
    if np.isnan(root).any():
        raise ValueError(
            "Without the rules the coefficients cannot be told apart, so the rules cannot be tested. "
            "Drop collinear columns, or the rules that only serve to tie them."
        )
    distance = _Distance(region, root)
    statistic, nearest = distance(x)
    name = "Wald distance"
    if objective.gaussian and not robust:
        bound = result.driver.minimize(replace(loose, region=region), shrinkage, Solution(result.x), tol=0.0).at
        ratio = loose.deviance(bound.loss, bound.logdet[0]) - loose.deviance(free.at.loss, free.at.logdet[0])
        statistic, name = max(float(ratio), 0.0), "likelihood ratio"
    generator = np.random.default_rng(result.seed)
    if statistic < 1e-7:
        return RuleTest(0.0, 1.0, f"{name}; the fit without the rules keeps them")
    if numbers:
        draws = (distance(nearest + root @ generator.normal(size=root.shape[1]))[0] for _ in range(_CONVEX_DRAWS))
        p_value = (1 + sum(draw >= statistic for draw in draws)) / (1 + _CONVEX_DRAWS)
        return RuleTest(statistic, p_value, f"{name}, simulated under the rules")
    weights = _chi_bar_weights(region, root, x, objective.n, generator)
    p_value = weights[1:] @ chdtrc(np.arange(1, len(weights)), statistic)
    return RuleTest(statistic, float(p_value), f"{name}, chi-bar-square")


def _unconstrained(result: Result, region: Constraints) -> tuple[PenaltyTerm, Objective, Solution]:
    objective, targets = result.objective, result.fit.shrinkage.targets
    allowed = ~targets.idle(result.x, region.involved)
    few = objective.surface.size <= objective.n / (8 if result.binary else 3) or not result.fit.lam
    shrinkage = PenaltyTerm.allowing(targets, allowed | few)
    loose = replace(objective, region=region.keeping(np.zeros(len(region.lengths), bool), []))
    driver, start = replace(result.driver, engine=Engine(result.driver.engine.solver)), Solution(result.x)
    if result.binary:
        slopes = np.flatnonzero(np.ptp(result.filtered.design, axis=0) > 0) if result.filtered else result.x[:0]
        start, separating = pilot.binary_start(driver, loose, shrinkage, slopes)
        if separating.size:
            warn("Without the rules the classes are separated, so the test has little power.", SeparationWarning)
            loose = pilot.with_prior(loose, slopes)
    elif not objective.squared:  # the scale must not carry the misfit of false rules
        loose, start = pilot.tune(driver, loose, shrinkage, pilot.lad_start(driver, loose, shrinkage, start))
    free = driver.minimize(loose, shrinkage, start, tol=0.0)
    if not free.converged:
        warn("The fit without the rules did not converge, so the test is unreliable.", ConvergenceWarning)
    return shrinkage, loose, free


class _Distance:
    """The squared distance from a point to the rules, in standard errors, and the nearest point."""

    def __init__(self, region: Constraints, root: Array) -> None:
        self.region, self.root, rows = region, root, region.rows
        normals = rows.matrix[:-2] @ root
        lengths = np.linalg.norm(normals, axis=1)
        live = lengths > 1e-12 * np.abs(root).max()
        with CVXPY_LOCK:
            self.start, self.move = cp.Parameter(len(root)), cp.Variable(root.shape[1])
            constraints = region.declare(self.start + root @ self.move)[0]
            for equal in (True, False):
                if (chosen := np.flatnonzero(live & (rows.equality[:-2] == equal))).size:
                    gaps = rows.matrix[chosen] @ self.start - rows.bound[chosen] + normals[chosen] @ self.move
                    gaps = gaps / lengths[chosen]
                    constraints.append(gaps == 0 if equal else gaps >= 0)
            self.problem = cp.Problem(cp.Minimize(cp.norm2(self.move)), constraints)

    def __call__(self, x: Array) -> tuple[float, Array]:
        if self.region.contains(x):
            return 0.0, x
        with CVXPY_LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # four digits serve a test
            self.start.value = x
            for solver in ("CLARABEL", "ECOS"):
                try:
                    self.problem.solve(solver=solver)
                except cp.SolverError:
                    continue
                if self.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                    move = np.asarray(self.move.value)
                    return float(move @ move), x + self.root @ move
        raise SolverFailedError("No solver found the nearest point that keeps the rules. Test fewer at once.")


def _chi_bar_weights(region: Constraints, root: Array, x: Array, n: int, generator: np.random.Generator) -> Array:
    """The chance, under the rules, that the statistic is chi-square with 0, 1, 2, ... degrees of freedom.

    Inequalities that hold by over sqrt(log n) standard errors are left out, as they could not bind
    (Andrews and Soares, 2010). The rest are taken to hold exactly, which is the least favourable case.
    """
    rows = region.rows
    normals, gaps, equality = rows.matrix[:-2] @ root, rows.values(x)[:-2], rows.equality[:-2]
    lengths = np.linalg.norm(normals, axis=1)
    live = lengths > 1e-12 * np.abs(root).max()
    fixed, rest = row_space(normals[live & equality])
    near = live & ~equality & (gaps <= math.sqrt(math.log(n)) * lengths)
    cone = (normals[near] / lengths[near, None]) @ rest
    cone = cone[np.linalg.norm(cone, axis=1) > 1e-7]
    cone = cone @ row_space(cone)[0]
    if cone.shape[1] == 1:
        weights = np.array([0.0, 1.0] if cone.min() < 0 < cone.max() else [0.5, 0.5])
    elif len(cone):
        draws = generator.normal(size=(_DRAWS // 2, cone.shape[1]))
        faces = [np.count_nonzero(nnls(cone.T, z, maxiter=50 * len(cone))[0]) for z in np.vstack([draws, -draws])]
        weights = np.bincount(faces) / _DRAWS
    else:
        weights = np.ones(1)
    return np.append(np.zeros(fixed.shape[1]), weights)
