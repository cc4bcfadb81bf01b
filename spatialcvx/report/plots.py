"""The path, the coefficients and the residuals."""

import math
from typing import Any

import numpy as np

from ..inference.result import Result
from ..rules.rule import INTERCEPT, RHO, RHO_ERROR
from ..terms.losses import OUTLIER

_MOST_LINES = 10
_MOST_ROWS = 40
_LEGEND_WIDTH, _HANDLE_WIDTH = 90, 8  # in characters
_SYMBOLS = {RHO: "ρ", RHO_ERROR: "ρ of the errors"}

_MOST_TICKS = 30

_LEVEL_ROOM = 60
"""Labels with more characters than this, in all, are slanted to fit."""

_RUG = 250

BLUE, RED, GREY = "#1f5fa8", "#c8402f", "#9a9a9a"


def new_axes(count: int = 1, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """``count`` axes of the given size each, on a new figure, as a flat array."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("sx.plot needs matplotlib: install the 'plot' extra.") from error
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), 4)
    rows = math.ceil(count / columns)
    grid = plt.subplots(rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained")[1]
    axes = np.ravel(grid)
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def plain(name: object) -> str:
    """A name as a label: matplotlib would read dollars as mathematics, and hide a leading underscore."""
    text = str(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def colour_scale(values: Any, centred: bool) -> dict[str, Any]:
    """Colour options: diverging around zero, where a few extremes must not wash out the rest, or rising."""
    if not centred:
        return {"cmap": "viridis"}
    sizes = np.abs(values[np.isfinite(values)])
    limit = np.quantile(sizes, 0.98) or sizes.max() or 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def marker_size(count: int) -> float:
    return float(np.clip(6000 / count, 1.5, 30))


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
    levels = table.get("adjusted", table[criterion])
    excess = levels - levels.min()
    line = twin.plot(lams, excess, color="black", linestyle="--", linewidth=1.2, label=criterion.upper())
    twin.set_yscale("symlog", linthresh=10)
    ticks = [tick for tick in (0, 2, 5, *10 ** np.arange(1, 9)) if tick <= max(excess.max(), 2)]
    twin.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    prefix = "adjusted " if "adjusted" in table else ""
    twin.set_ylabel(f"{prefix}{criterion.upper()} above its least")
    handles = ax.get_legend_handles_labels()[0] + line
    longest = max(len(handle.get_label()) for handle in handles)
    columns = max(_LEGEND_WIDTH // (longest + _HANDLE_WIDTH), 2)
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, fontsize=8, frameon=False)
    return ax


def _bounds(result: Result) -> list[tuple[str, float, str]]:
    """The hard rules on a single parameter: its name, the bound, and a marker that points to the allowed side."""
    found = []
    for name, (low, high) in result.rules.own_bounds(result.users_rules).items():
        sides = [(low, "|")] if low == high else [(low, ">"), (high, "<")]
        found += [(name, bound, marker) for bound, marker in sides if np.isfinite(bound)]
    return found


def coefficients(
    model: Any, ax: Any = None, *, level: float = 0.95, robust: bool = False, standardize: bool = False
) -> Any:
    """The estimates with their intervals, and the bounds that rules put on them.

    The intervals allow for the selection and for inequality rules. A hollow point was dropped or pinned.
    The intercept is left out, and so are the zeros
    if there are over 40 rows. ``standardize=True`` shows effects per standard deviation of each column.
    """
    result = model._fitted()
    table = model.coef_table(level, robust=robust, conditional=False).drop(index=INTERCEPT, errors="ignore")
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
    ax.plot(estimate[free], rows[free], "o", color=BLUE, markersize=5, label=f"estimate, {level:.0%} interval")
    if not free.all():
        ax.plot(estimate[~free], rows[~free], "o", color=BLUE, mfc="white", ms=5, label="dropped or pinned")
    bounds = [bound for bound in _bounds(result) if bound[0] in table.index]
    for k, (name, bound, marker) in enumerate(bounds):
        at = bound * scales.get(name, 1.0), table.index.get_loc(name) - 0.3
        ax.plot(*at, linestyle="", marker=marker, color=RED, markersize=5, label=None if k else "rule's bound")
    ax.set_yticks(rows, [_SYMBOLS.get(name, plain(name)) for name in table.index])
    ax.set(ylim=(len(table) - 0.4, -0.8), xlabel="coefficient" + " × sd of its column" * standardize)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize=8, frameon=False)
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
        label = f"{far.sum():,} outliers ({OUTLIER} scales or more)"
        ax.scatter(fitted[far], errors[far], s=max(size, 8), color=RED, marker="x", lw=1, label=label)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), fontsize=8, frameon=False)
    for i in np.argsort(-np.abs(errors - centre) * far)[: min(3, far.sum())]:
        name = plain(data.row_label(i))
        ax.annotate(name, (fitted[i], errors[i]), (4, -3), textcoords="offset points", fontsize=8)
    ax.set(xlabel=result.family.wording.fitted, ylabel=result.family.wording.residual)
    if result.sample.has_uneven_weights and result.family.weights_are_precisions:
        ax.set(ylabel="weighted residual")
    return ax


def effect(model: Any, name: str, ax: Any = None, *, level: float = 0.95, robust: bool = False) -> Any:
    """A variable's contribution to the mean, from ``model.effect(name)``, with pointwise intervals that allow for
    the selection and the rules.

    A rug shows where the observed values lie.
    """
    table = model.effect(name, level=level, robust=robust, conditional=False)
    variable = model._data.user_variables.find(name)
    ax = new_axes()[0] if ax is None else ax
    if variable.levels is None:
        ax.plot(table.index, table["estimate"], color=BLUE)
        ax.fill_between(table.index, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0)
        observed = variable.values.dropna().to_numpy(float)
        rug = np.quantile(observed, np.linspace(0, 1, min(len(observed), _RUG)), method="nearest")
        ax.plot(rug, np.full(len(rug), 0.02), "|", color=GREY, ms=5, alpha=0.5, transform=ax.get_xaxis_transform())
    else:
        places = np.arange(len(table))
        ax.plot(places, table["estimate"], "o", color=BLUE)
        ax.vlines(places, table["lower"], table["upper"], color=BLUE)
        ticks = places[:: 1 + len(places) // _MOST_TICKS]
        labels = [plain(label) for label in table.index[ticks]]
        slant = {"rotation": 45, "ha": "right"} if len("".join(labels)) > _LEVEL_ROOM else {}
        ax.set_xticks(ticks, labels, **slant)
        ax.set_xlim(-0.5, len(places) - 0.5)
    if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel=plain(variable.name), ylabel="contribution to Zβ", title=plain(f"Effect of {variable.name}"))
    return ax
