"""Penalties given as functions, against the same penalties by name and against CVXPY."""

import pickle

import cvxpy as cp
import pytest
from helpers import make
from numpy.testing import assert_allclose
from sklearn.base import clone

import spatialcvx as sx

X, Y, WEIGHTS = make(4, n=100, beta=(2.0, 1.9, 0.0, 0.1, -0.7, 0.0))


def fit(penalty, y=Y, data=X, estimator=sx.SpatialLag, **options):
    model = estimator(WEIGHTS, penalty=penalty, **{"standardize": False, "n_lams": 6} | options).fit(data, y)
    assert model.converged_
    return model


def huber_by_parts(b):
    part = cp.Variable(b.size)
    return cp.sum_squares(part) + 2 * cp.norm1(b - part)


TWINS = {
    "lasso": (cp.norm1, sx.Lasso()),
    "ridge": (lambda b: cp.sum_squares(b) / 2, sx.Ridge()),
    "net": (0.7 * sx.Convex(cp.norm1) + (lambda b: 0.15 * cp.sum(b**2)), 0.7 * sx.Lasso() + 0.3 * sx.Ridge()),
    "fused": (lambda b: cp.tv(b["x*"]), sx.Lasso().on(sx.differences("x*"))),
    "sum": (sx.Lasso() + sx.Convex(cp.sum_squares).at(0.1), sx.Lasso() + sx.Ridge().at(0.2)),
    "own": (huber_by_parts, lambda b: cp.sum(cp.huber(b))),
}
SETTINGS = {
    "plain": {},
    "rules": {"constraints": ["x3 >= 0", "x5 >= 0", "total(x1) <= 2"], "unpenalized": "x2"},
    "refit": {"refit": True, "loss": "huber"},
    "logit": {"estimator": sx.SpatialLogit, "y": Y.median() < Y, "lam": 0.02},
}


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        *((kind, "plain") for kind in TWINS),
        ("fused", "rules"),
        ("lasso", "rules"),
        ("fused", "refit"),
        ("net", "logit"),
    ],
)
def test_it_is_the_same_penalty_by_another_name(kind, setting):
    options = {"lam": 0.2} | SETTINGS[setting] | ({"unpenalized": None} if kind == "fused" else {})
    one, other = (fit(penalty, **options) for penalty in TWINS[kind])
    assert_allclose(one.params_, other.params_, atol=1e-6)
    assert one.selected_ == other.selected_ and len(set(one.coef_)) == len(set(other.coef_))
    assert_allclose([one.df_, one.bic_, one.objective_], [other.df_, other.bic_, other.objective_], rtol=1e-5)
    assert_allclose(*(model.coef_table(conditional=True).std_error for model in (one, other)), rtol=1e-4)
    assert_allclose(one.rule_report().multiplier, other.rule_report().multiplier, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    ("function", "df"),
    [
        (lambda b: 3 * cp.norm_inf(b), 8),
        (lambda b: cp.sum(cp.pos(b - 1.7)) * 5, 7),
        (lambda b: 2 * cp.norm2(b[["x3", "x4", "x6"]]), 6),
        (lambda b: -cp.sum(cp.log(b)), None),
        (lambda b: cp.normNuc(cp.reshape(b, (2, 3), order="C")), None),
    ],
)
def test_against_the_plain_loop(function, df):
    model = fit(function, lam=0.3)
    beta, level = cp.Variable(6), cp.Variable()
    term = 0.3 * (2 * cp.norm2(beta[[2, 3, 5]]) if df == 6 else function(beta))
    problem = sx.Problem(WEIGHTS, Y, mean=X.to_numpy() @ beta + level, penalty=term)
    problem.solve()
    assert_allclose([*model.coef_, model.rho_], [*beta.value, problem.rho], atol=1e-4)
    assert df is None or model.df_ == df


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(("function", "last_df"), [(cp.norm_inf, 3), (cp.sum_squares, 3), (cp.tv, 4)])
def test_the_path_runs_from_end_to_end_in_any_units(function, last_df, unit):
    path = fit(function, data=X * unit, y=Y / unit).path_
    assert path.df.iloc[0] == pytest.approx(last_df, abs=0.05) and path.df.iloc[-1] > 8.8 and path.converged.all()


@pytest.mark.parametrize("lam", ["ebic", "cv"])
def test_every_criterion_chooses_a_lasso_of_its_path(lam):
    model = fit(cp.norm1, lam=lam, n_lams=5)
    assert {"x1", "x2", "x5"} <= set(model.selected_)
    assert_allclose(model.params_, fit("lasso", lam=model.lam_).params_, atol=1e-6)


def test_more_columns_than_units():
    data, y, weights = make(1, n=40, beta=(3.0, -2.0, *[0.0] * 48))
    one, other = (
        sx.SpatialLag(weights, penalty=penalty, lam=0.5, standardize=False).fit(data, y) for penalty in TWINS["lasso"]
    )
    assert_allclose(one.params_, other.params_, atol=1e-6)


@pytest.mark.parametrize("penalty", [lambda b: cp.norm1(b), sx.Convex(lambda b: cp.norm1(b))])
@pytest.mark.parametrize("refit", [False, True])
def test_a_lambda_survives_pickling_and_cloning(penalty, refit):
    model = fit(penalty, lam=0.2, refit=refit)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.coef_table(conditional=True).equals(model.coef_table(conditional=True))
    assert clone(copy).fit(X, Y).params_.equals(model.params_)


@pytest.mark.parametrize(
    ("penalty", "options", "advice"),
    [
        (lambda b: cp.sum(cp.sqrt(b)), {}, "not convex"),
        (cp.abs, {}, "size 1"),
        (lambda b: cp.norm1(b) <= 1, {}, "constraints="),
        (lambda b: cp.abs(b["x11"]), {}, "In the penalty.*Did you mean"),
        (lambda b: cp.abs(b["x1"]), {"unpenalized": "x1"}, "nothing to act on"),
        (cp.norm1, {"lam": "plugin"}, "plugin"),
        (cp.norm1, {"estimator": sx.SpatialSingleIndex, "index": ["x1", "x2"]}, "does not take"),
    ],
)
def test_what_is_refused(penalty, options, advice):
    with pytest.raises(ValueError, match=advice):
        fit(penalty, **options)


def test_an_indicator_acts_as_a_rule():
    X, y, weights = make(n=60)
    inside = sx.SpatialLag(weights, penalty=lambda b: cp.norm1(b) + cp.transforms.indicator([b >= 0]), lam=0.1)
    ruled = sx.SpatialLag(weights, penalty=cp.norm1, lam=0.1, constraints=sx.nonnegative("*"))
    assert_allclose(inside.fit(X, y).params_, ruled.fit(X, y).params_, atol=1e-6)
