"""The covariance, Wald and likelihood ratio tests, and the delta method: against statsmodels and dense formulas."""

from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import dense, make, make_index
from numpy.testing import assert_allclose
from scipy.stats import chi2
from statsmodels.tools.numdiff import approx_fprime

import spatialcvx as sx

X, Y, WEIGHTS = make(n=100)
FRAME = X.assign(y=Y, up=1 * Y.gt(Y.median()), region=np.array(list("abc"))[np.arange(100) % 3])
SMALL, LARGE = "y ~ x1 + x2", "y ~ x1 + x2 + x3 + x5"


@cache
def fit(formula=LARGE, kind=sx.SpatialLag, **options):
    return kind(WEIGHTS, formula=formula, **options).fit(FRAME)


@pytest.mark.parametrize("case", ["plain", "robust", "logit", "probit"])
def test_at_zero_they_are_statsmodels(case):
    robust, y = case == "robust", "y" if case in ("plain", "robust") else "up"
    kind, peer = {"logit": (sx.SpatialLogit, smf.logit), "probit": (sx.SpatialProbit, smf.probit)}.get(
        case, (sx.SpatialLag, smf.ols)
    )
    formulas = [f"{y} ~ x5 + x2", f"{y} ~ x5 + x2 + x3 + x4"]
    small, large = (fit(formula, kind, rho=0) for formula in formulas)
    options = {"cov_type": "HC0"} if robust else {} if y == "y" else {"disp": False}
    inner, outer = (peer(formula, FRAME).fit(**options) for formula in formulas)
    share = 0.95 if case == "plain" else 1  # maximum likelihood divides by n
    assert_allclose(large.cov_params(robust=robust).iloc[:-1, :-1], share * outer.cov_params(), 1e-5)
    theirs = outer.wald_test("x5 = x2, x3 = 0.1", use_f=False, scalar=True).statistic / share
    assert_allclose(
        list(large.wald_test("x5 == x2", "x3 == 0.1", robust=robust)), [theirs, 2, chi2.sf(theirs, 2)], 1e-4
    )
    ratio = 2 * (outer.llf - inner.llf)
    assert_allclose(list(sx.lr_test(small, large)), [ratio, 2, chi2.sf(ratio, 2)], 1e-6)


def test_a_chow_test_is_one_line():
    model = fit("y ~ region * (x1 + x2)", rho=0)
    apart = sum(sm.OLS(part.y, sm.add_constant(part[["x1", "x2"]])).fit().ssr for _, part in FRAME.groupby("region"))
    expected = 100 * (smf.ols(SMALL, FRAME).fit().ssr - apart) / apart
    assert_allclose(list(model.wald_test("*region* == 0"))[:2], [expected, 6])
    same = [
        "region == 0",
        sx.equal("region"),
        sx.between("region", 0, 0),
        ["region[T.b] == region[T.c]", "region == 0"],
    ]
    assert_allclose([list(model.wald_test(each)) for each in same[1:]], [list(model.wald_test(same[0]))] * 3)


def test_impacts_and_rho_in_hypotheses_and_in_functions():
    model, W = fit("y ~ x1 + I(x1 ** 2) + x2", durbin=True), dense(WEIGHTS)
    params, covariance = model.params_, model.cov_params().to_numpy()
    assert_allclose(np.sqrt(covariance.diagonal()), model.coef_table()["std_error"])

    def quantities(values):
        _, a, square, b, lag_a, lag_square, lag_b, rho = values
        inverse = np.linalg.inv(np.eye(100) - rho * W)
        first = inverse @ (np.diag(a + 2 * square * X.x1) + W * (lag_a + 2 * lag_square * X.x1.to_numpy()))
        second = inverse @ (b * np.eye(100) + lag_b * W)
        return np.array([first.sum() / 100 - 3, (second.sum() - second.trace()) / 100 - b, rho + b])

    slopes, values = approx_fprime(params.to_numpy(), quantities, 1e-5, centered=True), quantities(params)
    test = model.wald_test("total(x1) == 3", "indirect(x2) == x2", "rho + x2 == 0")
    assert_allclose(
        [test.statistic, test.df], [values @ np.linalg.solve(slopes @ covariance @ slopes.T, values), 3], 1e-5
    )
    rows = model.delta_method(quantities)
    assert_allclose(rows[["estimate", "std_error"]].T, [values, np.sqrt(np.diag(slopes @ covariance @ slopes.T))], 1e-6)
    row = model.delta_method(lambda p: p["x2"], 0.9)
    assert list(row.index) == list(model.coef_table().columns)
    assert_allclose(row[:-1].astype(float), model.coef_table(0.9).loc["x2"][:-1].astype(float), 1e-6)
    assert "too curved" in model.delta_method(lambda p: -p["x1"] / (2 * p["I(x1 ** 2)"]))["note"]


def test_after_selection():
    model, free = fit(penalty="scad", constraints="x1 <= 1.8"), fit()
    assert model.cov_params()["x3"].isna().all() and "not selected" in model.delta_method(lambda p: p.x2 + p.x3)["note"]
    assert_allclose(model.cov_params(conditional=False), free.cov_params(), 1e-6)
    assert_allclose(list(model.wald_test("x3 == 0", conditional=False)), list(free.wald_test("x3 == 0")), 1e-6)
    row = model.delta_method(lambda p: p.x1 / p.x2, conditional=False)
    expected = [model.coef_[0] / model.coef_[1], *free.delta_method(lambda p: p.x1 / p.x2)[:2]]
    assert_allclose(row[["estimate", "free_estimate", "std_error"]].astype(float), expected, 1e-6)
    for hypotheses, told in [
        (["x3 == 0"], "not selected.*conditional=False"),
        (["x1 == 1"], "pinned"),
        (["x2 >= 0"], "test_rules"),
        (["x2 == 0", "2 * x2 == 1"], "contradict"),
        (["x9 == 0"], "not a coefficient"),
        ([], "needs a hypothesis"),
    ]:
        with pytest.raises(ValueError, match=told):
            model.wald_test(*hypotheses)


def test_patterns_of_impacts_and_many_columns():
    model = fit("y ~ x1 + region", durbin=True)
    for pattern, names in ("*", ["x1", "region[T.b]", "region[T.c]"]), ("region", ["region[T.b]", "region[T.c]"]):
        assert model.wald_test(f"indirect({pattern}) == 0") == model.wald_test(
            [f"indirect(`{name}`) == 0" for name in names]
        )
    U, z, near = make(n=40, beta=[3, 2] + [0] * 40)
    wide = sx.SpatialLag(near, penalty="scad", lam="ebic", n_lams=10).fit(U, z)
    name, expected = next(wide.coef_table(conditional=False)["p_value"][3:-1].nsmallest(1).items())
    found = wide.wald_test(f"{name} == 0", conditional=False), wide.delta_method(lambda p: p[name], conditional=False)
    assert_allclose([each["p_value"] for each in found], expected, 1e-5)


def test_the_smaller_model_must_lie_inside_the_larger_ones_rules():
    for rule in "total(x1) == 3", "x1 == 3 * x5", "rho >= 0", "x5 >= 0.1":
        with pytest.raises(ValueError, match="strictly inside"):
            sx.lr_test(fit("y ~ I(1 * x1) + x2", rho=0), fit(constraints=rule))
    for rule in "total(x1) == 3", "x1 >= 0":
        assert sx.lr_test(fit(SMALL, constraints=rule), fit(constraints=rule)).df == 2


def test_the_single_index_has_them_too():
    U, z, near = make_index(n=100)
    model = sx.SpatialSingleIndex(near, index="u*", varying=["z1", "z2"], n_knots=0).fit(U, z)
    assert model.wald_test("u3 == 0").statistic == pytest.approx(model.coef_table().loc["u3", "z"] ** 2)
    assert_allclose(np.sqrt(np.diag(model.cov_params())), model.coef_table()["std_error"])


def test_likelihood_ratios_of_processes():
    error, durbin = fit(kind=sx.SpatialErrorModel), fit(durbin=True)
    assert_allclose(list(sx.lr_test(error, durbin)), durbin.diagnostics().loc["common_factor"], 1e-6)
    plain = sx.SpatialLag(formula=SMALL).fit(FRAME[::-1].reset_index(drop=True))
    pairs = [
        (plain, fit()),
        (fit(rho=0.2), fit()),
        (error, fit(kind=sx.SpatialSARAR)),
        (fit(constraints="x3 == 0"), fit()),
    ]
    assert [sx.lr_test(*pair).df for pair in pairs] == [3, 1, 1, 1]


@pytest.mark.parametrize(
    ("small", "told"),
    [
        (lambda: fit(durbin=True), "must be the smaller"),
        (lambda: fit("y ~ x4"), "not nested"),
        (lambda: fit(SMALL, sx.SpatialErrorModel), "not nested"),
        (lambda: sx.SpatialLag(make(1, 100)[2], formula=SMALL).fit(FRAME), "not nested"),
        (lambda: fit("I(2 * y) ~ x1"), "same data"),
        (lambda: sx.SpatialLag(WEIGHTS, formula=SMALL).fit(FRAME, sample_weight=1 + FRAME.up), "same data"),
        (lambda: fit(SMALL, loss="huber"), "M-estimation"),
        (lambda: fit("up ~ x5", sx.SpatialLogit), "marginal"),
        (lambda: fit("up ~ x5", sx.SpatialProbit), "different likelihoods"),
        (lambda: fit(SMALL, penalty="lasso", lam=0.1), "penalty"),
        (lambda: fit(SMALL, constraints="x1 <= 1"), "inequality"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*at the edge")
def test_what_is_no_likelihood_ratio_is_refused(small, told):
    with pytest.raises(ValueError, match=told):
        sx.lr_test(small(), fit())


def test_the_bootstraps_impacts_are_those_of_its_draws():
    boot, W = fit(SMALL).bootstrap(12, level=0.8), dense(WEIGHTS)
    direct = boot.draws["x1"] * [np.linalg.inv(np.eye(100) - rho * W).trace() / 100 for rho in boot.draws["rho"]]
    for kind, draws in ("direct", direct), ("indirect", boot.draws["x1"] / (1 - boot.draws["rho"]) - direct):
        expected = [fit(SMALL).impacts()[kind]["x1"], draws.std(), *draws.quantile([0.1, 0.9])]
        assert_allclose(boot.impacts.loc["x1", [kind + end for end in ("", "_se", "_lower", "_upper")]], expected, 1e-7)
