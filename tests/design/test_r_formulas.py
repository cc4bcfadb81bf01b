"""Formulas as R users write them, orders that are only the alphabet's, and tables in other forms."""

import cvxpy as cp
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import spatialcvx as sx

N = 144
WEIGHTS = sx.Weights.lattice(12)


def frame():
    generator = np.random.default_rng(0)
    d = pd.DataFrame(np.exp(generator.normal(size=(N, 4)) / 3), columns=["y", "x", "start.value", "age <18"])
    d = d.assign(k=generator.integers(1, 9, N), a=generator.random(N) < 0.5, b=generator.random(N) < 0.5)
    d["age >18"], d["small"] = 50 + 9 * generator.normal(size=N), d.k.astype("int8")
    return d.assign(wave=[f"w{k}" for k in generator.integers(1, 13, N)], size=generator.choice(["s", "m", "l"], N))


def standard(values):
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize(
    ("formula", "left", "right"),
    [
        ("log(y) - log(start.value) ~ x", lambda d: np.log(d.y / d["start.value"]), lambda d: [d.x]),
        ("100 * (y / `age <18` - 1) ~ x", lambda d: 100 * (d.y / d["age <18"] - 1), lambda d: [d.x]),
        ("-y^2 + 1e-1 ~ x", lambda d: 0.1 - d.y**2, lambda d: [d.x]),
        ("a + b ~ x", lambda d: 1 * d.a + d.b, lambda d: [d.x]),
        ("y:x ~ k", lambda d: d.y * d.x, lambda d: [d.k]),
        ("y ~ I(x + k^2) + I((x + k)^-0.5)", lambda d: d.y, lambda d: [d.x + d.k**2, (d.x + d.k) ** -0.5]),
        ("y ~ {2^k} + I(a ^ b)", lambda d: d.y, lambda d: [2**d.k, d.a != d.b]),
        ("sqrt(y) ~ log(x, 2)", lambda d: d.y**0.5, lambda d: [np.log2(d.x)]),
        ("y ~ I(~(a + b)) + I(small.abs()^3)", lambda d: d.y, lambda d: [~d.a & ~d.b, d.k**3]),
        ("y ~ (x + k)^2", lambda d: d.y, lambda d: [d.x, d.k, d.x * d.k]),
        ("y ~ I(a + b + (x > 1)) + I(-a)", lambda d: d.y, lambda d: [1 * d.a + d.b + (d.x > 1), -1 * d.a]),
        (
            "y ~ scale(`age <18`) + scale(`age >18`)",
            lambda d: d.y,
            lambda d: [standard(d["age <18"]), standard(d["age >18"])],
        ),
    ],
)
def test_a_formula_has_rs_meaning(formula, left, right):
    d = frame()
    X = np.column_stack(right(d)).astype(float)
    ours, theirs = sx.SpatialLag(WEIGHTS, formula=formula).fit(d), sx.SpatialLag(WEIGHTS).fit(X, left(d))
    assert_allclose(ours.params_, theirs.params_, 1e-7)
    assert_allclose(ours.predict(d), theirs.predict(X), 1e-7)


@pytest.mark.parametrize("left", ["log(`age <18`)", "scale(Q('age <18'))", "(`age <18` + 1).abs()"])
def test_a_dot_leaves_out_what_the_left_side_reads(left):
    assert sx.SpatialLag(formula=f"{left} ~ .").fit(frame()[["age <18", "x", "k"]]).selected_ == ["x", "k"]


def test_powers_in_rules_and_outside_a_function():
    model = sx.SpatialLag(formula="y ~ k + I(k^2)", constraints=sx.coef("I(k^2)") + sx.coef("I(k**2)") == 1)
    assert model.fit(frame()).coef_[1] == pytest.approx(0.5)
    with pytest.warns(sx.SpatialWarning, match=r"'k\^2' adds nothing.*I\(x\*\*2\)"):
        sx.SpatialLag(formula="y ~ k + k^2").fit(frame())


def test_a_comparison_beside_an_and_needs_brackets():
    with pytest.warns(sx.SpatialWarning, match="unlike in R.*brackets"):
        sx.SpatialLag(formula="y ~ I(k > 3 | a)").fit(frame())
    sx.SpatialLag(formula="y ~ I((k > 3) | a)").fit(frame())


def test_a_spline_is_continued_beyond_its_range_with_a_warning():
    d = frame()
    model, beyond = sx.SpatialLag(formula="y ~ bs(x, df=4)").fit(d), np.array([0.1, 1.0, 4.0])
    knots = [d.x.min()] * 4 + [d.x.median()] + [d.x.max()] * 4
    with pytest.warns(sx.SpatialWarning, match="2 values lie outside.*bs"):
        predicted = model.predict(pd.DataFrame({"x": beyond}))
    assert_allclose(predicted, model.intercept_ + BSpline(knots, [0, *model.coef_], 3)(beyond))


@pytest.mark.parametrize("name", ["wave", "size"])
@pytest.mark.parametrize(
    "use",
    [
        lambda name: {"constraints": sx.ordered(f"{name}*")},
        lambda name: {"constraints": sx.soft(lambda b: cp.diff(b[f"{name}*"]) >= 0)},
        lambda name: {"penalty": sx.Lasso().on(sx.differences(f"{name}*")), "lam": 0.01},
        lambda name: {"penalty": lambda b: cp.tv(b[f"{name}*"]), "lam": 0.01},
    ],
)
def test_the_alphabets_order_is_never_assumed_in_silence(use, name):
    d = frame()
    X = d[["x", name]]
    for table in (X, X.astype({name: "category"}), pd.get_dummies(X).assign(x=1.0 + d.x)):
        with pytest.warns(sx.SpatialWarning, match="only the alphabet's"):
            sx.SpatialLag(fit_intercept=name in table, **use(name)).fit(table, d.y)
    declared = X.astype({name: pd.CategoricalDtype(sorted(X[name].unique()), ordered=True)})
    sx.SpatialLag(**use(name)).fit(declared, d.y)


def test_an_order_that_is_given_or_unused_gets_no_warning():
    d = frame().assign(short=lambda d: "w" + d.k.astype(str), two=lambda d: d.a.map({True: "high", False: "low"}))
    rules = [sx.ordered("short*"), sx.increasing("short"), lambda b: cp.norm2(b["wave*"]) <= 1, sx.equal("size*")]
    sx.SpatialLag(formula="y ~ short + wave + size", constraints=rules).fit(d)
    sx.SpatialLag(formula="y ~ C(size, levels=['s', 'm', 'l'])", constraints=sx.ordered("size*")).fit(d)
    with pytest.warns(sx.SpatialWarning, match="alphabet"):
        sx.SpatialLag(formula="y ~ two", constraints=sx.increasing("two")).fit(d)
    with pytest.warns(sx.SpatialWarning, match="alphabet"):
        sx.SpatialLag(formula="y ~ C(size, contr.poly)").fit(d)


def test_arrow_and_polars_act_as_pandas():
    d = frame()[["y", "x", "k", "a", "size"]].astype({"k": "category"})
    plain, table = sx.SpatialLag(WEIGHTS).fit(d.drop(columns="y"), d.y).params_, pyarrow.Table.from_pandas(d)
    X = table.drop_columns("y")
    for form in (X, X.to_pandas(types_mapper=pd.ArrowDtype), dict(zip(X.column_names, X.columns, strict=True))):
        pd.testing.assert_series_equal(sx.SpatialLag(WEIGHTS).fit(form, table["y"]).params_, plain)
    coded = table.set_column(4, "size", table["size"].dictionary_encode()).drop_columns("y")
    pd.testing.assert_series_equal(sx.SpatialLag(WEIGHTS).fit(coded, d.y).params_, plain)
    own = pd.DataFrame({"size": pd.Categorical(d["size"], d["size"].unique())})
    names = [list(sx.SpatialLag().fit(form, d.y).params_.index) for form in (own, pyarrow.Table.from_pandas(own))]
    assert names[0] == names[1] and not own["size"].cat.categories.is_monotonic_increasing
    points = frame()[["x", "y"]].assign(id=np.arange(N)[::-1])
    expected = sx.Weights.knn(points, ids="id")
    for form in (pyarrow.Table.from_pandas(points), polars.from_pandas(points)):
        weights = sx.Weights.knn(form, ids="id")
        assert (weights.sparse != expected.sparse).nnz == 0 and weights.ids.equals(expected.ids)


def test_single_floats_hide_no_collinear_or_constant_column():
    d = (frame()[["y", "x", "age >18"]] + [0, 900, 2000]).astype("float32")
    with pytest.raises(ValueError, match="collinear"):
        sx.SpatialLag().fit(d.assign(y=d.x + d["age >18"]), frame().y)
    near = (frame()[["y", "x"]] / 20 + [0, 73]).astype("float32")
    curved = [sx.SpatialLag(formula=f"y ~ {terms}").fit(near).loglik_ for terms in ("x + I(x^2)", "poly(x, 2)")]
    assert curved[0] == pytest.approx(curved[1])
    share = d.x / d["age >18"]
    whole = sx.SpatialLag().fit(d[["x"]].assign(one=share * d["age >18"] / d.x), d.y)
    assert whole.coef_table().loc["one", "note"] == "constant column"
