"""Two-stage least squares and the errors of unknown form, against spreg, statsmodels and dense formulas."""

import pickle
from functools import cache

import cvxpy as cp
import libpysal
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dense
from numpy.testing import assert_allclose
from panel_cases import POINTS as PANEL_POINTS
from panel_cases import WEIGHTS as PANEL_WEIGHTS
from panel_cases import dummies, frame, off

import spatialcvx as sx

N = 150
IDS = [f"u{k}" for k in np.random.default_rng(0).permutation(N)]
POINTS = np.random.default_rng(1).random((N, 2)) ** 1.2
WEIGHTS = sx.Weights.distance_band(POINTS, 0.16, ids=IDS, great_circle=False)
KERNEL = sx.Weights.kernel(POINTS, 0.25, ids=IDS, great_circle=False)
W, K = dense(WEIGHTS), KERNEL.sparse.toarray() + np.eye(N)


@cache
def data():
    rng = np.random.default_rng(2)
    x, z, z2, shock, errors, a, b = rng.normal(size=(7, N))
    school = z + z2 / 2 + shock
    y = WEIGHTS.solve(0.4, 1 + 2 * x - school + (shock + errors) * (1 + x**2) ** 0.5 / 2)
    columns = {"x": 100 * x + 500, "school": school, "z": z, "z2": z2, "a": a, "b": b, "y": y}
    return pd.DataFrame(columns | {"town": (POINTS * 4).astype(int) @ [1, 4]}, IDS)


def model(weights=WEIGHTS, **options):
    return sx.SpatialIV(
        weights, **{"formula": "y ~ x + school", "endogenous": "school", "instruments": ["z", "z2"]} | options
    )


@cache
def fitted():
    return model().fit(data().sample(frac=1, random_state=0))


def with_lags(columns, W=W):
    return np.column_stack([np.ones(len(W)), columns, W @ columns, W @ W @ columns])


def two_stage(y, Z, H, kernel=None):
    """The estimates, and their standard errors."""
    fit = H @ np.linalg.lstsq(H, Z)[0]
    params = np.linalg.lstsq(fit, y)[0]
    errors, influence = y - Z @ params, np.linalg.pinv(fit)
    variance = np.mean(errors**2) * np.eye(len(y)) if kernel is None else kernel * np.outer(errors, errors)
    return np.column_stack([params, np.sqrt(np.diag(influence @ variance @ influence.T))])


def figures(fit, **options):
    return fit.coef_table(**options)[["estimate", "std_error"]].dropna()


@pytest.mark.parametrize("robust", [None, "white", "hac"])
def test_against_spreg(robust):
    import spreg

    w = libpysal.weights.full2W(W, silence_warnings=True)
    kernel = libpysal.weights.Kernel(POINTS, 0.25, ids=list(range(N)), silence_warnings=True)
    y, x, school, q = (data()[names].to_numpy() for names in (["y"], ["x"], ["school"], ["z", "z2"]))
    peer = spreg.GM_Lag(y, x, school, q, w, w_lags=2, robust=robust, gwk=kernel if robust == "hac" else None)
    expected = np.column_stack([peer.betas, peer.std_err])
    assert_allclose(
        figures(fitted(), robust=robust == "white", hac=KERNEL if robust == "hac" else None), expected, 1e-9
    )
    if robust == "hac":
        for same in (kernel, K, K / 2):
            assert_allclose(figures(model(W).fit(data().reset_index(drop=True)), hac=same), expected, 1e-9)
    elif robust is None:
        assert_allclose(fitted().diagnostics().loc["anselin_kelejian", ["statistic", "p_value"]], peer.ak_test, 1e-8)


def test_clusters_first_stages_and_overidentification():
    rows, fit = data(), pickle.loads(pickle.dumps(fitted()))
    Z, H = np.column_stack([np.ones(N), rows.x, rows.school, W @ rows.y]), with_lags(rows[["x", "z", "z2"]])
    expected = two_stage(rows.y, Z, H, rows.town.to_numpy()[:, None] == rows.town.to_numpy())
    for cluster in ("town", rows.town.sort_index().astype(str)):
        assert_allclose(figures(fit, cluster=cluster), expected, 1e-9)
    assert "clustered by town (16 clusters)" in fit.summary(cluster="town") and "HAC" in sx.table([fit], hac=KERNEL)
    tests = fit.diagnostics()
    for name, column in (("Wy", Z[:, 3]), ("school", Z[:, 2])):
        peer = sm.OLS(column, H).fit().compare_f_test(sm.OLS(column, H[:, :2]).fit())
        assert_allclose(tests.loc[f"first_stage_{name}", ["statistic", "p_value", "df"]], peer, 1e-8)
    sargan = N * sm.OLS(fit.residuals_[IDS], H).fit().rsquared
    assert_allclose(tests.loc["overidentification", ["statistic", "df"]], [sargan, 6])
    assert fit.bic_ == pytest.approx(sargan + 4 * np.log(N)) and np.isnan(fit.loglik_)


@pytest.mark.filterwarnings("ignore:.*column's origin")
def test_lags_and_interactions_of_an_endogenous_column_are_endogenous():
    rows, weight = data(), 1.0 + np.arange(N) % 3 * (np.arange(N) != 4) - (np.arange(N) == 4)
    fit = model(formula="y ~ x + a * school", durbin=["x", "school"], instruments=["z", "z:a"], normalize=None)
    fit, links = fit.fit(rows, sample_weight=weight), dense(WEIGHTS, False)
    assert fit.endogenous_ == ["school", "a:school", "W_school"]
    Z = np.column_stack(
        [np.ones(N), rows[["x", "a", "school"]], rows.a * rows.school, links @ rows[["x", "school", "y"]]]
    )
    H, roots = with_lags(np.column_stack([rows[["x", "a", "z"]], links @ rows.x, rows.z * rows.a]), links), weight**0.5
    H = H / np.linalg.norm(H, axis=0)
    assert_allclose(figures(fit, hac=KERNEL), two_stage(roots * rows.y, (Z.T * roots).T, (H.T * roots).T, K), 1e-7)


@pytest.mark.parametrize("effects", [None, "unit", "both"])
def test_a_panel_against_dummies(effects):
    rows = frame(4).assign(z=frame(4).x2 + 50 * np.random.default_rng(0).normal(size=120))
    links, ids = np.kron(np.eye(4), dense(PANEL_WEIGHTS)), PANEL_WEIGHTS.ids
    options = {"unit": "id", "period": "year", "effects": effects, "endogenous": "x2", "instruments": "z"}
    fit = sx.SpatialIV(PANEL_WEIGHTS, formula="y ~ .", **options).fit(rows.sample(frac=1, random_state=0))
    Q, kernel = off(dummies(rows, effects)), sx.Weights.kernel(PANEL_POINTS, 0.3, ids=ids, great_circle=False)
    parts = (
        Q @ rows.y,
        Q @ np.column_stack([rows.x1, rows.x2, links @ rows.y]),
        Q @ with_lags(rows[["x1", "z"]], links)[:, 1:],
    )
    for asked, among_units in (({"cluster": True}, 0), ({"hac": kernel}, kernel.sparse.toarray())):
        assert_allclose(
            figures(fit, **asked)[-3:], two_stage(*parts, np.kron(np.ones((4, 4)), np.eye(30) + among_units))
        )
    plain = two_stage(*parts)[:, 1] * (120 / round(Q.trace()) if effects else 1) ** 0.5
    assert_allclose(figures(fit)["std_error"][-3:], plain)
    assert_allclose(
        fit.predict(rows.drop(columns="z")),
        rows.y - np.linalg.solve(np.eye(120) - fit.rho_ * links, fit.residuals_.sort_index()),
    )


def test_the_lasso_with_rules_is_the_convex_problem():
    rows, names = data(), ["x", "school", "a", "b"]
    fit = model(
        formula="y ~ x + school + a + b", penalty="lasso", lam=0.05, constraints=["school >= -0.8", "rho <= 0.3"]
    )
    basis = np.linalg.qr(with_lags(rows[["x", "a", "b", "z", "z2"]]))[0]
    level, beta, rho = cp.Variable(), cp.Variable(4), cp.Variable()
    errors = rows.y.to_numpy() - level - rows[names].to_numpy() @ beta - rho * (W @ rows.y)
    cost = cp.sum_squares(basis.T @ errors) / (2 * N) + 0.05 * rows[names].std(ddof=0).to_numpy() @ cp.abs(beta)
    cp.Problem(cp.Minimize(cost), [beta[1] >= -0.8, rho <= 0.3]).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert_allclose(fit.fit(rows).params_, [level.value, *beta.value, rho.value], atol=1e-6)


@pytest.mark.parametrize("lam", ["bic", "cv"])
def test_selection_keeps_the_instruments(lam):
    chosen = model(formula="y ~ x + school + a + b", penalty="scad", lam=lam, constraints="school <= 0").fit(data())
    assert {"x", "school"} <= set(chosen.selected_)
    if lam == "bic":
        assert_allclose(figures(chosen), figures(model(instruments=["z", "z2", "a", "b"]).fit(data())), 1e-6)


def test_impacts_predictions_and_a_rule_on_an_impact():
    fit, spread = fitted(), np.linalg.inv(np.eye(N) - fitted().rho_ * W)
    expected = fit.delta_method(lambda p: p.school / (1 - p.rho), hac=KERNEL)[["estimate", "std_error"]]
    assert_allclose(fit.impacts(hac=KERNEL).loc["school", ["total", "total_se"]], expected.astype(float), 1e-6)
    assert_allclose(
        fit.predict(data()[["x", "school"]]), spread @ (data()[["x", "school"]] @ fit.coef_ + fit.intercept_)
    )
    assert model(constraints="total(school) >= -1").fit(data()).impacts().loc["school", "total"] == pytest.approx(-1)


def test_weak_instruments_and_a_rho_out_of_range_get_their_sentences():
    assert "weak" not in fitted().summary()
    assert "'school' (first-stage F" in model(instruments="a").fit(data()).summary()
    twins = data().assign(other=data().school + data().a / 3)  # each has a strong first stage, but not beside the other
    assert "weak" in model(formula="y ~ x + school + other", endogenous=["school", "other"]).fit(twins).summary()
    rows = data().assign(y=np.linalg.solve(np.eye(N) + 1.2 * W, data().x / 20 + data().a))
    with pytest.warns(sx.SpatialWarning, match="outside its range"):
        fit = sx.SpatialIV(WEIGHTS, formula="y ~ x").fit(rows)
    assert fit.rho_ < -1 and "outside its range" in fit.summary()
    for call in (fit.impacts, fit.bootstrap, lambda: fit.predict(rows), lambda: fit.wald_test("total(x) == 0")):
        with pytest.raises(ValueError, match="outside its range"):
            call()


BAD = {
    "too few instruments for 'Wy', 'school'.*'z' and": {"instruments": "z", "w_lags": 0},
    "too few instruments for 'Wy'": {"formula": "y ~ 1", "endogenous": None, "instruments": None},
    "instruments 'x' are constant, or repeat": {"instruments": ["z", "x"]},
    "made from 'school'": {"instruments": "z:school"},
    "made from 'y'": {"instruments": "y"},
    r"instruments 'I\(2 \* z\)' are": {"instruments": ["I(z + 0)", "I(2 * z)"]},
    "endogenous names 'shool'.*'school'": {"endogenous": "shool"},
    "instruments names 'zz'": {"instruments": "zz"},
    r"write 'x:I\(z\*\*2\)'": {"instruments": "x:z**2"},
    "reads 'x', so it is not clear": {"formula": "y ~ .", "instruments": ["z", "I(x**2)"]},
    "would be least squares": {"formula": "y ~ school + C(town):(x + a + b + z2)", "instruments": "z"},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_instruments_are_named(message):
    with pytest.raises(ValueError, match=message):
        model(**BAD[message]).fit(data())


def test_least_squares_and_the_error_model_take_clusters_and_kernels():
    rows, Z = data().sample(frac=1, random_state=1), sm.add_constant(data()[["x", "a"]]).to_numpy()
    peer = sm.OLS(data().y, Z).fit(cov_type="cluster", cov_kwds={"groups": data().town, "use_correction": False})
    for weights in (WEIGHTS, None):
        fit = sx.SpatialLag(weights, formula="y ~ x + a", rho=0).fit(rows)
        assert_allclose(figures(fit, cluster="town")["std_error"], peer.bse)
        assert_allclose(figures(fit, hac=KERNEL), two_stage(data().y, Z, Z, K))
    fit = sx.SpatialErrorModel(WEIGHTS, formula="y ~ x + a").fit(rows)
    B = np.eye(N) - fit.rho_error_ * W
    assert_allclose(figures(fit, hac=KERNEL)[:3], two_stage(B @ data().y, B @ Z, B @ Z, K), 1e-6)
    fit = sx.SpatialLag(WEIGHTS, formula="y ~ x + a", rho=0, loss="huber").fit(rows)
    assert_allclose(figures(fit, cluster=pd.Series(range(N), IDS)), figures(fit, robust=True))


def test_a_kernel_without_ids_is_matched_by_its_links_or_refused():
    numbered, shuffle = data().reset_index(drop=True), np.random.default_rng(0).permutation(N)
    rows, expected = numbered.iloc[shuffle], figures(fitted(), hac=KERNEL)
    for weights in (sx.Weights(W, ids=range(N)), sx.Weights(W[shuffle][:, shuffle], ids=shuffle)):
        for kernel in (K, K[shuffle][:, shuffle], sx.Weights(KERNEL, ids=range(N))):
            assert_allclose(figures(model(weights, match="label").fit(rows), hac=kernel), expected)
    with pytest.raises(ValueError, match="two ways"):
        model(None).fit(rows).coef_table(hac=K)
    assert_allclose(*(figures(model(None).fit(some[20:]), hac=k) for some, k in ((numbered, K), (data(), KERNEL))))
    with pytest.warns(sx.SpatialWarning, match="links nearly all"):
        fitted().coef_table(hac=sx.Weights.kernel(POINTS, 2000, ids=IDS, great_circle=False))


def test_other_ways_to_name_the_columns():
    rows = data()
    by_position = sx.SpatialIV(W, endogenous=3, instruments=[0, 2]).fit(
        rows[["z", "x", "z2", "school"]].to_numpy(), rows.y.to_numpy()
    )
    by_dot = model(formula="y ~ . - z", instruments=["I(2 * z)", "z2"]).fit(rows[["y", "x", "school", "z", "z2"]])
    assert_allclose([by_position.params_, by_dot.params_], [fitted().params_] * 2)
    for formula in ("y ~ .", "y ~ . - z"):
        by_dot = model(formula=formula, instruments=["z", "z:x"]).fit(rows[["y", "x", "school", "z"]])
        assert_allclose(by_dot.params_, model(instruments=["z", "z:x"]).fit(rows).params_)
    coded = (model(formula=f"y ~ {level} + C(school > 0) + x").fit(rows).rho_ for level in (0, 1))
    assert_allclose(*coded)


def test_refusals():
    for other in (sx.SpatialLag(WEIGHTS, formula="y ~ x"), sx.SpatialSARAR(WEIGHTS, formula="y ~ x")):
        for asked in ({"hac": KERNEL}, {"cluster": "town"}):
            with pytest.raises(ValueError, match="inconsistent.*SpatialIV"):
                other.fit(data()).coef_table(**asked)
    with pytest.raises(ValueError, match="are for SpatialIV"):
        sx.SpatialLogit(WEIGHTS, formula="y > 1 ~ a", rho=0).fit(data()).coef_table(hac=KERNEL)
    bad = {
        "do not row-normalise": {"hac": W},
        "takes a kernel": {"hac": 2 * K - np.eye(N) * 1.5},
        "not both": {"hac": KERNEL, "cluster": "town"},
    }
    bad |= {"one cluster": {"cluster": np.ones(N)}, "Did you mean 'town'": {"cluster": "twon"}}
    for message, asked in bad.items():
        with pytest.raises(ValueError, match=message):
            fitted().coef_table(**asked)
    with pytest.raises(ValueError, match="how the endogenous columns arise"):
        fitted().bootstrap()


@pytest.mark.parametrize("ids", [IDS, np.random.default_rng(3).permutation(N)], ids=["text", "numbers"])
def test_clusters_and_kernels_are_matched_by_the_column_of_ids(ids):
    table, kernel = data().assign(id=ids), sx.Weights(KERNEL.sparse, ids)
    expected = sx.SpatialLag(formula="y ~ x").fit(data())
    fit = pickle.loads(pickle.dumps(sx.SpatialLag(formula="y ~ x", unit="id").fit(table.reset_index(drop=True))))
    towns = table.set_index("id").town.sort_values()
    assert_allclose(fit.cov_params(cluster=towns), expected.cov_params(cluster="town"))
    assert_allclose(fit.cov_params(hac=kernel), expected.cov_params(hac=KERNEL))
    with pytest.raises(ValueError, match="cluster lacks the units"):
        fit.cov_params(cluster=towns[1:])


def test_whole_numbers_that_could_be_ids_or_rows():
    ids, expected = np.random.default_rng(3).permutation(N), figures(fitted(), hac=KERNEL)
    table = data().assign(id=ids).reset_index(drop=True)
    rows, by_id = table.sort_values("x"), table.set_index("id").sort_index()
    fit = model(sx.Weights(WEIGHTS.sparse, ids), unit="id").fit(rows)
    for frame_ in (rows, table.sort_values("z")):  # the kernel's ids are the frame's index
        kernel = sx.Weights.kernel(pd.DataFrame(POINTS).loc[frame_.index], 0.25, great_circle=False)
        assert_allclose(figures(fit, hac=kernel), expected)
    places = np.argsort(ids)  # and here they are 0, 1, ..., as the index of X is, but have the ids' name
    kernel = sx.Weights.kernel(POINTS[places], 0.25, ids=table.id[places], great_circle=False)
    assert_allclose(figures(model(sx.Weights(WEIGHTS.sparse, ids), unit="id").fit(table), hac=kernel), expected)

    fit = model(sx.Weights(WEIGHTS.sparse, ids), unit="id", formula="x + school")
    fit.fit(table, by_id.y, sample_weight=1 + by_id.a**2)  # their index is 0, 1, ..., but has the ids' name
    same = model().fit(data(), sample_weight=1 + data().a ** 2)
    assert_allclose(figures(fit, cluster=by_id.town), figures(same, cluster="town"))


def test_a_panels_kernel_may_be_in_the_order_of_its_units():
    rows = (
        frame(4).assign(z=frame(4).x2 + 50 * np.random.default_rng(0).normal(size=120)).sample(frac=1, random_state=0)
    )
    options = {"unit": "id", "period": "year", "effects": "unit", "endogenous": "x2", "instruments": "z"}
    fit, points = sx.SpatialIV(PANEL_WEIGHTS, formula="y ~ .", **options).fit(rows), pd.DataFrame(PANEL_POINTS)
    points = points.set_axis(PANEL_WEIGHTS.ids).loc[rows.id.unique()]
    kernels = [sx.Weights.kernel(each, 0.3, great_circle=False) for each in (points, points.to_numpy())]
    assert_allclose(*(figures(fit, hac=kernel) for kernel in kernels))
    with pytest.raises(ValueError, match="two ways"):  # without weights, nothing tells that from the sorted order
        sx.SpatialIV(formula="y ~ .", **options).fit(rows).coef_table(hac=kernels[1])
    assert_allclose(figures(fit, hac=np.eye(30)), figures(fit, cluster=True))  # it is the same in any order


@pytest.mark.parametrize("instrument", ["lag(x2)", "lag(y)", "by_hand"])
def test_a_past_outcome_is_no_instrument_under_unit_effects(instrument):
    rows = frame(4).assign(by_hand=frame(4).groupby("id").x2.shift())
    rows = rows.dropna() if instrument == "by_hand" else rows
    options = {"formula": "y ~ x1 + x2", "unit": "id", "period": "year", "endogenous": "x2", "rho": 0.3}
    with pytest.warns(sx.SpatialWarning, match="not valid"):
        fit = sx.SpatialIV(PANEL_WEIGHTS, effects="unit", instruments=instrument, **options).fit(rows)
    assert "of another period" in pickle.loads(pickle.dumps(fit)).summary()
    for effects, other in ((None, instrument), ("unit", "lag(x1)")):
        fit = sx.SpatialIV(PANEL_WEIGHTS, effects=effects, instruments=other, **options).fit(rows)
        assert "of another period" not in fit.summary()


def test_the_powers_of_a_year_keep_their_instruments():
    year = np.random.default_rng(0).integers(-8, 8, N)
    raw, centred = (
        model(formula="y ~ x + school + t + I(t**2) + I(t**3)").fit(data().assign(t=year + origin))
        for origin in (2012.0, 0.0)
    )
    assert_allclose(figures(raw)[-2:], figures(centred)[-2:], 2e-3)
    assert_allclose(*(fit.diagnostics()[["statistic", "df"]] for fit in (raw, centred)), 1e-4)


def test_the_likelihoods_tests_keep_them_too_but_not_the_rounding_of_single_floats():
    year, spatial = np.random.default_rng(0).integers(-8, 8, N), slice(None, "common_factor")
    fit = sx.SpatialLag(WEIGHTS, formula="y ~ x + t + I(t**2) + I(t**3)")
    assert_allclose(*(fit.fit(data().assign(t=year + c)).diagnostics().statistic[spatial] for c in (2012.0, 0.0)), 1e-4)
    rows = data().assign(a=data().a + 10, lagged=W @ data().a + 10)
    for kind in (sx.SpatialLag, sx.SpatialIV):
        fits = (kind(WEIGHTS, formula="y ~ x + a + lagged").fit(rows.astype(each)) for each in ("f4", "f8"))
        assert_allclose(*(fit.diagnostics()[["statistic", "df"]] for fit in fits), 1e-3)


def test_uneven_row_sums_get_a_note_with_a_cure():
    rows = data().assign(sums=dense(WEIGHTS, False).sum(axis=1))
    assert "row sums differ" in model(normalize=None).fit(rows).summary() and "row sums" not in fitted().summary()
    cured = [model(normalize=None, instruments=["z", "sums"]).fit(rows.assign(z=rows.z + c)) for c in (0, 100)]
    assert_allclose(cured[0].params_, cured[1].params_, 1e-6)
    assert "row sums differ" not in cured[0].summary()


def test_anselin_kelejian_on_weighted_rows():
    rows, roots = data(), np.exp(0.1 * data().a.to_numpy())
    fit, V = model().fit(rows, sample_weight=roots**2), roots[:, None] * W / roots
    Z = roots[:, None] * np.column_stack([np.ones(N), rows.x, rows.school, W @ rows.y])
    F = np.linalg.qr(roots[:, None] * with_lags(rows[["x", "z", "z2"]]))[0].T @ Z
    e = roots * rows.y.to_numpy() - Z @ fit.params_.to_numpy()
    slope, sigma2 = e @ (V + V.T) @ Z, np.mean(e**2)
    variance = np.trace(V.T @ V + V @ V) + slope @ np.linalg.solve(F.T @ F, slope) / sigma2
    assert fit.diagnostics().statistic.anselin_kelejian == pytest.approx((e @ V @ e / sigma2) ** 2 / variance)
