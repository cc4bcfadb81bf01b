"""Write the tables of what goes with what, from the library's own: python docs/build_options.py"""

import re
from pathlib import Path

from spatialcvx.data.options import (
    CONFLICTS,
    IMPLIES,
    LATENT,
    LIMITS,
    MODELS,
    OPTIONS,
    PANELS,
    PROCESSES,
    find_conflict,
)

ROOT = Path(__file__).parents[1]
LINEAR = "`SpatialLag`, `SpatialErrorModel`, `SpatialSARAR`"
COLUMNS = {LINEAR: ["lag"], "`SpatialLag` with fixed effects": ["lag", "unit effects"]} | {
    "`SpatialProbit`, `SpatialTobit`, `SpatialPoisson`": ["probit"],
    **{f"`{MODELS[model]}`": [model] for model in ("iv", "logit", "index")},
}
HIDDEN = {
    *MODELS,
    *PANELS,
    *PROCESSES,
    *IMPLIES,
    "exposure",
    "endogenous",
    "penalty",
    "refit",
    "cv",
    "durbin",
    "held rho",
    "row sums",
    "conic",
}
OWN_ARGUMENTS = {*PROCESSES, "exposure", "endogenous"}
FAMILIES = {
    "probit, Tobit and Poisson": LATENT,
    "`effects='random'`, `dynamic`, `absent`": ("random effects", "dynamic", "unobserved", "gone"),
    "`absent`": ("unobserved", "gone"),
    "fixed effects": ("unit effects", "period effects"),
    "any loss but the squared": ("robust loss", "quantile"),
}
ROWS = [option for option in OPTIONS if option not in HIDDEN]


def words(option):
    return re.sub(r"\w+=[\w']*|sample_weight|durbin|endogenous|increasing|Spatial\w+", r"`\g<0>`", OPTIONS[option])


def cell(option, column):
    limit = LIMITS.get((column[-1], option))
    return "no" if find_conflict(option, *column) else f"yes, {limit}" if limit else "yes"


def markdown(head, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * len(head), *rows])


def by_model():
    rows = [[words(option), *(cell(option, column) for column in COLUMNS.values())] for option in ROWS]
    return markdown(["option", *COLUMNS], rows)


def named(options):
    """A whole family of options goes by one name."""
    for name, family in FAMILIES.items():
        if set(family) <= set(options):
            return [name, *named([option for option in options if option not in family])]
    return [words(option) for option in options]


def refused():
    """Pairs of a model and an argument that it does not have are left out."""
    rows = {}
    for conflict in (conflict for conflict in CONFLICTS if not set(conflict.those) <= OWN_ARGUMENTS):
        where = " (continuous y)" * bool(conflict.unless) + " (in a panel)" * bool(conflict.within)
        rows.setdefault(conflict.these, []).extend(name + where for name in named(conflict.those))
    listed = [["; ".join(named(these)), "; ".join(those)] for these, those in rows.items()]
    return markdown(["this", "is refused with"], listed)


def build():
    """The new text of each page. A table follows the comment that names this script."""
    pages = {ROOT / "README.md": by_model(), ROOT / "docs/limits.md": refused()}
    return {
        page: re.sub(r"(?<=build_options\.py -->\n)(\|.*\n)*", table, page.read_text(encoding="utf-8"), count=1)
        for page, table in pages.items()
    }


if __name__ == "__main__":
    for page, text in build().items():
        page.write_text(text, encoding="utf-8")
