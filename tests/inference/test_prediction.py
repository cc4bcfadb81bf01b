"""Prediction, formulas and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import dense, filtered, make, make_index
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import is_classifier
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import spatialcvx as sx

pytestmark = pytest.mark.filterwarnings("ignore:The graph is restricted")
LATTICE = sx.Weights.lattice(10, contiguity="queen", ids=[f"u{i}" for i in range(100)])
FOLDS = KFold(3, shuffle=True, random_state=0)


def test_new_units_against_the_dense_formulas():
    X, y, weights = make(weights=LATTICE)
    new = np.isin(np.arange(100), [3, 4, 14, 50, 77, 99])
    model = sx.SpatialLag(weights, durbin=["x1"]).fit(X[~new], y[~new])
    inverse = np.linalg.inv(np.eye(100) - model.rho_ * dense(weights))
    mean = inverse @ (X.assign(lag=dense(weights) @ X.x1) @ model.coef_ + model.intercept_)
    cov = inverse @ inverse.T
    best = mean[new] + cov[new][:, ~new] @ np.linalg.solve(cov[~new][:, ~new], (y - mean)[~new])
    assert_allclose(model.predict(X[new][::-1]), mean[new][::-1])
    assert_allclose(model.predict(X[new], conditional=True), best)

    others = ~new & (np.arange(100) != 5)  # a training unit is predicted from the rest
    alone = mean[5] + cov[5, others] @ np.linalg.solve(cov[others][:, others], (y - mean)[others])
    assert_allclose(model.predict(X, conditional=True)[5], alone)


def test_probabilities_of_new_units():
    X, y, weights = make(weights=LATTICE, binary=True)
    model = sx.SpatialLogit(weights).fit(X[10:], y[10:].map({0: "no", 1: "yes"}))
    expected = expit(filtered(dense(weights), model.rho_, X.to_numpy() @ model.coef_ + model.intercept_))[:10]
    assert_allclose(model.predict_proba(X[:10]), np.column_stack([1 - expected, expected]))
    assert model.predict(X[:10]).tolist() == np.where(expected > 0.5, "yes", "no").tolist()


@pytest.mark.parametrize("kind", ["lag", "logit", "index"])
def test_model_selection_tools(kind):
    X, y, weights = make_index() if kind == "index" else make(weights=LATTICE, binary=kind == "logit")
    model = {
        "lag": sx.SpatialLag(weights, constraints="x1 >= 0"),
        "logit": sx.SpatialLogit(weights, constraints=lambda b: b["x1"] >= 0, ridge=0.01),
        "index": sx.SpatialSingleIndex(sx.Weights(weights, ids=X.index), index="u*", extrapolate="linear"),
    }[kind]
    piped = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
    with sx.errors.collecting():  # some folds cut units off
        assert cross_val_score(piped, X, y, cv=FOLDS, error_score="raise").mean() > 0.6
        search = GridSearchCV(model.set_params(penalty="lasso"), {"lam": [100, 0.01]}, cv=FOLDS, error_score="raise")
        assert search.fit(X, y).best_params_ == {"lam": 0.01}


@pytest.mark.filterwarnings("ignore::spatialcvx.SpatialWarning")
@parametrize_with_checks(
    [sx.SpatialLag(), sx.SpatialErrorModel(), sx.SpatialSARAR(), sx.SpatialLogit(), sx.SpatialIV()]
)
def test_scikit_learns_checks(estimator, check):
    if check.func.__name__ == "check_sample_weight_equivalence_on_sparse_data":
        pytest.skip("scikit-learn 1.6 asks this even of an estimator whose tags refuse sparse input")
    is_old_binary = sklearn.__version__.startswith("1.6.") and is_classifier(estimator)
    if is_old_binary and check.func.__name__ == "check_sample_weight_equivalence_on_dense_data":
        pytest.skip("scikit-learn 1.6 merges three classes into two differently for the two fits that it compares")
    check(estimator)


def test_formula_terms_and_levels_in_rules():
    X, y, weights = make(weights=LATTICE)
    frame = X.assign(price=np.exp(y), area=np.exp(X.x1), zone=np.arange(100) % 3)
    rules = ["log(area) <= 1.5", "C(zone)[T.1] == `C(zone)[T.2]`", sx.nonnegative("x2:x3")]
    model = sx.SpatialLag(weights, formula="log(price) ~ log(area) + C(zone) + x2:x3", constraints=rules).fit(frame)
    columns = pd.DataFrame({"a": X.x1, "b": frame.zone == 1, "c": frame.zone == 2, "d": X.x2 * X.x3})
    by_hand = sx.SpatialLag(weights, constraints=["a <= 1.5", "b == c", "d >= 0"]).fit(columns, y)
    assert_allclose(model.params_, by_hand.params_, atol=1e-8)
    some = frame.zone == 2
    assert_allclose(model.predict(frame[some].drop(columns="price")), by_hand.predict(columns[some]))
    assert_allclose(model.score(frame), by_hand.score(columns, y))
    with pytest.raises(ValueError, match="Did you mean 'area'"):
        sx.SpatialLag(weights, formula="price ~ log(aera)").fit(frame)


def test_terms_can_be_named_as_they_were_typed():
    X, y, weights = make()
    frame = X.rename(columns={"x3": "pct.fb"}).assign(y=y)
    formula = "y ~ x1 + I(x1*x2) + I(x1*x2*x2) + pct.fb + np.exp(`pct.fb`) + poly(x4,2)"
    rules = [sx.between("I(x1*x2)", 1, 2), "poly(x4,2)[1] == 3"]
    model = sx.SpatialLag(weights, formula=formula, constraints=rules).fit(frame)
    assert len(model.rule_report(parts=True)) == 3 and len(model.coef_) == 7
    assert_allclose(model.params_[["I(x1 * x2)", "poly(x4, 2)[1]"]], [1, 3])
    for bad, message in (("y ~ x1 | x2", "split by"), ("y ~ f(x1)", "'f' is neither"), ("y ~ x11", "mean 'x1'")):
        with pytest.raises(ValueError, match=message):
            sx.SpatialLag(formula=bad).fit(frame)


def test_a_model_with_only_an_intercept():
    X, y, weights = make()
    pure = sx.SpatialLag(weights, formula="y ~ 1").fit(X.assign(y=y))
    emptied = sx.SpatialLag(weights, penalty="lasso", lam=1e3).fit(X, y)
    assert_allclose(pure.params_, emptied.params_[["Intercept", "rho"]])
    assert "rho" in pure.summary() and np.allclose(pure.predict(X), emptied.predict(X))


def test_a_grid_over_a_penaltys_own_argument():
    X, y, _ = make()
    search = GridSearchCV(sx.SpatialLag(penalty=sx.MCP(), lam=0.9), {"penalty__a": [50, 1.5]}, cv=FOLDS).fit(X, y)
    assert search.best_estimator_.penalty.a == 1.5 and search.estimator.penalty.a == 3


def test_labels_mean_at_predict_what_they_meant_in_the_fit():
    X, y, weights = make()
    counted = sx.SpatialLag(sx.Weights(weights, ids=[str(i + 1) for i in range(120)])).fit(X, y)
    assert_allclose(counted.predict(X.loc[[20, 0]]), counted.predict(X)[[20, 0]])
    with pytest.raises(ValueError, match="were row numbers"):
        counted.predict(X.loc[[10, 20]])
    with pytest.warns(sx.SpatialWarning, match="off by one"):
        counted.fit(X[1:], y[1:])
    X.index = y.index = [f"u{i}" for i in range(120)]
    unlabelled = sx.SpatialLag(weights).fit(X, y)
    assert_allclose(unlabelled.predict(X[::-1]), unlabelled.predict(X)[::-1])
    with pytest.warns(sx.SpatialWarning, match="not that of the training rows"):
        sx.SpatialLag(sx.Weights(weights, ids=X.index)).fit(X[::-1], y).predict(X[::-1].to_numpy())
