"""Land use in the 48 contiguous states, year by year, from the USDA ERS table "Major Land Uses".

    python examples/land_use.py TABLE.csv [--years 1997 2012]

The logistic papers study this table but define neither their response nor their rules, so this is no
replication. Here a state counts as well used if the share of its land that is neither idled cropland nor
"other land" is above that year's median. The columns are log(1 + thousand acres) in eight uses. The rules:
idle land cannot raise the odds, and land in use cannot lower them. The response is built from two of the
columns, so the fits describe the table; they explain nothing.
"""

import argparse
import csv
import io
import sys
from itertools import product
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd

import spatialcvx as sx

STATE, YEAR, TOTAL = "Region or State", "Year", "Total land"
USES = {
    "Cropland used for crops": "crops",
    "Cropland used for pasture": "pasture",
    "Cropland idled": "idled",
    "Grassland pasture and range": "grassland",
    "Forest-use land grazed": "grazed",
    "Land in rural transportation facilities": "transport",
    "Land in urban areas": "urban",
    "Other land": "other",
}
RULES = [
    sx.nonpositive("idled", "other"),
    sx.nonnegative("crops", "pasture", "grassland", "grazed", "transport", "urban"),
]
MISSING = ["n.a.", "n.a", "na", "n/a", ""]


def tidy(text):
    return " ".join(text.split()).casefold()


def read_rows(path):
    """The cells from the header on, whatever the line ends, the separator and the byte-order mark."""
    raw = Path(path).read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    wanted = [STATE, YEAR, TOTAL, *USES]
    for separator in ",;\t|":
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        rows = [[tidy(cell) for cell in row] for row in rows]
        for at, header in enumerate(rows):
            if tidy(STATE) in header:
                if unclear := [name for name in wanted if header.count(tidy(name)) != 1]:
                    raise ValueError(f"{path} must have each of these columns once: {unclear}.")
                table = pd.DataFrame(rows[at + 1 :]).reindex(columns=[header.index(tidy(name)) for name in wanted])
                return table.set_axis(wanted, axis=1)
    raise ValueError(f"{path} has no column {STATE!r}. Pass the table Major Land Uses, saved as CSV.")


def read_table(path, states):
    """Thousand acres by year and state, with NaN for N.A. Regions and totals are left out."""
    cells = read_rows(path)
    cells[STATE] = cells[STATE].map({tidy(state): state for state in states})
    cells = cells.dropna(subset=STATE).set_index(STATE)
    valid = cells.apply(lambda column: column.str.fullmatch(r"\d+(\.0{1,2})?|\d{1,3}(,\d{3})+", na=False))
    odd = ~valid & ~cells.isin(MISSING)
    odd[YEAR] = ~valid[YEAR]
    for row, column in np.argwhere(odd)[:1]:
        raise ValueError(
            f"{path}: cannot read {cells.iat[row, column]!r} under {cells.columns[column]!r} for "
            f"{cells.index[row]}. The cells must be whole numbers, or N.A."
        )
    table = cells.where(valid).replace(",", "", regex=True).astype(float).astype({YEAR: int})
    table = table.set_index(YEAR, append=True).swaplevel().sort_index()
    if table.index.has_duplicates:
        raise ValueError(f"{path} has more than one row for {table.index[table.index.duplicated()][0]}. Keep one.")
    return table.rename(columns=USES)


def study(table, shapes, years):
    weights = {
        "contiguity": sx.Weights.from_polygons(shapes),
        "distance": sx.Weights.distance_band(shapes.set_crs(4269, allow_override=True).to_crs(5070), power=1),
    }
    rows = {}
    for year in years:
        acres = table.loc[year].reindex(shapes.index)
        if len(gaps := acres.index[acres.isna().any(axis=1)]):
            print(f"{year} is left out: figures are missing for {len(gaps)} states, such as {gaps[0]}.")
            continue
        used = 1 - (acres["idled"] + acres["other"]) / acres[TOTAL]
        X, y = np.log1p(acres[list(USES.values())]), used > used.median()
        for kind, penalty, ruled in product(weights, ("scad", "lasso"), ("no", "yes")):
            model = sx.SpatialLogit(weights[kind], penalty=penalty, constraints=RULES if ruled == "yes" else None)
            model.fit(X, y)
            rows[kind, penalty, ruled, year] = {**model.params_, "BIC": model.bic_, "accuracy": model.score(X, y)}
    if not rows:
        raise ValueError("No year has figures for all 48 states.")
    return pd.DataFrame(rows).T.rename_axis(["weights", "penalty", "rules", "year"]).sort_index()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table")
    parser.add_argument("--years", nargs="+", type=int, help="by default all")
    args = parser.parse_args()
    shapes = geopandas.read_file(libpysal.examples.get_path("us48.shp")).set_index("STATE_NAME")
    try:
        table = read_table(args.table, shapes.index)
        known = table.index.unique(YEAR).tolist()
        if set(args.years or ()) - set(known):
            raise ValueError(f"The table's years are {known}.")
        print(study(table, shapes, args.years or known).round(2).to_string())
    except (OSError, ValueError, csv.Error) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
