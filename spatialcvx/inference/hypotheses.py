"""The covariance of the reported parameters, and what follows from it: Wald tests and the delta method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..arrays import TINY, Array, row_space
from ..errors import few, suggest
from ..objective.impact_rules import read_impacts
from ..process.multiplier import Changes
from ..rules.ruleset import read_equalities
from .coefficients import DROPPED, FREE, aligned, coefficient_table, method_notes, normal_estimates
from .correlated import Correlated, ErrorKind
from .covariance import critical_value
from .impacts import KINDS, linearized, read_horizon
from .limits import intervals
from .reference import reference
from .result import Result

HELD = 1e-6
"""A combination with less than this share of its parts' standard errors has none: the fit holds it."""

CONTRADICTION = 1e-8

STEP = 1e-4
"""Of the central differences of a user's function, in standard errors..."""

LEAST_STEP = 1e-9
"""...but at least this share of the parameter, to stay clear of its rounding."""

CURVED = 0.5
"""A function is too curved for the delta method if, at an end of its interval, it is off by this share of the way."""


@dataclass(frozen=True)
class ChiSquareTest:
    """A test whose ``statistic`` is chi-square with ``df`` degrees of freedom. A small ``p_value`` speaks against the
    hypothesis, or the smaller model."""

    statistic: float
    df: int
    p_value: float

    @classmethod
    def of(cls, statistic: float, df: int) -> ChiSquareTest:
        return cls(float(statistic), int(df), float(chdtrc(df, statistic)))

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.df, self.p_value))


def _normal_parameters(result: Result, robust: ErrorKind, conditional: bool) -> tuple[pd.Series, Array, pd.Series]:
    """The centre of the parameters; a root of their covariance, with zeros for those that have no standard error; and
    why they have none."""
    normal, table = reference(result, robust, conditional), coefficient_table(result, 0.95, robust, conditional)
    root = aligned(result, normal.result)[1] @ normal.root
    root[table["std_error"].isna()] = 0
    centre = pd.Series(normal_estimates(result, normal)[0], table.index)
    return centre, root, table["note"][table["std_error"].isna()]


def covariance_table(result: Result, robust: ErrorKind, conditional: bool) -> pd.DataFrame:
    centre, root, held = _normal_parameters(result, robust, conditional)
    root[centre.index.isin(held.index)] = np.nan
    return pd.DataFrame(root @ root.T, centre.index, centre.index)


def _check_covariance(result: Result, robust: ErrorKind, conditional: bool) -> None:
    if np.isnan(reference(result, robust, conditional).root).any():
        raise ValueError("This fit has no covariance matrix: the notes of coef_table() say why.")


def wald(
    result: Result, hypotheses: Any, changes: Callable[[], Changes], robust: ErrorKind, conditional: bool
) -> ChiSquareTest:
    """(R b - r)' inv(R V R') (R b - r), where b has the parameters and any impacts that the hypotheses name."""
    table, names = read_equalities(hypotheses, result.rules.names, lambda: changes().names), result.rules.names.all
    if not table.matrix.any():
        raise ValueError("wald_test needs a hypothesis on some parameter, such as wald_test('a == b', 'c == 0').")
    _check_covariance(result, robust, conditional)
    centre, root, held = _normal_parameters(result, robust, conditional)
    places = centre.index.get_indexer(names)
    if table.matrix[:, : len(names)][:, places < 0].any():
        raise ValueError(f"wald_test takes the rows of coef_table(), {few(centre.index)}, and their impacts.")
    values, loadings = centre.to_numpy()[places], np.column_stack([root[places], np.zeros(len(names))])
    if len(table.names.all) > len(names):
        read_horizon(reference(result, robust, conditional).result, "short")  # it raises if there are no impacts
        kinds, variables = read_impacts(table, len(names), changes())
        found = linearized(reference(result, robust, conditional), changes())
        chosen = [KINDS.index(kind) for kind in kinds], variables
        values, loadings = np.append(values, found.centres[chosen]), np.vstack([loadings, found.loadings[chosen]])

    # Each quantity is measured in its own standard errors, so that no unit decides a rank.
    errors = np.linalg.norm(loadings, axis=1)
    rows = table.matrix * np.where(errors > 0, errors, TINY**0.25)
    lengths = np.maximum(np.linalg.norm(rows, axis=1), TINY)
    gaps, spread = (table.matrix @ values - table.bound) / lengths, table.matrix @ loadings / lengths[:, None]
    independent = row_space(rows.T / lengths)[0]  # combinations of the hypotheses, without those that repeat others
    sizes = (np.abs(table.matrix) @ np.abs(values) + np.abs(table.bound)) / lengths
    left, singular, _ = np.linalg.svd(independent.T @ spread, full_matrices=False)
    if isinstance(robust, Correlated) and independent.shape[1] >= robust.independent_groups:
        raise ValueError("There are as many hypotheses as independent clusters. Test fewer at once.")
    if np.sum(singular > HELD) < independent.shape[1]:
        raise ValueError(
            _why_held(held[held.index.isin(np.array(table.names.all)[table.matrix.any(axis=0)])], conditional)
        )
    if np.abs(gaps - independent @ (independent.T @ gaps)).max() > CONTRADICTION * sizes.max():
        raise ValueError("These hypotheses contradict each other. Leave one out.")
    test, normal = (
        ChiSquareTest.of(np.sum((left.T @ (independent.T @ gaps) / singular) ** 2), len(singular)),
        reference(result, robust, conditional),
    )
    on_x = np.abs(table.matrix[:, : len(names)]) @ abs(result.parameters.jacobian()[places])
    factor = normal.searched if len(values) > len(names) else normal.multiplicity(on_x).max()
    return replace(test, p_value=min(float(factor) * test.p_value, 1.0))


def _why_held(held: pd.Series, conditional: bool) -> str:
    told = "The fit holds some of what is tested, so that has no standard error"
    if len(held):
        told += f": {few(held.index)} ({held.iloc[0] or 'held'})"
    remedy = "After selection or an inequality rule pass conditional=False. " if conditional else ""
    return f"{told}. {remedy}To test a rule, call test_rules()."


def delta(
    result: Result, function: Callable[[pd.Series], Any], level: float, robust: ErrorKind, conditional: bool
) -> Any:
    """The variance of f(b) is about g'Vg, for its gradient g (Oehlert, 1992)."""
    if not callable(function):
        raise ValueError("delta_method takes a function of params_, such as lambda p: p['a'] / p['b'].")
    critical = critical_value(level)
    _check_covariance(result, robust, conditional)
    centre, root, held = _normal_parameters(result, robust, conditional)

    def at(values: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.ravel(np.asarray(_called(function, pd.Series(values, centre.index, copy=True)), float))

    own = result.parameters(result.x)
    estimate, free = at(own), at(centre)
    if not np.isfinite(free).all():
        raise ValueError(
            "The function is not finite at the estimates. If it divides by a coefficient that was dropped, pass "
            "conditional=False."
        )
    steps = np.maximum(STEP * np.linalg.norm(root, axis=1), LEAST_STEP * np.abs(centre.to_numpy()))
    steps[steps == 0] = STEP
    gradient = np.transpose([(at(centre + move) - at(centre - move)) / (2 * move.sum()) for move in np.diag(steps)])
    loadings = np.where(root.any(axis=1), gradient, 0.0) @ root
    errors = np.linalg.norm(loadings, axis=1)
    errors[~(errors > HELD * np.abs(np.nan_to_num(gradient)) @ np.linalg.norm(root, axis=1))] = np.nan

    notes = np.where(np.isnan(errors), "held by the fit, or without a slope", "").astype(object)
    dropped = centre.index.isin(held.index[held == DROPPED])
    notes[(gradient[:, dropped] != 0).any(axis=1)] = "given the coefficients that were not selected"
    for k in np.flatnonzero(~np.isnan(errors)):
        move, reach = root @ loadings[k] * critical / errors[k], critical * errors[k]
        if not all(abs(at(centre + side * move)[k] - free[k] - side * reach) <= CURVED * reach for side in (-1, 1)):
            notes[k] = "too curved for this interval: use the bootstrap's draws"
    factors = reference(result, robust, conditional).multiplicity(np.abs(gradient) @ abs(result.parameters.jacobian()))
    found = intervals(np.where(np.isfinite(estimate), estimate, free), free, errors, critical, np.asarray, factors)
    table = pd.DataFrame({"estimate": estimate, "std_error": errors, **found._asdict()}).drop(columns=FREE)
    table = table.assign(note=notes, **({} if conditional else {FREE: free}))
    table.attrs["notes"] = method_notes(result, reference(result, robust, conditional), robust, conditional)
    made = _called(function, centre.copy())
    if np.ndim(made) == 0:
        return table.iloc[0].rename(None)
    return table.set_axis(made.index) if isinstance(made, pd.Series) else table


def _called(function: Callable[[pd.Series], Any], params: pd.Series) -> Any:
    try:
        made = function(params)
    except KeyError as error:
        name = str(error.args[0])
        raise KeyError(f"{name!r} is not in params_. {suggest(name, list(params.index))}") from None
    return pd.Series(made) if isinstance(made, dict) else made
