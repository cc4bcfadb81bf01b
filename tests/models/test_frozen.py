"""Nothing that the user changes later changes a fit, and a copy changes nothing of the user's."""

import copy
import inspect
import pickle
import subprocess
import sys
import typing

import cvxpy as cp
import numpy as np
import pytest
from helpers import make
from numpy.testing import assert_allclose

import spatialcvx as sx


def readings(model, X):
    draws = model.bootstrap(2).draws.to_numpy().ravel()
    return np.concatenate([model.coef_table()["std_error"], model.predict(X), draws, model.rule_report()["slack"]])


def test_later_changes_reach_neither_a_fit_nor_its_copies():
    X, y, weights = make(n=60)
    cap, prices, limit, loss = [1.5], np.ones(5), cp.Parameter(nonneg=True, value=0.5), sx.Huber()
    rules = [lambda b: cp.norm2(b[:2]) <= cap[0], sx.soft([lambda b: cp.square(b["x5"]) <= limit], 0.1)]
    links, spared = sx.Weights.lattice(6, 10).sparse, ["x1"]
    options = {"penalty": lambda b: limit * cp.norm1(cp.multiply(prices, b)), "lam": 0.1, "unpenalized": spared}
    model = sx.SpatialSARAR(weights, links, rho_error=0.2, loss=loss, constraints=rules, **options).fit(X, y)
    before = readings(model, X)
    cap[0], prices[:], limit.value, loss.threshold, links.data[::2] = 9.0, 3.0, 4.0, 0.1, 5.0
    rules[1].rule.clear()
    spared.append("x2")
    model.set_params(loss__threshold=3.0, rho=0.1, missing="drop")
    assert loss.threshold == 0.1 and model.loss.threshold == 3.0
    assert_allclose(readings(model, X), before, 1e-12)
    assert_allclose(readings(copy.deepcopy(model), X), before, 1e-4, 1e-6)


SCRIPT = """
class Mine(sx.Huber):
    def value(self, u): return K * super().value(u) / K
    def derivative(self, u): return np.clip(u, -K, K)
"""


def test_a_scripts_class_keeps_its_globals_and_a_change_in_them_is_noticed():
    X, y, weights = make(n=60)
    script = {"__name__": "__main__", "sx": sx, "np": np, "K": 1.345}
    exec(SCRIPT, script)
    model = sx.SpatialLag(weights, loss=script["Mine"]()).fit(X, y)
    loaded = pickle.loads(pickle.dumps(copy.deepcopy(model)))
    assert type(loaded.loss) is script["Mine"] and "Converged" in loaded.summary()
    script["K"] = 0.5
    assert script["Mine"]().derivative(9.0) == 0.5
    with pytest.warns(sx.SpatialWarning, match="changed since the fit"):
        model.coef_table()


SAVE = f"""
import pickle, sys, cvxpy as cp, numpy as np, spatialcvx as sx
K = 1.345
{SCRIPT}
sample = sx.simulate.LagDesign(n=60)(0)
beta, cap = cp.Variable(8), cp.Parameter(value=3.0)
parts = dict(penalty=sx.SCAD().of(beta, 0.1), constraints=[beta[0] <= cap], loss=lambda r: cp.sum_squares(r) / 2)
problem = sx.Problem(sample.weights, sample.y, sample.X.to_numpy() @ beta, **parts).solve()
model = sx.SpatialLag(sample.weights, loss=Mine(), constraints=lambda b: cp.norm2(b) <= cap).fit(sample.X, sample.y)
sys.stdout.buffer.write(pickle.dumps((problem, beta, model, sample.X, sample.y, model.coef_table().std_error)))
"""
LOAD = """
import pickle, sys, numpy as np
problem, beta, model, X, y, errors = pickle.load(sys.stdin.buffer)
rho, found, estimates = problem.rho, beta.value, model.params_
assert np.allclose([problem.solve().rho, *beta.value], [rho, *found], atol=1e-6)
assert np.allclose(model.coef_table().std_error, errors, 1e-5) and np.allclose(model.fit(X, y).params_, estimates)
"""


def test_a_model_and_a_problem_work_in_a_fresh_process():
    saved = subprocess.check_output([sys.executable, "-c", SAVE])
    assert b"spatialcvx.fitting" not in saved and b"spatialcvx.terms.applied" not in saved
    subprocess.run([sys.executable, "-c", LOAD], input=saved, check=True)


def test_public_classes_can_be_inspected():
    for module in (sx, sx.plot, sx.simulate):
        for item in (getattr(module, name) for name in module.__all__):
            if inspect.isclass(item):
                assert f"class {item.__name__}" in inspect.getsource(item)
            members = [member for _, member in inspect.getmembers(item, inspect.isfunction)] * inspect.isclass(item)
            for each in [item, *members] * callable(item):
                if each.__module__.startswith("spatialcvx"):
                    assert isinstance(typing.get_type_hints(each), dict)


def test_later_arguments_change_no_instrument_and_no_process():
    X, y, weights = make(n=60)
    endogenous = ["x1"]
    model = sx.SpatialIV(weights, endogenous=endogenous, instruments=["x2"]).fit(X, y)
    endogenous.clear()
    assert_allclose(pickle.loads(pickle.dumps(model)).cov_params(), model.cov_params())
    model = sx.SpatialTobit(weights).fit(X, y.clip(0))
    predicted = model.predict(X)
    assert_allclose(model.set_params(process="error").predict(X), predicted)


def test_a_saved_model_knows_that_it_was_screened():
    X, y, weights = make(n=60)
    pair = [sx.SpatialLag(weights, screen=True).fit(each, y.mask(y.index == 3, 80)) for each in (X.iloc[:, :4], X)]
    with pytest.raises(ValueError, match="has screened its y"):
        sx.lr_test(*pickle.loads(pickle.dumps(pair)))
