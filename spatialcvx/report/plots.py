"""The path, the coefficients, the impacts, a variable's effect, and the residuals."""

from typing import Any

import numpy as np

from ..errors import suggest
from ..inference.coefficients import FREE
from ..inference.result import Result
from ..rules.rule import ETA, INTERCEPT, RHO, RHO_ERROR, TAU
from ..terms.losses import OUTLIER
from .axes import BLUE, GREY, RED, legend_above, marker_size, name_points, new_axes, plain, rug
from .wording import impact_unit

_MOST_LINES = 10
_MOST_ROWS = 40
_SYMBOLS = {RHO: "ρ", RHO_ERROR: "ρ of the errors", TAU: "τ", ETA: "η"}

_MOST_TICKS = 30

_LEVEL_ROOM = 60
"""Labels with more characters than this, in all, are slanted to fit."""

_SAME = 1e-5
"""Estimates that differ by less than this share are one."""

_MOST_NAMED = 3
_POINTS_PER_INCH = 72

_FREE = {
    "marker": "D",
    "linestyle": "",
    "color": "black",
    "markersize": 3,
    "label": "free estimate, the interval's own",
}


def path(model: Any, ax: Any = None) -> Any:
    """The coefficients along lam, with the criterion that chose it on a second scale.

    Coefficients are per standard deviation of their column, so that they compare. For a single-index model
    the lines are the sizes of the functions.
    """
    model._fitted()
    table = model.path_
    if len(table) < 2:
        raise ValueError("This model has no path. Fit it with a penalty and lam='bic', or a list of lams.")
    ax = new_axes(size=(7.5, 4.4))[0] if ax is None else ax
    names, values, label = model._path_lines()
    lams, chosen = table["lam"].to_numpy(), values[np.abs(table["lam"] - model.lam_).argmin()]
    named = [j for j in np.argsort(-np.abs(chosen))[:_MOST_LINES] if chosen[j]]
    ax.plot(lams, np.delete(values, named, axis=1), color=GREY, linewidth=0.7)
    for j in named:
        ax.plot(lams, values[:, j], linewidth=1.8, label=plain(names[j]))
    if lams.min() > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=lams[lams > 0].min())
    ax.axvline(model.lam_, color="black", linewidth=1, linestyle=":", label="chosen")
    ax.set(xlabel="lam", ylabel=label)
    lam = model._spec.settings.lam
    criterion = lam if isinstance(lam, str) and lam in table else "bic"
    twin = ax.twinx()
    is_adjusted = "adjusted" in table and criterion != "cv"
    levels = table["adjusted" if is_adjusted else criterion]
    excess = levels - levels.min()
    line = twin.plot(lams, excess, color="black", linestyle="--", linewidth=1.2, label=criterion.upper())
    twin.set_yscale("symlog", linthresh=10)
    ticks = [tick for tick in (0, 2, 5, *10 ** np.arange(1, 9)) if tick <= max(excess.max(), 2)]
    twin.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    twin.set_ylabel(f"{'adjusted ' * is_adjusted}{criterion.upper()} above its least")
    legend_above(ax, ax.get_legend_handles_labels()[0] + line)
    return ax


def _bounds(result: Result) -> list[tuple[str, float, str]]:
    """The hard rules on a single parameter: its name, the bound, and a marker that points to the allowed side."""
    found = []
    for name, (low, high) in result.rules.own_bounds(result.users_rules).items():
        sides = [(low, "|")] if low == high else [(low, ">"), (high, "<")]
        found += [(name, bound, marker) for bound, marker in sides if np.isfinite(bound)]
    return found


def coefficients(
    model: Any,
    ax: Any = None,
    *,
    level: float = 0.95,
    robust: bool = False,
    standardize: bool = False,
    cluster: Any = False,
    hac: Any = None,
) -> Any:
    """The estimates with their intervals, and the bounds that rules put on them.

    The intervals allow for the selection and for inequality rules: a diamond marks the estimate without those, which
    they belong to. A hollow point was dropped or pinned. The intercept is left out, and so are the zeros if there are
    over 40 rows. ``standardize=True`` shows effects per standard deviation of each column.
    """
    result = model._fitted()
    table = model.coef_table(level, robust=robust, cluster=cluster, hac=hac, conditional=False).drop(
        index=INTERCEPT, errors="ignore"
    )
    if len(table) > _MOST_ROWS:
        table = table[table["estimate"] != 0]
    scales = {}
    if standardize:
        scales = dict(zip(model._data.columns, model._data.estimation()[0].std(axis=0), strict=True))
    scale, rows = np.array([scales.get(name, 1.0) for name in table.index]), np.arange(len(table))
    estimate, lower, upper = (table[name].to_numpy() * scale for name in ("estimate", "lower", "upper"))
    ax = new_axes(size=(6.4, 1.4 + 0.28 * len(table)))[0] if ax is None else ax
    ax.axvline(0, color=GREY, linewidth=0.8)
    known, free = np.isfinite(lower), (table["note"] == "").to_numpy()
    ax.hlines(rows[known], lower[known], upper[known], color=BLUE)
    ax.plot(estimate[free], rows[free], "o", color=BLUE, markersize=5, label=f"estimate, {100 * level:g}% interval")
    if not free.all():
        ax.plot(estimate[~free], rows[~free], "o", color=BLUE, mfc="white", ms=5, label="dropped or pinned")
    if _differ(table["estimate"], table[FREE]):
        ax.plot(table[FREE].to_numpy() * scale, rows, **_FREE)
    bounds = [bound for bound in _bounds(result) if bound[0] in table.index]
    for k, (name, bound, marker) in enumerate(bounds):
        at = bound * scales.get(name, 1.0), table.index.get_loc(name) - 0.3
        ax.plot(*at, linestyle="", marker=marker, color=RED, markersize=5, label=None if k else "rule's bound")
    ax.set_yticks(rows, [_SYMBOLS[name] if name in result.process.names else plain(name) for name in table.index])
    ax.set(ylim=(len(table) - 0.4, -0.8), xlabel="coefficient" + " × sd of its column" * standardize)
    legend_above(ax)
    return ax


def _differ(estimates: Any, free: Any) -> bool:
    return bool((np.abs(estimates - free) > _SAME * np.abs(free)).any())


def impacts(
    model: Any,
    ax: Any = None,
    *,
    level: float = 0.95,
    robust: bool = False,
    by: str = "variable",
    names: Any = None,
    horizon: str | int = "short",
    cluster: Any = False,
    hac: Any = None,
) -> Any:
    """The direct and the indirect impacts, with intervals that allow for the selection and the rules.

    ``by`` and ``horizon`` are as in ``model.impacts``. ``names`` chooses the rows; by default those with an impact, and
    the 20 largest if there are more.
    """
    result = model._fitted()
    table = model.impacts(
        level=level, robust=robust, cluster=cluster, hac=hac, by=by, conditional=False, horizon=horizon
    )
    if names is not None:
        names = [names] if isinstance(names, str) else list(names)
        for name in (name for name in names if name not in table.index):
            raise ValueError(f"{name!r} has no impacts. {suggest(str(name), list(table.index))}")
        table = table.loc[names]
    else:
        sizes = table[["direct", "indirect"]].abs().sum(axis=1)
        table = table[(sizes > 0) & (sizes.rank(ascending=False, method="first") <= _MOST_ROWS // 2)]
    if table.empty:
        raise ValueError("This model has no impacts to draw: no column is selected.")
    ax = new_axes(size=(6.4, 1.5 + 0.42 * len(table)))[0] if ax is None else ax
    ax.axvline(0, color=GREY, linewidth=0.8)
    is_free = any(_differ(table[kind], table[f"{kind}_{FREE}"]) for kind in ("direct", "indirect"))
    sizes = np.abs(table.filter(regex="^(in)?direct(_lower|_upper)?$").to_numpy())
    furthest = 2 * sizes[np.isfinite(sizes)].max() or 1.0  # where an interval with no end gets an arrow
    for kind, colour, marker, shift in (("direct", BLUE, "o", -0.17), ("indirect", RED, "s", 0.17)):
        rows, known = np.arange(len(table)) + shift, table[f"{kind}_lower"].notna().to_numpy()
        ends = table[[f"{kind}_lower", f"{kind}_upper"]][known].clip(-furthest, furthest).to_numpy()
        ax.hlines(rows[known], *ends.T, color=colour)
        for end, arrow in ((-furthest, "<"), (furthest, ">")):
            if (endless := rows[known][(ends == end).any(axis=1)]).size:
                ax.plot(np.full(len(endless), end), endless, arrow, color=colour, markersize=5)
        ax.plot(table[kind], rows, marker, color=colour, markersize=5, label=f"{kind}, {100 * level:g}% interval")
        if is_free:
            ax.plot(table[f"{kind}_{FREE}"], rows, **_FREE | ({"label": None} if kind == "direct" else {}))
    ax.set_yticks(np.arange(len(table)), [plain(name) for name in table.index])
    label = f"impact on the {result.family.wording.mean}, per unit of the {impact_unit(result, by)}"
    if TAU in result.process.names:
        label = f"{horizon}-run {label}" if isinstance(horizon, str) else f"{label}, at horizon {horizon}"
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel=label)
    legend_above(ax)
    return ax


def moran(model: Any, ax: Any = None) -> Any:
    """The Moran scatterplot of the residuals: each against its spatial lag, with the least squares line.

    On row-normalised weights its slope is Moran's I. A lag runs over the neighbours that have a residual.
    """
    result = model._fitted()
    graph, errors = result.sample.observed.graph, result.weighted_residuals
    if graph is None:
        raise ValueError("This model has no weights, so its residuals have no lag. Fit it with weights and rho=0.")
    known = np.isfinite(errors)
    lags, present = (graph.radius * graph.lag(values) for values in (np.where(known, errors, 0.0), 1.0 * known))
    if not known.all():
        lags *= np.divide(
            graph.radius * graph.lag(np.ones(len(known))), present, out=np.zeros(len(known)), where=present > 0
        )
    errors, lags = errors[known], lags[known]
    ax = new_axes(size=(5.2, 4.6))[0] if ax is None else ax
    ax.scatter(errors, lags, s=marker_size(len(errors)), color=BLUE, alpha=0.6, linewidths=0)
    slope, level = np.polyfit(errors, lags, 1)
    ends = np.array([errors.min(), errors.max()])
    ax.plot(ends, level + slope * ends, color=RED, label=f"slope {slope:.3f}")
    for line in (ax.axhline, ax.axvline):
        line(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel=result.family.wording.residual, ylabel="its spatial lag")
    legend_above(ax)
    return ax


def residuals(model: Any, ax: Any = None) -> Any:
    """The residuals against the fitted values, with the outliers marked and the worst of them named."""
    result, data = model._fitted(), model._data
    ax = new_axes()[0] if ax is None else ax
    errors = result.weighted_residuals
    fitted, size = data.y[data.matching.used] - result.observed_residuals, marker_size(len(errors))
    far, (centre, scale) = result.outliers, result.family.residual_scale(result)
    if np.ndim(scale) == 0:  # one threshold for all the units
        for side in (-1, 1):
            ax.axhline(centre + side * OUTLIER * scale, color=GREY, linewidth=0.8, linestyle="--")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.scatter(fitted[~far], errors[~far], s=size, color=BLUE, alpha=0.6, linewidths=0)
    if far.any():
        label = f"{far.sum():,} outlier{'s' * int(far.sum() > 1)} ({OUTLIER} scales or more)"
        ax.scatter(fitted[far], errors[far], s=max(size, 8), color=RED, marker="x", lw=1, label=label)
        legend_above(ax)
    ax.set(xlabel=result.family.wording.fitted, ylabel=result.family.wording.residual)
    if result.sample.has_uneven_weights and result.family.weights_are_precisions:
        ax.set(ylabel="weighted residual")
    if far.any():
        worst = np.flatnonzero(far)[np.argsort(-np.abs(errors - centre)[far])[:_MOST_NAMED]]
        name_points(ax, [data.row_label(i) for i in worst], np.column_stack([fitted, errors])[worst])
    return ax


def effect(
    model: Any,
    name: str,
    ax: Any = None,
    *,
    level: float = 0.95,
    robust: bool = False,
    scale: str | None = None,
    cluster: Any = False,
    hac: Any = None,
) -> Any:
    """A variable's effect, from ``model.effect(name)``, with pointwise intervals that allow for the selection and the
    rules. Where the estimate without those differs, it is drawn too.

    ``scale`` is by default "response" for a binary model, the mean probability, and else "linear". A rug shows where
    the observed values lie.
    """
    family = model._fitted().family
    scale = scale or ("response" if hasattr(model, "classes_") else "linear")
    table = model.effect(name, level=level, robust=robust, cluster=cluster, hac=hac, conditional=False, scale=scale)
    variable, is_free = model._data.user_variables.find(name), _differ(table["estimate"], table[FREE])
    ax = new_axes()[0] if ax is None else ax
    if variable.levels is None:
        ax.plot(table.index, table["estimate"], color=BLUE, label=f"estimate, {100 * level:g}% interval")
        ax.fill_between(table.index, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0)
        if is_free:
            ax.plot(table.index, table[FREE], color="black", linestyle="--", linewidth=0.8, label=_FREE["label"])
        rug(ax, variable.values.dropna().to_numpy(float))
    else:
        places = np.arange(len(table))
        ax.plot(places, table["estimate"], "o", color=BLUE, label=f"estimate, {100 * level:g}% interval")
        ax.vlines(places, table["lower"], table["upper"], color=BLUE)
        if is_free:
            ax.plot(places, table[FREE], **_FREE)
        ticks = places[:: 1 + len(places) // _MOST_TICKS]
        labels = [plain(label) for label in table.index[ticks]]
        slant = {"rotation": 45, "ha": "right"} if max(map(len, labels)) * len(labels) > _LEVEL_ROOM else {}
        ax.set_xticks(ticks, labels, **slant)
        ax.set_xlim(-0.5, len(places) - 0.5)
    if scale == "linear" and ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    if scale == "response":
        ax.set_ylim(*np.clip(ax.get_ylim(), *family.range_of_mean))
    label = "contribution to Zβ" if scale == "linear" else f"{family.wording.mean}, averaged over the units"
    ax.set(xlabel=plain(variable.name), ylabel=label)
    if is_free:
        legend_above(ax)
    room = ax.get_legend().get_window_extent().height * _POINTS_PER_INCH / ax.figure.dpi + 10 if is_free else None
    ax.set_title(f"Effect of {plain(variable.name)}", pad=room)
    return ax
