"""Solvers that fail, copies, threads, and silence."""

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import break_solvers, make, make_index
from joblib import Parallel, delayed
from libpysal.graph import Graph
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import spatialcvx as sx

RULES = ["x1 <= 1", "x2 + x3 == 0", "x4 >= 0"]
SOLVERS = ["CLARABEL", "ECOS", "OSQP"]


FAULTS = ["raises", "times out", "inaccurate", "lies", "NaN", "infeasible"]


@pytest.mark.parametrize(
    ("fault", "engine"), [*((fault, "auto") for fault in FAULTS), ("lies", "conic"), ("inaccurate", "conic")]
)
def test_one_faulty_solver_changes_nothing(monkeypatch, fault, engine):
    X, y, weights = make()
    model = sx.SpatialLag(weights, penalty="lasso", lam=0.1, constraints=RULES, engine=engine)
    expected = clone(model).fit(X, y)
    break_solvers(monkeypatch, ["CLARABEL"], fault)
    assert_allclose(model.fit(X, y).params_, expected.params_, atol=1e-5)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("engine", ["auto", "conic"])
def test_all_solvers_faulty_gives_the_right_fit_or_says_so(monkeypatch, fault, engine):
    X, y, weights = make()
    model = sx.SpatialLag(weights, constraints=RULES, engine=engine)
    expected = clone(model).fit(X, y)
    break_solvers(monkeypatch, SOLVERS, fault)
    try:
        model.fit(X, y)
    except sx.SolverFailedError as error:
        assert all(solver in str(error) for solver in SOLVERS) and not hasattr(model, "coef_")
    else:
        assert_allclose(model.params_, expected.params_, atol=1e-6)


def test_a_chosen_solver_that_fails_is_reported(monkeypatch):
    break_solvers(monkeypatch, ["OSQP"], "raises")
    X, y, weights = make()
    with pytest.warns(sx.SpatialWarning, match="'OSQP' failed.*CLARABEL"):
        sx.SpatialLag(weights, solver="OSQP").fit(X, y)


def cases():
    X, y, weights = make()
    yield sx.SpatialLag(weights, penalty="scad", n_lams=8, constraints=RULES, loss="expsquared"), X, y
    yield sx.SpatialLogit(weights, penalty="mcp", n_lams=8, constraints=RULES), X, y + X.x3 * 2 > 0
    formula = {"formula": "y ~ x1 + center(x2) + C(g)", "constraints": lambda b: cp.norm2(b[:2]) <= 1}
    yield sx.SpatialLag(weights, **formula), X.assign(y=y, g=np.arange(120) % 3), None
    X, y, weights = make_index(n=100)
    yield sx.SpatialSingleIndex(weights, index="u*", penalty="scad", n_lams=8, constraints="u1 >= 0"), X, y


each_case = pytest.mark.parametrize(("model", "X", "y"), list(cases()), ids=["lag", "logit", "formula", "index"])


@each_case
def test_max_iter_warns(model, X, y):
    with pytest.warns(sx.ConvergenceWarning, match="max_iter=1"):
        stopped = clone(model).set_params(max_iter=1).fit(X, y)
    with pytest.warns(sx.ConvergenceWarning, match="intervals come from"):
        assert not stopped.converged_ and "NOT CONVERGED" in stopped.summary()


@each_case
def test_copies_predict_and_summarise_the_same(model, X, y):
    model = clone(model).fit(X, y)
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_array_equal(other.predict(X), model.predict(X))
        assert str(other.summary()) == str(model.summary())
        assert other.subproblem().is_dcp()


def fitted(model, X, y):
    return clone(model).fit(X, y).params_


def test_threads_and_processes_match_serial_fits():
    jobs = list(cases())
    serial = [fitted(*job) for job in jobs]
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(lambda job: fitted(*job), jobs))
    for expected, found in zip(serial * 2, threaded + Parallel(2)(delayed(fitted)(*job) for job in jobs), strict=True):
        assert_allclose(found, expected, atol=1e-12)


@each_case
def test_inputs_are_not_changed(model, X, y):
    graph = Graph.from_sparse(model.weights.sparse)
    before = X.copy(), graph.sparse.copy(), copy.copy(y)
    model = clone(model).set_params(weights=graph)
    arguments = model.get_params()
    model.fit(X, y).summary()
    pd.testing.assert_frame_equal(X, before[0])
    assert (graph.sparse != before[1]).nnz == 0 and np.array_equal(y, before[2])
    assert all(value is arguments[name] for name, value in model.get_params().items())


@pytest.mark.parametrize("solver", SOLVERS)
def test_nothing_is_printed(solver, capfd):
    X, y, weights = make()
    for rules in (None, RULES):
        sx.SpatialLag(weights, solver=solver, engine="conic", constraints=rules, progress=False).fit(X, y).summary()
    assert capfd.readouterr() == ("", "")


def test_progress_goes_to_stderr(capfd):
    X, y, weights = make()
    sx.SpatialLag(weights, progress=True).fit(X, y).bootstrap(2)
    out, err = capfd.readouterr()
    assert out == "" and "bootstrap" in err


def test_import_loads_no_optional_package():
    optional = "{'matplotlib', 'libpysal', 'geopandas', 'dask', 'distributed', 'spreg', 'statsmodels'}"
    code = f"import sys, spatialcvx; print({optional} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
