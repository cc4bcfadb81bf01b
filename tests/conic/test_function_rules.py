"""Rules given as functions: every cone, any units, and one answer however a rule is written."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from helpers import make
from numpy.testing import assert_allclose

import spatialcvx as sx

X, Y, WEIGHTS = make(3, n=90)
WIDE = make(4, n=150, beta=(2.0, -1.9, 0.0, 0.1, 0.7, 0.0, -0.3, 1.8, 0.0, 0.05))


def fit(rule, data=(X, Y, WEIGHTS), **options):
    model = sx.SpatialLag(data[2], constraints=rule, **options).fit(*data[:2])
    assert model.converged_
    return model


def assert_same(one, other):
    assert_allclose(one.params_, other.params_, rtol=1e-6, atol=1e-9)
    assert one.selected_ == other.selected_
    assert_allclose([one.df_, one.bic_], [other.df_, other.bic_], rtol=1e-7)
    assert_allclose(one.coef_table().std_error, other.coef_table().std_error, rtol=1e-5)
    assert_allclose(one.rule_report().astype(float), other.rule_report().astype(float), rtol=1e-5, atol=1e-9)


def own_norm1(b, bound=3):
    size = cp.Variable(b.size)
    return [cp.abs(b) <= size, cp.sum(size) <= bound]


def split_norm1(b):
    up, down = cp.Variable(b.size, nonneg=True), cp.Variable(b.size)
    return [cp.NonNeg(3 - cp.sum(up + down)), down >= 0, b == up - down]


def own_largest(b):
    level, excess = cp.Variable(), cp.Variable(b.size)
    return [2 * level + cp.sum(excess) <= 2, excess >= b - level, excess >= 0]


def own_norm2(b):
    radius = cp.Variable()
    return [cp.SOC(radius, b), radius <= 1]


def arrow(b):
    return cp.bmat([[b["x1"], b["x2"]], [b["x2"], b["x5"] - 0.5]])


SUM_OF_SIZES = " + ".join(f"abs(x{j + 1})" for j in range(10))
SPELLINGS = {
    "max": [lambda b: cp.max(b) <= 1, sx.between("x*", None, 1), lambda b: cp.NonNeg(1 - b)],
    "inf": [lambda b: cp.norm_inf(b) <= 0.8, sx.between("x*", -0.8, 0.8), lambda b: cp.abs(b) <= 0.8],
    "norm1": [lambda b: cp.norm1(b) <= 3, own_norm1, split_norm1, f"{SUM_OF_SIZES} <= 3"],
    "largest": [lambda b: cp.sum_largest(b, 2) <= 2, own_largest],
    "zero": [lambda b: cp.Zero(b[0] + b[1] - 1), "x1 + x2 == 1"],
    "norm2": [lambda b: cp.norm2(b) <= 1, lambda b: cp.SOC(cp.Constant(1), b), own_norm2],
    "exp": [lambda b: cp.exp(b[0]) <= b[4] + 2, lambda b: cp.ExpCone(b[0], cp.Constant(1), b[4] + 2)],
    "psd": [lambda b: cp.lambda_min(arrow(b)) >= 0, lambda b: arrow(b) >> 0],
    "power": [
        lambda b: cp.abs(b[1]) <= cp.geo_mean(b[[0, 4]], [1, 3]),
        lambda b: cp.PowCone3D(b[0], b[4], b[1], 0.25),
        lambda b: cp.PowConeND(b[[0, 4]], b[1], np.array([0.25, 0.75])),
    ],
}


@pytest.mark.parametrize(
    ("kind", "manner"),
    [
        *((kind, "hard") for kind in SPELLINGS),
        *((kind, "lasso") for kind in ("norm1", "norm2")),
        *((kind, "soft") for kind in ("inf", "largest", "exp", "psd", "power")),
    ],
)
def test_one_answer_however_it_is_written(kind, manner):
    rules = SPELLINGS[kind]
    if manner == "soft":  # max(b) <= 1 is broken by one amount, and b <= 1 by one for each entry
        rules = [sx.soft(rule, 0.05) for rule in (rules[1:] if kind in ("max", "inf") else rules)]
    options = {"penalty": "lasso", "lam": 0.1} if manner == "lasso" else {}
    first, *others = (fit(rule, WIDE, **options) for rule in rules)
    assert first.rule_report().binding.all()
    for other in others:
        assert_same(first, other)


def test_a_large_polyhedron_has_the_face_of_its_rows():
    signs = np.array(np.meshgrid(*[[-1, 1]] * 10)).reshape(10, -1).T
    function, rows = fit(own_norm1, WIDE), fit(sx.linear(C=signs, d=-3), WIDE)
    assert 0 < len(function.selected_) < 10 and function.selected_ == rows.selected_ and function.df_ == rows.df_
    assert_allclose(function.coef_table().std_error, rows.coef_table().std_error, rtol=1e-6)
    assert_allclose(function.rule_report().multiplier, rows.rule_report().multiplier.sum(), rtol=1e-6)


def test_a_small_one_has_their_test_too():
    assert fit(lambda b: cp.max(b) <= 1.7).test_rules() == fit(sx.between("x*", None, 1.7)).test_rules()


def test_a_curved_one_is_tested_by_simulation():
    value = fit(None).coef_[0] - 0.15  # about a standard error and a half
    curved, flat = fit(lambda b: cp.exp(b[0]) <= np.exp(value)).test_rules(), fit(sx.coef("x1") <= value).test_rules()
    assert curved.statistic == pytest.approx(flat.statistic) and curved.p_value == pytest.approx(flat.p_value, abs=0.04)


MEASURES = {
    "squares": cp.sum_squares,
    "norm1": cp.norm1,
    "norm3": lambda b: cp.pnorm(b, 3),
    "groups": lambda b: cp.norm2(b[:2]) + cp.norm2(b[2:4]) + cp.norm2(b[4:]),
    "softmax": cp.log_sum_exp,
    "huber": lambda b: cp.sum(cp.huber(b, 0.5)),
    "spectral": lambda b: cp.sigma_max(cp.reshape(b, (2, 5), order="C")),
    "nuclear": lambda b: cp.normNuc(cp.reshape(b, (2, 5), order="C")),
    "barrier": lambda b: cp.sum(cp.inv_pos(b + 3)) - cp.log(b[4] + 1),
}


@pytest.mark.parametrize("kind", MEASURES)
def test_the_fit_and_the_multiplier_are_cvxpys(kind):
    data, y, _ = WIDE
    measure = MEASURES[kind]
    bound = measure(cp.Constant(fit(None, WIDE, rho=0).coef_)).value - 0.6
    model = fit(lambda b: measure(b) <= bound, WIDE, rho=0)
    beta, level = cp.Variable(10), cp.Variable()
    rule = measure(beta) <= bound
    loss = cp.sum_squares(y.to_numpy() - level - data.to_numpy() @ beta) / (2 * len(y))
    cp.Problem(cp.Minimize(loss), [rule]).solve("CLARABEL")
    assert_allclose(model.coef_, beta.value, atol=2e-4)
    assert_allclose(model.rule_report().multiplier, rule.dual_value, rtol=1e-3)
    assert abs(measure(cp.Constant(model.coef_)).value - bound) <= 1e-10
    loose = fit(lambda b: measure(b) <= bound + 1, WIDE, rho=0).rule_report().iloc[0]
    assert not loose.binding and loose.slack == pytest.approx(0.4) and loose.multiplier == 0


IN_UNITS = {
    "squares": lambda b, unit: cp.sum_squares(b) <= 2 * unit**2,
    "norm1": lambda b, unit: own_norm1(b, 3 * unit),
    "cube": lambda b, unit: cp.sum(cp.abs(b) ** 3) <= 4 * unit**3,
    "log": lambda b, unit: cp.log(b[0]) + cp.log(b[4]) >= np.log(4 * unit**2),
    "inverse": lambda b, unit: cp.inv_pos(b[4]) <= 0.8 / unit,
    "psd": lambda b, unit: cp.bmat([[b[0], b[1]], [b[1], b[4]]]) >> 0.1 * unit * np.eye(2),
}


@pytest.mark.parametrize("kind", IN_UNITS)
@pytest.mark.parametrize(("of_x", "of_y"), [(1e6, 1e-6), (1e-6, 1e6)])
def test_any_units(kind, of_x, of_y):
    unit, rule = of_y / of_x, IN_UNITS[kind]
    plain = fit(lambda b: rule(b, 1.0), WIDE)
    scaled = fit(lambda b: rule(b, unit), (WIDE[0] * of_x, WIDE[1] * of_y, WIDE[2]))
    assert_allclose(scaled.coef_ / unit, plain.coef_, rtol=1e-6)
    assert scaled.df_ == plain.df_ and scaled.rule_report().binding.all()


@pytest.mark.parametrize("measure", [cp.sum_squares, cp.norm1, cp.norm2])
@pytest.mark.parametrize("scales", [1e-6, 1e6, np.logspace(-6, 6, 10)], ids=["tight", "loose", "mixed"])
def test_a_bound_far_from_the_datas_size(measure, scales):
    model = fit(lambda b: measure(b) <= 1, (WIDE[0] * scales, *WIDE[1:]))
    used, loose = measure(cp.Constant(model.coef_)).value, np.min(scales) > 1
    assert used < 1e-4 if loose else used == pytest.approx(1, abs=1e-8)
    assert model.rule_report().binding.all() != loose


def test_a_function_may_sweep_in_a_constant_column():
    one, other = (fit(lambda b: cp.norm1(b) <= 2, (data, Y, WEIGHTS)) for data in (X, X.assign(none=0.0)))
    assert_allclose(other.coef_, [*one.coef_, 0], atol=1e-9)


def test_a_quadratic_form_in_mixed_units():
    scales, matrix = np.array([1e-6, 1e6, 1, 1e3, 1e-3]), np.eye(5) + 0.3
    plain = fit(lambda b: cp.quad_form(b, matrix) <= 1)
    mixed = fit(lambda b: cp.quad_form(b, -matrix * np.outer(scales, scales)) >= -1, (X * scales, Y, WEIGHTS))
    assert_allclose(mixed.coef_ * scales, plain.coef_, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_conflicts_in_any_units(unit):
    data = (X / unit, Y, WEIGHTS)

    def ball(b):
        return cp.sum_squares(b) <= unit**2

    assert fit([ball, sx.coef("x3") >= 0.99 * unit], data).params_["x3"] / unit == pytest.approx(0.99)
    with pytest.raises(sx.InfeasibleRulesError) as caught:
        fit([ball, "x1 >= 0", sx.coef("x3") >= 1.01 * unit], data)
    assert len(caught.value.rules) == 2


def test_a_soft_rule_holds_once_its_weight_passes_the_multiplier():
    def ball(b):
        return cp.SOC(cp.Constant(1), b)

    hard = fit(ball)
    price = hard.rule_report().multiplier.item()
    assert_same(hard, fit(sx.soft(ball, 1.01 * price)))
    assert_same(hard, fit(sx.soft(ball, 1e9 * price)))
    broken = fit(sx.soft(ball, 0.9 * price))
    report = broken.rule_report().iloc[0]
    assert_allclose([report.slack, report.multiplier], [1 - np.linalg.norm(broken.coef_), 0.9 * price], rtol=1e-6)


@pytest.mark.parametrize("options", [{"engine": "conic"}, {"loss": "lad"}, {"loss": "huber"}, {"penalty": "scad"}])
def test_with_other_options(options):
    model = fit(lambda b: cp.norm1(b) <= 2, WIDE, n_lams=8, **options)
    assert np.abs(model.coef_).sum() == pytest.approx(2, abs=1e-10) and 1 < len(model.selected_) < 7
    assert pickle.loads(pickle.dumps(model)).rule_report().equals(model.rule_report())


@pytest.mark.parametrize(
    ("rule", "advice"),
    [
        (lambda b: cp.FiniteSet(b[0], [1, 2]), "not convex"),
        (lambda b: b[0] == cp.Variable(integer=True), "not convex"),
        (lambda b: cp.norm2(b) <= np.nan, "NaN"),
        (lambda b: b[0] <= cp.Parameter(), "cannot compile"),
        (lambda b: b["total(x1)"] <= 1, "Use text"),
    ],
)
def test_what_is_refused(rule, advice):
    with pytest.raises(sx.RuleError, match=advice):
        fit(rule)


def test_threads_leave_no_warnings_filter():
    fit(own_norm2, engine="conic")  # whatever is imported on first use may set filters of its own
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda k: fit([own_norm2, f"x3 >= {k / 20}"], engine="conic"), range(4)))
    assert warnings.filters == before
