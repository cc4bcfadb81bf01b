"""A fit on one screen, as text and as HTML."""

import html
import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.advice import advice
from ..errors import collecting, shorten
from ..inference.coefficients import DROPPED
from ..inference.result import Result

WIDTH = 100
_MOST_NAMES = 25


@dataclass(frozen=True)
class Summary:
    """``str`` gives the text and ``to_html`` the HTML. ``tables`` holds the DataFrames, by heading."""

    title: str
    facts: list[str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]

    def __str__(self) -> str:
        lines = [self.title, "=" * min(len(self.title), WIDTH), *_wrapped(self.facts)]
        for heading, table in self.tables.items():
            lines += ["", *_aligned(heading, _formatted(table))]
        return "\n".join([*lines, "", *_wrapped(self.notes)])

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def to_html(self) -> str:
        """The summary as an HTML fragment, with every name escaped."""
        parts = [f"<h3>{html.escape(self.title)}</h3>", f"<p>{'<br>'.join(map(html.escape, self.facts))}</p>"]
        for heading, table in self.tables.items():
            with pd.option_context("display.max_colwidth", None):
                parts += [f"<h4>{html.escape(heading)}</h4>", _formatted(table).to_html(border=0, escape=True)]
        parts.append(f"<p><small>{'<br>'.join(map(html.escape, self.notes))}</small></p>")
        return "<div>\n" + "\n".join(parts) + "\n</div>"

    _repr_html_ = to_html


def _aligned(heading: str, shown: pd.DataFrame) -> list[str]:
    """A table of text as lines. pandas' own layout takes as long as the fit when there are a thousand rows."""
    names = [heading, *(shorten(str(name), 60).replace("\n", " ") for name in shown.index)]
    columns = [[str(title), *cells.tolist()] for title, cells in shown.items()]
    widths = [max(map(len, column)) for column in columns]
    name_width = max(map(len, names))
    return [
        " ".join([name.ljust(name_width), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in zip(names, *columns, strict=True)
    ]


def _wrapped(paragraphs: list[str]) -> list[str]:
    options: dict[str, Any] = {"subsequent_indent": "  ", "break_on_hyphens": False}
    return [line for paragraph in paragraphs for line in textwrap.wrap(paragraph, WIDTH, **options)]


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    def cell(value: Any) -> str:
        if isinstance(value, (bool, np.bool_)):
            return "yes" if value else "no"
        return value if isinstance(value, str) else "" if math.isnan(value) else f"{value:.4g}"

    shown = table.map(cell).rename_axis(None)
    if "p_value" in table:
        shown["p_value"] = ["" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in table["p_value"]]
    return shown.loc[:, (shown != "").any()]


def _listed(names: list[str]) -> str:
    more = f", and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
    return ", ".join(names[:_MOST_NAMES]) + more if names else "none"


def summarize(model: Any, result: Result, robust: bool) -> Summary:
    coefficients = model.coef_table(robust=robust, conditional=False)
    with collecting() as not_combined:
        impacts = model.impacts(robust=robust, by="variable", conditional=False)
    dropped = coefficients["note"] == DROPPED
    own_terms, own_tables, own_dropped = model._own_summary()
    # A dropped column has an interval too, and it is worth seeing while the table fits on a screen.
    shown = coefficients if len(coefficients) <= _MOST_NAMES else coefficients[~dropped]
    tables = {model._heading: shown, **own_tables}
    left_out = [*coefficients.index[dropped], *own_dropped]
    # In a linear model without spillovers, the impacts are the coefficients again.
    if not impacts["total"].equals(coefficients["estimate"].reindex(impacts.index)):
        order = [name for kind in ("direct", "indirect", "total") for name in (kind, f"{kind}_se")]
        order += ["total_lower", "total_upper"]
        tables[result.family.wording.impacts] = impacts.loc[impacts["direct"] != 0, order]
    notes = [*model._notes, *coefficients.attrs["notes"], *not_combined]
    if result.sample.is_clustered and not robust:
        notes.append(
            "A unit's errors are taken as uncorrelated over time; summary(cluster=True) drops that assumption."
        )
    trusts_weights = result.family.weights_are_precisions and not (robust or result.sample.heteroskedastic)
    if trusts_weights and result.sample.has_uneven_weights:
        notes.append(
            "The standard errors are too small if the weights are not precisions, as population weights seldom are; "
            "summary(robust=True) allows for that."
        )
    rules = model.rule_report()
    if len(rules):
        tables["Binding rules"] = rules.loc[rules["binding"], ["slack", "multiplier"]]
        notes.insert(0, f"{rules['binding'].sum()} of {len(rules)} rules bind; rule_report() lists them all.")
    if result.fit.lam is not None:
        notes.insert(0, f"Not selected: {_listed(left_out)}.")
    notes += [f"Approximation: {text}." for text in result.process.approximations()]
    title = f"{type(model).__name__} of {model._response}"
    facts = [*_facts(model, result, own_terms), *advice(model._diagnosis(), robust)]
    return Summary(title, facts, {k: table for k, table in tables.items() if len(table)}, notes)


def _facts(model: Any, result: Result, own_terms: list[str]) -> list[str]:
    family, unusual, statistics = result.family.describe(result)
    terms = [f"n = {result.objective.n:,}", *result.sample.describe(), family, *_penalty(model, result)]
    facts = ["; ".join(terms + own_terms + unusual)]
    figures = [f"{name} = {value:.4g}" for name, value in result.spatial_params(result.x).items()]
    figures += [*statistics, f"df = {model.df_:.4g}", f"BIC = {model.bic_:.6g}"]
    facts.append("; ".join(figures))
    engine = result.driver.engine
    solves = ", ".join(f"{count:,} by {solver}" for solver, count in engine.solves.items()) or "none by a solver"
    state = "Converged" if model.converged_ else "NOT CONVERGED"
    return [*facts, f"{state} after {model.n_iter_} rounds; steps: {solves}, {engine.shortcuts:,} on a certified face"]


def _penalty(model: Any, result: Result) -> list[str]:
    settings, inflation = model._spec.settings, result.fit.score.inflation
    if result.fit.lam is None:
        return []
    chosen = f" by {settings.lam}" if isinstance(settings.lam, str) else ""
    charged = f" with a design effect of {inflation:.2f}" if inflation != 1 else ""
    return [f"penalty {settings.penalty!r}, lam = {model.lam_:.4g}{chosen}{charged}"]
