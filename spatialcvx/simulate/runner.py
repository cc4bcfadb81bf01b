"""The Monte Carlo runner."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ..errors import check_count, collecting, few, warn
from ..inference.parallel import as_seed, run_jobs
from ..models.base import SpatialModel
from ..problem.problem import Problem
from .designs import Sample
from .measures import measure

Measures = Callable[[Any, Sample], Mapping[str, float]]


def _fit(estimator: Any, sample: Sample) -> Any:
    if not hasattr(estimator, "fit"):
        made = estimator(sample)
        return made.solve() if isinstance(made, Problem) and made.rho is None else made
    model = clone(estimator, safe=False)
    for part in [model, *(model.get_params().values() if hasattr(model, "get_params") else ())]:
        if isinstance(part, SpatialModel):  # it may be a step of a Pipeline
            part.set_params(weights=sample.weights if part.weights is None else part.weights, progress=False)
    model.fit(sample.X.copy(), sample.y.copy())
    return model


def _fit_on_support(estimator: Any, sample: Sample) -> Any:
    model, active = clone(estimator).set_params(penalty=None, lam="bic"), sample.coef != 0
    if sample.functions is None:
        zeros = [f"`{name}` == 0" for name in active.index[~active]]
        return _fit(model.set_params(constraints=[model.constraints, zeros]), sample)
    varying = list(sample.functions.columns[sample.functions.any()])
    return _fit(model.set_params(index=list(active.index[active]), varying=varying, unpenalized=None), sample)


def oracle(estimator: Any) -> Callable[[Sample], Any]:
    """One of our estimators, unpenalised and told the true support. It keeps its rules, which in a single index may
    name only the true columns."""
    return partial(_fit_on_support, estimator)


@dataclass(frozen=True)
class _Job:
    """All the estimators on one sample."""

    estimators: dict[str, Any]
    measures: Measures
    seed: int

    def __call__(self, item: tuple[Callable[[Any], Sample], dict[str, Any], int]) -> list[dict[str, Any]]:
        design, labels, number = item
        sample, records = design([self.seed, number]), []
        for name, estimator in self.estimators.items():
            values: Mapping[str, float] = {}
            with collecting() as warnings:
                try:
                    model = _fit(estimator, sample)
                    converged = model.converged if isinstance(model, Problem) else getattr(model, "converged_", True)
                    failure = "" if converged else "The fit did not converge."
                    values = {} if failure else self.measures(model, sample)
                except Exception as error:  # any estimator may be passed, and so may raise anything
                    failure = f"{type(error).__name__}: {error}"
            outcome = {"replication": number, "failure": failure, "warnings": " ".join(warnings)}
            records.append({**labels, "estimator": name, **outcome, **values})
        return records


def _labelled(designs: Any) -> list[tuple[Any, dict[str, Any]]]:
    """Each design with the columns that tell it from the others."""
    if isinstance(designs, Mapping):
        return [(design, {"design": name}) for name, design in designs.items()]
    listed = list(designs) if isinstance(designs, Sequence) else [designs]
    if len(set(map(type, listed))) > 1 or not is_dataclass(listed[0]):
        return [(design, {"design": number}) for number, design in enumerate(listed)]
    settings = [{each.name: getattr(design, each.name) for each in fields(design)} for design in listed]
    varying = [name for name in settings[0] if len({repr(each[name]) for each in settings}) > 1]
    labels = [{name if name != "rho" else "true_rho": each[name] for name in varying} for each in settings]
    if len({repr(each) for each in labels}) < len(labels) or not all(
        np.isscalar(value) for each in labels for value in each.values()
    ):
        labels = [{"design": number} for number in range(len(listed))]
    return list(zip(listed, labels, strict=True))


def replicate(
    designs: Any,
    estimators: Any,
    replications: int = 100,
    *,
    measures: Measures = measure,
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit every estimator to samples from every design, and give a row for each fit.

    The arguments are those of ``run``. The columns are the fields in which the designs differ,
    ``estimator``, ``replication``, ``failure`` (the reason, or empty), ``warnings``, and the measures.
    """
    if not isinstance(estimators, Mapping):
        listed = estimators if isinstance(estimators, list | tuple) else [estimators]
        estimators = {f"{k}: {getattr(e, '__name__', type(e).__name__)}": e for k, e in enumerate(listed)}
    labelled = _labelled(designs) if designs else []
    if not labelled or not estimators or not all(callable(design) for design, _ in labelled):
        raise ValueError("Pass at least one design, such as sx.simulate.LagDesign(), and one estimator.")
    # Replications are the outer loop, so that an interrupted run has some of every design.
    items = [(*each, k) for k in range(check_count("replications", replications)) for each in labelled]
    job = _Job(dict(estimators), measures, as_seed(random_state))
    rows = [row for rows in run_jobs(job, items, n_jobs, progress, "simulation") for row in rows]
    records = pd.DataFrame(rows, columns=None if rows else ["estimator", "replication", "failure", "warnings"])
    if (failed := records["failure"][records["failure"] != ""]).size:
        warn(f"{len(failed)} of {len(records)} fits failed: {few(failed.unique(), 2)}")
    return records


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    """The table that ``run`` returns, from the rows that ``replicate`` returns."""
    columns = list(records.columns)
    keys, names = columns[: columns.index("estimator") + 1], columns[columns.index("warnings") + 1 :]
    rows = []
    for labels, group in records.groupby(keys, sort=False, dropna=False):
        failures = group["failure"][group["failure"] != ""]
        counts = len(group), len(failures), (group["warnings"] != "").sum(), next(iter(failures), "")
        for name in [name for name in names if group[name].notna().any()] or names or [""]:
            values = group[name].dropna().to_numpy(float) if name else np.zeros(0)
            rows.append((*labels, name, *_statistics(values, name == "MedSE"), *counts))
    statistics = ["value", "std_error", "SD", "MAD", "replications", "failures", "warned", "first_failure"]
    return pd.DataFrame(rows, columns=[*keys, "measure", *statistics])


def _statistics(values: np.ndarray, median: bool) -> tuple[float, ...]:
    count = len(values)
    if count < 2:
        return values[0] if count else np.nan, np.nan, np.nan, np.nan
    middle, sd = np.median(values), values.std(ddof=1)
    deviation = np.median(np.abs(values - middle))
    if not median:
        return values.mean(), sd / count**0.5, sd, deviation
    # Half the width of the order statistics' interval of one standard error each way.
    low, high = np.quantile(values, [0.5 - 0.5 / count**0.5, 0.5 + 0.5 / count**0.5])
    return middle, (high - low) / 2, sd, deviation


def run(
    designs: Any,
    estimators: Any,
    replications: int = 100,
    *,
    measures: Measures = measure,
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run a Monte Carlo study. An interrupt returns the replications that are finished.

    Parameters
    ----------
    designs : Design, or a list or dict of them
        Any function from a seed to a ``Sample`` serves as a design.
    estimators : dict of name to estimator
        Each is cloned and fitted to the same samples. Ours get the sample's weights, unless they have their
        own; pass ``rho=0`` for a non-spatial baseline. A function from a ``Sample`` to a fitted model, or
        to a ``Problem``, serves too.
    replications : int
    measures : callable
        From a fitted model and its sample to a dict of numbers.
    random_state : int, optional
    n_jobs : int, optional
        As in joblib, whose ``parallel_config`` also applies. The numbers do not depend on it.
    progress : bool, optional

    Returns
    -------
    DataFrame
        A row for each design, ``estimator`` and ``measure``. ``value`` is the mean over the fits that
        succeeded (the median for MedSE) and ``std_error`` its Monte Carlo standard error; ``SD`` and ``MAD``
        are the spread between them. Of the ``replications``, ``failures`` raised or did not converge, and
        ``warned`` gave a warning.
    """
    options = {"random_state": random_state, "n_jobs": n_jobs, "progress": progress}
    return summarize(replicate(designs, estimators, replications, measures=measures, **options))
