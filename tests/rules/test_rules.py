"""Reading rules, and finding conflicts."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import make
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialcvx as sx

NAMES = ["x1", "x2", "x3"]
x1, x2, x3 = map(sx.coef, NAMES)


@pytest.mark.parametrize(
    ("rule", "inequalities", "equalities"),
    [
        ("x1 + x3 >= 4", [[1, 0, 1, 4]], []),
        ("0 <= x1 <= 2 * x2", [[1, 0, 0, 0], [-1, 2, 0, 0]], []),
        ("`x2` = -1e-3", [], [[0, 1, 0, -1e-3]]),
        ("2 * (x1 - x2 / 4) - 1 ≥ −x3", [[2, -0.5, 1, 1]], []),
        (x1 + 2 * x3 >= 4, [[1, 0, 2, 4]], []),
        (np.float64(3) - x1 == x2 / 2, [], [[-1, -0.5, 0, -3]]),
        (sx.nonnegative("x*"), np.eye(3, 4), []),
        (sx.nonpositive("x2"), [[0, -1, 0, 0]], []),
        (sx.between("x1", -1, 2), [[1, 0, 0, -1], [-1, 0, 0, -2]], []),
        (sx.ordered("x3", "x1"), [[1, 0, -1, 0]], []),
        (sx.equal("x1", "x2"), [], [[-1, 1, 0, 0]]),
        (sx.sum_to(["x1", "x3"], 1), [], [[1, 0, 1, 1]]),
        (sx.linear(C=[[1, 2, 3]], d=[4], E=pd.DataFrame({"x3": [2]}), f=1), [[1, 2, 3, 4]], [[0, 0, 2, 1]]),
    ],
    ids=str,
)
def test_each_form_gives_its_rows(rule, inequalities, equalities):
    found = sx.to_matrices(rule, NAMES)
    assert_allclose(np.column_stack([found.C, found.d]), np.reshape(inequalities, (-1, 4)))
    assert_allclose(np.column_stack([found.E, found.f]), np.reshape(equalities, (-1, 4)))


@pytest.mark.parametrize("name", ["class", "µ", "log(area)", "C(year)[T.1994]", "a b", "a-b", "año", "2020"])
def test_awkward_names(name):
    assert_allclose(sx.to_matrices([f"`{name}` >= 1", sx.nonnegative(name)], ["a", name]).C, [[0, 1]] * 2)


@pytest.mark.parametrize(
    ("rule", "advice"),
    [
        ("x1 > 0", "Write '>='"),
        ("x1 != 0", "cannot be enforced"),
        ("x1 * x2 >= 0", "not linear"),
        ("x1 ** 2 <= 1", "not linear"),
        ("abs(x1) >= 1", "bounded from above"),
        ("exp(x1) <= 1", "not linear"),
        ("x1 / 0 >= 1", "divides by zero"),
        ("x11 >= 0", "Did you mean 'x1'"),
        ("x1 + x2", "compares nothing"),
        ("x1 >= 0 and x2 >= 0", "its own item"),
        ("x1 => 0", "write '>='"),
        ("x1 >= 1e999", "finite"),
        ("x1 + rho >= 0", "bounds of its own"),
        ("(" * 60 + "x1" + ")" * 60 + " >= 0", "limit is 50"),
        pytest.param("x1 + " * 30_000 + "x1 >= 0", "limit is 100,000", id="long"),
    ],
)
def test_bad_text_is_quoted_with_advice(rule, advice):
    X, y, weights = make(n=30)
    with pytest.raises(sx.RuleError, match=advice) as caught:
        sx.SpatialLag(weights, constraints=rule).fit(X, y)
    assert rule[:100] in str(caught.value)


def test_bad_expressions_and_functions():
    for write in (lambda: x1 > 0, lambda: x1 * x2, lambda: 0 <= x1 <= 1, lambda: abs(abs(x1) - 1)):
        with pytest.raises(sx.RuleError, match="x1"):
            write()
    X, y, _ = make(n=30)
    with pytest.raises(sx.RuleError, match=r"norm2.*DCP"):
        sx.SpatialLag(constraints=lambda b: cp.norm2(b[["x1", "x2"]]) >= 1).fit(X, y)


def test_a_conflict_is_minimal_and_in_the_users_words():
    X, y, weights = make(n=30)
    rules = ["x3 >= 0", "x1 + x2 >= 4", sx.between("x1", 0, 1), "x4 == x5", x2 <= 2, "x1 >= -5"]
    with pytest.raises(sx.InfeasibleRulesError) as caught:
        sx.SpatialLag(weights, constraints=rules).fit(X, y)
    assert caught.value.rules == ["x1 + x2 >= 4", "between('x1', 0, 1)", "x2 <= 2"]


@pytest.mark.parametrize(
    "rules",
    [
        ["x1 >= 2e-9", "x1 <= 1e-9"],
        ["rho >= 0.5", "rho <= 0.2"],
        ["rho >= 1"],
        ["x1 >= 2", lambda b: cp.norm2(b[:]) <= 1],
    ],
)
def test_other_conflicts(rules):
    X, y, weights = make(n=30)
    with pytest.raises(sx.InfeasibleRulesError) as caught:
        sx.SpatialLag(weights, constraints=[*rules, "x3 >= 0"]).fit(X, y)
    assert len(caught.value.rules) == len(rules)


NUMBERS = st.sampled_from(["2", "0.5", "1e1", "3."])
SUMS = st.recursive(
    st.sampled_from(NAMES) | NUMBERS,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "-", " - -"]), inner).map("".join),
        st.tuples(NUMBERS, inner).map(lambda pair: f"{pair[0]} * ({pair[1]})"),
        st.tuples(inner, NUMBERS).map(lambda pair: f"-({pair[0]})/{pair[1]}"),
    ),
)


@settings(max_examples=200)
@given(SUMS, SUMS)
def test_text_means_what_python_would_compute(left, right):
    found, point = sx.to_matrices(f"x1 + {left} >= {right}", NAMES), [0.3, -1.7, 2.9]
    expected = eval(f"x1 + {left} - ({right})", dict(zip(NAMES, point, strict=True)))
    assert_allclose(found.C @ point - found.d, expected, atol=1e-9)


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from([*NAMES, *"()+-*/=<>`.e 10", ">=", "<="])).map("".join))
def test_any_text_gives_rows_or_a_rule_error(text):
    try:
        found = sx.to_matrices(text, NAMES)
    except sx.RuleError:
        return
    assert len(found.C) + len(found.E) > 0 and np.isfinite(np.vstack([found.C, found.E])).all()


def test_text_is_never_executed(tmp_path):
    with pytest.raises(sx.RuleError):
        sx.to_matrices(f"x1 >= open({str(tmp_path / 'made')!r}, 'w').write('1')", NAMES)
    assert not list(tmp_path.iterdir())
