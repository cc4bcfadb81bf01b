"""Rules on impacts, against the constrained maximum of a dense likelihood; absolute values; and priors."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import dense, make
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import spatialcvx as sx

pytestmark = pytest.mark.filterwarnings("ignore:.*neighbour", "ignore:.*at the edge of", "ignore:.*column's origin")


def uneven(n=70):
    """Links of uneven number and size, with three islands."""
    rng = np.random.default_rng(5)
    links = (rng.random((n, n)) < rng.uniform(0.02, 0.15, (n, 1))) * rng.uniform(0.5, 2, (n, n))
    np.fill_diagonal(links, 0)
    links[:3] = links[:, :3] = 0
    return sx.Weights(links)


X, Y, WEIGHTS = make(1, beta=(2.0, -1.0, 0.5), rho=0.5, weights=uneven())


def dense_maximum(kind, value, durbin, normalize):
    """The log-likelihood and rho under ``kind(x1) == value``, from a fine grid on the profile."""
    W, n = dense(WEIGHTS) if normalize else WEIGHTS.sparse.toarray(), len(Y)
    y, values = Y.to_numpy(), X.to_numpy()
    Z = np.column_stack([values, *([W @ values] if durbin else []), np.ones(n)])
    eigenvalues = np.linalg.eigvals(W)

    def loglik(rho):
        inverse, row = np.linalg.inv(np.eye(n) - rho * W), np.zeros(Z.shape[1])
        for j, effects in [(0, inverse), (3, inverse @ W)][: 1 + durbin]:
            direct, total = np.trace(effects) / n, effects.sum() / n
            row[j] = {"direct": direct, "indirect": total - direct, "total": total}[kind]
        system = np.block([[Z.T @ Z, row[:, None]], [row, 0]])
        residuals = y - rho * W @ y
        residuals -= Z @ np.linalg.solve(system, np.append(Z.T @ residuals, value))[:-1]
        return np.log(np.abs(1 - rho * eigenvalues)).sum() - n / 2 * (np.log(2 * np.pi * np.mean(residuals**2)) + 1)

    radius = 1 if normalize else np.abs(eigenvalues).max()
    grid = np.linspace(-1, 1, 50) * np.arctanh(0.9999)
    best = np.argmax([loglik(np.tanh(z) / radius) for z in grid])
    around = grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]]
    found = minimize_scalar(lambda z: -loglik(np.tanh(z) / radius), bounds=around, options={"xatol": 1e-10})
    return -found.fun, np.tanh(found.x) / radius


@pytest.mark.parametrize("kind", ["direct", "indirect", "total"])
@pytest.mark.parametrize(
    ("durbin", "normalize", "sense", "factor"),
    [(False, "row", ">=", 2.0), (True, "row", "==", -0.2), (False, None, "<=", 0.7), (True, None, ">=", 2.0)],
)
def test_a_binding_rule_reaches_the_constrained_maximum(kind, durbin, normalize, sense, factor):
    model = sx.SpatialLag(WEIGHTS, durbin=durbin, normalize=normalize)
    free = model.fit(X, Y).impacts().loc["x1", kind]
    value = float(factor * free)
    assert free > 0
    model.set_params(constraints=f"{kind}(x1) {sense} {value!r}").fit(X, Y)
    loglik, rho = dense_maximum(kind, value, durbin, normalize)
    assert model.converged_ and model.rule_report().binding.all()
    assert_allclose([model.loglik_, model.rho_], [loglik, rho], atol=2e-6, rtol=0)
    assert abs(model.impacts().loc["x1", kind] - value) <= 1e-8 and np.isnan(
        model.impacts(conditional=True).loc["x1", f"{kind}_se"]
    )


@pytest.mark.parametrize(("beta", "rho"), [(2.0, 0.2), (0.3, 0.7)])
@pytest.mark.parametrize("options", [{}, {"penalty": "scad", "n_lams": 10}])
def test_no_spillover_means_no_effect_or_no_dependence(beta, rho, options):
    data, y, weights = make(2, beta=(beta, -1.0), rho=rho)
    model = sx.SpatialLag(weights, constraints="indirect(x1) <= 0", **options).fit(data, y)
    rivals = [sx.SpatialLag(weights, constraints=rule).fit(data, y) for rule in ("x1 <= 0", "rho <= 0")]
    assert_allclose(model.params_, max(rivals, key=lambda fit: fit.loglik_).params_, atol=1e-6)


def test_the_report_and_soft_rules():
    def fit(rule):
        return sx.SpatialLag(WEIGHTS, durbin=True, constraints=[rule, "total(x2) <= 5"]).fit(X, Y)

    hard = fit(abs(sx.indirect("x1")) <= 0.9)
    report = hard.rule_report()
    assert list(report.index) == ["abs(indirect(x1)) <= 0.9", "total(x2) <= 5"]
    assert list(report.binding) == [True, False] and hard.df_ == fit(None).df_ - 1
    assert report.slack.iloc[1] == pytest.approx(5 - hard.impacts().total["x2"])
    slope = (fit("indirect(x1) <= 0.901").loglik_ - fit("indirect(x1) <= 0.899").loglik_) / 0.002
    price = report.multiplier.iloc[0]
    assert price == pytest.approx(slope * hard.sigma2_ / len(Y), rel=1e-4)
    assert_allclose(fit(sx.soft("abs(indirect(x1)) <= 0.9", 1.01 * price)).params_, hard.params_, atol=1e-7)
    broken = fit(sx.soft("abs(indirect(x1)) <= 0.9", 0.5 * price))
    reached = broken.impacts().indirect["x1"]
    assert broken.rule_report().slack.iloc[0] == pytest.approx(0.9 - reached) and reached > 0.9
    assert fit(sx.indirect("x1") <= reached).rule_report().multiplier.iloc[0] == pytest.approx(0.5 * price, rel=1e-5)
    assert pickle.loads(pickle.dumps(hard)).rule_report().equals(report)


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}])
def test_the_test_of_a_total_is_that_of_the_same_linear_rule(options):
    data, y, weights = make(3, beta=(0.1, -1.0))  # with no islands, a total has the sign of the summed coefficients
    one, other = (
        sx.SpatialLag(weights, durbin=True, constraints=rule, **options).fit(data, y)
        for rule in ("total(x2) >= 0", "x2 + W_x2 >= 0")
    )
    assert_allclose(one.params_, other.params_, atol=1e-6)
    assert_allclose(one.coef_table(conditional=True).std_error, other.coef_table(conditional=True).std_error, rtol=1e-5)
    assert_allclose(tuple(one.test_rules()), tuple(other.test_rules()), rtol=1e-3)


@pytest.mark.parametrize(
    ("rules", "options"),
    [
        (["total(x1) >= 1", "x1 <= 0"], {}),
        (["indirect(x1) >= 0.1", "x1 >= 0", "rho <= 0"], {}),
        (["direct(x1) >= 1", "indirect(x1) >= 1", "total(x1) <= 1.9"], {"durbin": True}),
        (["indirect(x1) >= 0.1"], {"rho": 0}),
        (["total(x1) <= -1", lambda b: cp.norm2(b - 1) <= 1], {}),
    ],
)
def test_conflicts(rules, options):
    with pytest.raises(sx.InfeasibleRulesError) as caught:
        sx.SpatialLag(WEIGHTS, constraints=[*rules, "total(x3) >= 0"], **options).fit(X, Y)
    assert len(caught.value.rules) == len(rules) and caught.value.rules[0] == rules[0]


@pytest.mark.parametrize("options", [{}, {"loss": "lad"}, {"penalty": "mcp", "n_lams": 6}])
def test_two_impacts_pin_rho(options):
    model = sx.SpatialLag(WEIGHTS, constraints=["direct(x1) == 1", "total(x1) == 3"], **options).fit(X, Y)
    assert model.converged_
    assert_allclose(model.impacts().loc["x1", ["direct", "total"]], [1, 3], atol=1e-8, rtol=0)


def test_a_rule_that_holds_only_where_rho_has_the_other_sign():
    model = sx.SpatialLag(WEIGHTS, constraints=["indirect(x1) <= -0.1", "x1 >= 1"]).fit(X, Y)
    assert model.rho_ < 0 and abs(model.impacts().indirect["x1"] + 0.1) <= 1e-8


def test_both_engines_rank_impacts_alike():
    one, other = (
        sx.SpatialLag(WEIGHTS, durbin=True, constraints="direct(x3) >= direct(x1)", engine=engine).fit(X, Y)
        for engine in ("auto", "conic")
    )
    assert_allclose(one.params_, other.params_, atol=1e-5)
    assert abs(other.impacts().direct["x3"] - other.impacts().direct["x1"]) <= 1e-8


@pytest.mark.parametrize("estimator", [sx.SpatialLag, sx.SpatialErrorModel, sx.SpatialSARAR])
def test_a_variable_counts_with_all_its_terms_in_every_model(estimator):
    frame = X.assign(y=Y, x1=X.x1 + 5)
    model = estimator(WEIGHTS, formula="y ~ log(x1) + I(x1**2) + x1:x2 + x3", durbin=True)
    free = model.fit(frame).impacts(by="variable").loc["x1"]
    for kind in ("direct", "total"):
        model.set_params(constraints=getattr(sx, kind)("x1") <= free[kind] - 0.5).fit(frame)
        assert model.converged_ and abs(model.impacts(by="variable").loc["x1", kind] - free[kind] + 0.5) <= 1e-8


def test_a_panel():
    periods = [make(seed, beta=(2.0, -1.0), weights=WEIGHTS) for seed in range(3)]
    frame = pd.concat([data.assign(y=y, year=t, place=range(len(y))) for t, (data, y, _) in enumerate(periods)])
    model = sx.SpatialLag(WEIGHTS, formula="y ~ x1 + x2", unit="place", period="year", effects="unit")
    model.set_params(constraints="indirect(x1) <= 0.3").fit(frame.reset_index(drop=True))
    assert abs(model.impacts().indirect["x1"] - 0.3) <= 1e-8


def test_signs_for_the_logit():
    data, y, weights = make(0, binary=True)
    for rule, same, durbin in [("direct(x2) >= 0", "x2 >= 0", False), ("total(x2) >= 0", "x2 + W_x2 >= 0", True)]:
        one, other = (sx.SpatialLogit(weights, durbin=durbin, constraints=r).fit(data, y) for r in (rule, same))
        assert_allclose(one.params_, other.params_, atol=1e-6)
        assert abs(one.impacts().total["x2"]) <= 1e-8
    assert sx.SpatialLogit(weights, constraints="indirect(x1) <= 0").fit(data, y).impacts().indirect["x1"] <= 1e-8
    for rule, options in [("total(x1) <= 0.1", {}), ("direct(x1) >= 0", {"durbin": True})]:
        with pytest.raises(sx.RuleError, match="with this response"):
            sx.SpatialLogit(weights, constraints=rule, **options).fit(data, y)


@pytest.mark.parametrize(
    ("rule", "advice"),
    [
        ("total(x11) <= 0", "Did you mean 'x1'"),
        ("total(x1 + x2) <= 0", "one variable"),
        ("abs(total(x1)) >= 1", "bounded from above"),
        (sx.soft("abs(indirect(x1)) <= direct(x1)"), "each side"),
        (sx.prior("x1 >= 0", 1), "equality"),
        (sx.soft(sx.prior("x1 == 0", 1)), "soft already"),
    ],
    ids=str,
)
def test_what_is_refused(rule, advice):
    with pytest.raises(sx.RuleError, match=advice):
        sx.SpatialLag(WEIGHTS, constraints=rule).fit(X, Y)


@pytest.mark.parametrize("rule", ["total(x1) <= 0", sx.prior("x1 == x2", 1)], ids=str)
def test_the_single_index_and_matrices_refuse_them(rule):
    with pytest.raises(sx.RuleError, match="only hard linear"):
        sx.SpatialSingleIndex(WEIGHTS, index=["x1", "x2"], constraints=rule).fit(X, Y)
    with pytest.raises(sx.RuleError, match="only hard linear"):
        sx.to_matrices(rule, X.columns)


def test_absolute_values_give_a_row_for_each_sign():
    for rule in ("2 >= abs(a - 1) + 3 * abs(b)", abs(sx.coef("a") - 1) + 3 * abs(sx.coef("b")) <= 2):
        found = sx.to_matrices(rule, ["a", "b"])
        rows = sorted(np.column_stack([found.C, found.d]).tolist())
        assert rows == [[-1, -3, -3], [-1, 3, -3], [1, -3, -1], [1, 3, -1]]


def test_a_prior_is_the_mixed_estimator():
    model = sx.SpatialLag(constraints=sx.prior("x1 + x2 == 0.5", sd=0.1)).fit(X, Y)
    Z, row = np.column_stack([np.ones(len(Y)), X]), np.array([0, 1, 1, 0])
    information = Z.T @ Z / model.sigma2_
    covariance = np.linalg.inv(information + np.outer(row, row) / 0.1**2)
    assert_allclose(model.params_, covariance @ (Z.T @ Y / model.sigma2_ + row * 0.5 / 0.1**2), rtol=1e-7)
    assert_allclose(model.coef_table(conditional=True).std_error, np.sqrt(covariance.diagonal()), rtol=1e-7)
    assert model.df_ == pytest.approx(np.trace(covariance @ information) + 1)
    assert model.rule_report().slack.item() == pytest.approx(-abs(row @ model.params_ - 0.5))


@pytest.mark.parametrize(
    ("estimator", "options", "rule"),
    [
        (sx.SpatialLag, {}, "total(x1) == 2"),
        (sx.SpatialLag, {}, "rho == 0.1"),
        (sx.SpatialLag, {"loss": "huber"}, "x1 == 1.7"),
        (sx.SpatialSARAR, {}, "x1 + x2 == 0"),
        (sx.SpatialLogit, {}, "x1 + x2 == 0"),
    ],
)
def test_a_prior_runs_from_the_hard_rule_to_none(estimator, options, rule):
    y = Y.median() < Y if estimator is sx.SpatialLogit else Y
    for sd, limit in [(1e-5, rule), (1e4, None)]:
        one, other = (estimator(WEIGHTS, constraints=r, **options).fit(X, y) for r in (sx.prior(rule, sd), limit))
        assert one.converged_ and one.df_ == pytest.approx(other.df_, abs=1e-3)
        assert_allclose(one.params_, other.params_, atol=1e-4)
        assert_allclose(
            one.coef_table(conditional=True).std_error,
            other.coef_table(conditional=True).std_error.fillna(0),
            rtol=0.01,
            atol=1e-4,
        )


def test_a_prior_tells_collinear_columns_apart():
    model = sx.SpatialLag(WEIGHTS, constraints=sx.prior("twin == 0.5", 0.2)).fit(X.assign(twin=X.x1), Y)
    assert_allclose(model.coef_table().loc["twin", ["estimate", "std_error"]].astype(float), [0.5, 0.2], rtol=1e-6)
