"""``sx.Problem`` and the estimators check each other: they share the terms, but not the algorithm."""

import copy
import itertools
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize
from helpers import break_solvers, dense, make
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

import spatialcvx as sx

N = 80


def both(X, y, weights, loss="squared", penalty=None, lam=0.12, rules=(), solver=None, **options):
    """The coefficients, intercept and rho of a Problem, and of the estimator."""
    common = {"penalty": penalty, "lam": lam if penalty else "bic", "constraints": list(rules), "standardize": False}
    if loss == "logit":
        model, options = sx.SpatialLogit(weights, ridge=0, **common, **options), options | {"link": "logit"}
    else:
        model, options = sx.SpatialLag(weights, loss=loss, **common, **options), options | {"loss": loss}
    model.fit(X, y)
    beta, intercept, m = cp.Variable(X.shape[1]), cp.Variable(), sx.to_matrices(list(rules), list(X))
    problem = sx.Problem(
        weights,
        y,
        X.to_numpy() @ beta + intercept,
        penalty=penalty and penalty.of(beta, lam=lam),
        constraints=[m.C @ beta >= m.d, m.E @ beta == m.f],
        **options,
    ).solve(solver)
    assert problem.converged and np.all(np.diff(problem.history) <= 0) and problem.step.is_dpp()
    assert problem.sigma2 == pytest.approx(model.sigma2_, rel=1e-3)
    return np.r_[beta.value, intercept.value, problem.rho], np.r_[model.coef_, model.intercept_, model.rho_]


RULES = ["x1 <= 1.5", "x4 >= 0", "x2 + x5 == -0.2"]
CASES = [
    *(("squared", penalty) for penalty in (None, sx.Lasso(), sx.AdaptiveLasso(), sx.SCAD(), sx.MCP())),
    ("squared", 0.7 * sx.Lasso() + 3 * sx.Ridge()),
    ("squared", sx.AdaptiveLasso() + sx.Ridge().at(0.2)),
    ("lad", sx.AdaptiveLasso()),
    ("expsquared", sx.SCAD()),
    (sx.ExpSquared(gamma=4.0), sx.Lasso()),
    ("logit", sx.MCP()),
]


@pytest.mark.parametrize(("loss", "penalty"), CASES, ids=str)
def test_equals_the_estimators(loss, penalty):
    data = make(n=N, binary=loss == "logit")
    ours, theirs = both(*data, loss, penalty, 0.04 if loss == "logit" else 0.12, RULES)
    assert_allclose(ours, theirs, atol=1e-5)
    assert_array_equal(ours == 0, theirs == 0)


@pytest.mark.parametrize(("solver", "unit"), [("CLARABEL", 1e6), ("CLARABEL", 1e-5), ("ECOS", 1e6), ("OSQP", 1e-5)])
def test_equals_them_in_awkward_units(solver, unit):
    X, y, weights = make(1, n=N)
    columns = np.array([1, 1e4, 1e-3, 1, 1e2])
    ours, theirs = both(X * columns, y * unit, weights, "squared", sx.SCAD(), 0.1 * unit, [f"x1 <= {unit}"], solver)
    back = np.r_[columns / unit, 1 / unit, 1]
    assert_allclose(ours * back, theirs * back, atol=1e-4)


@pytest.mark.parametrize("options", [{"rho": 0.2}, {"jacobian": False}, {"normalize": None}], ids=str)
def test_options_mean_what_they_do_in_the_estimators(options):
    assert_allclose(*both(*make(2, n=N), penalty=sx.Lasso(), **options), atol=1e-5)


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP"])
def test_a_ridge_with_more_columns_than_units(solver):
    X, y, weights = make(3, n=20, beta=[2, -1] + [0] * 24)
    ours, theirs = both(X, y * 1e5, weights, penalty=sx.Ridge(), lam=2.0, solver=solver)
    assert_allclose(ours, theirs, rtol=1e-5, atol=0.1)


def test_both_try_the_null_model_when_a_rule_holds_a_coefficient_at_zero():
    X, y, weights = make(7)
    ours, theirs = both(X * [1, 1, 1e-3, 1, 1], y, weights, "huber", sx.MCP(), rules=["x4 >= 0"], rho=0.4)
    assert theirs[2] == 0
    assert_allclose(ours, theirs, atol=1e-5)


def test_adaptive_lasso_with_many_columns():
    data = make(3, n=40, beta=[2, -1] + [0] * 22)
    assert_allclose(*both(*data, penalty=sx.AdaptiveLasso(), lam=0.05), atol=1e-5)


class Expectile(sx.Loss):
    """Its parabolas do not bound it."""

    def value(self, u):
        return u * self.derivative(u) / 2

    def derivative(self, u):
        return np.where(u > 0, 1.8, 0.2) * u


class Changed(sx.Squared):
    """It inherits an expression that is not its own."""

    value, derivative = Expectile.value, Expectile.derivative


class Rising(sx.Penalty):
    def value(self, t, lam):
        return lam * (t + t * t)

    def derivative(self, t, lam):
        return lam * (1 + 2 * t)


def test_a_users_own_loss_and_penalty():
    data = make(4, n=N)
    ours, theirs = both(*data, Expectile(), Rising(), 0.05, rho=0.3)
    assert_allclose(ours, theirs, atol=1e-4)
    X, y, weights = data
    beta, intercept = cp.Variable(5), cp.Variable()
    sx.Problem(
        weights, y, X.to_numpy() @ beta + intercept, loss=Changed(), penalty=Rising().of(beta, 0.05), rho=0.3
    ).solve()
    assert_allclose(beta.value, ours[:5], atol=1e-6)


def solved(y=None, weights=None, solver=None, **parts):
    """beta and the problem, for a mean without an intercept. Each part is a function of beta."""
    X, own_y, own_weights = make(n=N)
    beta = cp.Variable(5, name="beta")
    parts = {"mean": X.to_numpy() @ beta} | {name: part(beta) for name, part in parts.items()}
    problem = sx.Problem(weights or own_weights, own_y if y is None else y, **parts).solve(solver)
    return np.append(beta.value, problem.rho), problem


def test_subclasses_behave_as_their_parents():
    for loss, penalty in [(sx.Squared, sx.AdaptiveLasso), (sx.Squared, sx.SCAD)]:
        fits = [
            solved(loss=lambda _, kind=one: kind(), penalty=lambda b, kind=other: kind().of(b, 0.1))[0]
            for one, other in [(loss, penalty), (type("Mine", (loss,), {}), type("Mine", (penalty,), {}))]
        ]
        assert_array_equal(*fits)


def test_penalties_add_from_either_side():
    lasso = sx.Lasso()
    expected = solved(penalty=lambda b: 0.3 * cp.norm1(b))[0]
    for penalty in (
        lambda b: 0.1 * cp.norm1(b) + lasso.of(b, lam=0.2),
        lambda b: lasso.of(b, lam=0.1) * 2 + 0.1 * cp.norm1(b),
        lambda b: sum([lasso.of(b[0], lam=0.3), lasso.of(b[1:], lam=np.full(4, 0.6)) / 2]),
    ):
        assert_allclose(solved(penalty=penalty)[0], expected, atol=1e-6)


def test_a_function_as_the_loss():
    assert_allclose(solved(loss=lambda _: lambda r: cp.sum_squares(r) / 2)[0], solved()[0], atol=1e-6)
    assert_allclose(solved(loss=lambda _: cp.norm1)[0], solved(loss=lambda _: "lad")[0], atol=1e-5)


def test_y_is_matched_by_label_and_data_stay_sparse():
    X, y, weights = make(n=N)
    weights = sx.Weights(weights, ids=[f"u{k}" for k in range(N)])
    order = np.random.default_rng(0).permutation(N)
    shuffled = pd.Series(y.to_numpy(), weights.ids).iloc[order]
    found = solved(shuffled, weights, mean=lambda b: sp.csr_array(X.to_numpy()[order]) @ b)[0]
    assert_allclose(found, solved()[0], atol=1e-6)


def test_integer_variables_reach_the_best_of_all_values():
    X, y, weights = make(n=40, beta=(2.2, -0.9))
    X, y, W = X.to_numpy(), y.to_numpy(), dense(weights)

    def deviance(whole):
        def at(rho):
            return 40 * np.log(np.var(y - rho * W @ y - X @ whole)) - 2 * np.linalg.slogdet(np.eye(40) - rho * W)[1]

        return minimize_scalar(at, bounds=(-0.9, 0.9), method="bounded")

    best = min(itertools.product(range(4), range(-2, 2)), key=lambda whole: deviance(np.array(whole)).fun)
    beta = cp.Variable(2, integer=True, name="whole")
    problem = sx.Problem(weights, y, X @ beta + cp.Variable())
    with pytest.raises(ValueError, match="'whole' are integer, and OSQP refuses"):
        problem.solve("OSQP")
    assert problem.solve().rho == pytest.approx(deviance(np.array(best)).x, abs=1e-3)
    assert_array_equal(beta.value, best)


ONES = np.ones((N, 5))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"mean": lambda b: ONES @ b + ONES @ cp.square(b)}, "mean is not real and affine.*beta"),
        ({"mean": lambda b: ONES[:7] @ b}, r"mean has shape \(7,\) but y has 80"),
        ({"mean": lambda b: (ONES * np.nan) @ b}, "mean have NaN"),
        ({"mean": lambda b: cp.Variable(N)}, "fit is perfect"),
        ({"penalty": lambda b: cp.norm1(b) + cp.sum(cp.sqrt(b))}, r"penalty is not convex.*0\.5"),
        ({"penalty": lambda b: -sx.SCAD().of(b, 1)}, "penalty is not convex"),
        ({"penalty": lambda b: sx.SCAD()}, "penalty must say what it acts on"),
        ({"penalty": lambda b: cp.abs(b)}, "penalty must give one number"),
        ({"penalty": lambda b: sx.SCAD().of(b, "bic")}, "lam must be a number"),
        ({"penalty": lambda b: sx.SCAD().of(cp.log(b), 1)}, "size of log"),
        ({"penalty": lambda b: cp.Variable()}, "unbounded"),
        ({"penalty": lambda b: cp.Parameter(nonneg=True, name="lam") * cp.norm1(b)}, "'lam' have no value"),
        ({"loss": lambda _: lambda r: -cp.norm1(r)}, "loss is not convex"),
        ({"constraints": lambda b: [b >= 0, cp.norm2(b) >= 1]}, r"constraints\[1\] is not convex"),
        ({"constraints": lambda b: ["x1 >= 0"]}, "to_matrices"),
        (
            {"constraints": lambda b: [b[0] >= 1, b[1] >= 0, b[0] <= 0]},
            r"(?s)constraints\[0\][^\n]*\n  constraints\[2\]",
        ),
        ({"link": lambda _: "logit"}, "two values"),
        ({"rho": lambda _: 1.2}, "outside its range"),
    ],
)
def test_errors_name_the_part(parts, message):
    with pytest.raises(ValueError, match=message):
        solved(**parts)


def test_separation_and_missing_cones_are_reported():
    X, _, weights = make(n=40)
    beta = cp.Variable(5)
    problem = sx.Problem(weights, X.x1 > 0, X.to_numpy() @ beta, link="logit", rho=0)
    with pytest.warns(sx.SeparationWarning):
        problem.solve()
    with pytest.warns(sx.SeparationWarning):
        sx.Problem(weights, X.x1 > 0, X.to_numpy() @ beta, response="probit", rho=0).solve()
    with pytest.raises(ValueError, match="'OSQP' does not support the cones"):
        sx.Problem(weights, X.x1, X.to_numpy() @ beta, penalty=cp.norm2(beta)).solve("OSQP")


def test_max_iter_warns():
    X, y, weights = make(n=N)
    with pytest.warns(sx.ConvergenceWarning, match="max_iter=1"):
        assert not sx.Problem(weights, y, X.to_numpy() @ cp.Variable(5)).solve(max_iter=1).converged


@pytest.mark.parametrize("fault", ["raises", "lies", "NaN", "infeasible", "times out"])
def test_a_faulty_solver_is_passed_over(monkeypatch, fault):
    expected = solved()[0]
    break_solvers(monkeypatch, ["OSQP"], fault)
    with pytest.warns(sx.SpatialWarning, match="'OSQP' failed.*CLARABEL"):
        assert_allclose(solved(solver="OSQP")[0], expected, atol=1e-6)
    if fault != "times out":
        break_solvers(monkeypatch, ["CLARABEL", "ECOS"], fault)
        with pytest.raises(sx.SolverFailedError, match="CLARABEL.*ECOS.*OSQP"):
            solved()


def test_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(lambda _: solved(solver="ECOS")[0], range(3)))
    assert warnings.filters == before and np.ptp(fits, axis=0).max() == 0


def test_a_problem_enters_a_study():
    def lasso(sample):
        beta = cp.Variable(8)
        return sx.Problem(sample.weights, sample.y, sample.X.to_numpy() @ beta, penalty=0.2 * cp.norm1(beta))

    same = sx.SpatialLag(penalty="lasso", lam=0.2, standardize=False, fit_intercept=False)
    table = sx.simulate.run(sx.simulate.LagDesign(), {"problem": lasso, "estimator": same}, 2)
    values = table.pivot(index="measure", columns="estimator", values="value")
    assert_allclose(values["problem"], values["estimator"], atol=1e-5)


@pytest.mark.parametrize("normalize", ["row", None])
def test_the_weights_give_the_pieces_for_a_loop(normalize):
    links = np.triu(np.random.default_rng(0).random((6, 6)), 1)
    links[3, 0] = 2  # the last unit is an island
    weights = sx.Weights(links, ids=list("abcdef"))
    W = dense(weights) if normalize else links
    A, values = np.eye(6) - 0.3 * W, np.arange(12.0).reshape(6, 2)
    assert_allclose(weights.lag(values, normalize=normalize), W @ values)
    assert_allclose(weights.lag(cp.Constant(values), normalize=normalize).value, W @ values)
    assert weights.logdet(0.3, normalize=normalize) == pytest.approx(np.linalg.slogdet(A)[1])
    frame = pd.DataFrame(values, list("abcdef")).loc[list("cafbed")]
    spread = pickle.loads(pickle.dumps(weights)).solve(0.3, frame, normalize=normalize)
    assert spread.index.equals(frame.index)
    assert_allclose(spread.sort_index(), np.linalg.solve(A, values))


@pytest.mark.parametrize(
    ("solver", "kind"),
    [
        ("HIGHS", "bounds"),
        ("SCS", "bounds"),
        ("CLARABEL", "square"),
        ("HIGHS", "subset"),
        ("ECOS_BB", "subset"),
        ("SCIPY", "set"),
    ],
)
def test_units_change_nothing_on_any_solver(solver, kind):
    X, y, weights = make(n=60, beta=(2, -1, 0.5))

    def solved(of_y, of_x, solver):
        unit = of_y / of_x
        beta = cp.Variable(3, bounds=[-unit / 2, 1.5 * unit] if kind == "bounds" else None)
        kept = cp.Variable(3, boolean=True)
        parts = {
            "bounds": {},
            "square": {"constraints": [cp.square(beta[0]) <= (1.5 * unit[0]) ** 2]},
            "subset": {"loss": "lad", "constraints": [cp.abs(beta) <= cp.multiply(5 * unit, kept), cp.sum(kept) <= 2]},
            "set": {"loss": "lad", "constraints": [cp.FiniteSet(beta[:1], unit[0] * np.array([0, 1.5, 3]))]},
        }
        sx.Problem(weights, of_y * y, (X.to_numpy() * of_x) @ beta, rho=0.4, **parts[kind]).solve(solver)
        return beta.value / unit

    expected = solved(1.0, np.ones(3), None)
    assert expected[2 if kind == "subset" else 0] == pytest.approx(0 if kind == "subset" else 1.5)
    for of_y in (1e6, 1e-6):
        assert_allclose(solved(of_y, np.array([1e-3, 1, 1e4]), solver), expected, atol=1e-5)


def test_a_copy_of_a_solved_problem_solves_again():
    X, y, weights = make(n=40)
    beta = cp.Variable(5)
    problem = sx.Problem(weights, y, X.to_numpy() @ beta, constraints=[beta[0] <= 0.5], rho=0.4).solve()
    assert copy.deepcopy(problem).solve().sigma2 == pytest.approx(problem.sigma2)


def test_rounding_to_zero_keeps_a_floor():
    X, y, weights = make(n=60)
    for beta, floor in ((cp.Variable(5, bounds=[1e-9, 5]), 0), (cp.Variable(5), 1e-9)):
        sx.Problem(weights, y, X.to_numpy() @ beta, rho=0.4, constraints=[beta >= floor]).solve()
        assert 0 < beta.value.min() < 1e-8


def test_what_it_cannot_take_is_refused_by_name():
    X, y, weights = make(n=40)
    beta, other = cp.Variable(5), cp.Variable(5)
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.norm1(beta - other))), [other])
    for name, penalty in (("partial_optimize", inner), ("diag=True", cp.trace(cp.Variable((2, 2), diag=True)))):
        with pytest.raises(ValueError, match=name):
            sx.Problem(weights, y, X.to_numpy() @ beta, penalty=penalty)
    with pytest.raises(ValueError, match="NaN or infinite in rows 3"):
        sx.Problem(weights, np.ma.masked_array(y, y.index == 3), X.to_numpy() @ beta)
