"""Seeded random problems: the rules hold, the KKT conditions hold, and the engines agree."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import dense, gradient, kkt_gap, make, random_rules
from numpy.testing import assert_allclose
from sklearn.base import clone

import spatialcvx as sx

MODELS = {
    "squared": sx.SpatialLag(),
    "huber": sx.SpatialLag(loss="huber"),
    "expsquared": sx.SpatialLag(loss="expsquared"),
    "lad": sx.SpatialLag(loss="lad"),
    "logit": sx.SpatialLogit(ridge=0),
    "probit": sx.SpatialLogit(link="probit", ridge=0),
}
PENALTIES = [None, "lasso", "adaptive_lasso", "scad", "mcp"]


def problem(kind, penalty, seed, n=120):
    binary, rng = kind in ("logit", "probit"), np.random.default_rng(seed)
    X, y, weights = make(seed, n=n, binary=binary)
    lam = "bic" if penalty is None else rng.uniform(0.01, 0.06) if binary else rng.uniform(0.05, 0.5)
    rules = random_rules(rng, list(X.columns))
    return clone(MODELS[kind]).set_params(weights=weights, penalty=penalty, lam=lam, constraints=rules), X, y


@pytest.mark.filterwarnings("ignore:No column is selected", "ignore:.*at the edge of")
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "lad"])
def test_kkt_conditions(kind, penalty):
    model, X, y = problem(kind, penalty, PENALTIES.index(penalty))
    model.fit(X, y)
    slopes = None
    if penalty == "adaptive_lasso":
        pilot = clone(model).set_params(penalty=None, lam="bic").fit(X, y)
        slopes = model.lam_ / np.maximum(np.abs(pilot.coef_) * X.std(ddof=0).to_numpy(), 1e-9)
    assert model.converged_
    assert kkt_gap(model, X, y, model.weights, slopes) < 1e-6


@pytest.mark.parametrize(
    ("kind", "penalty"), [(kind, PENALTIES[(k + shift) % 5]) for k, kind in enumerate(MODELS) for shift in range(2)]
)
def test_shortcut_agrees_with_the_conic_engine(kind, penalty):
    model, X, y = problem(kind, penalty, 10 + PENALTIES.index(penalty), n=70)
    model.fit(X, y)
    # The solvers take turns, so that each meets every loss.
    solvers = ["CLARABEL", "ECOS"] + ["OSQP"] * (kind not in ("logit", "lad"))
    solver = solvers[(PENALTIES.index(penalty) + list(MODELS).index(kind)) % len(solvers)]
    with sx.errors.collecting():  # an inaccurate step goes to the next solver, with a warning
        conic = clone(model).set_params(engine="conic", solver=solver).fit(X, y)
    solves = conic._result.driver.engine.solves
    assert conic.converged_ and solves[solver] == max(solves.values())
    assert_allclose(conic.params_, model.params_, atol=2e-4)
    assert conic.selected_ == model.selected_
    assert conic._result.driver.engine.shortcuts == 0


def test_a_solver_without_the_cones_is_named():
    X, y, weights = make(binary=True)
    with pytest.raises(ValueError, match="OSQP.*does not support"):
        sx.SpatialLogit(weights, engine="conic", solver="OSQP").fit(X, y)


def test_lad_solves_its_linear_programme():
    model, X, y = problem("lad", "lasso", 3)
    model.fit(X, y)
    rules, b = sx.to_matrices(model.constraints, X.columns), cp.Variable(5)
    r = y.to_numpy() - model.rho_ * dense(model.weights) @ y - X.to_numpy() @ b - cp.Variable()
    cost = model.scale_ * cp.mean(cp.abs(r)) + model.lam_ * X.std(ddof=0).to_numpy() @ cp.abs(b)
    cp.Problem(cp.Minimize(cost), [rules.C @ b >= rules.d, rules.E @ b == rules.f]).solve("CLARABEL")
    assert_allclose(model.coef_, b.value, atol=1e-5)


@pytest.mark.parametrize("kind", MODELS)
def test_subproblem_returns_the_solution(kind):
    model, X, y = problem(kind, "scad", 1)
    step = model.fit(X, y).subproblem()
    assert step.is_dcp() and step is not model.subproblem()
    step.solve("CLARABEL")
    assert_allclose(step.var_dict["beta"].value, model.coef_, atol=1e-3)


@pytest.mark.parametrize("kind", ["squared", "logit"])
def test_a_convex_rule_meets_its_kkt_condition(kind):
    X, y, weights = make(binary=kind == "logit")
    model = clone(MODELS[kind]).set_params(weights=weights, constraints=lambda b: cp.norm2(b[["x1", "x2"]]) <= 0.8)
    model.fit(X, y)
    assert 0.8 - 1e-6 <= np.linalg.norm(model.coef_[:2]) <= 0.8 + 1e-8
    multiplier = model.rule_report()["multiplier"].iloc[0]
    normal = np.concatenate([[0], model.coef_[:2] / 0.8, np.zeros(4)])
    assert_allclose(gradient(model, X, y, weights), -multiplier * normal, atol=1e-4)


def test_soft_rule_breaks_below_its_multiplier_and_holds_above():
    X, y, weights = make()
    hard = sx.SpatialLag(weights, constraints="x1 <= 1").fit(X, y)
    price = hard.rule_report()["multiplier"].iloc[0]
    firm, weak = (sx.SpatialLag(weights, constraints=sx.soft("x1 <= 1", k * price)).fit(X, y) for k in (1.1, 0.5))
    assert_allclose(firm.params_, hard.params_, atol=1e-7)
    assert 1.1 < weak.coef_[0] < 1.9
    assert_allclose(weak.rule_report()["slack"], 1 - weak.coef_[0])


@pytest.mark.parametrize("kind", ["squared", "expsquared", "logit"])
def test_a_binding_bound_on_rho_equals_fixing_it(kind):
    X, y, weights = make(rho=0.7, binary=kind == "logit")
    bounded = clone(MODELS[kind]).set_params(weights=weights, constraints="0 <= rho <= 0.2").fit(X, y)
    fixed = clone(MODELS[kind]).set_params(weights=weights, rho=0.2).fit(X, y)
    assert_allclose(bounded.params_, fixed.params_, atol=1e-4)
    assert bounded.df_ == fixed.df_


def test_a_function_rule_on_the_whole_vector():
    X, y, weights = make()
    function = sx.SpatialLag(weights, constraints=lambda b: [b >= 0, cp.sum(b) + b["x1"] <= 2]).fit(X, y)
    text = sx.SpatialLag(weights, constraints=[sx.nonnegative("*"), "2 * x1 + x2 + x3 + x4 + x5 <= 2"]).fit(X, y)
    assert_allclose(function.params_, text.params_, atol=1e-5)
