"""Checks that the rules and the data admit a fit, and warnings about the fit that came out."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from ..arrays import Array, quick_factor
from ..errors import ConvergenceWarning, InfeasibleRulesError, SpatialWarning, few, warn
from ..inference.result import Result
from ..objective.objective import Objective
from ..objective.term import WeakRidge
from ..process.layout import EDGE, Parameter
from ..process.process import SpatialProcess
from ..rules.rule import INTERCEPT, RHO, rule_error
from ..rules.ruleset import RuleSet
from ..span import COLLINEAR, r_factor

INVOLVED = 1e-4
"""A column with a smaller share in a collinear combination is only there by rounding."""

SAME_BOUND = 1e-12

NO_NOISE = 1e-8
"""Residuals this much shorter than y are rounding: the fit is perfect."""

CLEARLY_NOISY = 1e-6


def check_names(names: Sequence[str], spatial: Sequence[str] = ()) -> None:
    for name in (RHO, INTERCEPT, *spatial):
        if name in names:
            raise ValueError(f"A column is named {name!r}, which the model keeps for its own parameter. Rename it.")
    if len(set(names)) < len(names):
        twice = {name for name in names if names.count(name) > 1}
        raise ValueError(f"{few(sorted(twice))} is the name of a column and also of a dummy or lag. Rename it.")


def theta_limits(rules: RuleSet, process: SpatialProcess, held: Array) -> Array:
    """The least and the greatest value of each entry of theta under the rules, a row each."""
    found = [
        _limits(rules, parameter, value / parameter.scale)
        for parameter, value in zip(process.parameters, held, strict=True)
    ]
    limits = np.reshape(found, (-1, 2))
    _check_joint_rules(rules, np.where(np.isnan(held), limits.T, held / process.scales).T)
    return limits * process.scales[:, None]


def _check_joint_rules(rules: RuleSet, ranges: Array) -> None:
    """Rules that join theta, which is last among the names, to anything must hold somewhere within its ``ranges``."""
    hard, first = rules.take(rules.hard), len(rules.names.all) - len(ranges)
    joint = hard.matrix[:, first:].any(axis=1) & (np.count_nonzero(hard.matrix, axis=1) > 1)
    if not joint.any():
        return
    rows = LinearConstraint(hard.matrix, hard.bound, np.where(hard.equality, hard.bound, np.inf))
    bounds = Bounds(*np.vstack([np.tile([-np.inf, np.inf], (first, 1)), ranges]).T)
    if not milp(np.zeros(len(rules.names.all)), constraints=rows, bounds=bounds).success:
        labels = [rules.labels[number] for number in np.unique(hard.owner[joint])]
        raise InfeasibleRulesError(labels, ", beside the other rules, at any value that rho, tau and eta may take")


def _limits(rules: RuleSet, parameter: Parameter, fixed: float) -> tuple[float, float]:
    """Those of one parameter, in the user's units. ``fixed`` may be NaN."""
    name, first, last = parameter.name, parameter.low / parameter.scale, parameter.high / parameter.scale
    low, high = lowest, highest = np.divide(parameter.limits, parameter.scale)
    if fixed < low - SAME_BOUND * abs(low) or fixed > high + SAME_BOUND * abs(high):
        raise ValueError(f"{name}={fixed:g} is outside its range for these weights, ({first:g}, {last:g}). Change it.")
    slopes = rules.matrix[:, rules.names.all.index(name)]
    for row in np.flatnonzero((slopes != 0) & rules.hard & (np.count_nonzero(rules.matrix, axis=1) == 1)):
        bound = rules.bound[row] / slopes[row]
        least = bound if slopes[row] > 0 or rules.equality[row] else -np.inf
        most = bound if slopes[row] < 0 or rules.equality[row] else np.inf
        label = [rules.labels[rules.owner[row]]]
        if fixed < least - SAME_BOUND or fixed > most + SAME_BOUND:
            raise InfeasibleRulesError(label, f" with {name} fixed at {fixed:g}")
        if least > highest or most < lowest:
            raise InfeasibleRulesError(
                label, f", as {name} lies {'' if parameter.closed else 'strictly '}between {first:g} and {last:g}"
            )
        low, high = max(low, least), min(high, most)
    return min(low, high), high


def check_idle(rules: RuleSet, idle: Array, levels: Array) -> None:
    """Refuse a rule that leans on a constant column, whose coefficient the data cannot tell.

    A pattern may sweep one in, but a rule on nothing but ``levels``, the non-zero ones, was meant for the intercept.
    """
    named_it = ~np.isin(rules.owner, rules.from_functions)  # a function of all of coef_ did not
    for row in np.flatnonzero(rules.matrix[:, idle].any(axis=1) & named_it):
        bound, named = rules.bound[row], rules.matrix[rules.owner == rules.owner[row]].nonzero()[1]
        if (
            np.isin(named, levels).all()
            or np.count_nonzero(rules.matrix[row]) > 1
            or bound > 0
            or (rules.equality[row] and bound != 0)
        ):
            name = rules.names.all[idle[np.flatnonzero(rules.matrix[row, idle])[0]]]
            raise rule_error(
                rules.labels[rules.owner[row]],
                f"the column {name!r} is constant, so its coefficient is 0. Drop it; the level is {INTERCEPT!r}.",
            )


def check_size(free: int, n: int) -> None:
    if free >= n:
        raise ValueError(
            f"There are {free} unpenalised coefficients but only {n} sample(s) (p >= n). "
            "Use fewer columns, or a penalty such as penalty='scad' with lam='ebic'."
        )


def check_collinear(
    matrix: Array,
    names: Sequence[str],
    rounding: Array | None = None,
    remedy: str = "Drop one, tie them with an equality rule, or use a penalty on their sizes.",
) -> None:
    """Raise if some combination of the columns, which have about unit length, is zero but for their ``rounding``."""
    if not names or quick_factor(matrix.T @ matrix) is not None:
        return
    square = r_factor(np.vstack([matrix, np.zeros((len(names), len(names)))]))
    culprits = _involved(square / COLLINEAR)
    if not culprits.any() and rounding is not None and np.any(rounding > COLLINEAR):
        # A column in doubles, such as the square of a single one, was made after the rounding and shares it.
        single = ~np.isnan(rounding)
        culprits[single] = _involved(square[:, single] / np.maximum(rounding[single], COLLINEAR))
    if culprits.any():
        raise ValueError(
            f"The columns {few(np.array(names)[culprits], 12)} are collinear, so their coefficients cannot be told "
            f"apart. {remedy}"
        )


def _involved(matrix: Array) -> Array:
    """Which columns take part in a combination, of unit length, that is shorter than 1."""
    _, values, vectors = np.linalg.svd(matrix, full_matrices=False)
    return np.linalg.norm(vectors[values < 1], axis=0) > INVOLVED


def perfect_fit(columns: Sequence[str], spatial: bool) -> None:
    """Say that y is an exact function of some columns. Without a spatial term the fit still stands."""
    told = (
        f"The fit is perfect: y is an exact function of {few(columns, 8)}, so the error variance is zero and "
        "the likelihood has no maximum. Drop any column that is y itself or is computed from it."
    )
    if spatial:
        raise ValueError(told)
    warn(told)


def check_noise(objective: Objective, origin: Array, names: Sequence[str]) -> None:
    """Say so if the residuals, linearised at ``origin``, can be made zero. ``names`` label the coefficients."""
    small, layout = objective.predictor.compressed, objective.layout
    columns = np.flatnonzero(objective.estimated)
    if objective.n <= len(columns):
        return
    target, matrix = small.argument(origin), small.jacobian(origin)[:, columns]
    # In a triangular factor the rows that no column reaches hold what the columns cannot explain.
    if np.linalg.norm(target[~matrix.any(axis=1)]) > CLEARLY_NOISY * objective.n**0.5:
        return
    solution = np.linalg.lstsq(matrix, target, rcond=None)[0]
    if np.linalg.norm(target - matrix @ solution) <= NO_NOISE * np.linalg.norm(target):
        labels = layout.join(np.array(names, object), np.array("its own spatial lag", object))[columns]
        perfect_fit(labels[np.abs(solution) > CLEARLY_NOISY].tolist(), layout.n_theta > 0)


def fit_warnings(result: Result, names: list[str]) -> list[tuple[str, type[Warning]]]:
    """What the user should be told about a fit. ``names`` label the coefficients in x."""
    found = result.family.fit_warnings(result, names)
    found += [(text, ConvergenceWarning) for text in _about_convergence(result)]
    of_sample = [] if result.fit.solution.ran_away else result.sample.fit_warnings(result.theta)
    return found + [(text, SpatialWarning) for text in [*_about_theta(result), *of_sample, *_about_the_search(result)]]


def _about_convergence(result: Result) -> Iterator[str]:
    fit, max_iter = result.fit, result.driver.max_iter
    if fit.solution.converged:
        if unfinished := sum(not (point.solution.converged or point.solution.ran_away) for point in fit.path):
            yield f"{unfinished} fits on the path did not converge, which may affect the choice of lam. See path_."
    elif fit.solution.ran_away:
        yield (
            "There is no estimate: the adjusted likelihood has no maximum next to the plain fit, as happens if T is "
            "small or y is persistent. The numbers are one step from the plain fit; they are biased, and have no "
            "standard errors. Use a longer span of time, or rules that keep the process stable, such as "
            "['tau + eta + rho <= 0.99', 'tau - eta - rho <= 0.99']."
        )
    elif result.objective.datafit.is_local and len(fit.solution.gains) < max_iter - 1:
        yield (
            "The fit did not converge: the likelihood is nearly flat along a ridge, as when sigma2 falls to 0 or a "
            "spatial parameter runs to the edge of its range. The data say little of the dependence: hold rho or "
            "rho_error at several values, and see which conclusions stand."
        )
    elif len(fit.solution.gains) < max_iter - 1:  # a start that broke the rules took one round
        yield (
            "The fit did not converge: no solver could improve it to the tolerance. "
            "Try another solver=, or a larger tol."
        )
    else:
        yield f"The fit did not converge: it stopped at max_iter={max_iter}. Raise max_iter."


def _about_theta(result: Result) -> Iterator[str]:
    objective = result.objective
    if objective.estimates_theta and not objective.predictor.identifies_theta(result.x):
        yield "No column is selected, and without one a binary response says nothing of rho: ignore rho_."
        return
    params = result.spatial_params(result.x)
    for parameter, value, held in zip(result.process.parameters, result.theta, objective.held, strict=True):
        name = parameter.name
        if not np.isnan(held) or parameter.closed or abs(parameter.position(value)) <= EDGE:
            continue
        advice = "Look for a trend or a missing variable, and check the weights."
        if value < 0:
            advice = (
                "Neighbours differ more than the model allows: check that y is not a difference from its "
                "neighbours' or its group's mean, and check the weights."
            )
        yield (
            f"{name} = {params[name]:.4g} is at the edge of its range, so its impacts and standard errors are "
            f"unreliable. {advice}"
        )


def _about_the_search(result: Result) -> Iterator[str]:
    if result.objective.datafit.least_squares and result.objective.find(WeakRidge):
        yield (
            "There are no more units than coefficients (p >= n), so many fits are perfect and this is the shortest. "
            "Its standard errors mean nothing. Use fewer columns, or a penalty such as penalty='scad' with lam='ebic'."
        )
    if result.fit.lenient:
        yield (
            f"There are {result.objective.layout.n_coefficients:,} coefficients for {result.objective.n:,} units. With "
            "p near n or above, BIC and AIC keep useless columns: use lam='ebic', or lam='cv' to predict."
        )
    elif result.fit.crowded:
        yield "The criterion chose the largest model that it can judge. Use fewer columns, or a larger lam."
    if fell_back := result.driver.engine.solvers.warning():
        yield fell_back
