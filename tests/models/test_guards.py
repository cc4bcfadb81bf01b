"""The guards hold under every kind of rule and penalty, and rounding decides nothing."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import dense, filtered, make
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import spatialcvx as sx


def separated():
    X, _, weights = make(n=80, beta=(1, 1, 1))
    return X, (X.x1 + X.x2 > 0).astype(int), weights


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": lambda b: cp.square(b["x3"]) <= 1e6},
        {"constraints": lambda b: cp.norm2(b) <= 1e5},
        {"constraints": sx.between("x*", -1e5, 1e5)},
        {"constraints": lambda b: cp.norm2(b[["x2", "x3"]]) <= 5 * b["x1"]},
        {"constraints": sx.soft(lambda b: cp.square(b["x3"]) <= 1)},
        {"constraints": ["total(x1) >= 0", sx.prior("x3 == 0", sd=1)]},
        {"penalty": sx.Lasso().on(sx.differences(["x1", "x2"])), "lam": 0.01, "standardize": False},
        {"penalty": lambda b: cp.norm2(b[["x1", "x2"]] - b["x2"]) + cp.sum(cp.neg(b)), "lam": 0.01},
        {"penalty": "scad", "lam": 0.05},
        {"penalty": "lasso", "lam": 0.05, "refit": True},
    ],
)
def test_separation_is_found(options):
    X, y, weights = separated()
    with pytest.warns(sx.SeparationWarning):
        model = sx.SpatialLogit(weights, rho=0, **options).fit(X, y)
    assert model.converged_ and np.abs(model.coef_).max() < 20


@pytest.mark.parametrize(
    "options", [{}, {"penalty": "scad", "lam": 0.01}, {"penalty": "lasso", "lam": 0.01, "unpenalized": "d"}]
)
def test_a_dummy_with_one_class_is_found_beside_a_penalty(options):
    X, y, weights = make(n=90, beta=(1, 1), rho=0.5, binary=True)
    X["d"] = 1.0 * (y == 1) * (np.arange(90) % 3 == 0)
    with pytest.warns(sx.SeparationWarning, match="'d'"):
        sx.SpatialLogit(weights, **options).fit(X, y)


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": lambda b: cp.norm2(b) <= 30},
        {"constraints": sx.between("x*", -15, 15)},
        {"constraints": sx.soft(lambda b: cp.norm2(b) <= 1, 0.01)},
        {"penalty": cp.norm_inf, "lam": 0.005},
        {"constraints": sx.prior(["x1 == 1", "x2 == 1"], sd=30)},
    ],
)
def test_what_bounds_the_coefficients_needs_no_guard(options):
    X, y, weights = separated()
    assert "ridge" not in sx.SpatialLogit(weights, rho=0, **options).fit(X, y).summary().facts[0]


@pytest.mark.parametrize(
    ("options", "is_settled"),
    [
        ({"penalty": sx.Ridge().on(sx.differences("z*")), "lam": 0.01}, False),
        ({"penalty": lambda b: cp.tv(b["z*"]), "lam": 0.01}, False),
        ({"penalty": "ridge", "lam": 0.01, "refit": True}, False),
        ({"penalty": "lasso", "lam": 0.01, "unpenalized": "z*"}, False),
        ({"constraints": lambda b: cp.norm2(b["z*"]) <= 100}, False),
        ({"penalty": sx.Lasso().on("z_0", sx.differences("z*")), "lam": 0.01}, True),
        ({"penalty": lambda b: cp.norm2(b["z*"]), "lam": 0.01}, True),
        ({"penalty": sx.Lasso().on(sx.differences("z*")), "lam": 0.01, "constraints": sx.sum_to("z*", 0)}, True),
    ],
)
def test_collinear_columns_need_something_that_settles_them(options, is_settled):
    X, y, weights = make(beta=(1, 1))
    zone = np.arange(len(X)) % 4
    X, model = X.join(pd.get_dummies(zone, prefix="z", dtype=float)), sx.SpatialLag(weights, **options)
    if is_settled:
        one = model.fit(X, y + zone).params_
        assert_allclose(model.fit(X.iloc[:, [2, 3, 4, 5, 1, 0]], y + zone).params_[one.index], one, atol=1e-5)
        return
    with pytest.raises(ValueError, match="'z_0'.*collinear"):
        model.fit(X, y + zone)


@pytest.mark.parametrize("loss", ["lad", sx.Quantile(0.7)])
@pytest.mark.parametrize("lam", ["bic", "cv"])
def test_rounding_does_not_choose_lam(loss, lam):
    X, y, weights = make(n=70)
    model = sx.SpatialLag(weights, loss=loss, penalty="lasso", lam=lam, n_lams=4)
    grids = [model.fit(X.assign(x1=X.x1 * unit), y).path_["lam"].to_numpy() for unit in (1, 37, 1000)]
    assert_allclose(grids[1:], [grids[0]] * 2, 1e-7)


def test_an_estimate_of_exactly_zero_is_free():
    X = pd.DataFrame({"g": np.arange(200) % 2})
    with pytest.warns(sx.SpatialWarning, match="tied at zero.*discrete"):
        model = sx.SpatialLag(loss="lad").fit(X, np.arange(200) // 2 % 5)
    assert model.coef_[0] == 0 and model.df_ == 3 and (model.coef_table()["note"] == "").all()


def test_the_logit_warns_just_where_the_edge_is_likelier():
    told, likelier = [], []
    for seed in range(12):
        X, y, weights = make(seed, n=50, beta=(0.5, -0.3), rho=0.7, binary=True)
        with sx.errors.collecting() as warnings:
            model = sx.SpatialLogit(weights).fit(X, y)
        if abs(model.rho_) < 0.999:
            edges = []
            for rho in (-0.9999, 0.9999):
                Z = np.linalg.qr(filtered(dense(weights), rho, np.column_stack([np.ones(50), X])).T).Q
                peer = LogisticRegression(C=1e12, fit_intercept=False, tol=1e-10, max_iter=1000).fit(Z, y)
                edges.append(peer.predict_log_proba(Z)[range(50), y].sum())
            told.append("higher at the edge" in " ".join(warnings))
            likelier.append(max(edges) > model.loglik_ + 0.01)
    assert told == likelier and 0 < sum(told) < len(told)
