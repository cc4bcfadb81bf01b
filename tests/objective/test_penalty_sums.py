"""Sums of penalties, groups, differences and ridges, against peers and a dense brute-force fit."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import dense, filtered, make
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from sklearn.base import clone
from sklearn.linear_model import ElasticNet

import spatialcvx as sx

N = 150
ZONE, YEAR, BAND = np.s_[3:6], np.s_[6:11], np.s_[11:13]
STEPS = np.diff(np.eye(6), axis=0)[:, 1:]  # the reference year's coefficient is 0
BENDS = np.diff(np.eye(6), 2, axis=0)[:, 1:]


def table(seed=0, binary=False):
    """x1 and zone matter, year steps up once, and the rest is idle. The columns differ in their units."""
    rng = np.random.default_rng(seed)
    weights = sx.Weights.distance_band(rng.random((N, 2)), 0.2)
    X = pd.DataFrame(rng.normal(size=(N, 3)) * [1, 3, 0.5], columns=["x1", "x2", "x3"])
    codes = {name: rng.integers(count, size=N) for name, count in (("zone", 4), ("year", 6), ("band", 3))}
    mean = 1.5 * X.x1 + np.array([0, 1, -1, 2])[codes["zone"]] + 1.5 * (codes["year"] >= 3) - 1
    y = np.linalg.solve(np.eye(N) - 0.4 * dense(weights), mean + rng.normal(size=N) * (1 + binary))
    X = X.assign(**{name: pd.Categorical(values) for name, values in codes.items()})
    return X, (y > 0) * 1 if binary else y, weights


def dummies(X):
    return pd.get_dummies(X, drop_first=True).to_numpy(float)


def group_lasso(b):
    return cp.norm1(b[:3]) + sum((part.stop - part.start) ** 0.5 * cp.norm2(b[part]) for part in (ZONE, YEAR, BAND))


CASES = {
    "elastic net": (
        0.7 * sx.Lasso() + 0.3 * sx.Ridge(),
        lambda b, lam: lam * (0.7 * cp.norm1(b) + 0.15 * cp.sum_squares(b)),
    ),
    "groups": (sx.Lasso().on(sx.groups()), lambda b, lam: lam * group_lasso(b)),
    "sparse groups": (
        sx.Lasso().on(sx.groups()) + 0.5 * sx.Lasso(),
        lambda b, lam: lam * (group_lasso(b) + 0.5 * cp.norm1(b)),
    ),
    "overlapping groups": (
        sx.Lasso().on(sx.groups(["x1", "x2"], ["x2", "x3"])),
        lambda b, lam: lam * 2**0.5 * (cp.norm2(b[:2]) + cp.norm2(b[1:3])),
    ),
    "fused": (sx.Lasso().on(sx.differences("year*")), lambda b, lam: lam * cp.norm1(STEPS @ b[YEAR])),
    "trend": (sx.Lasso().on(sx.differences("year", 2)), lambda b, lam: lam * cp.norm1(BENDS @ b[YEAR])),
    "all at once": (
        sx.Lasso().on("x*", sx.groups("band*", "year*"), sx.differences("year*"))
        + sx.Ridge().on(sx.differences("zone*")).at(0.1),
        lambda b, lam: (
            lam * (cp.norm1(b[:3]) + 2**0.5 * cp.norm2(b[BAND]) + 5**0.5 * cp.norm2(b[YEAR]))
            + lam * cp.norm1(STEPS @ b[YEAR])
            + 0.05 * cp.sum_squares(STEPS[:3, :3] @ b[ZONE])
        ),
    ),
}
RULES = ["x1 + `zone[T.3]` <= 2", sx.ordered("year*"), "`band[T.1]` + x3 == 0.1", "x2 >= `band[T.2]`"]


def brute_force(model, X, y, penalty, rho, held=None):
    """The coefficients at one rho, and the objective or, for least squares, its slope in rho."""
    Z, W = dummies(X), dense(model.weights)
    b, level = cp.Variable(Z.shape[1]), cp.Variable()
    constraints = []
    if model.constraints:
        constraints = [b[0] + b[5] <= 2, STEPS @ b[YEAR] >= 0, b[11] + b[2] == 0.1, b[1] >= b[12]]
    if held is not None:
        constraints = [b == held]
    if isinstance(model, sx.SpatialLogit):
        design = filtered(W, rho, np.column_stack([Z, np.ones(N)])).T
        loss = cp.sum(cp.logistic(-cp.multiply(2 * y - 1, design @ cp.hstack([b, level]))))
    else:
        r, s = y - rho * W @ y - Z @ b - level, model.scale_
        losses = {"squared": cp.sum_squares(r) / 2, "huber": cp.sum(cp.huber(r, 1.345 * s)) / 2, "lad": s * cp.norm1(r)}
        loss = losses[model.loss]
    problem = cp.Problem(cp.Minimize(loss / N + penalty(b, model.lam)), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    if getattr(model, "loss", None) != "squared":
        return b.value, problem.value
    trace = np.trace(W @ np.linalg.inv(np.eye(N) - rho * W))
    return b.value, np.mean(r.value**2) * trace - r.value @ W @ y


@pytest.mark.parametrize("rules", [None, RULES], ids=["free", "ruled"])
@pytest.mark.parametrize("case", CASES)
def test_convex_cases_equal_a_dense_fit_with_rho(case, rules):
    X, y, weights = table()
    ours, theirs = CASES[case]
    model = sx.SpatialLag(weights, penalty=ours, lam=0.04, standardize=False, constraints=rules).fit(X, y)
    rho = brentq(lambda rho: brute_force(model, X, y, theirs, rho)[1], model.rho_ - 0.01, model.rho_ + 0.01, xtol=1e-6)
    expected = brute_force(model, X, y, theirs, rho)[0]
    assert_allclose([*model.coef_, model.rho_], [*expected, rho], atol=2e-5)
    assert np.array_equal(model.coef_ == 0, np.abs(expected) < 1e-6)
    assert (
        np.array_equal(STEPS @ model.coef_[YEAR] == 0, np.abs(STEPS @ expected[YEAR]) < 1e-6)
        or case == "trend"
        or rules
    )


@pytest.mark.parametrize("kind", ["huber", "lad", "logit"])
@pytest.mark.parametrize("case", CASES)
def test_other_losses_equal_a_dense_fit(case, kind):
    X, y, weights = table(1, kind == "logit")
    model = sx.SpatialLogit(weights, lam=0.015) if kind == "logit" else sx.SpatialLag(weights, loss=kind, lam=0.04)
    model.set_params(penalty=CASES[case][0], standardize=False, constraints=RULES).fit(X, y)
    expected, least = brute_force(model, X, y, CASES[case][1], model.rho_)
    if kind == "lad":  # with dummies its minimum is not unique
        assert_allclose(brute_force(model, X, y, CASES[case][1], model.rho_, model.coef_)[1], least, 1e-8)
    else:
        assert_allclose(model.coef_, expected, atol=1e-4)


def test_the_elastic_net_equals_scikit_learns_and_the_group_lasso_skglms():
    from skglm import GroupLasso

    X, y, _ = make(n=100, beta=[2, -1, 0.5] + [0] * 77)
    options = {"lam": 0.1, "standardize": False}
    net = sx.SpatialLag(penalty=0.7 * sx.Lasso() + 0.3 * sx.Ridge(), **options).fit(X, y)
    assert_allclose(net.coef_, ElasticNet(alpha=0.1, l1_ratio=0.7, tol=1e-12).fit(X, y).coef_, atol=1e-8)
    members = np.split(np.arange(80), np.cumsum([2, 5, 1, 8] * 5)[:-1])
    peer = GroupLasso([list(group) for group in members], 0.1, np.sqrt(list(map(len, members))), tol=1e-10).fit(X, y)
    grouped = sx.SpatialLag(penalty=sx.Lasso().on(sx.groups(*(X.columns[group] for group in members))), **options)
    assert_allclose(grouped.fit(X, y).coef_, peer.coef_, atol=1e-7)
    assert np.array_equal(grouped.coef_ == 0, peer.coef_ == 0) and not peer.coef_.all()


class OwnRidge(sx.Penalty):
    def value(self, t, lam):
        return lam * t**2 / 2

    def derivative(self, t, lam):
        return lam * t


@pytest.mark.parametrize("penalty", ["ridge", OwnRidge()], ids=str)
def test_a_ridge_has_its_trace_for_df_and_its_sandwich_for_errors(penalty):
    X, y, _ = make()
    model = sx.SpatialLag(penalty=penalty, lam=0.8).fit(X, y)
    Z = (X - X.mean()).to_numpy()
    hat = np.linalg.solve(Z.T @ Z + 0.8 * len(Z) * np.diag(Z.var(axis=0)), Z.T)
    assert_allclose(model.coef_, hat @ y)
    assert_allclose(model.df_, np.trace(Z @ hat) + 2)
    assert_allclose(model.coef_table()["std_error"][1:], np.sqrt(model.sigma2_ * np.sum(hat**2, axis=1)))
    path = clone(model).set_params(lam="bic").fit(X, y).path_
    assert path["df"].iloc[0] < 2.01 and path["df"].iloc[-1] > 6.99 and 0 < path["bic"].argmin() < len(path) - 1


def test_ties_count_once_and_have_the_errors_of_merged_levels():
    X, y, weights = table()
    penalty = sx.SCAD().on("x*", sx.groups("zone*", "band*"), sx.differences("year*"))
    model = sx.SpatialLag(weights, penalty=penalty).fit(X, y)
    merged = sx.SpatialLag(weights).fit(X[["x1", "zone"]].assign(late=X.year.astype(int) >= 3), y)
    late = merged.params_["late"]
    assert model.coef_[YEAR].tolist() == [0, 0, *[model.coef_[YEAR][2]] * 3] and model.df_ == merged.df_
    assert_allclose([model.coef_[YEAR][2], model.bic_], [late, merged.bic_], 1e-7)
    errors = model.coef_table()["std_error"]
    assert_allclose(errors[["year[T.4]", "x1", "rho"]], merged.coef_table()["std_error"][["late", "x1", "rho"]], 1e-6)


def test_a_shrunk_group_counts_its_effective_size():
    """On orthonormal columns Yuan and Lin's formula is exact: it is the divergence of the fitted values."""
    rng = np.random.default_rng(0)
    Z = np.linalg.qr(np.column_stack([np.ones(40), rng.normal(size=(40, 5))]))[0][:, 1:] * 40**0.5
    y = Z @ [1, 0.5, 0, 0.7, 0.2] + 0.3 * rng.normal(size=40)
    model = sx.SpatialLag(penalty=sx.Lasso().on(sx.groups(["x0", "x1", "x2"], ["x3", "x4"])), lam=0.2).fit(Z, y)
    moved = [clone(model).fit(Z, y + 1e-5 * step).predict(Z) @ step - model.predict(Z) @ step for step in Z.T / 40**0.5]
    assert_allclose(model.df_, sum(moved) / 1e-5 + 2, 1e-4)


@pytest.mark.parametrize("penalty", [sx.Lasso(), sx.SCAD(), sx.AdaptiveLasso()], ids=str)
def test_groups_do_not_depend_on_the_reference_level_or_on_units(penalty):
    X, y, weights = table(2)
    model = sx.SpatialLag(weights, penalty=penalty.on(sx.groups()), durbin=["x1", "zone"], n_lams=12)
    other = X.assign(zone=X.zone.cat.reorder_categories([2, 0, 3, 1]), x2=1e5 * X.x2)
    one, two = clone(model).fit(X, y), clone(model).fit(other, 1e-3 * y)
    assert_allclose(1e-3 * one.predict(X), two.predict(other), atol=1e-9)
    assert_allclose(one.path_["df"], two.path_["df"], atol=1e-3)
    kept = one.coef_path_ != 0
    assert kept["x1"].equals(kept["W_x1"]) and kept["zone[T.1]"].equals(kept["W_zone[T.2]"]) and not kept["x1"].all()


@pytest.mark.parametrize("lam", ["aic", "ebic", "cv", "plugin"])
@pytest.mark.parametrize("kind", ["squared", "expsquared", "logit"])
def test_every_criterion_keeps_groups_whole_and_the_rules(kind, lam):
    X, y, weights = table(3, kind == "logit")
    penalty = sx.MCP().on("x*", sx.groups("zone*", "band*")) + sx.Lasso().on(sx.differences("year*"))
    model = sx.SpatialLogit(weights) if kind == "logit" else sx.SpatialLag(weights, loss=kind)
    model.set_params(penalty=penalty + sx.Ridge().at(1e-3), lam=lam, n_lams=6, constraints="x1 <= 1").fit(X, y)
    for coefficients in model.coef_path_.to_numpy():
        assert all(coefficients[part].all() or not coefficients[part].any() for part in (ZONE, BAND))
    assert model.converged_ and 0 < model.coef_[0] <= 1 + 1e-12
    assert sum(model._result.driver.engine.solves.values()) <= 3  # the active set does the rest


@pytest.mark.parametrize("kind", ["squared", "huber", "logit"])
def test_refit_is_the_unpenalised_fit_of_the_selected_columns(kind):
    X, y, weights = make(n=200, binary=kind == "logit")
    model = sx.SpatialLogit(weights) if kind == "logit" else sx.SpatialLag(weights, loss=kind)
    penalty = (sx.MCP() + 0.2 * sx.Ridge()).at(0.05 if kind == "logit" else 0.3)
    shrunk, again = (clone(model).set_params(penalty=penalty, refit=refit).fit(X, y) for refit in (False, True))
    plain = clone(model).fit(X[shrunk.selected_], y)
    assert again.selected_ == shrunk.selected_ and len(again.selected_) < 5 and again.df_ == plain.df_
    assert_allclose(again.coef_table().dropna()[["estimate", "std_error"]], plain.coef_table().iloc[:, :2], 1e-5)


@pytest.mark.parametrize(
    ("make_penalty", "message"),
    [
        (lambda: sx.Lasso().on("x9"), "In the penalty Lasso.*'x9' is not a coefficient"),
        (lambda: sx.Lasso().on("Intercept"), "never shrunk"),
        (lambda: sx.Lasso().on("x1").on("x2"), "targets already"),
        (lambda: sx.Lasso().on(sx.differences("band*", 3)), "4 or more"),
        (lambda: sx.Lasso().on(0), "as text"),
        (lambda: -1 * sx.Lasso(), "at least 0"),
        (lambda: sx.Lasso().at("bic"), "at least 0"),
    ],
)
def test_bad_penalties_are_named(make_penalty, message):
    X, y, weights = table()
    with pytest.raises(ValueError, match=message):
        sx.SpatialLag(weights, penalty=make_penalty()).fit(X, y)


def test_combinations_that_are_refused():
    X, y, weights = table()
    with pytest.raises(ValueError, match="add up to a constant.*intercept"):
        sx.SpatialLag(weights, penalty=sx.Lasso().on(sx.groups()), fit_intercept=False).fit(X, y)
    with pytest.raises(ValueError, match="SpatialSingleIndex does not take the penalty Ridge"):
        sx.SpatialSingleIndex(weights, index=["x1", "x2"], varying="x3", penalty="ridge").fit(X, y)
    with pytest.raises(ValueError, match="plugin.*ridge"):
        sx.SpatialLag(weights, penalty="ridge", lam="plugin").fit(X, y)
