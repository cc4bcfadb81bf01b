"""The README's table of options: each "yes" fits and keeps its rules, and each "no" is refused by name."""

import pickle
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialcvx as sx

UNITS, PERIODS = 40, 3
N = UNITS * PERIODS
SUM = sx.SCAD().on(sx.groups(["x1", "x3"]), sx.differences("g")) + sx.Ridge().at(0.01)
# By the first words of a row: the arguments, and a word that a refusal must have.
OPTIONS = {
    "lasso": ({"penalty": "mcp", "lam": 0.05, "refit": True}, "penalty"),
    "sums": ({"penalty": SUM, "lam": 0.05}, "penalty"),
    "a convex": ({"penalty": lambda b: cp.norm_inf(b[["x1", "x3"]]), "lam": 0.05}, "penalty"),
    "linear": ({"constraints": "x1 <= 2 * x3"}, "rule"),
    "shapes": ({"constraints": sx.decreasing("g")}, "rule"),
    "rules as": ({"constraints": lambda b: cp.norm2(b[["x1", "x3"]]) <= 1}, "rule"),
    "priors": ({"constraints": sx.prior("x1 == 1", sd=0.1)}, "prior"),
    "rules on": ({"constraints": "total(x3) <= 0"}, "total"),
    "robust": ({"loss": sx.Quantile(0.7)}, "loss"),
    "`durbin`": ({"durbin": True}, "durbin"),
    "`sample_weight`": ({}, "sample_weight"),
    "`missing": ({"missing": "keep"}, "missing"),
    "`screen`": ({"screen": True}, "screen"),
    "`heteroskedastic`": ({"heteroskedastic": True}, "heteroskedastic"),
}
COLUMNS = [["lag", "error", "sarar"], ["panel"], ["logit"], ["index"]]


def cells():
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    rows = [line.strip("| ").split(" | ") for line in re.findall(r"^\|.* \| yes.*", readme, re.MULTILINE)]
    assert len(rows) == len(OPTIONS)
    for (title, *answers), option in zip(rows, OPTIONS, strict=True):
        assert title.startswith(option)
        for kinds, answer in zip(COLUMNS, answers, strict=True):
            yield from ((option, kind, answer.startswith("yes")) for kind in kinds)


def fit(kind, options, weighted):
    generator = np.random.default_rng(1)
    n = UNITS if kind == "panel" else N
    weights = sx.Weights.distance_band(generator.random((n, 2)) ** 1.3, ids=range(n))
    X = pd.DataFrame(generator.normal(size=(N, 3)) * [1, 100, 1], columns=["x1", "x2", "x3"])
    X["g"] = pd.Categorical(generator.integers(4, size=N), ordered=True)
    mean = 1.5 * X.x1 + X.x3 / 2 + (X.g.astype(int) > 1) + generator.normal(size=N)
    mean += X.x2 / 100 * (X.x1 + X.x3 / 2 if kind == "index" else 1)
    y = pd.Series(weights.solve(0.4, mean.to_numpy().reshape(-1, n).T).T.ravel())
    if kind == "panel":
        X = X.assign(cell=np.arange(N) % n, year=np.arange(N) // n)
        model = sx.SpatialLag(weights, unit="cell", period="year", effects="unit", **options)
    elif kind == "logit":
        y, model = 1.0 * (y > 0), sx.SpatialLogit(weights, **options)
    elif kind == "index":
        if options is OPTIONS["shapes"][0]:
            options = {"constraints": sx.increasing("x2")}
        model = sx.SpatialSingleIndex(weights, index=["x1", "x3"], varying=["x2"], n_knots=0, **options)
    else:
        model = {"lag": sx.SpatialLag, "error": sx.SpatialErrorModel, "sarar": sx.SpatialSARAR}[kind](
            weights, **options
        )
    if "missing" in options:
        y[[3, 50]] = X.loc[7, "x2"] = np.nan
    return model.fit(X, y, **({"sample_weight": 1.0 + np.arange(N) % UNITS % 3} if weighted else {})), X


@pytest.mark.parametrize(("option", "kind", "works"), list(cells()))
def test_the_table_of_options_is_true(option, kind, works):
    options, name = OPTIONS[option]
    if not works:
        with pytest.raises((ValueError, TypeError), match=name):
            fit(kind, options, name == "sample_weight")
        return
    model, X = fit(kind, options, name == "sample_weight")
    assert model.converged_ and "Converged" in model.summary() and len(model.impacts()) >= 3
    table = model.coef_table(conditional=False)
    assert table["estimate"].between(table["lower"], table["upper"])[["x1", "x3"]].all()
    if name in ("rule", "total"):
        assert model.rule_report()["slack"].min() >= -1e-7
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
