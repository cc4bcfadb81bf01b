"""What follows a solve: processes and responses beside the estimators, the choice of lam, df, intervals, impacts.

Run this file to hold random combinations to the estimators: python tests/problem/test_readings.py FIRST_SEED LAST_SEED
"""

import copy
import pickle
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, gammaln, log_ndtr

import spatialcvx as sx

N = 60
GENERATOR = np.random.default_rng(0)
WEIGHTS = sx.Weights.distance_band(GENERATOR.random((N, 2)) ** 1.2, great_circle=False)
X, ERRORS, NO_Y = GENERATOR.normal(size=(N, 4)), GENERATOR.normal(size=N), GENERATOR.random(N) < 0.15
LINEAR = {"lag": sx.SpatialLag, "error": sx.SpatialErrorModel, "sarar": sx.SpatialSARAR}
LATENT = {"probit": sx.SpatialProbit, "tobit": sx.SpatialTobit, "poisson": sx.SpatialPoisson}


def drawn(kind="squared", process="lag", gaps=False):
    z = X @ [1, -0.6, 0, 0] + 0.3 + (ERRORS if process == "lag" else WEIGHTS.solve(0.5, ERRORS))
    z = z if process == "error" else WEIGHTS.solve(0.4, z)
    seen = {"tobit": np.maximum(z, 0), "poisson": np.random.default_rng(1).poisson(np.exp(z))}
    return np.where(NO_Y & gaps, np.nan, z > 0 if kind in ("probit", "logit") else seen.get(kind, z))


def pair(kind, process, gaps, penalty, lam):
    """A fitted estimator, and the same model as a problem with its coefficients and its parameter."""
    y, missing = drawn(kind, process, gaps), {"missing": "keep"} if gaps else {}
    options = {"penalty": penalty, "lam": lam, "n_lams": 4, "standardize": False, "constraints": "x0 <= 0.9"} | missing
    if kind in LATENT:
        model, own = (
            LATENT[kind](WEIGHTS, process=process, **options),
            {"response": sx.Censored() if kind == "tobit" else kind},
        )
    elif kind == "logit":
        model, own = sx.SpatialLogit(WEIGHTS, ridge=0, **options), {"link": kind}
    else:
        model, own = LINEAR[process](WEIGHTS, loss=kind, **options), {"loss": kind}
    beta, parameter = cp.Variable(4), cp.Parameter(nonneg=True, value=None if isinstance(lam, str) else lam)
    own |= {"penalty": penalty.of(beta, lam=parameter), "constraints": [beta[0] <= 0.9], "process": process} | missing
    return model.fit(X, y), sx.Problem(WEIGHTS, y, X @ beta + cp.Variable(), **own), beta, parameter


def test_variables_and_parameters_off_the_usual_path():
    y, beta, centre, columns = drawn(), cp.Variable(4), cp.Variable(4), cp.Parameter(X.shape)
    # Minimising over the centre leaves a ridge of half the weight.
    through, ridge = cp.sum_squares(beta - centre) + cp.sum_squares(centre), cp.sum_squares(beta) / 2
    found = [
        sx.Problem(WEIGHTS, y, X @ beta, penalty=0.1 * each, loss="huber").solve().rho for each in (through, ridge)
    ]
    assert found[0] == pytest.approx(found[1], abs=1e-4)

    lam = cp.Parameter(nonneg=True, value=1.0)
    problem = sx.Problem(WEIGHTS, y, columns @ beta, penalty=lam * ridge)
    columns.value = X
    problem.solve()
    with pytest.raises(ValueError, match="tol"):
        problem.tune(lam, tol=-1)
    columns.value = 10 * X
    assert pickle.loads(pickle.dumps(problem)).df == pytest.approx(problem.df)


NET = sx.Lasso() + 2 * sx.Ridge()


@pytest.mark.parametrize(
    "case",
    [
        ("squared", "sarar", True, NET),
        ("huber", "error", False, NET),
        ("logit", "lag", True, NET),
        ("probit", "error", True, sx.SCAD()),
        ("tobit", "lag", False, sx.Lasso()),
        ("poisson", "lag", True, NET),
    ],
    ids=str,
)
def test_each_process_and_response_equals_the_estimator(case):
    model, problem, beta, _ = pair(*case, 0.04)
    problem.solve()
    ours = [*beta.value, problem.rho, problem.rho_error, problem.sigma2, problem.loglik, problem.df, problem.bic]
    rho_error = getattr(model, "rho_error_", 0)
    assert_allclose(
        ours, [*model.coef_, model.rho_, rho_error, model.sigma2_, model.loglik_, model.df_, model.bic_], atol=1e-3
    )
    assert_allclose(problem.impacts(beta), model.impacts().iloc[:, :3], 1e-3, 1e-3)
    for conditional in [False, True][: 1 + (case[0] != "logit")]:
        options = {"conditional": True} if conditional else {}
        theirs = model.predict_proba(X, **options)[:, 1] if hasattr(model, "classes_") else model.predict(X, **options)
        assert_allclose(problem.predict(conditional), theirs, 1e-3, 1e-3)


@pytest.mark.parametrize(
    "case",
    [("squared", "error", True, sx.Lasso(), "cv"), ("probit", "lag", False, sx.Lasso(), "ebic")],
    ids=str,
)
def test_it_chooses_and_resamples_as_the_estimator_does(case):
    model, problem, beta, lam = pair(*case)
    criterion, theirs = case[-1], model.path_[1:]  # its first value is on a kink
    path = problem.tune(lam, theirs["lam"], criterion)
    assert_allclose(path[criterion], theirs[criterion], atol=0.02 if criterion == "cv" else 1)
    assert lam.value == theirs["lam"][theirs[criterion].idxmin()]
    model.set_params(lam=float(lam.value)).fit(X, drawn(*case[:3]))
    boot, expected = problem.bootstrap(5, of=beta), model.bootstrap(5)
    assert_allclose(boot.draws, expected.draws.iloc[:, 1:], atol=0.03)  # the seeds are the same too
    assert_allclose(problem.impacts(beta, bootstrap=boot), expected.impacts, atol=0.03)


def test_its_own_grid_runs_from_nothing_to_everything_in_any_units():
    chosen = []
    for unit in (1, 1e5):
        beta, lam = cp.Variable(4), cp.Parameter(nonneg=True)
        problem = sx.Problem(WEIGHTS, drawn() * unit, X @ beta + cp.Variable(), penalty=sx.SCAD().of(beta, lam=lam))
        path = problem.tune(lam)
        assert path["df"].iloc[[0, -1]].tolist() == [3, 7] and problem.bic == pytest.approx(path["bic"].min(), abs=1e-3)
        chosen.append(beta.value / unit)
    assert_allclose(*chosen, atol=1e-5)
    assert_array_equal(beta.value != 0, [True, True, False, False])


def test_a_bound_is_tuned_from_the_tightest():
    beta, most = cp.Variable(4), cp.Parameter(nonneg=True)
    problem = sx.Problem(WEIGHTS, drawn(), X @ beta, constraints=[cp.norm1(beta) <= most], rho=0.4)
    path = problem.tune(most, [5, 0.1, 1.5])
    assert path["lam"].tolist() == [0.1, 1.5, 5] and np.abs(beta.value).sum() <= most.value + 1e-6 and most.value > 0.1


MODELS = {  # of four slopes b and a level v for each unit
    "fused": lambda b, v: (X @ b + v, 0.05 * cp.norm1(cp.diff(v)), []),
    "isotonic": lambda b, v: (X @ b + v, 0.1 * cp.norm1(b), [cp.diff(v) >= 0, cp.sum(b) == 0.5]),
    "smooth": lambda b, v: (X @ b + v, np.linspace(1, 2, N - 2) @ cp.square(cp.diff(v, 2)) + cp.sum_squares(b) / 5, []),
    "groups": lambda b, v: (X @ b, 0.3 * (cp.norm2(b[:2]) + cp.norm2(b[2:])), []),
    "ball": lambda b, v: (X @ b, 0, [cp.norm2(b) <= 0.7]),
}


@pytest.mark.parametrize("name", MODELS)
def test_df_is_the_divergence_of_the_fit(name):
    beta, level, y = cp.Variable(4), cp.Variable(N), cp.Parameter(N, value=drawn() + np.arange(N) // 20)
    mean, penalty, constraints = MODELS[name](beta, level)
    problem = sx.Problem(None, y.value, mean, penalty=penalty, constraints=constraints).solve()
    if name in ("fused", "isotonic"):  # the ties are exact
        assert 2 < np.count_nonzero(np.diff(level.value)) == np.sum(np.abs(np.diff(level.value)) > 1e-4) < N / 2
    plain = cp.Problem(cp.Minimize(cp.sum_squares(y - mean) / (2 * N) + penalty), constraints)

    def fitted(values):
        y.value = values
        plain.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        return mean.value

    start = y.value.copy()
    moved = np.array([fitted(start + step)[k] for k, step in enumerate(2e-3 * np.eye(N))])
    assert problem.df - 1 == pytest.approx(np.sum(moved - fitted(start)) / 2e-3, abs=0.05)


def test_df_counts_a_year_beside_its_square_and_a_column_only_once():
    year, beta, found = 2000.0 + np.arange(N) % 21, cp.Variable(7), []
    for origin in (0, 2010):
        mean = np.column_stack([X[:, :3], year - origin, (year - origin) ** 2, np.ones((N, 2))]) @ beta
        found += [sx.Problem(None, drawn(), mean, penalty=k * cp.sum_squares(beta[:3])).solve().df for k in (0, 0.1)]
    assert found[0] == 7 and found[:2] == pytest.approx(found[2:], abs=1e-3)
    with pytest.warns(sx.SpatialWarning, match="columns 0 vary by under.*Centre"):
        sx.Problem(None, drawn(), (X + [1e6, 0, 0, 0]) @ beta[:4]).solve()


def test_a_second_graph_without_ids_is_in_the_order_of_the_first():
    second, order = sx.Weights.lattice(6, 10), np.random.default_rng(0).permutation(N)
    labelled, y = sx.Weights(WEIGHTS, ids=[f"u{k}" for k in range(N)]), drawn()
    options = {"process": "sarar", "error_weights": second, "rho": 0.3}
    shuffled = sx.Problem(labelled, pd.Series(y, labelled.ids).iloc[order], X[order] @ cp.Variable(4), **options)
    expected = sx.Problem(WEIGHTS, y, X @ cp.Variable(4), **options).solve().rho_error
    assert copy.deepcopy(shuffled).solve().rho_error == pytest.approx(expected, abs=1e-5)


def test_the_impacts_of_a_slope_that_varies_are_those_of_the_dense_matrix():
    slope = cp.Variable(N)
    problem = sx.Problem(WEIGHTS, drawn(), cp.multiply(X[:, 0], slope), penalty=cp.sum_squares(cp.diff(slope))).solve()
    boot = problem.bootstrap(3, cp.mean(slope), level=0.5)  # with a variable for each unit its intervals are basic
    assert_allclose(boot.table["lower"], 2 * boot.table["estimate"] - boot.draws.quantile(0.75))
    matrix = np.linalg.inv(np.eye(N) - problem.rho * WEIGHTS.lag(np.eye(N))) * slope.value
    assert_allclose(
        problem.impacts(slope, "x").loc["x", ["direct", "total"]], np.array([matrix.trace(), matrix.sum()]) / N
    )


def test_a_response_of_ones_own_equals_the_librarys():
    beta = cp.Variable(4)

    def fit(kind, response, **options):
        problem = sx.Problem(WEIGHTS, drawn(kind, gaps=True), X @ beta, response=response, missing="keep", **options)
        return [problem.solve(tol=1e-5).loglik, problem.rho, problem.sigma2, *beta.value]

    assert_allclose(fit("poisson", lambda y, z: y * z - np.exp(z) - gammaln(y + 1)), fit("poisson", "poisson"), 0, 2e-4)
    blurred = fit("probit", lambda y, z: log_ndtr((2 * y - 1) * z), rho=0)  # its z has twice the variance
    assert_allclose(blurred, np.array(fit("probit", "probit", rho=0)) * [1, 1, 1, *[2**0.5] * 4], 0, 2e-4)


def test_a_saved_problem_keeps_its_readings_whatever_the_variables_do_since():
    trials, beta, lam = 3 + np.arange(N) % 9, cp.Variable(4), cp.Parameter(nonneg=True, value=0.05)
    y = np.where(NO_Y, np.nan, np.random.default_rng(0).binomial(trials, expit(drawn())))
    options = {"penalty": sx.AdaptiveLasso().of(beta, lam=lam), "missing": "keep", "rho": 0.4}
    problem = sx.Problem(WEIGHTS, y, X @ beta, response=lambda y, z: y * z - trials * np.logaddexp(0, z), **options)
    expected = problem.solve(tol=1e-3).predict(conditional=True)
    copies = pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)
    beta.value, lam.value = np.ones(4), 7.0
    for each in copies:
        assert_allclose([each.bic, *each.predict(conditional=True)], [problem.bic, *expected], atol=1e-8)
    with pytest.raises(ValueError, match="needs draw="):
        problem.bootstrap(2)
    boot = problem.bootstrap(2, beta[0], names=["b"], draw=lambda z, generator: generator.binomial(trials, expit(z)))
    assert 0 < boot.table["std_error"]["b"] < 1 and lam.value == 7 and (beta.value == 1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": lambda y, z: (y - z) ** 2}, "not concave in z"),
        ({"response": lambda y, z: -np.log1p((y - z) ** 2)}, "not concave in z"),
        ({"response": lambda y, z: y * np.log(z) - z}, "not finite"),
        ({"response": lambda y, z: -np.sum((y - z) ** 2)}, "wrong shape"),
        ({"response": lambda z: -(z**2)}, "raised TypeError"),
        ({"response": "tobit"}, "sx.Censored"),
        ({"response": "poisson"}, "negative counts"),
        ({"response": sx.Censored(0)}, "beyond lower=0"),
        ({"response": "probit", "loss": "huber"}, "own likelihood"),
        ({"link": "logit", "process": "error"}, "does not take process='error'"),
        ({"process": "error", "rho": 0.3}, "no lag of y"),
        ({"rho_error": 0.3}, "for dependent errors"),
        ({"missing": "keep", "loss": "huber"}, "does not go with this loss"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        sx.Problem(WEIGHTS, drawn(gaps="missing" in options), X @ cp.Variable(4), **options)


def test_bad_requests_are_refused_by_name():
    beta, lam = cp.Variable(4), cp.Parameter(nonneg=True, value=0.1)
    problem = sx.Problem(WEIGHTS, drawn(), X @ beta, penalty=lam * cp.norm1(beta), rho=0.4)
    for early in (lambda: problem.df, problem.predict, problem.bootstrap, lambda: problem.impacts(beta)):
        with pytest.raises(ValueError, match="not solved yet"):
            early()
    boot, lam.value = problem.solve().bootstrap(2), 0.2
    problem.solve()
    for call, message in [
        (lambda: problem.impacts(beta, bootstrap=boot), "not of this fit"),
        (lambda: problem.impacts(cp.Variable(4)), "not in this problem"),
        (lambda: problem.impacts(beta.value), "not its value"),
        (lambda: problem.impacts(beta, ["a"]), "4 different names"),
        (lambda: problem.tune(cp.Parameter()), "not in this problem"),
        (lambda: problem.tune(0.1), "takes a cp.Parameter"),
        (lambda: problem.tune(lam, [-1]), "values must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        choices = ["squared", "huber", "logit", *LATENT], list(LINEAR), [False, True], [sx.Lasso(), sx.MCP(), NET]
        generator, verdict = np.random.default_rng(seed), "passed"
        case = tuple(each[generator.integers(len(each))] for each in choices)
        try:
            with sx.errors.collecting():
                test_each_process_and_response_equals_the_estimator(case)
        except Exception as error:
            verdict = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        print(seed, case, verdict, flush=True)
