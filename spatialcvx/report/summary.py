"""A fit on one screen, as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.advice import shown_p
from ..errors import collecting, shorten
from ..inference.coefficients import DROPPED, FREE, coefficient_table
from ..inference.correlated import Correlated, ErrorKind
from ..inference.impacts import KINDS
from ..inference.limits import MOVED_LEAD
from ..inference.reference import reference
from ..inference.result import Result
from ..inference.rule_test import assess_rules
from ..rules.rule import TAU
from .rendering import WIDTH
from .wording import capitalized, fit_measure, impact_unit, model_name

FEW_CLUSTERS = 30
_MOST_NAMES = 25
_GLUE = "\N{NO-BREAK SPACE}"

REJECTED, SMALLEST_P = 0.05, 0.001
"""The level at which the summary says that the data reject the rules, and the least p-value that it prints."""


@dataclass(frozen=True)
class Summary:
    """``str`` gives the text and ``to_html`` the HTML. ``tables`` holds the DataFrames, by heading.

    ``captions`` say, under a table's heading, which fit its columns come from.
    """

    title: str
    facts: list[str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]
    captions: dict[str, str] | None = None

    def _shown(self) -> Iterator[tuple[str, str, pd.DataFrame]]:
        for heading, table in self.tables.items():
            yield heading, (self.captions or {}).get(heading, ""), _formatted(_by_kind(table))

    def __str__(self) -> str:
        lines = [self.title, "=" * min(len(self.title), WIDTH), *_wrapped(self.facts)]
        for heading, caption, shown in self._shown():
            lines += ["", *_wrapped([f"{heading}. {caption}"] if caption else [])]
            lines += _aligned("" if caption else heading, shown)
        return "\n".join([*lines, "", *_wrapped(self.notes)])

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        return text in str(self) or any(text in line for line in (*self.facts, *self.notes))

    def to_html(self) -> str:
        """The summary as an HTML fragment, with every name escaped."""
        parts = [f"<h3>{html.escape(self.title)}</h3>", f"<p>{'<br>'.join(map(html.escape, self.facts))}</p>"]
        for heading, caption, shown in self._shown():
            parts += [f"<h4>{html.escape(heading)}</h4>", *[f"<p>{html.escape(caption)}</p>"] * bool(caption)]
            with pd.option_context("display.max_colwidth", None):
                parts.append(shown.to_html(border=0, escape=True))
        parts.append(f"<p><small>{'<br>'.join(map(html.escape, self.notes))}</small></p>")
        return "<div>\n" + "\n".join(parts) + "\n</div>"

    _repr_html_ = to_html


def _by_kind(table: pd.DataFrame) -> pd.DataFrame:
    """Impacts with a row for each kind, laid out as the coefficients are; any other table as it is."""
    if "total_p_value" not in table:
        return table
    spills = table["indirect"].any() or table["indirect_se"].notna().any()
    suffixes = {
        "estimate": "",
        FREE: f"_{FREE}",
        "std_error": "_se",
        "p_value": "_p_value",
        "lower": "_lower",
        "upper": "_upper",
    }
    kinds = KINDS if spills else KINDS[-1:]
    long = pd.DataFrame(
        {
            name: table[[kind + suffix for kind in kinds]].to_numpy().ravel()
            for name, suffix in suffixes.items()
            if f"total{suffix}" in table
        },
        table.index.repeat(len(kinds)),
    )
    long.insert(long.columns.get_loc("p_value"), "z", long.get(FREE, long["estimate"]) / long["std_error"])
    if spills:
        long.insert(0, "impact", np.tile(kinds, len(table)))
    return long


def _aligned(heading: str, shown: pd.DataFrame) -> list[str]:
    """A table of text as lines. pandas' own layout takes as long as the fit when there are a thousand rows."""
    names = [heading, *(shorten(str(name), 60).replace("\n", " ") for name in shown.index)]
    if "impact" in shown:  # a variable is named once for its three rows
        names[2::3] = names[3::3] = [""] * (len(shown) // 3)
    columns = [[str(title), *cells.tolist()] for title, cells in shown.items()]
    widths = [max(map(len, column)) for column in columns]
    name_width = max(map(len, names))
    return [
        " ".join([name.ljust(name_width), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in zip(names, *columns, strict=True)
    ]


def _wrapped(paragraphs: list[str]) -> list[str]:
    """A short clause between semicolons, such as "n = 211", stays on one line."""
    options: dict[str, Any] = {"subsequent_indent": "  ", "break_on_hyphens": False}
    lines = []
    for paragraph in paragraphs:
        clauses = [each.replace(" ", _GLUE) if len(each) < WIDTH / 2 else each for each in paragraph.split("; ")]
        lines += textwrap.wrap("; ".join(clauses), WIDTH, **options)
    return [line.replace(_GLUE, " ") for line in lines]


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    def cell(value: Any) -> str:
        if isinstance(value, (bool, np.bool_)):
            return "yes" if value else "no"
        return value if isinstance(value, str) else "" if math.isnan(value) else f"{value + 0.0:.4g}"

    shown = table.map(cell).rename_axis(None)
    if "p_value" in table:
        shown["p_value"] = ["" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in table["p_value"]]
    if FREE in table:  # it goes beside the estimate, unless it only repeats that
        free = shown.pop(FREE)
        if ((free != shown["estimate"]) & (free != "")).any():
            shown.insert(shown.columns.get_loc("estimate") + 1, FREE, free.to_numpy())
    return shown.loc[:, (shown != "").any()]


def _listed(names: list[str]) -> str:
    more = f", and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
    return ", ".join(names[:_MOST_NAMES]) + more if names else "none"


def summarize(model: Any, result: Result, robust: ErrorKind, conditional: bool, by: str) -> Summary:
    coefficients = coefficient_table(result, 0.95, robust, conditional)
    with collecting() as not_combined:
        impacts = model._impacts(robust, by, conditional, 0.95, True) if result.multiplier(result.x).exists else None
    dropped = coefficients["note"] == DROPPED
    own_terms, own_tables, own_dropped = model._own_summary()
    # A dropped column has an interval too, and it is worth seeing while the table fits on a screen.
    shown = coefficients if len(coefficients) <= _MOST_NAMES else coefficients[~dropped]
    tables = {model._heading: shown, **own_tables}
    caption = _caption(result, robust, conditional)
    captions, notes = {model._heading: caption}, [*model._notes, *coefficients.attrs["notes"]]
    is_dynamic = TAU in result.process.names
    # In a linear model without spillovers, the impacts are the coefficients again.
    if impacts is not None and not impacts["total"].equals(coefficients["estimate"].reindex(impacts.index)):
        heading = "Short-run impacts" if is_dynamic else result.family.wording.impacts
        tables[heading] = _shown_impacts(impacts)
        captions[heading] = f"Per unit of each {impact_unit(result, by)}."
        captions[heading] += " The columns are from the same fits as above." * bool(caption)
        notes += [note for note in impacts.attrs["notes"] if "by=" in note or MOVED_LEAD in note]
        if result.family.skews_impacts:
            notes.append(
                "The interval of an impact follows its curve in rho and in the intercept, so it is not symmetric. "
                "It is stretched to 0 if the p-value does not reject that."
            )
    if is_dynamic and not result.fit.solution.ran_away and result.multiplier(result.x, math.inf).exists:
        with collecting():
            tables["Long-run impacts"] = _shown_impacts(model._impacts(robust, by, conditional, 0.95, True, "long"))
        captions["Long-run impacts"] = (
            f"Of a lasting change, per unit of each {by}. An interval follows the impact's curve, as z and p_value "
            "do not, and has no end if the data allow a unit root."
        )
    notes += [*not_combined, *_about_the_errors(result, robust)]
    rules = model.rule_report()
    if len(rules):
        tables["Binding rules"] = rules.loc[rules["binding"], ["slack", "multiplier"]]
        notes.insert(0, f"{rules['binding'].sum()} of {len(rules)} rules bind; rule_report() lists them all.")
    if result.fit.lam is not None:
        notes.insert(0, f"Not selected: {_listed([*coefficients.index[dropped], *own_dropped])}.")
    notes += [f"Approximation: {text}." for text in result.sample.approximations()]
    title = f"{type(model).__name__} of {model._response}"
    facts = _facts(model, result, own_terms) + (_about_the_rules(result, robust) if rules["binding"].any() else [])
    facts += model._advice(robust)
    return Summary(title, facts, {k: table for k, table in tables.items() if len(table)}, notes, captions)


def _shown_impacts(impacts: pd.DataFrame) -> pd.DataFrame:
    first = [name for kind in KINDS for name in (kind, f"{kind}_se")]
    order = list(dict.fromkeys([*first, "total_lower", "total_upper", *impacts.columns]))
    return impacts.loc[impacts[list(KINDS)].any(axis=1), order]


def _caption(result: Result, robust: ErrorKind, conditional: bool) -> str:
    """Which fit the columns come from, if that is not simply the one fit."""
    normal = reference(result, robust, conditional)
    if normal.result is result or not normal.source:
        return ""
    return f"estimate is this fit's; free_estimate and all after it are from {normal.source}."


def _about_the_errors(result: Result, robust: ErrorKind) -> list[str]:
    notes = []
    if TAU in result.process.names:
        notes.append("A unit's errors must be uncorrelated over time, or tau is biased, whatever the standard errors.")
    elif result.sample.is_clustered and not robust:
        notes.append(
            "A unit's errors are taken as uncorrelated over time; summary(cluster=True) drops that assumption."
        )
    if isinstance(robust, Correlated) and robust.independent_groups < FEW_CLUSTERS:
        groups = "clusters" if robust.kernel is None else "areas of the kernel's reach"
        notes.append(
            f"With only {robust.independent_groups:.0f} {groups}, the standard errors are noisy and too small."
        )
    trusts_weights = result.family.weights_are_precisions and not (robust or result.sample.heteroskedastic)
    if trusts_weights and result.sample.has_uneven_weights:
        notes.append(
            "The standard errors are too small if the weights are not precisions, as population weights seldom are; "
            "summary(robust=True) allows for that."
        )
    return notes


def _about_the_rules(result: Result, robust: ErrorKind) -> list[str]:
    try:
        with collecting():  # test_rules() gives its own warnings
            test = result.kept(("rule test", robust), lambda: assess_rules(result, robust, (SMALLEST_P, REJECTED)))
    except ValueError:  # they are all soft, or the fit needs them
        return []
    if test.p_value >= REJECTED:
        return []
    return [f"The data reject the rules (test_rules, {shown_p(test.p_value)}), so the estimates may be biased by them."]


def _facts(model: Any, result: Result, own_terms: list[str]) -> list[str]:
    method, unusual, statistics = result.family.describe(result)
    terms = [f"{capitalized(model_name(result))} model, by {method}", f"n = {result.objective.n:,}"]
    terms += [*result.sample.describe(), *_penalty(model, result), *own_terms, *unusual]
    figures = [f"{name} = {value:.4g}" for name, value in result.spatial_params(result.x).items()]
    figures += [
        *statistics,
        "{} = {:.3f}".format(*fit_measure(model)),
        f"df = {model.df_:.4g}",
        f"BIC = {model.bic_:.6g}",
    ]
    engine = result.driver.engine
    if model.converged_ and not engine.solvers.warning():
        return ["; ".join(terms), "; ".join([*figures, "Converged"])]
    if result.fit.solution.ran_away:
        return ["; ".join(terms), "; ".join([*figures, "NO ESTIMATE: see the notes"])]
    solves = ", ".join(f"{count:,} by {solver}" for solver, count in engine.solves.items()) or "none by a solver"
    state = "Converged" if model.converged_ else "NOT CONVERGED"
    steps = f"{state} after {model.n_iter_} rounds; steps: {solves}, {engine.shortcuts:,} on a certified face"
    return ["; ".join(terms), "; ".join(figures), steps]


def _penalty(model: Any, result: Result) -> list[str]:
    settings, inflation = model._spec.settings, result.fit.score.inflation
    if result.fit.lam is None:
        return []
    chosen = f" by {settings.lam}" if isinstance(settings.lam, str) else ""
    charged = f" with a design effect of {inflation:.2f}" if inflation != 1 else ""
    return [f"penalty {settings.penalty!r}, lam = {model.lam_:.4g}{chosen}{charged}"]
