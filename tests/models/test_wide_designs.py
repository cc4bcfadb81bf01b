"""A factor of many levels takes shortcuts through sparse products and Gram matrices. They must change nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialcvx as sx
from spatialcvx import arrays
from spatialcvx.process import predictors

N, LEVELS = 900, 90


def frame(nearness=1.0):
    rng = np.random.default_rng(0)
    weights = sx.Weights.knn(rng.random((N, 2)), 4)
    d = pd.DataFrame({"x": rng.normal(size=N), "g": pd.Categorical(rng.permutation(N) % LEVELS)})
    d["z"] = d.x + nearness * rng.normal(size=N)
    mean = d.x + rng.normal(size=LEVELS)[d.g.cat.codes]
    return d.assign(y=weights.solve(0.5, mean + rng.normal(size=N))), weights


def test_sparse_products():
    rng = np.random.default_rng(0)
    dummies = rng.integers(0, LEVELS, N)[:, None] == np.arange(LEVELS)
    matrix = np.column_stack([(dummies - dummies.mean(axis=0)) / dummies.std(axis=0), rng.normal(size=N)])
    columns, left, right = arrays.Columns(matrix), rng.normal(size=N), rng.normal(size=(LEVELS + 1, 2))
    assert columns.sparse is not None
    assert_allclose(columns.gram(), matrix.T @ matrix, atol=1e-10)
    assert_allclose(columns.products(left), left @ matrix, atol=1e-10)
    assert_allclose(columns.times(right), matrix @ right, atol=1e-10)


@pytest.mark.parametrize(("kind", "nearness"), [(sx.SpatialLag, 1), (sx.SpatialLag, 1e-5), (sx.SpatialErrorModel, 1)])
def test_the_shortcuts_change_nothing(kind, nearness, monkeypatch):
    d, weights = frame(nearness)

    def tables():
        model = kind(weights, formula="y ~ x + z + g").fit(d)
        return model.coef_table()[["estimate", "std_error"]], model.impacts(by="variable"), model.diagnostics()

    quick = tables()
    for module in (arrays, predictors):
        monkeypatch.setattr(module, "WIDE", N + 1)
    for found, expected in zip(quick, tables(), strict=True):
        assert_allclose(found, expected, rtol=1e-8 / nearness, atol=1e-9)


def test_collinear_columns_are_still_found():
    d, weights = frame()
    with pytest.raises(ValueError, match="'pair'.*collinear"):
        sx.SpatialLag(weights, formula="y ~ g + pair").fit(d.assign(pair=d.g.isin([3, 4])))
