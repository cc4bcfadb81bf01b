"""Checks that the rules and the data admit a fit, and warnings about the fit that came out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import ConvergenceWarning, InfeasibleRulesError, SeparationWarning, SpatialWarning, few, warn
from ..inference.result import Result
from ..rules.rule import INTERCEPT, RHO, rule_error
from ..rules.ruleset import RuleSet
from ..spatial.operator import RHO_LIMIT, Operator

_COLLINEAR = 3e-7
"""A combination of standardised columns this small is zero, to the precision of single floats."""


def check_names(names: Sequence[str]) -> None:
    for name in (RHO, INTERCEPT):
        if name in names:
            raise ValueError(f"A column is named {name!r}, which the model keeps for its own parameter. Rename it.")
    if len(set(names)) < len(names):
        twice = {name for name in names if names.count(name) > 1}
        raise ValueError(f"{few(sorted(twice))} is the name of a column and also of a dummy or lag. Rename it.")


def rho_limits(rules: RuleSet, space: Operator | None, fixed: float | None) -> tuple[float, float]:
    """The range of rho, on the operator's scale, under the rules."""
    if space is None:
        return -RHO_LIMIT, RHO_LIMIT
    end = 1 / space.radius
    if fixed is not None and not abs(fixed) <= RHO_LIMIT * end:
        raise ValueError(f"rho={fixed:g} is outside its range for these weights, (-{end:g}, {end:g}). Change it.")
    low, high = -RHO_LIMIT * end, RHO_LIMIT * end
    for row in np.flatnonzero(rules.matrix[:, -1]):
        slope = rules.matrix[row, -1]
        bound = rules.bound[row] / slope
        least = bound if slope > 0 or rules.equality[row] else -np.inf
        most = bound if slope < 0 or rules.equality[row] else np.inf
        label = [rules.labels[rules.owner[row]]]
        if fixed is not None and not least - 1e-12 <= fixed <= most + 1e-12:
            raise InfeasibleRulesError(label, f" with rho fixed at {fixed:g}")
        if least > RHO_LIMIT * end or most < -RHO_LIMIT * end:
            raise InfeasibleRulesError(label, f", as rho lies strictly between -{end:g} and {end:g}")
        low, high = max(low, least), min(high, most)
    return min(low, high) * space.radius, high * space.radius


def check_idle(rules: RuleSet, idle: Array, levels: Array) -> None:
    """Refuse a rule that leans on a constant column, whose coefficient the data cannot tell.

    A pattern may sweep one in, but a rule on nothing but ``levels``, the non-zero ones, was meant for the intercept.
    """
    for row in np.flatnonzero(rules.matrix[:, idle].any(axis=1)):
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


def check_collinear(matrix: Array, names: Sequence[str]) -> None:
    """Raise if some combination of the columns, which have about unit length, is zero."""
    if not names:
        return
    square = np.linalg.qr(np.vstack([matrix, np.zeros((len(names), len(names)))]), mode="r")
    _, values, vectors = np.linalg.svd(square)
    if values[-1] < _COLLINEAR:
        share = np.linalg.norm(vectors[values < _COLLINEAR], axis=0)
        raise ValueError(
            f"The columns {few([names[j] for j in np.flatnonzero(share > 1e-4).tolist()], 12)} are collinear, so their "
            "coefficients cannot be told apart. Drop one, tie them with an equality rule, or use a penalty."
        )


def perfect_fit(columns: Sequence[str], spatial: bool) -> None:
    """Say that y is an exact function of some columns. Without a spatial term the fit still stands."""
    told = (
        f"The fit is perfect: y is an exact function of {few(columns, 8)}, so the error variance is zero and "
        "the likelihood has no maximum. Drop any column that is y itself or is computed from it."
    )
    if spatial:
        raise ValueError(told)
    warn(told)


def _separate_alone(result: Result) -> list[int]:
    """Columns that each separate the classes before the spatial filter mixes the units."""
    assert result.filtered is not None
    signed = result.filtered.design * np.sign(result.x[:-1])
    ones, zeros = signed[result.y == 1], signed[result.y == 0]
    free = ~result.objective.region.binding(result.x)[:, :-1].any(axis=0)
    return np.flatnonzero((ones.min(axis=0) >= zeros.max(axis=0)) & (np.ptp(signed, axis=0) > 0) & free).tolist()


def caveats(result: Result, names: Sequence[str]) -> list[tuple[str, type[Warning]]]:
    """What the user should be told about a fit. ``names`` label the entries of x."""
    fit, engine, told = result.fit, result.driver.engine, []
    objective, x = fit.objective, result.x
    found: list[tuple[str, type[Warning]]] = []
    if fit.separating.size:
        culprits = _separate_alone(result) or fit.separating.tolist()
        text = (
            f"Separation: the columns {few([names[j] for j in culprits], 12)} predict some or all of y "
            "perfectly, so no maximum likelihood estimate exists. A weak ridge, a N(0, 5²) prior on standardised "
            "coefficients, keeps them finite; drop or merge those columns, or set ridge= yourself."
        )
        found.append((text, SeparationWarning))
    elif (
        result.binary and result.space and not (objective.ridge.any() or fit.lam) and (lone := _separate_alone(result))
    ):
        text = (
            f"Separation: the columns {few([names[j] for j in lone], 12)} predict some or all of y perfectly. "
            "Their estimates are finite only through the neighbours' responses, and are unreliable; drop or "
            "merge those columns, or set ridge=."
        )
        found.append((text, SeparationWarning))
    if not fit.solution.converged:
        stalled = len(fit.solution.gains) < result.driver.max_iter
        text = "The fit did not converge: " + (
            "no solver could improve it to the tolerance. Try another solver=, or a larger tol."
            if stalled
            else f"it stopped at max_iter={result.driver.max_iter}. Raise max_iter."
        )
        found.append((text, ConvergenceWarning))
    elif unfinished := sum(not stop.solution.converged for stop in fit.stops):
        text = f"{unfinished} fits on the path did not converge, which may affect the choice of lam. See path_."
        found.append((text, ConvergenceWarning))
    if objective.rho is None and not objective.surface.identifies_rho(x):
        told.append("No column is selected, and without one a binary response says nothing of rho: ignore rho_.")
    elif objective.rho is None and abs(x[-1]) > 0.999:
        told.append(
            f"rho = {result.rho:.4g} is at the edge of its range, so the model is close to having no solution and "
            "its impacts and standard errors are unreliable. Look for a trend or a missing variable, "
            "and check the weights."
        )
    if fit.crowded:
        told.append("The criterion chose the largest model that it can judge. With so many columns use lam='ebic'.")
    if engine.solver in engine.failures:
        others = few([name for name in engine.solves if name != engine.solver]) or "no other"
        told.append(
            f"solver={engine.solver!r} failed on some step ({engine.failures[engine.solver]}); "
            f"the fit fell back on {others}."
        )
    return found + [(text, SpatialWarning) for text in told]
