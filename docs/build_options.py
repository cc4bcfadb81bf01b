"""Write the tables of what goes with what, from the library's own: python docs/build_options.py"""

import re
from pathlib import Path

from spatialcvx.data.options import CONFLICTS, IMPLIES, LIMITS, MODELS, OPTIONS, PANELS, PROCESSES, find_conflict

ROOT = Path(__file__).parents[1]
LINEAR = "`SpatialLag`, `SpatialErrorModel`, `SpatialSARAR`"
COLUMNS = {LINEAR: ["lag"], "`SpatialLag` with fixed effects": ["lag", "unit effects"]} | {
    "`SpatialProbit`, `SpatialTobit`, `SpatialPoisson`": ["probit"],
    **{f"`{MODELS[model]}`": [model] for model in ("iv", "logit", "index")},
}
HIDDEN = {*MODELS, *PANELS, *PROCESSES, *IMPLIES, "exposure", "endogenous", "held rho", "row sums", "conic"}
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


def refused():
    rows = {}
    for conflict in CONFLICTS:
        unless = " (for a continuous response)" if conflict.unless else ""
        unless += " (in a panel)" if conflict.within else ""
        rows.setdefault(conflict.these, []).extend(words(option) + unless for option in conflict.those)
    listed = [["; ".join(map(words, these)), "; ".join(those)] for these, those in rows.items()]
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
