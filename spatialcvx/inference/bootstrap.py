"""The model-based bootstrap: simulate y from the fit, on the same graph and X, and fit it all again."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import check_count, collecting, few, warn
from .covariance import critical_value
from .impacts import KINDS, own_impacts
from .parallel import run_jobs
from .result import Result

T = TypeVar("T")


@dataclass(frozen=True)
class Bootstrap:
    """What the refits gave.

    Attributes
    ----------
    table : DataFrame
        By parameter: ``estimate``, ``std_error``, the percentile interval ``lower`` to ``upper``, and
        ``selected``, the share of refits in which it is not zero.
    draws : DataFrame
        The parameters of each refit that succeeded.
    failures : Series
        The reason, for each that did not.
    selection : Series
        How often each column, or each function of a single-index model, was selected.
    impacts : DataFrame
        By column, as in ``impacts()``: ``direct``, ``indirect`` and ``total``, each with ``_se`` and the percentile
        interval ``_lower`` to ``_upper``.
    """

    table: pd.DataFrame
    draws: pd.DataFrame
    failures: pd.Series
    selection: pd.Series
    level: float
    _curves: tuple[pd.DataFrame, Array] | None = field(default=None, repr=False)
    impacts: pd.DataFrame | None = None

    def bands(self, t: Any = None) -> pd.DataFrame:
        """Pointwise bands for a single-index model's functions, at ``t`` or over the range of the index.

        The columns are (function, ``estimate`` or ``lower`` or ``upper``). Outside the range they are NaN.
        """
        if self._curves is None:
            raise ValueError("Only a SpatialSingleIndex has functions. The intervals are in .table.")
        estimate, curves = self._curves
        lower, upper = np.quantile(curves, [(1 - self.level) / 2, (1 + self.level) / 2], axis=0)
        at = estimate.index.to_numpy() if t is None else np.ravel(np.asarray(t, float))
        columns = {
            (name, kind): np.interp(at, estimate.index, values[:, j], np.nan, np.nan)
            for j, name in enumerate(estimate.columns)
            for kind, values in (("estimate", estimate.to_numpy()), ("lower", lower), ("upper", upper))
        }
        return pd.DataFrame(columns, pd.Index(at, name="index"))

    def __repr__(self) -> str:
        head = f"Bootstrap: {len(self.draws)} refits, {len(self.failures)} failed; {100 * self.level:g}% intervals"
        return f"{head}\n{self.table.to_string(float_format='{:.4g}'.format)}"


@dataclass(frozen=True)
class _Replicate:
    """One refit. It is sent to the workers, so it holds only what they need."""

    refit: Callable[[Array], Result]
    result: Result
    wild: bool

    def __call__(self, generator: np.random.Generator) -> tuple[Array, pd.DataFrame | None, Array] | None:
        """The refit's parameters, curves and impacts, if it converged."""
        new = self.refit(self.result.family.simulate(self.result, generator, self.wild))
        if not new.fit.solution.converged:
            return None
        own = self.result.parameters
        return own.aligned(new.parameters), own.curves(new.parameters), own_impacts(new)


def _attempt(job: Callable[[np.random.Generator], T | None], seed: int, number: int) -> T | str:
    """A refit, or the reason that it failed."""
    try:
        with collecting():  # the fit itself has given its warnings
            found = job(np.random.default_rng([seed, number]))
    except (ValueError, ArithmeticError) as error:
        return f"{type(error).__name__}: {error}"
    return "The fit did not converge." if found is None else found


def replicates(
    job: Callable[[np.random.Generator], T | None], n: int, n_jobs: int | None, seed: int, progress: bool | None
) -> tuple[dict[int, T], pd.Series]:
    """The refits that succeed, by number, and why the others failed. ``job`` gives None if one did not converge."""
    numbers = range(check_count("n", n, 2))
    outcomes = dict(enumerate(run_jobs(partial(_attempt, job, seed), numbers, n_jobs, progress, "bootstrap")))
    failures = pd.Series({k: told for k, told in outcomes.items() if isinstance(told, str)}, dtype=object)
    good = {k: outcome for k, outcome in outcomes.items() if not isinstance(outcome, str)}
    if len(good) < 2:
        raise ValueError(f"Fewer than two bootstrap refits succeeded. {few(failures.unique(), 2)}")
    if len(failures):
        warn(f"{len(failures)} of {len(outcomes)} bootstrap refits failed; the reasons are in .failures.")
    return good, failures


def _interval(estimate: Array, draws: Array, level: float, basic: bool) -> Array:
    """The draws' percentiles; if ``basic``, reflected in the estimate, which takes out a bias that they share with it
    (Davison and Hinkley, 1997, section 5.2)."""
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return 2 * estimate - ends[::-1] if basic else ends


def parameter_table(estimate: Array, draws: pd.DataFrame, level: float, basic: bool = False) -> pd.DataFrame:
    lower, upper = _interval(estimate, draws.to_numpy(), level, basic)
    columns = {"estimate": estimate, "std_error": draws.std(), "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"selected": (draws != 0).mean()}, draws.columns)


def impact_table(estimate: Array, draws: Array, names: list[str], level: float, basic: bool = False) -> pd.DataFrame:
    lower, upper = _interval(estimate, draws, level, basic)
    parts = {"": estimate, "_se": draws.std(axis=0, ddof=1), "_lower": lower, "_upper": upper}
    columns = {kind + suffix: values[k] for suffix, values in parts.items() for k, kind in enumerate(KINDS)}
    return pd.DataFrame(columns, names)


def bootstrap(
    result: Result,
    refit: Callable[[Array], Result],
    n: int,
    level: float,
    wild: bool,
    n_jobs: int | None,
    seed: int,
    progress: bool | None,
) -> Bootstrap:
    critical_value(level)
    result.family.check_bootstrap(result, wild)
    own = result.parameters
    good, failures = replicates(_Replicate(refit, result, wild), n, n_jobs, seed, progress)
    draws = pd.DataFrame([params for params, _, _ in good.values()], list(good), own.labels)
    table = parameter_table(own(result.x), draws, level)
    drawn = np.array([each for _, _, each in good.values()])
    impacts = impact_table(own_impacts(result), drawn, result.by_column.names, level)
    if (estimate := own.curves(own)) is None:
        return Bootstrap(
            table, draws, failures, table["selected"][list(result.rules.names.columns)], level, None, impacts
        )
    curves = np.array([curve for _, curve, _ in good.values()])
    selection = pd.Series(curves.any(axis=1).mean(axis=0), estimate.columns, name="selected")
    return Bootstrap(table, draws, failures, selection, level, (estimate, curves), impacts)
