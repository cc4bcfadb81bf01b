"""lag() in a panel, the order of its periods, and the labels of its y and weights."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialcvx as sx

N, T = 25, 12
WEIGHTS = sx.Weights.lattice(5, ids=[f"s{k}" for k in range(N)])


def panel(periods=range(2001, 2001 + T)):
    """Shuffled. ``step`` numbers the periods, and the columns that end in a digit are lagged by hand."""
    generator = np.random.default_rng(0)
    x, noise = generator.normal(size=(2, N, T))
    y = WEIGHTS.solve(0.4, x + 0.8 * np.roll(x, 1, axis=1) + generator.normal(size=(N, 1)) + noise)
    frame = pd.DataFrame({"state": np.repeat(WEIGHTS.ids, T), "step": np.tile(range(T), N), "x": x.ravel()})
    frame = frame.assign(y=y.ravel(), g=generator.choice(list("abc"), N * T), year=pd.Index(periods).take(frame.step))
    by_unit = frame.groupby("state")
    frame = frame.assign(x1=by_unit.x.shift(), x2=by_unit.x.shift(2), y1=by_unit.y.shift(), g1=by_unit.g.shift())
    return frame.assign(next1=by_unit.x.shift(-1)).sample(frac=1, random_state=0, ignore_index=True)


def model(formula=None, effects="unit", **options):
    return sx.SpatialLag(WEIGHTS, formula=formula, unit="state", period="year", effects=effects, **options)


@pytest.mark.parametrize(
    ("formula", "by_hand"),
    [
        ("y ~ x + lag(x)", "y ~ x + x1"),
        ("y ~ lag(x, 2) + lag(x, k=-1) + lag(g)", "y ~ x2 + next1 + g1"),
        ("y ~ lag(lag(exp(x))) + x:lag(x) + lag(x > 0)", "y ~ exp(x2) + I(1.0 * (x1 > 0)) + x:x1"),
        ("y - lag(y) ~ I(x - lag(x))", "I(y - y1) ~ I(x - x1)"),
    ],
)
def test_a_lag_is_the_same_units_earlier_value(formula, by_hand):
    frame = panel()
    ours, theirs = model(formula).fit(frame), model(by_hand, missing="drop").fit(frame)
    assert_allclose(ours.params_, theirs.params_, 1e-9)
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(frame), theirs.predict(frame), 1e-9)
    assert ours.score(frame) == pytest.approx(theirs.score(frame))


def test_a_lag_has_impacts_of_its_own_and_predicts_from_the_training_rows():
    frame = panel()
    past, last = frame[frame.step < T - 1], frame[frame.step == T - 1]
    ours, theirs = model("y ~ x + lag(x)").fit(past), model("y ~ x + x1", missing="drop").fit(past)
    assert_allclose(ours.impacts(by="variable").loc[["x", "lag(x)"]], theirs.impacts(by="variable"), 1e-6)
    assert_allclose(ours.predict(last), theirs.predict(last))
    assert_allclose(ours.predict(last.assign(year=last.year.astype(str))), theirs.predict(last))


MONTHS = pd.period_range("2019-07", periods=T, freq="M")


@pytest.mark.parametrize(
    "periods",
    [
        MONTHS,
        MONTHS.to_timestamp(),
        MONTHS.to_timestamp().date,
        MONTHS.astype(str),
        [f"{month.year}M{month.month}" for month in MONTHS],
        MONTHS.strftime("%Y%m").astype(int),
        pd.bdate_range("2020-01-01", periods=T),
        [f"{1995 + k}/{(96 + k) % 100:02}" for k in range(T)],
        [f"t-{T - k}" for k in range(T)],
        [f"wave {k}" for k in range(T)],
        pd.CategoricalIndex(MONTHS.strftime("%b"), MONTHS.strftime("%b"), ordered=True),
    ],
)
def test_periods_with_a_sure_order(periods):
    assert_allclose(model("y ~ lag(x)").fit(panel(periods)).params_, model("y ~ lag(x)").fit(panel()).params_)


@pytest.mark.parametrize("form", ["%m/1/%Y", "%b %Y", "%b", "%m.%Y", "%m%Y", None])
def test_periods_without_one_are_refused_only_under_a_lag(form):
    frame = panel(MONTHS.strftime(form) if form else [f"FY{(95 + k) % 100:02}" for k in range(T)])
    model("y ~ x").fit(frame)
    for kind in (str, "category"):
        with pytest.raises(ValueError, match="no sure one.*ordered=True"):
            model("y ~ lag(x)").fit(frame.astype({"year": kind}))


def test_what_else_looks_at_other_rows_is_named():
    frame = panel()
    with pytest.warns(sx.SpatialWarning, match="unevenly spaced.*2004 to 2006"):
        model("y ~ lag(x)").fit(frame[frame.year != 2005])
    months = panel(MONTHS.astype(str))
    with pytest.warns(sx.SpatialWarning, match="unevenly spaced.*2019-11 to 2020-01"):
        model("y ~ lag(x)").fit(months[months.year != "2019-12"])
    with pytest.raises(ValueError, match="NaN"):  # only the first periods may lack a lag
        model("y ~ lag(x)").fit(frame.assign(x=frame.x.mask(frame.step == 5)))
    for term in ("x.shift().fillna(0)", "np.roll(x, 1)", "x.cumsum()", "x.groupby(state).cumsum()"):
        with pytest.warns(sx.SpatialWarning, match=r"order of the rows.*lag\(x\)"):
            model(f"y ~ I({term})").fit(frame)
    model("y ~ I(x.groupby(state).cumsum()) + I(x - x.mean())").fit(frame.sort_values("year"))
    with pytest.warns(sx.SpatialWarning, match="row above.*durbin="):
        sx.SpatialLag(WEIGHTS, formula="y ~ I(lag(x).fillna(0))", unit="state").fit(frame[frame.step == 0])


@pytest.mark.parametrize("term", ["lag(y)", "lag(exp(y / 9), 2)", "scale(y1)"])
def test_a_past_y_is_biased_under_unit_effects(term):
    with pytest.warns(sx.SpatialWarning, match="Nickell"):
        assert "Nickell" in model(f"y ~ x + {term}", missing="drop").fit(panel()).summary()
    model(f"y ~ x + {term}", "period", missing="drop").fit(panel())


def test_y_and_the_case_weights_are_matched_in_any_order_and_type_of_level():
    frame = panel()
    X, w = frame[["state", "year", "x"]], pd.Series(1.0 + np.arange(N) % 4, WEIGHTS.ids)
    right = model().fit(X, frame.y, w[frame.state].to_numpy()).params_
    labelled = frame.assign(w=w[frame.state].to_numpy()).set_index(["year", "state"]).sort_index()
    as_text = labelled.rename(index=str, level="year").rename_axis([None, None])
    for other in (labelled, labelled.swaplevel(), as_text, as_text.swaplevel()):
        for table in (X, X.set_index(["state", "year"])):
            assert_allclose(model().fit(table, other.y, other.w).params_, right)
    assert_allclose(model().fit(X, frame.y, w[::-1]).params_, right)
    for unmatched in (*map(labelled.y.droplevel, (0, 1)), labelled.y.rename(index="in {}".format, level="year")):
        with pytest.raises(ValueError, match="in another order"):
            model().fit(X, unmatched)


def test_effects_hold_the_level_and_absorb_up_to_rounding():
    frame = panel()
    plain = model("y ~ x + g", penalty="lasso", lam=0.02).fit(frame).params_
    for formula, flag in (("y ~ x + g", False), ("y ~ 0 + x + g", True)):
        assert_allclose(model(formula, penalty="lasso", lam=0.02, fit_intercept=flag).fit(frame).params_, plain)
    born = frame.state.str[1:].astype(int) ** 1.5
    aged = frame.assign(age=frame.step - born, price=((1 + born) * (1 + frame.step / 7)).astype("float32"))
    assert list(model("y ~ x + age", durbin=True).fit(aged).params_.index) == ["x", "age", "W_x", "rho"]
    with pytest.raises(ValueError, match="absorb.*price"):
        model("y ~ x + log(price / 3)", "both").fit(aged)
    on_index = model("y ~ x + C(year)").fit(frame.set_index(["state", "year"]))
    assert_allclose(on_index.params_, model("y ~ x + C(year)").fit(frame).params_)
