"""What goes into a paper: rows that can be checked by hand, the table, and the figures."""

import re
import sys
from functools import cache
from itertools import combinations
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import panel_cases
import pytest
import statsmodels.formula.api as smf
from helpers import baltimore, dense, make
from numpy.testing import assert_allclose
from scipy.stats import norm

import spatialcvx as sx

FORMULA = "log(PRICE) ~ NROOM + NBATH + AC + AGE + log(LOTSZ) + log(SQFT)"


@cache
def fit(formula=FORMULA, kind=sx.SpatialLag, **options):
    sales, weights = baltimore()
    return kind(weights, formula=formula, **options).fit(sales)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("options", [{}, {"penalty": "scad"}, {"penalty": "lasso", "constraints": "AGE >= 0"}], ids=str)
def test_every_printed_row_can_be_checked_by_hand(options):
    model, checked = fit(**options), 0
    for line in str(model.summary()).splitlines():
        words = line.replace("<0.001", "0").split()
        numbers = [float(word) for word in words if re.fullmatch(r"-?[\d.]+(e[-+]\d+)?", word)]
        if len(numbers) >= 6 and ";" not in line:
            centre, error, z, p, lower, upper = numbers[-6:]
            assert z == pytest.approx(centre / error, 2e-3) and p == pytest.approx(2 * norm.sf(abs(z)), abs=1e-3)
            assert lower <= min(centre, numbers[0]) and max(centre, numbers[0]) <= upper
            checked += 1
    assert checked >= 14 and ("free_estimate" in model.summary()) == bool(options)
    table, impacts = model.coef_table(conditional=False), model.impacts(conditional=False)
    assert table.columns[-1] == "free_estimate" and "free_estimate" not in model.coef_table()
    kept = table.index != ("AGE" if "constraints" in options else "")
    assert_allclose(table["free_estimate"][kept], fit().params_[kept], 1e-6)
    assert_allclose(impacts["total_free_estimate"].drop("AGE"), fit().impacts()["total"].drop("AGE"), 1e-6)
    told = " ".join(sx.table([model], impacts=True, conditional=False).notes)
    assert ("rule in AGE" in told and "rule in direct(AGE)" in told) == (not kept.all())
    assert ("breaks a rule in AGE" in model.summary()) == ("The data reject" in model.summary()) == (not kept.all())


def test_the_summary_says_what_it_is():
    plain = fit(rho=0).summary()
    r2 = smf.ols(FORMULA.replace("log", "np.log"), baltimore()[0]).fit().rsquared
    assert "by least squares" in plain and f"; R² = {r2:.3f}" in plain and "steps" not in plain
    assert "Spatial Durbin model, by Gaussian maximum likelihood" in fit(durbin=True).summary()
    assert "per unit of 'LOTSZ' itself, through 'log(LOTSZ)'" in fit().summary()
    by_column = fit(penalty="scad").summary(conditional=True, by="column").tables
    assert by_column["Coefficients"].equals(fit(penalty="scad").coef_table())
    expected = fit(penalty="scad").impacts()
    assert by_column["Impacts"][expected.columns].equals(expected[expected["direct"] != 0])
    with pytest.warns(sx.ConvergenceWarning):
        assert re.search(r"NOT CONVERGED after \d rounds; steps", str(fit(max_iter=1).summary(conditional=True)))


def test_the_table_has_the_models_numbers():
    models = {"OLS": fit(rho=0), "Lag": fit(), "Huber": fit(loss="huber")}
    table = sx.table(models, impacts=True, stars=True, robust=True, digits=4)
    frame, expected = table.to_frame(), fit().coef_table(robust=True)
    for name, row in expected.iterrows():
        estimate, error = frame["Lag"].iloc[list(frame.index).index(name) :][:2]
        assert_allclose(
            [float(estimate.rstrip("*")), float(error.strip("()"))], row[:2].astype(float), atol=row.std_error / 90
        )
        assert estimate.count("*") == sum(row.p_value < bound for bound in (0.1, 0.05, 0.01))
    total = frame["Lag"].iloc[list(frame.index).index("Total impacts") + 1]
    assert float(total.rstrip("*")) == pytest.approx(fit().impacts()["total"].iloc[0], 1e-3)
    assert frame.loc["Model", "OLS"] == "Least squares" and frame.loc["rho", "OLS"] == frame.loc["BIC", "Huber"] == ""
    selected = sx.table([fit(penalty="scad")], conditional=False, digits=4).to_frame().iloc[:3, 0]
    assert selected.iloc[1] == f"[{fit().intercept_:.3f}]"
    with pytest.raises(TypeError, match="not a str"):
        sx.table({"a": "b"})


def test_criteria_of_different_kinds_are_not_compared_in_silence():
    X, y, weights = make(n=60, binary=True)
    pairs = (sx.SpatialLogit(weights), sx.SpatialLogit(weights, rho=0)), (sx.SpatialTobit(), sx.SpatialPoisson())
    for pair, response in zip(pairs, (y, y * np.arange(60) // 5), strict=True):
        with pytest.warns(sx.SpatialWarning, match="cannot be compared"):
            sx.compare(*(model.fit(X.iloc[:, :1], response) for model in pair))


def test_labels_say_what_is_shown():
    dynamic = panel_cases.model(dynamic=True).fit(panel_cases.frame())
    assert "in the short run" in str(sx.table(dynamic, impacts=True))
    assert "99.5% interval" in sx.plot.coefficients(dynamic, level=0.995).get_legend_handles_labels()[1][0]
    with pytest.raises(ValueError, match="level"):
        sx.table(dynamic, level=0)
    model = fit(loss=sx.Quantile(0.8), penalty="lasso", lam="cv", n_lams=5)
    drawn = sx.plot.path(model).figure.axes[1].lines[0].get_ydata()
    assert_allclose(drawn, model.path_["cv"] - model.path_["cv"].min())


def test_names_stay_text():
    X, y, weights = make(n=50, beta=[1, 1])
    name = "[a]_b & 5% $x$ <i>|\\y^~ β\n*#"
    table = sx.table({name: sx.SpatialLag(weights).fit(X.rename(columns={"x1": name}), y.rename(name))}, notes=name)
    cells = ["".join(cell.itertext()) for cell in ElementTree.fromstring(table.to_html()).iter("td")]
    assert name in cells
    escaped = r"{[}a{]}\_b \& 5\% \$x\$ \textless{}i\textgreater{}\textbar{}\textbackslash{}y\textasciicircum{}"
    assert table.to_latex().count(escaped + r"\textasciitilde{} $\beta$ {*}\#") == 4
    rows = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {3} and "<i>" not in table.to_markdown()


@pytest.mark.parametrize("kind", [sx.SpatialProbit, sx.SpatialLogit])
def test_an_effect_on_probability_is_the_mean_prediction(kind):
    model, sales = fit("FIREPL ~ SQFT * NBATH + C(CITCOU)", kind, durbin=("SQFT",)), baltimore()[0]
    for name, values in ("SQFT", [10, 30]), ("CITCOU", [0, 1]):
        table = model.effect(name, values, scale="response")
        assert_allclose(
            table["estimate"], [model.predict_proba(sales.assign(**{name: v}))[:, 1].mean() for v in values]
        )
    ax = sx.plot.effect(model, "SQFT")
    assert "probability" in ax.get_ylabel() and 0 <= ax.get_ylim()[0] < ax.get_ylim()[1] <= 1

    plain = fit("FIREPL ~ SQFT + NBATH", kind, rho=0)
    row = plain.effect("SQFT", 20, scale="response").iloc[0]
    link = norm.cdf if kind is sx.SpatialProbit else lambda eta: 1 / (1 + np.exp(-eta))

    def logit_of_mean(p):
        chance = link(p.Intercept + 20 * p.SQFT + p.NBATH * sales.NBATH).mean()
        return np.log(chance / (1 - chance))

    expected = plain.delta_method(logit_of_mean)[row.index].astype(float)
    assert_allclose(np.log(row / (1 - row)), expected, 1e-5)


@pytest.mark.parametrize("conditional", [True, False])
def test_the_band_of_a_monotone_effect_is_monotone(conditional):
    model = fit("PRICE ~ bs(AGE, df=6) + SQFT", constraints=sx.decreasing("AGE"))
    band = model.effect("AGE", conditional=conditional)
    some = model.effect("AGE", [3.3, 17, 60.5], conditional=conditional)
    assert np.diff(band[["lower", "upper"]], axis=0).max() <= 1e-9 and np.diff(some["upper"]).max() <= 0
    assert band["estimate"].between(band["lower"], band["upper"]).all()
    assert_allclose(some["lower"], np.interp(some.index, band.index, band["lower"]), atol=0.05)


def test_the_plots_show_the_tables_numbers():
    model = fit(penalty="scad")
    table, ax = model.impacts(by="variable", conditional=False).query("direct != 0"), sx.plot.impacts(model)
    for kind, drawn in zip(("direct", "indirect"), ax.collections, strict=True):
        assert_allclose([each[:, 0] for each in drawn.get_segments()], table[[f"{kind}_lower", f"{kind}_upper"]])
    marks = [line.get_xdata() for line in sx.plot.coefficients(model).lines if line.get_marker() == "D"]
    assert_allclose(marks[0], fit().params_[1:], 1e-6)
    ax, residuals = sx.plot.moran(fit(rho=0)), fit(rho=0).residuals_
    assert_allclose(ax.collections[0].get_offsets().T, [residuals, dense(baltimore()[1]) @ residuals])
    assert np.polyfit(*ax.lines[0].get_data(), 1)[0] == pytest.approx(fit(rho=0).diagnostics()["statistic"]["moran"])


def test_labels_stay_apart_and_inside():
    X, y, weights = make()
    ids = [f"a rather long name of a place, number {k}" for k in range(len(X))]
    far = y + 15 * (X.x1.rank(ascending=False) <= 3)
    model = sx.SpatialLag(sx.Weights(weights.sparse, ids=ids), loss="huber").fit(X.set_axis(ids), far.to_numpy())
    ax = sx.plot.residuals(model)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert boxes and not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.get_points())


def test_a_unit_without_a_geometry_does_not_stop_a_map():
    sales = baltimore()[0]
    named = sales.set_axis([f"house {k}" for k in sales.index])
    model = sx.SpatialLag(formula=FORMULA).fit(named)
    for places in (
        named.geometry.mask(sales.index == 3),
        named.geometry[1:].buffer(1),
        named[["X", "Y"]].drop("house 7"),
    ):
        with pytest.warns(sx.SpatialWarning, match="1 units have no geometry"):
            drawn = sx.plot.map(model, places).collections[-1]
        assert len(drawn.get_array()) == len(sales) - 1


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_has_a_total_and_spares_a_log(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    X, y, weights = make()
    sx.SpatialLag(weights, penalty="scad", lam="cv", n_lams=30, progress=True).fit(X, y)
    shown = capsys.readouterr().err
    assert ": 0 fits" not in shown and ("\r" in shown) == terminal
    assert terminal or (len(shown.splitlines()) == 2 and re.search(r"\b(\d+)/\1\b", shown))
