"""What the columns of a table mean in a fit: levels, lags, responses, and names that are only text."""

import subprocess
import sys

import cvxpy as cp
import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import dense
from numpy.testing import assert_allclose

import spatialcvx as sx
from spatialcvx.design.tables import is_factor
from spatialcvx.errors import collecting

pytestmark = pytest.mark.filterwarnings("error", "ignore:The graph is restricted")
GRID = sx.Weights.lattice(10, 10)


@pytest.fixture
def d():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=100), "z": rng.normal(size=100), "k": np.tile([1, 2, 3, 4], 25)})
    y = np.linalg.solve(np.eye(100) - 0.5 * dense(GRID), 2 * frame.x + 1.5 * frame.z + rng.normal(size=100))
    return frame.assign(y=y, zone=rng.choice(["east", "north", "south"], 100))


@pytest.mark.parametrize("gap", ["x", "y"])
@pytest.mark.parametrize("formula", [None, "y ~ x + zone", "y ~ x + C(zone.str.upper())"])
def test_levels_are_those_of_the_rows_kept(d, gap, formula):
    d.loc[[3, 50], ["zone", gap]] = "airport", np.nan

    def fit(rows):
        model = sx.SpatialLag(sx.Weights(GRID, ids=d.index), formula=formula, missing="drop")
        return model.fit(rows) if formula else model.fit(rows[["x", "zone"]], rows.y)

    found, expected = fit(d), fit(d.dropna())
    pd.testing.assert_series_equal(found.params_, expected.params_)
    if gap == "x":
        assert_allclose(found.predict(d)[d.x.notna()], expected.predict(d.dropna()))
    else:
        with pytest.warns(sx.SpatialWarning, match="(?i)'airport'.*predicted as 'east'"):
            assert_allclose(found.predict(d), expected.predict(d.replace("airport", "east")))


@pytest.mark.parametrize("intercept", [True, False])
def test_aliased_lags_are_left_out(d, intercept):
    d["region"] = np.repeat(list("abcde"), 20)
    weights = sx.Weights(GRID.sparse.toarray() * (d.region.to_numpy()[:, None] == d.region.to_numpy()))
    options = {"formula": "y ~ region + x + z", "fit_intercept": intercept}
    model = sx.SpatialLag(weights, durbin=True, **options).fit(d)
    pd.testing.assert_series_equal(model.params_, sx.SpatialLag(weights, durbin=["x", "z"], **options).fit(d).params_)
    assert "Aliased" in model.summary() and "W_region[" in model.summary()
    with pytest.raises(ValueError, match="collinear"):
        sx.SpatialLag(weights, durbin="region", **options).fit(d)


def test_a_lag_of_the_users_own_is_not_added_again(d):
    model = sx.SpatialLag(GRID, durbin=True).fit(d[["x"]].assign(around=dense(GRID) @ d.x), d.y)
    assert list(model.params_.index) == ["Intercept", "x", "around", "W_around", "rho"]


def test_score_is_on_the_formulas_scale(d):
    d["price"] = np.exp(5 + d.y / 10)
    model = sx.SpatialLag(GRID, formula="log(price) ~ x").fit(d)
    right = 1 - np.mean((np.log(d.price) - model.predict(d)) ** 2) / np.var(np.log(d.price))
    for X, y in [(d, None), (d, d.price), (d, np.log(d.price)), (d[["x"]], np.log(d.price))]:
        assert_allclose(model.score(X, y), right)
    with pytest.warns(sx.SpatialWarning, match="looks like 'price' itself"):
        assert_allclose(model.score(d[["x"]], d.price), right)
    binary = sx.SpatialLogit(GRID, formula="I(y > 0) ~ x").fit(d)
    assert binary.score(d, d.y) == binary.score(d[["x"]], d.y > 0) == np.mean(binary.predict(d) == (d.y > 0))


def test_a_scaled_response_keeps_its_training_scale(d):
    weights, some = sx.Weights(GRID, ids=d.index), d[d.y > 1]
    scaled, plain = (sx.SpatialLag(weights, formula=f"{left} ~ x").fit(d) for left in ("scale(y)", "y"))
    assert_allclose(scaled.score(some), plain.score(some))


def test_a_missing_response_is_no_class(d):
    with pytest.raises(ValueError, match="NaN.*'y'"):
        sx.SpatialLogit(GRID, formula="I(y > 0) ~ x").fit(d.assign(y=d.y.mask(d.index < 20)))


@pytest.mark.parametrize("twin", ["Café North", "café  north ", "cafe\u0301 north", "café-north", "café\u200b north."])
@pytest.mark.parametrize("formula", [None, "y ~ C(zone)"])
def test_levels_typed_two_ways(d, twin, formula):
    d["zone"] = d.zone.replace({"north": "café north", "south": twin})
    with pytest.warns(sx.SpatialWarning, match="levels of .*zone.* differ only") as told:
        sx.SpatialLag(GRID, formula=formula).fit(d if formula else d[["zone"]], d.y)
    assert len(told) == 1


@pytest.mark.parametrize("levels", ["A A- A+", "<5y >5y 5y", "v1.5 v15 v1-5", "t=-1 t=1 t=.1", "? - *"])
def test_marks_that_mean_something(d, levels):
    assert len(sx.SpatialLag(GRID).fit(pd.DataFrame({"g": np.resize(levels.split(), 100)}), d.y).coef_) == 2


def test_an_ordered_response(d):
    level = pd.qcut(d.y, 2, labels=["low", "high"])
    for y in (level, pl.Series(list(level), dtype=pl.Enum(["low", "high"]))):
        with pytest.warns(sx.SpatialWarning, match="ordered 'low', 'high'.*towards 'low'"):
            sx.SpatialLogit(GRID).fit(d[["x"]], y)
    assert sx.SpatialLogit(GRID).fit(d[["x"]], level.cat.rename_categories(["no", "yes"])).coef_[0] > 0


@pytest.mark.parametrize("name", ["crs", "geometry", "get_columns", "to_frame", "x` + I(1 / 0) + `z", "a:b", "1 + 1"])
def test_a_name_is_only_text(d, name):
    named = d.rename(columns={"x": name})
    assert_allclose(*(sx.SpatialLag(GRID).fit(rows.iloc[:, :2], d.y).coef_ for rows in (d, named)))
    if not name.isidentifier():
        fits = [
            sx.SpatialSingleIndex(GRID, formula="y ~ k", index=[first, "z"], n_knots=0).fit(rows)
            for first, rows in (("x", d), (name, named))
        ]
        assert_allclose(fits[0].coef_, fits[1].coef_)


def test_a_geodataframe_without_its_geometry(d):
    assert sx.SpatialLag(GRID, formula="y ~ x").fit(geopandas.GeoDataFrame(d).assign(crs=1))._geometry is None


def test_long_cells():
    """Each would take hours to read with backtracking."""
    cells = [" " * 10**6 + "x", "1" + " " * 10**6 + "x", "1" * 10**6 + "x"]
    assert is_factor(pd.Series(cells))


@pytest.fixture
def years(d):
    """The first year is the highest, so a rise can hold only with ties to the reference."""
    return d.assign(year=(2000 + d.k).astype("category"), y=d.y + 3 * (d.k == 1) + 4 * (d.k == 4))


RISING = [
    sx.ordered("year*"),
    sx.ordered("year"),
    "year[T.2001] <= year[T.2002] <= `year[T.2003]` <= year[T.2004]",
    [sx.coef(f"year[T.{k}]") <= sx.coef(f"year[T.{k + 1}]") for k in (2001, 2002, 2003)],
    lambda b: cp.diff(b["year*"]) >= 0,
    lambda b: [b["year[T.2001]"] <= b["year[T.2002]"], cp.diff(b[1:]) >= 0],
]


@pytest.mark.parametrize("rule", RISING, ids=range(len(RISING)))
def test_an_order_includes_the_reference(years, rule):
    model = sx.SpatialLag(GRID, constraints=rule).fit(years[["x", "year"]], years.y)
    pooled = sx.SpatialLag(GRID).fit(years[["x"]].assign(last=years.k == 4), years.y)
    assert_allclose(model.coef_, [pooled.coef_[0], 0, 0, pooled.coef_[1]], atol=1e-5)


@pytest.mark.parametrize("rule", [sx.ordered("C(year*"), sx.ordered("year*"), sx.equal("year")], ids=str)
def test_a_rule_does_not_depend_on_the_reference(years, rule):
    first, third = (
        sx.SpatialLag(GRID, formula=f"y ~ x + C(year, Treatment({base}))", constraints=rule).fit(years)
        for base in (2001, 2003)
    )
    assert_allclose(first.predict(years), third.predict(years))


def test_references_of_splines_and_lags(years):
    rules = [sx.ordered("bs(x,df=4)*"), sx.equal("W_year*"), sx.between("year*", 1, 2)]
    model = sx.SpatialLag(GRID, formula="I(-y) ~ bs(x, df=4) + year", durbin="year", constraints=rules).fit(years)
    assert_allclose(model.params_.filter(regex="^bs|^W_"), 0, atol=1e-9)
    assert model.params_.filter(regex="^year").between(1 - 1e-9, 2 + 1e-9).all()
    with pytest.raises(sx.InfeasibleRulesError):
        sx.SpatialLag(GRID, formula="y ~ year", constraints="year[T.2001] >= 1").fit(years)


def test_a_reference_in_an_index(years):
    model = sx.SpatialSingleIndex(GRID, index=["x", "year"], varying=[], n_knots=0, constraints=sx.ordered("year*"))
    with collecting():  # the search may doubt so crude an index
        model.fit(years[["x", "year"]], years.y)
    assert np.diff([0, *model.coef_[1:]]).min() >= -1e-9


CAPPED = """
import resource, numpy as np, pandas as pd, spatialcvx as sx
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
k = np.arange(25_000)
d = pd.DataFrame({"y": np.sin(k), "k": k, "g": pd.Categorical(k % 8000)})
for formula in (None, "y ~ g", "y ~ C(k % 8000)", "y ~ C(k % 90):C(k // 300)"):
    try:
        sx.SpatialLag(formula=formula).fit(d if formula else d[["g"]], d.y)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_a_fit_too_large_for_the_memory_is_refused():
    told = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True).stdout
    assert told.count("GB of memory") == told.count("merge the rare levels") == 4
