"""Impacts, effects and shapes of the user's variables."""

import pickle
from functools import cache

import formulaic
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar, nnls
from scipy.special import expit

import spatialcvx as sx
from spatialcvx.inference.covariance import covariance_root
from spatialcvx.inference.limits import Limits

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*no neighbour", "ignore:.*each column's origin")
N = 150


@cache
def data(seed=0):
    """Uneven degrees, an island, and rows in no order."""
    rng = np.random.default_rng(seed)
    links = sx.Weights.distance_band(rng.random((N, 2)), 0.13).sparse.toarray()
    links[0], links[:, 0] = 0, 0
    d = pd.DataFrame({"age": rng.uniform(0, 10, N), "area": rng.lognormal(size=N), "x": rng.normal(size=N)})
    d["pool"] = 1 * (rng.random(N) < 0.4)
    d["zone"] = rng.choice(["east", "north", "south"], N)
    d["grade"] = pd.Categorical(rng.choice(["low", "mid", "top", "best"], N), ["low", "mid", "top", "best"], True)
    d["year"] = rng.choice([1990, 1991, 1995, 1996, 2004], N)
    mean = np.sin(d.age) - 0.2 * d.age + 0.5 * np.log(d.area) + 0.5 * d.x + d.pool + (d.grade == "mid") - d.year % 2
    W = links / np.maximum(links.sum(axis=1, keepdims=True), 1)
    d["y"] = np.linalg.solve(np.eye(N) - 0.4 * W, mean + rng.normal(size=N))
    d["high"] = d.y + rng.logistic(size=N) > d.y.median()
    return d.sample(frac=1, random_state=0), sx.Weights(links, ids=d.index), W


def fit(right, binary=False, **options):
    d, weights, _ = data()
    model = sx.SpatialLogit if binary else sx.SpatialLag
    return model(weights, formula=f"{'high' if binary else 'y'} ~ {right}", **options).fit(d), d


def expected(model, d):
    return model.predict_proba(d)[:, 1] if hasattr(model, "classes_") else model.predict(d)


class Dense:
    """The model again from formulaic's matrix and a dense inverse, at any parameters."""

    def __init__(self, model, d):
        self.model, self.d, self.W = model, d.sort_index(), data()[2]
        if model.normalize is None:
            self.W = 1.0 * (self.W > 0)
        self.spec = formulaic.model_matrix(model.formula.split("~")[1], d, context={}).model_spec

    def design(self, d):
        X = self.spec.get_model_matrix(d, context={}).astype(float)
        return X.join(pd.DataFrame(self.W @ X.to_numpy(), columns="W_" + X.columns))[self.model.params_.index[:-1]]

    def impacts(self, name, start, end, step):
        """A function of the parameters, for the move from ``start`` to ``end``."""
        here, *ends = (self.design(self.d.assign(**{name: values})) for values in (self.d[name], start, end))
        own = [column for column in here if not column.startswith("W_")]
        lagged = [column[2:] for column in here if column.startswith("W_")]

        moves = [((Z - here)[own].to_numpy(), (Z - here)[lagged].to_numpy()) for Z in ends]
        here, ends = here.to_numpy(), [Z.to_numpy() for Z in ends]
        invert = cache(lambda rho: np.linalg.inv(np.eye(N) - rho * self.W))

        def at(params):
            beta, inverse = params.to_numpy()[:-1], invert(params["rho"])
            binary = hasattr(self.model, "classes_")
            link = (lambda m: expit(m / np.linalg.norm(inverse, axis=1))) if binary else (lambda m: m)
            alone = [
                inverse @ (here @ beta)
                + np.diag(inverse) * (itself @ beta[: len(own)])
                + np.sum(inverse * self.W.T, axis=1) * (lags @ beta[len(own) :])
                for itself, lags in moves
            ]
            direct = np.mean(link(alone[1]) - link(alone[0])) / step
            total = np.mean(link(inverse @ (ends[1] @ beta)) - link(inverse @ (ends[0] @ beta))) / step
            return np.array([direct, total - direct, total])

        return at


def covariance(model):
    root = model._result.parameters.jacobian() @ covariance_root(model._result)
    return root @ root.T


RIGHT = "bs(age, df=4, extrapolation='extend') + log(area) * pool + x * zone + I(x**2) + I(x * area)"


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"durbin": ["log(area)", "pool", "zone", "I(x ** 2)"]}, {"durbin": "log(area)", "normalize": None}]
)
def test_impacts_and_their_errors_against_dense_differences(binary, options):
    model, d = fit(RIGHT, binary, **options)
    table, dense, h = model.impacts(by="variable"), Dense(model, d), 1e-5
    assert list(table.index) == ["age", "area", "pool", "x", "zone[T.north]", "zone[T.south]"]
    moves = {name: (name, dense.d[name] - h, dense.d[name] + h, 2 * h) for name in ("age", "area", "x")}
    moves |= {"pool": ("pool", 0, 1, 1), "zone[T.south]": ("zone", "east", "south", 1)}
    for row, (name, start, end, step) in moves.items():
        at = dense.impacts(name, start, end, step)
        assert_allclose(table.loc[row][:3], at(model.params_), rtol=1e-5, atol=1e-8)
        change = expected(model, d.assign(**{name: end})) - expected(model, d.assign(**{name: start}))
        assert_allclose(table.loc[row, "total"], change.mean() / step, rtol=1e-5)
        if row in ("area", "zone[T.south]") and "normalize" not in options:
            steps = 1e-4 * np.eye(len(model.params_))
            slopes = np.array([at(model.params_ + move) - at(model.params_ - move) for move in steps]).T / 2e-4
            assert_allclose(table.loc[row][3:6], np.sqrt(np.diag(slopes @ covariance(model) @ slopes.T)), rtol=1e-3)


@pytest.mark.parametrize("binary", [False, True])
def test_a_table_and_its_formula_agree(binary):
    model, d = fit("x + pool + grade", binary, durbin="pool")
    plain = type(model)(model.weights, durbin="pool").fit(d[["x", "pool", "grade"]], d.high if binary else d.y)
    pd.testing.assert_frame_equal(plain.impacts(by="variable"), model.impacts(by="variable"))
    same = ["x"] if binary else plain.impacts().index
    pd.testing.assert_frame_equal(plain.impacts(by="variable").loc[same], plain.impacts().loc[same])
    pd.testing.assert_frame_equal(plain.effect("grade"), model.effect("grade"))


@pytest.mark.parametrize("kind", [sx.SpatialErrorModel, sx.SpatialSARAR])
def test_the_other_models(kind):
    d, weights, _ = data()
    model = kind(weights, formula="y ~ poly(age, 4) + log(area)", durbin=True, constraints=sx.decreasing("age")).fit(d)
    for name in ("age", "area"):
        above, below = (model.predict(d.assign(**{name: d[name] + h})) for h in (1e-5, -1e-5))
        assert_allclose(model.impacts(by="variable").loc[name, "total"], np.mean(above - below) / 2e-5, atol=1e-7)
    assert np.diff(model.effect("age")["estimate"]).max() <= 1e-10


def test_the_coding_changes_no_impact():
    one, _ = fit("age + I(age**2) + zone + x:zone", True)
    other, _ = fit("poly(age, 2) + C(zone, contr.sum) * center(x)", True)
    assert_allclose(one.impacts(by="variable"), other.impacts(by="variable"), rtol=1e-4)
    assert "\nage " in str(other.summary()) and list(other.impacts().index[:1]) == ["poly(age, 2)[1]"]


def test_steps_are_variables_of_their_own():
    model, d = fit("year + I(year > 1995) + np.maximum(year - 1991, 0) + C(age // 5)", rho=0)
    table, beta = model.impacts(by="variable")["total"], model.coef_
    assert list(table.index) == ["year", "I(year > 1995)", "C(age // 5)[T.1.0]"]
    assert_allclose(table, [beta[0] + beta[2] * np.mean(np.sign(d.year - 1991) + 1) / 2, beta[1], beta[3]], 1e-6)


def test_a_term_that_looks_at_other_rows_is_not_combined():
    model, _ = fit("age + I((age - age.mean())**2)")
    with pytest.warns(sx.SpatialWarning, match="'age' enters by.*other rows"):
        assert_allclose(model.impacts(by="variable"), model.impacts())
    assert "not combined" in " ".join(model.summary().notes)
    with pytest.raises(ValueError, match="other rows"):
        model.effect("age")


def test_an_infinite_slope_is_named():
    model, _ = fit("np.sqrt(year - 1990) + x")
    with pytest.warns(sx.SpatialWarning, match="slope in 'year' is infinite"):
        assert model.impacts(by="variable")["total"].isna().tolist() == [True, False]


def test_an_effect_is_the_contribution_of_its_terms():
    model, d = fit("age * zone + I(age**2) + x", durbin="age")
    dense, at = Dense(model, d), [1.0, 2.5, 12.0]
    rows = pd.DataFrame([dense.design(dense.d.assign(age=age)).mean() for age in at])
    rows.loc[:, ~rows.columns.str.contains("age")] = 0
    table = model.effect("age", at, level=0.9)
    assert list(table.columns) == ["estimate", "lower", "upper"] and list(table.index) == at
    assert_allclose(table["estimate"], rows @ model.params_[:-1])
    errors = np.sqrt(np.diag(rows @ covariance(model)[:-1, :-1] @ rows.to_numpy().T))
    assert_allclose(table["upper"] - table["estimate"], 1.6448536 * errors, rtol=1e-6)
    assert model.effect("age").index[[0, -1]].tolist() == [d.age.min(), d.age.max()]
    assert_allclose(pickle.loads(pickle.dumps(model)).effect("age"), model.effect("age"))
    for name, at, message in [("aeg", None, "mean 'age'"), ("zone", ["west"], "'west'"), ("age", [np.nan], "finite")]:
        with pytest.raises(ValueError, match=message):
            model.effect(name, at)


def test_the_plot_draws_the_effect():
    model, _ = fit("bs(age, df=5) + grade")
    for name in ("age", "grade"):
        ax = sx.plot.effect(model, name)
        assert_allclose(ax.lines[0].get_ydata(), model.effect(name)["estimate"])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["low", "mid", "top", "best"]
    plt.close("all")


GROUPS = {"penalty": sx.SCAD().on(sx.groups()), "lam": 0.01}
SIGNS = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


def best_loglik(dense, rows):
    """The maximum of the dense likelihood under rows @ beta >= 0."""
    Z, y = dense.design(dense.d).to_numpy(), dense.d.y.to_numpy()
    Q, R = np.linalg.qr(Z)
    normals = np.linalg.solve(R.T, rows.T)
    normals /= np.linalg.norm(normals, axis=0)

    def deviance(rho):
        A = np.eye(N) - rho * dense.W
        free = Q.T @ A @ y
        residuals = A @ y - Q @ (free + normals @ nnls(normals, -free, maxiter=10**5)[0])
        return N / 2 * (np.log(2 * np.pi * np.mean(residuals**2)) + 1) - np.linalg.slogdet(A)[1]

    return -minimize_scalar(deviance, bounds=(-0.9, 0.9), options={"xatol": 1e-5}).fun


@pytest.mark.parametrize(
    ("right", "name", "shape"),
    [
        *(("bs(age, df=8)", "age", shape) for shape in SIGNS),
        ("cr(age, df=6, constraints='center')", "age", "decreasing"),
        ("poly(age, 5)", "age", "decreasing"),
        ("poly(age, 5)", "age", "concave"),
        ("age + np.maximum(age - 4.6, 0) + np.maximum(age - 8, 0)", "age", "convex"),
        ("area + log(area) + I(log(area)**2)", "area", "increasing"),
        ("bs(log(area), df=5)", "area", "concave"),
        ("I(x**3)", "x", "increasing"),
        ("year + I(year**2)", "year", "increasing"),
    ],
)
def test_a_shape_holds_everywhere_and_asks_no_more(right, name, shape):
    model, d = fit(f"{right} + pool", constraints=getattr(sx, shape)(name))
    order, sign = SIGNS[shape]
    grid = np.linspace(d[name].min(), d[name].max(), 1201)
    curve = model.effect(name, grid)["estimate"].to_numpy()
    assert model.converged_ and (sign * np.diff(curve, order)).min() >= -1e-12 * max(np.abs(curve).max(), 1)

    dense = Dense(model, d)
    points = (np.geomspace if name == "area" else np.linspace)(*grid[[0, -1]], 2001)
    columns = dense.spec.get_model_matrix(d.iloc[[0] * 2001].assign(**{name: points}), context={}).to_numpy(float)
    rows = sign * np.diff(np.diff(columns, axis=0) / np.diff(points)[:, None], order - 1, axis=0)
    rows = rows[np.abs(rows).max(axis=1) > 1e-9]
    assert_allclose(model.loglik_, best_loglik(dense, rows), atol=2e-3)


@pytest.mark.parametrize(
    "options", [{"binary": True}, {"penalty": "scad", "n_lams": 8}, {"loss": "huber"}, GROUPS], ids=str
)
def test_shapes_with_other_options(options):
    rules = [sx.decreasing("age"), sx.increasing("grade")]
    model, _ = fit("bs(age, df=6) + grade + x", constraints=rules, **options)
    assert model.converged_ and model.rule_report()["binding"].all()
    assert np.diff(model.effect("age")["estimate"]).max() <= 1e-10
    assert np.diff(model.effect("grade")["estimate"]).min() >= -1e-10


def test_a_band_stops_where_a_solver_says_that_the_shape_does(monkeypatch):
    model, _ = fit("bs(age, df=6) + x", constraints=[sx.decreasing("age"), "0 <= x <= 2"])
    at = np.linspace(0.2, 9, 12)
    quick = model.effect("age", at, level=0.9999, conditional=False)
    assert quick["upper"].max() == 0
    monkeypatch.setattr(Limits, "_cone", lambda *_: None)
    assert_allclose(quick, model.effect("age", at, level=0.9999, conditional=False), atol=1e-6)


def test_shapes_of_levels():
    model, _ = fit("C(grade, contr.sum) + x", constraints=sx.increasing("grade"))
    assert_allclose(model.loglik_, fit("grade + x", constraints=sx.ordered("grade*"))[0].loglik_)
    model, _ = fit("C(year) + x", constraints=[sx.convex("year"), sx.concave("year")])
    assert_allclose(model.loglik_, fit("year + x")[0].loglik_)


def test_a_shape_holds_whatever_it_interacts_with():
    model, d = fit("poly(age, 3) * zone + age:x", constraints=sx.decreasing("age"), rho=0)
    curves = [model.predict(d.assign(age=age)) for age in np.linspace(d.age.min(), d.age.max(), 12)]
    assert np.diff(curves, axis=0).max() <= 1e-10 and model.rule_report()["binding"].all()


def test_a_shape_holds_alone_and_with_the_neighbours():
    model, d = fit("poly(age, 4) + x", constraints=sx.decreasing("age"), durbin=True)
    own = Dense(model, d).spec.get_model_matrix(d.sort_values("age"), context={}).filter(like="age")
    assert np.diff(own @ model.params_[own.columns]).max() <= 1e-10
    assert np.diff(model.effect("age")["estimate"]).max() <= 1e-10


@pytest.mark.parametrize(
    ("right", "rule", "message"),
    [
        ("age + I(age * x)", sx.increasing("age"), r"mixed with another column in I\(age \* x\)"),
        ("age * (x + area)", sx.increasing("age"), "interacts with x, area"),
        ("zone", sx.increasing("zone"), "no order"),
        ("age", sx.convex("age"), "straight line"),
        ("age + I(age > 5)", sx.convex("age"), "jumps at 5"),
        ("I(age - age.mean())", sx.increasing("age"), "other rows"),
        ("bs(age, df=4)", sx.increasing("aeg"), "mean 'age'"),
    ],
)
def test_shapes_that_are_refused(right, rule, message):
    with pytest.raises(sx.RuleError, match=message):
        fit(right, constraints=rule)
