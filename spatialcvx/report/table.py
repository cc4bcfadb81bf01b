"""A paper's table: fitted models side by side."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.settings import check_flag
from ..errors import check_count
from ..inference.coefficients import DROPPED, FIXED, FREE, PINNED
from ..inference.correlated import ErrorKind
from ..inference.impacts import KINDS
from ..inference.limits import MOVED_LEAD
from ..inference.reference import reference
from ..inference.result import Result
from ..rules.rule import TAU
from .compare import check_fitted, row_order, why_not_comparable
from .rendering import Cell, ModelTable, Row, Section
from .wording import capitalized, fit_measure, impact_unit, model_name

STARS = (0.1, 0.05, 0.01)

MOST_DECIMALS = 6
"""A number that needs more, or that has more digits beyond those that count, is written with a power of ten."""


def table(
    models: Any,
    *,
    impacts: bool = False,
    stars: bool = False,
    digits: int = 3,
    level: float | None = None,
    robust: bool = False,
    cluster: Any = False,
    hac: Any = None,
    conditional: bool = True,
    by: str = "column",
    names: Mapping[str, str] | None = None,
    notes: str | Iterable[str] = (),
) -> ModelTable:
    """Fitted models side by side, for a paper: estimates with their standard errors, measures of fit, and notes.

    Parameters
    ----------
    models : dict of label to fitted model; or a list of models, which are numbered
    impacts : bool
        Add the direct, indirect and total impacts.
    stars : bool
        Mark the p-values below 0.1, 0.05 and 0.01.
    digits : int
        Significant digits of an estimate. It gets more if its standard error would otherwise show fewer than two.
    level : float, optional
        Show intervals of this coverage in place of the standard errors.
    robust, cluster, hac, conditional, by
        As in ``coef_table`` and ``impacts``.
    names : dict, optional
        Labels for the rows, by name.
    notes : str or list of str
        Further notes.

    Returns
    -------
    ModelTable
        Print it, or call ``to_latex()``, ``to_markdown()``, ``to_html()`` or ``to_frame()``.
    """
    labelled = _labelled(models)
    fits, labels = list(labelled.values()), list(labelled)
    check_fitted("table", *fits)
    style = Style(check_count("digits", digits), check_flag("stars", stars), level is not None, dict(names or {}))
    options: dict[str, Any] = {"robust": robust, "cluster": cluster, "hac": hac, "conditional": conditional}
    coverage = 0.95 if level is None else level
    tables = [fit.coef_table(coverage, **options) for fit in fits]
    tables = [each[(each["note"] != FIXED) | (each["estimate"] != 0)] for each in tables]  # as rho is in least squares
    sections = [Section("", list(style.rows(tables)))]
    told = _notes(labelled, tables, [fit._robust(robust, cluster, hac) for fit in fits], conditional, level)
    told += _moved(labels, tables)
    if check_flag("impacts", impacts):
        found = [fit._impacts(fit._robust(robust, cluster, hac), by, conditional, coverage, True) for fit in fits]
        for kind in KINDS:
            of_kind = [_of_kind(each, kind) for each in found]
            if rows := list(style.rows(of_kind)):
                sections.append(Section(f"{kind.capitalize()} impacts", rows))
        told += _moved(labels, found)
        units = {label: _about_impacts(fit._result, by) for label, fit in labelled.items()}
        told.append(_for_each("Impacts are per unit of each", units))
    told += [", ".join(f"{'*' * k} p < {bound:g}" for k, bound in enumerate(STARS, 1)) + "."] * stars
    told += [notes] if isinstance(notes, str) else list(notes)
    return ModelTable(labels, [*sections, Section("", list(_about_the_fits(fits)))], told)


def _about_impacts(result: Result, by: str) -> str:
    horizon = ", in the short run" * (TAU in result.process.names)
    return f"{impact_unit(result, by)}, on the {result.family.wording.mean}{horizon}"


def _labelled(models: Any) -> dict[str, Any]:
    if not isinstance(models, Mapping):
        listed = list(models) if isinstance(models, list | tuple) else [models]
        models = {f"({k})": model for k, model in enumerate(listed, 1)}
    labelled = {str(label): model for label, model in models.items()}
    if not labelled or len(labelled) < len(models):
        raise ValueError("table needs fitted models with distinct labels, as in sx.table({'OLS': a, 'Lag': b}).")
    return labelled


def _moved(labels: list[str], tables: list[pd.DataFrame]) -> list[str]:
    pairs = zip(labels, tables, strict=True)
    return [f"{label}: {note}" for label, each in pairs for note in each.attrs["notes"] if MOVED_LEAD in note]


def _of_kind(impacts: pd.DataFrame, kind: str) -> pd.DataFrame:
    """One kind of impact, laid out as coefficients are, without those that the model makes zero."""
    names = {kind: "estimate", f"{kind}_se": "std_error"}
    names |= {f"{kind}_{name}": name for name in ("p_value", "lower", "upper", FREE)}
    found = impacts.filter(names).rename(columns=names)
    return found[(found["estimate"] != 0) | found["std_error"].notna()]


class Style(NamedTuple):
    """How estimates are written."""

    digits: int
    stars: bool
    intervals: bool
    names: dict[str, str]

    def rows(self, tables: list[pd.DataFrame]) -> Iterator[Row]:
        """For each name its estimate, any free estimate that differs from it, and its error or interval."""
        by_name = [each.to_dict("index") for each in tables]
        for name in row_order(tables):
            lines = zip(*(self._cells(each[name]) if name in each else [Cell()] * 3 for each in by_name), strict=True)
            for k, cells in enumerate(lines):
                if any(cell.text for cell in cells):
                    yield "" if k else str(self.names.get(name, name)), list(cells)

    def _cells(self, row: dict[str, float]) -> list[Cell]:
        estimate, error = row["estimate"], row["std_error"]
        free = row.get(FREE, estimate)
        decimals = self._decimals(np.fmax(abs(estimate), abs(free)), error)
        if math.isnan(error):
            return [Cell(_number(estimate, decimals), True), Cell(), Cell()]
        stars = sum(row["p_value"] < bound for bound in STARS) * self.stars
        spread = f"({_number(error, decimals)})"
        if self.intervals:
            spread = f"({_number(row['lower'], decimals)}; {_number(row['upper'], decimals)})"
        shown, shown_free = _number(estimate, decimals), _number(free, decimals)
        if shown == shown_free:
            return [Cell(shown, True, stars), Cell(spread, True), Cell()]
        return [Cell(shown, True), Cell(f"[{shown_free}]", True, stars), Cell(spread, True)]

    def _decimals(self, estimate: float, error: float) -> int:
        """An estimate below its standard error has the digits of that."""
        size = np.nanmax([abs(estimate), error, 0])
        if not 0 < size < math.inf:
            return 0
        wanted = self.digits - 1 - math.floor(math.log10(size))
        if not error > 0:
            return wanted
        return min(max(wanted, min(self.digits, 2) - 1 - math.floor(math.log10(error))), wanted + MOST_DECIMALS)


def _number(value: float, decimals: int) -> str:
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    if round(value, decimals) == 0 and decimals > MOST_DECIMALS:
        return "0"
    if abs(decimals) <= MOST_DECIMALS:
        return f"{round(value, max(decimals, 0)) + 0.0:,.{max(decimals, 0)}f}"
    return f"{value:.{max(decimals + math.floor(math.log10(abs(value))), 0)}e}"


def _about_the_fits(fits: list[Any]) -> Iterator[Row]:
    def figure(value: float, decimals: int) -> Cell:
        return Cell(f"{value:,.{decimals}f}", True) if math.isfinite(value) else Cell()

    results = [fit._result for fit in fits]
    yield "Model", [Cell(_short_name(result)) for result in results]
    if len({fit._response for fit in fits}) > 1:
        yield "Response", [Cell(fit._response) for fit in fits]
    if any(kinds := [result.sample.kind_of_effects for result in results]):
        yield "Effects" if "random" in kinds else "Fixed effects", [Cell(kind or "none") for kind in kinds]
    yield "Observations", [figure(np.isfinite(result.observed_residuals).sum(), 0) for result in results]
    measures = [fit_measure(fit) for fit in fits]
    for name in dict(measures):
        yield capitalized(name), [figure(value if own == name else math.nan, 3) for own, value in measures]
    known = [result.family.maximises_likelihood(result.objective) for result in results]
    for name, attribute in (("Log-likelihood", "loglik_"), ("BIC", "bic_")) if any(known) else ():
        yield (
            name,
            [figure(getattr(fit, attribute) if ok else math.nan, 1) for fit, ok in zip(fits, known, strict=True)],
        )


def _short_name(result: Any) -> str:
    name, method = model_name(result), result.family.describe(result)[0]
    return capitalized(method if name == "non-spatial" and method.endswith("least squares") else name)


def _for_each(lead: str, texts: dict[str, str]) -> str:
    """A sentence that names the columns, unless it holds for all."""
    groups: dict[str, list[str]] = {}
    for label, text in texts.items():
        groups.setdefault(text, []).append(label)
    if len(groups) == 1 and "" not in groups:
        return f"{lead} {next(iter(groups))}."
    return f"{lead} {'; '.join(f'{text} for ' + ', '.join(labels) for text, labels in groups.items() if text)}."


def _notes(
    models: dict[str, Any], tables: list[pd.DataFrame], robust: list[ErrorKind], conditional: bool, level: float | None
) -> list[str]:
    results = {label: model._result for label, model in models.items()}
    kinds = dict(zip(results, robust, strict=True))
    responses = {model._response for model in models.values()}
    told = [f"The response is {responses.pop()}."] if len(responses) == 1 else []
    told.append(_for_each("Estimated by", {label: each.family.describe(each)[0] for label, each in results.items()}))
    methods = {label: each.covariance_method(kinds[label]) for label, each in results.items()}
    shown = "Standard errors" if level is None else f"{100 * level:g}% intervals"
    told.append(_for_each(f"{shown}, in parentheses, are from", methods))

    penalties = {
        label: f"{model._spec.settings.penalty!r} at lam = {model.lam_:.3g}" if model.lam_ else ""
        for label, model in models.items()
    }
    rules = {label: " and ".join(each.rules.labels[: each.users_rules]) for label, each in results.items()}
    told += [
        _for_each(lead, texts) for lead, texts in (("Penalty:", penalties), ("Rules:", rules)) if any(texts.values())
    ]
    sources = {label: reference(each, kinds[label], conditional).source for label, each in results.items()}
    if any(sources.values()):
        told.append(_for_each("What is in parentheses or square brackets, and any star, belongs to", sources))
    elif conditional and any("conditional on" in note for each in tables for note in each.attrs["notes"]):
        told.append("What is in parentheses is conditional on the selection and on the binding rules.")
    notes = set(pd.concat([each["note"][each["std_error"].isna()] for each in tables]))
    if reasons := [
        note for note in (DROPPED, PINNED, FIXED, *sorted(notes - {DROPPED, PINNED, FIXED})) if note in notes
    ]:
        told.append(f"An estimate that stands alone is {' or '.join(filter(None, reasons)) or 'not identified'}.")
    if any("pseudo" in fit_measure(model)[0] for model in models.values()):
        told.append("Pseudo-R² is the squared correlation of the response and its fitted value.")
    likely = [model for model in models.values() if model._result.family.maximises_likelihood(model._result.objective)]
    told += filter(None, [why_not_comparable(likely)] if likely else [])
    return told + [f"{label} DID NOT CONVERGE." for label, model in models.items() if not model.converged_]
