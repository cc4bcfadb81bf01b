"""Data as people hold it gives the clean fit, or a message. Each case runs on all three models."""

from functools import cache

import geopandas
import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from helpers import dense, make_index
from hypothesis import given, settings
from hypothesis import strategies as st
from libpysal.graph import Graph
from numpy.testing import assert_allclose

import spatialcvx as sx

N = 90
each_model = pytest.mark.parametrize("kind", ["lag", "logit", "index"])


def data(kind):
    X, y, weights = make_index(3, n=N, noise=1.0)
    X = X[["u1", "u2", "z1", "z2"]].round(2).assign(flag=(X.z3 > 0) * 1.0)
    y = y + X.z1 + X.u2
    return X, (y > y.median()) * 1 if kind == "logit" else y, weights


def model(kind, weights, **options):
    if kind == "index":
        return sx.SpatialSingleIndex(weights, **{"index": ["u1", "u2"], "n_knots": 0} | options)
    return (sx.SpatialLag if kind == "lag" else sx.SpatialLogit)(weights, **options)


def scores(fitted, X):
    return fitted.decision_function(X) if hasattr(fitted, "classes_") else fitted.predict(X)


@cache
def clean(kind, penalty=None):
    X, y, weights = data(kind)
    fitted = model(kind, weights, penalty=penalty).fit(X, y)
    return fitted.rho_, scores(fitted, X)


def shuffled(rows, seed):
    return rows.sample(frac=1, random_state=seed)


def labelled(X, y, weights, ids, convert):
    table = pd.DataFrame(weights.sparse.toarray(), ids, ids)
    order = shuffled(table, 3).index
    return shuffled(X.set_axis(ids), 1), shuffled(y.set_axis(ids), 2), convert(table.loc[order, order])


def as_w(table):
    neighbours = {i: list(table.columns[row > 0]) for i, row in table.iterrows()}
    return libpysal.weights.W(neighbours, id_order=list(table.index), silence_warnings=True)


FORMS = {
    "frame": lambda table: table[shuffled(table, 4).index],
    "W": as_w,
    "Graph": lambda table: Graph.from_W(as_w(table)),
    "normalised Graph": lambda table: Graph.from_W(as_w(table)).transform("R"),
    "Weights": lambda table: sx.Weights(sp.coo_matrix(table), ids=table.index),
}


@each_model
@pytest.mark.parametrize("form", FORMS)
def test_any_order_of_rows(kind, form):
    ids = [f"u{i}" for i in range(N)] if len(kind + form) % 2 else list(range(1000, 1000 - 7 * N, -7))
    X, y, weights = labelled(*data(kind), ids, FORMS[form])
    fitted = model(kind, weights).fit(X, y)
    assert_allclose(scores(fitted, X.loc[ids]), clean(kind)[1], atol=1e-5)


@each_model
def test_gal_ids_against_integers(kind, tmp_path):
    X, y, w = labelled(*data(kind), list(range(1, N + 1)), as_w)
    lines = [f"{i} {len(others)}\n{' '.join(map(str, others))}" for i, others in w.neighbors.items()]
    (tmp_path / "w.gal").write_text("\n".join([str(N), *lines]))
    fitted = model(kind, libpysal.io.open(str(tmp_path / "w.gal")).read()).fit(X, y)
    assert_allclose(scores(fitted, X.sort_index()), clean(kind)[1], atol=1e-5)


TABLES = {
    "geometry": lambda X: geopandas.GeoDataFrame(X, geometry=geopandas.points_from_xy(X.u1, X.u2)),
    "polars": lambda X: pl.DataFrame(X.to_dict("list")),
    "own constant": lambda X: X.assign(const=1.0),
    "nullable": lambda X: X.convert_dtypes(),
    "boolean": lambda X: X.astype({"flag": bool}),
    "nullable boolean": lambda X: X.astype({"flag": "boolean"}),
    "float32": lambda X: X.astype("float32"),
    "object": lambda X: X.astype(object),
    "categorical": lambda X: X.assign(flag=pd.Categorical(X.flag.map({0: "a", 1: "b"}), ["a", "unused", "b"])),
    "text": lambda X: X.assign(flag=X.flag.map({0: "a", 1: "b"})),
    "names": lambda X: X.rename(columns={"z1": "área (m²)", "z2": "a + b >= c"}),
    "scales": lambda X: X * [1e-6, 1e7, 1e7, 1e-6, 1],
    "offsets": lambda X: X * [1, 100, 1, 1, 1] + [2000, 4.5e6, 0, 0, 0],
}


@pytest.mark.parametrize(
    ("kind", "form", "penalty"),
    [(kind, form, None) for kind in ("lag", "logit") for form in TABLES]
    + [(kind, form, "scad") for kind in ("lag", "logit", "index") for form in ("own constant", "scales", "offsets")],
)
def test_any_form_of_table(kind, form, penalty):
    X, y, weights = data(kind)
    X = TABLES[form](X)
    fitted = model(kind, dense(weights), penalty=penalty).fit(X, y.to_frame())
    assert_allclose(scores(fitted, X[list(X.columns)[::-1]]), clean(kind, penalty)[1], atol=1e-4)


@pytest.mark.parametrize("classes", [[False, True], [1, 2], ["no", "yes"], [-1.0, 1.0]], ids=str)
def test_any_two_classes(classes):
    X, y, weights = data("logit")
    fitted = model("logit", weights).fit(X, np.array(classes)[y])
    assert fitted.classes_.tolist() == classes
    assert_allclose(scores(fitted, X), clean("logit")[1])


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_rules_at_any_scale(factor):
    X, y, weights = data("lag")
    plain = model("lag", weights, penalty="scad", constraints=["z1 + z2 <= 0.5", "u1 >= 0.2"]).fit(X, y)
    rules = [f"{factor} * z1 + 1e7 * {factor} * z2 <= {0.5e6 * factor}", f"{factor} * u1 >= {0.2e12 * factor}"]
    scaled = model("lag", weights, penalty="scad", constraints=rules).fit(X * [1e-6, 1, 1, 1e7, 1], 1e6 * y)
    assert_allclose(scaled.coef_ * [1e-6, 1, 1, 1e7, 1], 1e6 * plain.coef_, 1e-6)


@each_model
@settings(max_examples=3)
@given(st.permutations(range(N)), st.permutations(range(5)), st.lists(st.integers(-6, 7), min_size=6, max_size=6))
def test_order_and_units_change_nothing(kind, units, columns, powers):
    X, y, weights = data(kind)
    X, factor = ((X * 10.0 ** np.array(powers[:5])).iloc[units, columns], 1 if kind == "logit" else 10.0 ** powers[5])
    X, y = X.reset_index(drop=True), factor * y.to_numpy()[units]
    fitted = model(kind, weights.sparse[units][:, units], penalty="scad").fit(X, y)
    assert_allclose(scores(fitted, X) / factor, clean(kind, "scad")[1][units], atol=1e-4)


def with_cell(X, value):
    return X.assign(z2=[value, *X.z2[1:]])


BAD = {
    "NaN.*'z2'.*units 0.*missing='drop'": lambda X, y: (with_cell(X, np.nan), y),
    "infinite.*'z2'": lambda X, y: (with_cell(X, np.inf), y),
    "NaN.*'y'.*units 5": lambda X, y: (X, y.where(y.index != 5)),
    "'z2' has numbers stored as text.*'N.A.'": lambda X, y: (with_cell(X, "N.A."), y),
    "'z2'.*text.*decimal=": lambda X, y: (X.assign(z2=X.z2.astype(str).str.replace(".", ",")), y),
    "X has 90 rows but y has 89": lambda X, y: (X, y.to_numpy()[1:]),
    "unknown to the weights: 90": lambda X, y: (X.set_axis(X.index + 1), y.to_numpy()),
    "repeated ids: 1": lambda X, y: (X.rename(index={0: 1}), y.to_numpy()),
    "named 'rho'": lambda X, y: (X.rename(columns={"z1": "rho"}), y),
    "named 'Intercept'": lambda X, y: (X.rename(columns={"z1": "Intercept"}), y),
    "more than one column named 'z1'": lambda X, y: (X.rename(columns={"z2": "z1"}), y),
    "'z1', 'z2', 'sum' are collinear": lambda X, y: (X.assign(sum=X.z1 + X.z2), y),
    "constant|only one class": lambda X, y: (X, 0 * y),
    "p >= n": lambda X, y: (X.join(pd.DataFrame(np.random.default_rng(0).random((N, N))).add_prefix("n")), y),
    "'when'.*cannot be read": lambda X, y: (X.assign(when=pd.date_range("2020", periods=N)), y),
    "'name'.*looks like an id": lambda X, y: (X.assign(name=[f"n{i}" for i in range(N)]), y),
}


@each_model
@pytest.mark.parametrize("message", BAD)
def test_bad_data_is_named(kind, message):
    X, y, weights = data(kind)
    with pytest.raises(ValueError, match=message):
        model(kind, sx.Weights(weights, ids=X.index)).fit(*BAD[message](X, y))


@each_model
@pytest.mark.parametrize(
    "option",
    [
        {"penalty": "bridge"},
        {"lam": -1},
        {"rho": 1.0},
        {"solver": "NONE"},
        {"tol": 0},
        {"max_iter": 0},
        {"durbin": "q"},
    ],
    ids=str,
)
def test_bad_arguments_are_named(kind, option):
    X, y, weights = data(kind)
    with pytest.raises(ValueError, match=next(iter(option))):
        model(kind, weights, **option).fit(X, y)


@each_model
def test_dropping_missing_rows_restricts_the_graph(kind):
    X, y, weights = data(kind)
    with pytest.warns(sx.SpatialWarning, match="restricted to 89 of its 90"):
        fitted = model(kind, weights, missing="drop").fit(with_cell(X, np.nan), y)
    expected = model(kind, weights.sparse[1:][:, 1:]).fit(X[1:], y[1:])
    assert_allclose(scores(fitted, with_cell(X, np.nan)), [np.nan, *scores(expected, X[1:])], atol=1e-6)


@each_model
def test_levels_at_predict(kind):
    X, y, weights = data(kind)
    X = X.assign(flag=np.array(list("abc"))[np.arange(N) % 3])
    fitted, some = model(kind, sx.Weights(weights, ids=X.index)).fit(X, y), X.flag == "c"
    assert_allclose(scores(fitted, X[some]), scores(fitted, X)[some])
    with pytest.raises(ValueError, match="'flag' has levels.*'d'"):
        fitted.predict(X.assign(flag="d"))
    with pytest.raises(ValueError, match="lacks the columns 'z1'"):
        fitted.predict(X.drop(columns="z1"))


def test_other_messages():
    X, y, weights = data("lag")
    with pytest.raises(ValueError, match="3 classes"):
        model("logit", weights).fit(X, np.arange(N) % 3)
    with pytest.raises(ValueError, match="only 2 different values"):
        model("index", weights, index="flag").fit(X, y)
    with pytest.raises(sx.RuleError, match="'const' is constant"):
        model("lag", weights, constraints="const <= 5").fit(X.assign(const=1), y)
    for kind in ("lag", "index"):
        with pytest.raises(ValueError, match="perfect.*'z1'"):
            model(kind, weights).fit(X, 2 * X.z1 + 1)
    with pytest.warns(sx.SpatialWarning, match="shuffled"):
        model("lag", weights).fit(shuffled(X, 0), y)
    with pytest.warns(sx.SpatialWarning, match="edge of its range"):
        model("lag", weights, fit_intercept=False).fit(X, y + 1e5)
    with pytest.raises(ValueError, match="dense.*limit"):
        sx.SpatialLag(sx.Weights.lattice(200), method="eigen").fit(np.arange(40_000)[:, None], np.arange(40_000) % 7)
