"""Do the data contradict the rules?

The statistic is the likelihood ratio, or the Wald distance min (b - b_free)' inv(V) (b - b_free) over the b that keep
the rules. Under inequalities both are chi-bar-square: a mixture of chi-squares (Silvapulle and Sen, 2005).
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc

from ..arrays import Array, row_space
from ..errors import ConvergenceWarning, SeparationWarning, SolverFailedError, warn
from ..fitting.driver import Solution
from ..fitting.fit import exact_fit
from ..fitting.search import minimize_globally
from ..objective.constraints import Region
from ..objective.objective import Objective
from ..objective.term import WeakRidge
from ..solve.pieces import Rows
from .correlated import ErrorKind
from .covariance import directions_at, root_at
from .result import Result

DRAWS = 4000
"""For the weights of the chi-bar-square distribution."""

FUNCTION_DRAWS = 499
"""Each costs a conic solve."""

MANY_ROWS = 60
"""So many linear rules at a time are added to the search for the nearest point."""

NO_DISTANCE = 1e-7
"""A smaller statistic is the solvers' error."""

IMMOVABLE = 1e-12
"""A rule whose standard error is below this share of the largest is about entries that are held."""

PARALLEL = 1e-7
"""An inequality with less than this share of its normal outside the equalities' span follows from them."""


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


def assess_rules(result: Result, robust: ErrorKind, unclear: tuple[float, float] = (0.0, 1.0)) -> RuleTest:
    """Compare unpenalised fits with and without the hard rules, over all the columns if they are few enough.

    A p-value that Kodde and Palm's (1986) bounds put outside the ``unclear`` range is given as that bound.
    """
    objective = result.objective
    tested = objective.hard_part(result.users_rules)
    if not len(tested.linear.rules) and not tested.curved:
        raise ValueError("This model has no hard rules to test. Pass them as constraints=.")
    loose, free = _unconstrained(result, tested.involved)
    x, ruled = free.x, free
    root = root_at(result, loose, x, directions_at(loose, x), robust)
    if np.isnan(root).any():
        raise ValueError(
            "Without the rules the coefficients cannot be told apart, so the rules cannot be tested. "
            "Drop collinear columns, or the rules that only serve to tie them."
        )
    is_likelihood = result.family.is_likelihood(objective) and not robust
    if is_likelihood or any(each.entry is not None for each in tested.curved):
        ruled_objective = replace(loose, linear=tested.linear, curved=tested.curved)
        ruled = minimize_globally(result.driver, ruled_objective, Solution(result.x), tol=0.0)
    # Tangents are drawn where the rules hold. Drawn at x, they would depend on how a rule is written.
    region = tested.region(result.x if ruled is free else ruled.x, hold_theta=False)
    distance = _Distance(region, root)
    statistic, nearest = distance(x)
    name = "Wald distance"
    if is_likelihood:
        with_rules, unruled = (loose.deviance(fit.at.loss, loose.logdet(fit.x)) for fit in (ruled, free))
        statistic = max(float(with_rules - unruled), 0.0)
        name = "likelihood ratio"
    generator = np.random.default_rng(result.seed)
    if statistic < NO_DISTANCE:
        return RuleTest(0.0, 1.0, f"{name}; the fit without the rules keeps them")
    least, most = chdtrc(1, statistic) / 2, chdtrc(root.shape[1], statistic)
    if least > unclear[1] or most < unclear[0]:
        return RuleTest(statistic, float(least if least > unclear[1] else most), f"{name}, a bound")
    if not region.is_polyhedral:
        draws = (distance(nearest + root @ generator.normal(size=root.shape[1]))[0] for _ in range(FUNCTION_DRAWS))
        p_value = (1 + sum(draw >= statistic for draw in draws)) / (1 + FUNCTION_DRAWS)
        return RuleTest(statistic, p_value, f"{name}, simulated under the rules")
    weights = _chi_bar_weights(region.rows, root, x, objective.n, generator)
    p_value = weights[1:] @ chdtrc(np.arange(1, len(weights)), statistic)
    return RuleTest(statistic, float(p_value), f"{name}, chi-bar-square")


def _unconstrained(result: Result, involved: Array) -> tuple[Objective, Solution]:
    """The objective without rules or shrinkage, and its minimum. ``involved`` entries are never left out."""
    objective, driver = result.objective.hard_part(first=0), result.side_driver()
    few = result.family.can_fit_all(objective) or not result.fit.lam
    allowed = few | ~objective.targets.idle(result.x, involved)
    start = result.family.refit(driver, objective.with_support(allowed), Solution(result.x))
    if start.objective.find(WeakRidge) and not objective.find(WeakRidge):
        warn("Without the rules the classes are separated, so the test has little power.", SeparationWarning)
    exact = exact_fit(driver, start)
    if exact.solution.ran_away or result.fit.solution.ran_away:
        raise ValueError("The fit without the rules, or the one with them, has no estimate. So they cannot be tested.")
    if not exact.solution.converged:
        warn("The fit without the rules did not converge, so the test is unreliable.", ConvergenceWarning)
    return exact.objective, exact.solution


class _Distance:
    """The squared distance from a point to the rules, in standard errors, and the nearest point."""

    def __init__(self, region: Region, root: Array) -> None:
        self.region = region
        self.root = root
        rows = region.rows
        lengths = np.linalg.norm(rows.matrix @ root, axis=1)
        live = lengths > IMMOVABLE * np.abs(root).max()
        rows, lengths = rows.take(live), lengths[live]
        self.rows = replace(rows, matrix=rows.matrix / lengths[:, None], bound=rows.bound / lengths)
        self.matrix, self.bound = self.rows.matrix, self.rows.bound

    def __call__(self, x: Array) -> tuple[float, Array]:
        """A shape has hundreds of rows, of which few bind. So a row is taken in only once it is broken."""
        if self.region.contains(x):
            return 0.0, x
        taken = self.rows.equality | (len(self.bound) <= MANY_ROWS)
        if not taken.all():
            taken |= self._binding_alone(x)
        while True:
            form = replace(self.region, rows=self.rows.take(taken)).form()
            move = form.after(self.root, x).best_point(np.zeros(self.root.shape[1]))[0]
            if np.isnan(move).any():
                raise SolverFailedError("The solver found no nearest point that keeps the rules. Test fewer at once.")
            slack = np.where(taken, 0.0, self.matrix @ (x + self.root @ move) - self.bound)
            if slack.min(initial=0) >= -NO_DISTANCE:
                return float(move @ move), x + self.root @ move
            broken = np.flatnonzero(slack < -NO_DISTANCE)
            taken[[slack.argmin(), *broken[:: 1 + len(broken) // MANY_ROWS]]] = True

    def _binding_alone(self, x: Array) -> Array:
        """The rows that would bind without the functions, by least distance programming (Lawson and Hanson, 1974)."""
        system = np.column_stack([self.matrix @ self.root, self.bound - self.matrix @ x]).T
        try:
            return nnls(system, np.eye(len(system))[-1])[0] > 0
        except RuntimeError:  # it ran out of rounds, and was only a guess
            return np.zeros(len(self.bound), bool)


def _chi_bar_weights(rows: Rows, root: Array, x: Array, n: int, generator: np.random.Generator) -> Array:
    """The chance, under the rules, that the statistic is chi-square with 0, 1, 2, ... degrees of freedom.

    Inequalities that hold by over sqrt(log n) standard errors are left out, as they could not bind
    (Andrews and Soares, 2010). The rest are taken to hold exactly, which is the least favourable case.
    """
    normals, gaps, equality = rows.matrix @ root, rows.values(x), rows.equality
    lengths = np.linalg.norm(normals, axis=1)
    live = lengths > IMMOVABLE * np.abs(root).max()
    fixed, rest = row_space(normals[live & equality])
    near = live & ~equality & (gaps <= math.sqrt(math.log(n)) * lengths)
    cone = (normals[near] / lengths[near, None]) @ rest
    cone = cone[np.linalg.norm(cone, axis=1) > PARALLEL]
    cone = cone @ row_space(cone)[0]
    if cone.shape[1] == 1:
        weights = np.array([0.0, 1.0] if cone.min() < 0 < cone.max() else [0.5, 0.5])
    elif len(cone):
        draws = generator.normal(size=(DRAWS // 2, cone.shape[1]))
        faces = [np.count_nonzero(nnls(cone.T, z, maxiter=50 * len(cone))[0]) for z in np.vstack([draws, -draws])]
        weights = np.bincount(faces) / DRAWS
    else:
        weights = np.ones(1)
    return np.append(np.zeros(fixed.shape[1]), weights)
