"""Saved models: those of every released format open whole, and today's name no private code."""

import copy
import gzip
import io
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import make, make_index
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import spatialcvx as sx

FOLDERS = sorted((Path(__file__).parent / "saved").glob("format*"))
NAMES = ["lag", "robust", "plain", "formula", "logit", "held", "index", "function", "panel", "collinear"]


def needs(folder, same_python=False):
    _, python, pandas = (folder / "versions.txt").read_text().split()
    if int(pandas.split(".")[0]) > int(pd.__version__.split(".")[0]):
        pytest.skip("the file's frames are of a later pandas")
    if same_python and int(python) != sys.version_info[1]:
        pytest.skip("the file's bytecode is of another Python")


def check_whole(model, X, expected):
    for name, value in expected["attributes"].items():
        np.testing.assert_equal(np.asarray(getattr(model, name)), np.asarray(value), name)
    scores = model.decision_function(X) if hasattr(model, "classes_") else model.predict(X, conditional=True)
    assert_allclose(scores, expected["scores"], 1e-8)
    assert_allclose(model.rule_report().astype(float), expected["rules"].astype(float), 1e-4, 1e-7)
    assert list(model.rule_report().index) == list(expected["rules"].index)
    if not isinstance(model, sx.SpatialSingleIndex):  # its errors are now wider, for the splines' misfit
        stochastic = model.method == "series"
        assert_allclose(model.coef_table()["std_error"], expected["errors"], 0.02 if stochastic else 1e-5)
        assert_allclose(model.impacts(), expected["impacts"], 0.02 if stochastic else 1e-5)
    assert f"BIC = {expected['attributes']['bic_']:.6g}" in model.summary()


@pytest.mark.filterwarnings("ignore::spatialcvx.SpatialWarning")
@pytest.mark.parametrize(
    ("folder", "name"),
    [(folder, name) for folder in FOLDERS for name in NAMES[: -2 if folder.name == "format1" else None]],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_released_format_opens_whole(folder, name):
    needs(folder, same_python=name == "function")
    saved = pickle.loads(
        gzip.decompress((folder / f"{name if name == 'function' else 'models'}.pickle.gz").read_bytes())
    )
    model, X, expected = saved if name == "function" else saved[name]
    again = pickle.loads(pickle.dumps(model))
    check_whole(again, X, expected)
    assert model.params_.equals(again.params_)
    assert len(model.bootstrap(2).draws) == 2 and clone(model).get_params().keys() == type(model)().get_params().keys()


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_joblib_opens_it_and_so_does_a_process_that_has_imported_nothing(folder):
    needs(folder)
    saved = joblib.load(folder / "models.joblib.gz")
    check_whole(*saved["lag"])
    assert saved["unfitted"].get_params() == sx.SpatialLogit(penalty="mcp").get_params()
    code = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1]))['index'][0].n_knots_)"
    assert subprocess.check_output([sys.executable, "-c", code, folder / "models.pickle.gz"]).strip().isdigit()


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_results_rules_and_public_names_that_a_release_saved(folder):
    needs(folder)
    objects, public = pickle.loads(gzip.decompress((folder / "objects.pickle.gz").read_bytes()))
    assert all(repr(item).split() == shown.split() for item, shown in objects)
    assert objects[1][0].bands().notna().any(axis=None)
    assert set(public) <= {getattr(module, name) for module in (sx, sx.plot, sx.simulate) for name in module.__all__}


def test_a_problem_that_0_2_saved():
    folder = FOLDERS[1]
    needs(folder)
    saved, rho = pickle.loads(gzip.decompress((folder / "problem.pickle.gz").read_bytes()))
    assert pickle.loads(saved).solve().rho == pytest.approx(rho, abs=1e-6)


def fitted_models():
    X, y, weights = make(n=60, weights=sx.Weights.lattice(6, 10, ids=range(60)))
    X = X.assign(year=pd.Categorical(np.arange(60) % 4))
    penalty = sx.SCAD().on("x*", sx.differences("year*")) + 0.5 * sx.Ridge().on(sx.groups(["x1", "x2"])).at(0.1)
    rules = [abs(sx.coef("x2")) <= 0.8, sx.sum_to(["x4", "x5"], 1), lambda b: cp.norm2(b[:2]) <= 1.9]
    yield "sums", lambda: sx.SpatialLag(weights, penalty=penalty, lam=0.1, constraints=rules).fit(X, y), X
    known = ["total(x1) <= 2.5", sx.soft(sx.coef("x2") == -1, 0.1), sx.prior("x3 == 0", sd=0.1)]
    yield "impacts", lambda: sx.SpatialLag(weights, constraints=known, loss=sx.Quantile(0.7)).fit(X, y), X
    yield (
        "refit",
        lambda: sx.SpatialErrorModel(weights, penalty="lasso", lam=0.3, refit=True).fit(X, y, 1 + X.index % 3),
        X,
    )
    convex = sx.Convex(lambda b: cp.norm_inf(b["x*"]))
    yield "function", lambda: sx.SpatialLag(weights, penalty=convex, lam=0.1).fit(X, y), X
    other = sx.Weights.lattice(6, 10, "queen")
    yield "sarar", lambda: sx.SpatialSARAR(weights, other, heteroskedastic=True).fit(X, y), X
    gappy, spoilt = X.assign(x2=X.x2.mask(X.index == 3)), y.mask(y.index == 9) + 30 * (y.index == 20)
    yield "gaps", lambda: sx.SpatialLag(weights, missing="keep", screen=True).fit(gappy, spoilt), gappy
    long = X.iloc[:, :3].assign(cell=np.arange(60) % 20, t=np.arange(60) // 20, y=y)
    options = {"unit": "cell", "period": "t", "effects": "both", "formula": "y ~ x1 + I(x1**2) + x2", "durbin": True}
    yield "panel", lambda: sx.SpatialLag(sx.Weights.lattice(4, 5, ids=range(20)), **options).fit(long), long
    U, z, near = make_index(n=100)
    options_of_index = {"index": "u*", "penalty": "scad", "n_lams": 5, "constraints": sx.increasing("z2")}
    yield "index", lambda: sx.SpatialSingleIndex(near, **options_of_index).fit(U, z), U


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("spatialcvx") or (module == "spatialcvx" and name in sx.__all__), (module, name)
        return super().find_class(module, name)


@pytest.mark.filterwarnings("ignore::spatialcvx.SpatialWarning")
@pytest.mark.parametrize(
    ("fit", "X"), [case[1:] for case in fitted_models()], ids=[case[0] for case in fitted_models()]
)
def test_todays_format_is_public_and_whole(fit, X):
    model = fit()
    model.set_params(penalty="mcp", normalize=None)  # later arguments must not change the fit
    stored = pickle.dumps(model)
    loaded = PublicOnly(io.BytesIO(stored)).load()
    words = b"".join(argument for _, argument, _ in pickletools.genops(stored) if isinstance(argument, bytes))
    assert b"spatialcvx." not in words and model.__getstate__()["format"] == 3
    assert_array_equal(loaded.predict(X, conditional=True), model.predict(X, conditional=True))
    assert str(loaded.summary()) == str(copy.copy(model).summary()) == str(model.summary())
    pd.testing.assert_frame_equal(loaded.coef_table(), model.coef_table(), rtol=1e-6)
    assert repr(loaded.constraints).count("lambda") or repr(loaded.constraints) == repr(model.constraints)


def test_a_later_format_is_refused_and_a_refit_forgets_the_saved_one():
    X, y, weights = make(n=40)
    model = sx.SpatialLag(weights).fit(X, y)
    with pytest.raises(ValueError, match="format 99.*upgrade"):
        sx.SpatialLag().__setstate__(model.__getstate__() | {"format": 99})
    refitted = pickle.loads(pickle.dumps(model)).fit(X, 2 * y)
    assert_allclose(pickle.loads(pickle.dumps(refitted)).predict(X), 2 * model.predict(X))
