"""The tests of a panel's effects, against least squares with dummies and their textbook formulas."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import dense
from panel_cases import WEIGHTS, N, frame, model

import spatialcvx as sx

T = 6
DATA = frame(T, spread=0.4)


@pytest.mark.parametrize("effects", [None, "random", "unit", "period", "both"])
@pytest.mark.parametrize("share", [1, 0.85])
def test_effects_is_the_f_test_of_the_dummies(effects, share):
    data = DATA.sample(frac=share, random_state=0)
    terms = {"period": "C(year)", "both": "id + C(year)"}.get(effects, "id")
    expected = smf.ols(f"y ~ x1 + x2 + {terms}", data).fit().compare_f_test(smf.ols("y ~ x1 + x2", data).fit())
    found = model(effects, None, absent="gone").fit(data).diagnostics().loc["effects"]
    assert list(found[["statistic", "p_value", "df"]]) == pytest.approx(expected, 1e-6)


def test_effects_under_a_lag_allows_for_rho():
    pooled, W = model(None).fit(DATA), np.kron(np.eye(T), dense(WEIGHTS))
    A = np.eye(N * T) - pooled.rho_ * W
    data = DATA.assign(y=A @ DATA.y, signal=W @ np.linalg.solve(A, DATA[["x1", "x2"]] @ pooled.coef_))
    small, large = (smf.ols(f"y ~ x1 + x2 + signal{more}", data).fit() for more in ("", " + id"))
    found = model("unit").fit(DATA).diagnostics().loc["effects"]
    assert list(found[["statistic", "p_value", "df"]]) == pytest.approx(large.compare_f_test(small), 1e-6)


@pytest.mark.parametrize("effects", ["random", "both"])
def test_hausman_compares_within_and_between(effects):
    within = smf.ols("y ~ x1 + x2 + id" + " + C(year)" * (effects == "both"), DATA).fit()
    between = smf.ols("y ~ x1 + x2", DATA.groupby("id").mean()).fit()
    names = ["x1", "x2"]
    gap, variance = (
        (within.params - between.params)[names],
        (within.cov_params() + between.cov_params()).loc[names, names],
    )
    wald, m = gap @ np.linalg.solve(variance, gap), between.df_resid
    found = model(effects, rho=0).fit(DATA).diagnostics().loc["hausman_effects"]
    assert list(found[["statistic", "df"]]) == pytest.approx([m * np.log1p(wald / m), 2], 1e-6)


@pytest.mark.filterwarnings("ignore:.*absorb")
def test_the_tests_see_an_absorbed_column_and_no_offset():
    data, names = DATA.assign(z=np.tile(np.arange(N) % 5, T)), ["effects", "hausman_effects"]
    data["y"] += 3 * data.z
    fixed = model("unit", formula="y ~ x1 * z", rho=0.2).fit(data.assign(y=data.y + 1e7)).diagnostics()
    random = model("random", formula="y ~ x1 * z", rho=0.2).fit(data).diagnostics()
    assert list(fixed["statistic"][names]) == pytest.approx(list(random["statistic"][names]), 1e-5)


@pytest.mark.parametrize("options", [{}, {"dynamic": True}, {"effects": "random"}])
def test_pesaran_cd_sums_the_correlations(options):
    fit = model(**options).fit(DATA)
    residuals = fit.residuals_.dropna().to_numpy().reshape(-1, N)
    expected = np.sqrt(2 * len(residuals) / (N * (N - 1))) * np.triu(np.corrcoef(residuals.T), 1).sum()
    assert fit.diagnostics().loc["pesaran_cd", "statistic"] == pytest.approx(expected)


def test_the_advice_leads_to_the_effects_that_the_data_have():
    rng = np.random.default_rng(0)
    level = np.tile(rng.normal(size=N), T)
    data = DATA.assign(x1=DATA.x1 + level, y=DATA.y + 6 * level + np.repeat(rng.normal(size=T), N) * 3)
    for effects, advice in {
        None: "Try effects='unit'.",
        "random": "Try effects='unit'.",
        "unit": "effects='both'",
    }.items():
        assert advice in " ".join(model(effects, rho=0.2).fit(data).summary().facts)
    assert "effects=" not in " ".join(model("both", rho=0.2).fit(data).summary().facts)
    table = sx.SpatialErrorModel(WEIGHTS, unit="id", period="year", formula="y ~ x1 + x2").fit(data).diagnostics()
    assert table.loc["effects", "p_value"] < 1e-6
