"""Which row is which unit. A warning is an error here, so each fit outside ``pytest.warns`` is also a quiet one."""

import geopandas
import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import example
from numpy.testing import assert_allclose

import spatialcvx as sx

RHO = 0.423325  # Columbus with queen contiguity, from R's spatialreg


@pytest.fixture(scope="module")
def columbus():
    frame = geopandas.read_file(example("columbus", "columbus.shp"))
    return frame.assign(code=[f"t{k}" for k in np.random.default_rng(0).permutation(49)])


def fit(weights, frame, **options):
    return sx.SpatialLag(weights, formula="CRIME ~ INC + HOVAL", **options).fit(frame)


def is_right(weights, frame, **options):
    return fit(weights, frame, **options).rho_ == pytest.approx(RHO, abs=1e-6)


def plain(frame):
    return pd.DataFrame(frame.drop(columns="geometry"))


def queen(frame, use_index=False):
    return libpysal.weights.Queen.from_dataframe(frame, use_index=use_index)


@pytest.mark.parametrize("build", [queen, lambda frame: queen(frame).sparse], ids=["row numbers", "no ids"])
def test_row_numbers_against_a_reordered_index(columbus, build):
    ordered = columbus.sort_values("HOVAL")
    before, after = build(columbus), build(ordered)
    for weights, match in ((before, "label"), (after, "position")):
        with pytest.warns(sx.SpatialWarning, match="match='label'.*match='position'|match='position'.*match='label'"):
            fit(weights, plain(ordered))
        assert is_right(weights, plain(ordered), match=match)
    has_ids = sx.Weights(before).ids is not None
    right, wrong = (before, after) if has_ids else (after, before)
    assert is_right(right, ordered)
    with pytest.warns(sx.SpatialWarning, match=f"geometry.*match='{'position' if has_ids else 'label'}' is right"):
        fit(wrong, ordered)


def test_reordered_ids_against_row_numbers(columbus):
    ordered = columbus.sort_values("HOVAL")
    weights = queen(ordered, use_index=True)
    assert is_right(weights, columbus) and is_right(weights, plain(ordered))
    with pytest.warns(sx.SpatialWarning, match="match='position' is right"):
        fit(weights, ordered.reset_index(drop=True))


def test_the_weights_own_geometries_in_another_order(columbus):
    ordered = columbus.sort_values("HOVAL")
    assert is_right(sx.Weights.from_polygons(columbus), plain(ordered))
    with pytest.warns(sx.SpatialWarning, match="geometries.*another order"):
        fit(sx.Weights.from_polygons(columbus), ordered.reset_index(drop=True))


@pytest.mark.parametrize("name", ["code", "POLYID"])
def test_ids_in_a_column(columbus, name):
    weights, ordered = sx.Weights.from_polygons(columbus, ids=name), plain(columbus).sort_values("INC")
    assert is_right(weights, plain(columbus))  # though NEIG holds the values of POLYID in another order
    with pytest.warns(sx.SpatialWarning, match="unit="):
        fit(weights, ordered.reset_index(drop=True))
    with pytest.raises(ValueError, match="pass unit="):
        fit(weights, ordered)
    for frame in (ordered, ordered.set_index([name, "EW"]), pl.DataFrame(ordered.to_dict("list"))):
        assert is_right(weights, frame, unit=name)


def test_the_unit_column_is_no_regressor(columbus):
    weights, ordered = sx.Weights.from_polygons(columbus, ids="code"), plain(columbus).sort_values("INC")
    X = ordered[["INC", "code", "HOVAL"]].reset_index(drop=True)
    expected = fit(weights, columbus).predict(columbus)[ordered.index]
    for y in (ordered.CRIME.to_numpy(), columbus.set_index("code").CRIME):
        model = sx.SpatialLag(weights, unit="code").fit(X, y)
        assert_allclose(model.predict(X[5:9].reset_index(drop=True)), expected[5:9])
        assert model.residuals_.index.equals(X.index)
    dot = sx.SpatialLag(weights, unit="code", formula="CRIME ~ .").fit(ordered[["CRIME", "INC", "HOVAL", "code"]])
    assert_allclose(dot.params_, model.params_)


def test_an_order_that_came_from_sorting(columbus):
    links, codes = queen(columbus).sparse.tocoo(), columbus.code.to_numpy()
    weights = sx.Weights.from_edges(zip(codes[links.row], codes[links.col], strict=True))
    neighbours = {codes[i]: list(codes[others]) for i, others in queen(columbus).neighbors.items()}
    for made_up in (weights, libpysal.weights.W(neighbours)):
        for frame in (columbus, plain(columbus)):
            with pytest.warns(sx.SpatialWarning, match="sorting.*match='position'.*unit="):
                fit(made_up, frame.drop(columns="code"))
    in_order = columbus.sort_values("code").reset_index(drop=True)
    assert is_right(weights, plain(in_order)) and is_right(weights, in_order.drop(columns="code"))
    assert is_right(weights, plain(in_order).drop(columns="code"), match="position")
    edges, bare = np.column_stack([links.row, links.col]), plain(columbus)[["CRIME", "INC", "HOVAL"]]
    assert is_right(sx.Weights.from_edges(edges), bare)
    assert is_right(sx.Weights.from_edges(edges + 1), bare, match="position")
    with pytest.warns(sx.SpatialWarning, match="1, 2, 3.*sorting"):  # they may be ids, and not row numbers
        fit(sx.Weights.from_edges(edges + 1), bare)


def test_a_fresh_index_at_predict(columbus):
    weights, frame = sx.Weights.from_polygons(columbus), plain(columbus)
    model = fit(weights, frame)
    assert_allclose(model.predict(frame[:4]), model.predict(frame)[:4])
    model.predict(frame[:4].assign(INC=0))
    model.predict(frame.assign(INC=0, HOVAL=0))
    with pytest.warns(sx.SpatialWarning, match="first 4 units.*unit=.*match='label'"):
        model.predict(frame[45:].reset_index(drop=True))
    with pytest.warns(sx.SpatialWarning, match="training values in another order"):
        model.predict(frame.sort_values("INC").reset_index(drop=True))
    fit(weights, frame, match="label").predict(frame[:4].assign(INC=0, HOVAL=0))
    with pytest.warns(sx.SpatialWarning, match="restricted"):
        without_first = fit(weights, frame[4:])
    without_first.predict(frame[:4])
    ordered = frame.sort_values("INC")
    with pytest.warns(sx.SpatialWarning, match="not that of the training rows"):
        fit(weights, ordered).predict(ordered.reset_index(drop=True))
    assert_allclose(fit(weights, ordered).predict(frame), model.predict(frame))


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"unit": "Code"}, lambda frame: frame, "Did you mean 'code'"),
        ({"unit": "code"}, lambda frame: frame.replace({"code": {"t1": "t2"}}), "repeated ids: 't2'"),
        ({"unit": "code"}, lambda frame: frame.replace({"code": {"t1": "x"}}), "unknown to the weights: 'x'"),
        ({"unit": "code"}, lambda frame: frame.replace({"code": {"t1": None}}), "'code' is missing at rows"),
        ({"unit": "code", "match": "position"}, lambda frame: frame, "Leave one out"),
        ({"match": "label"}, lambda frame: frame, "unknown to the weights"),
        ({"match": "position"}, lambda frame: frame[1:], "48 rows"),
        ({"match": "index"}, lambda frame: frame, "match='index' is not known"),
    ],
)
def test_bad_ids_are_named(columbus, options, change, message):
    with pytest.raises(ValueError, match=message):
        fit(sx.Weights.from_polygons(columbus, ids="code"), change(plain(columbus)), **options)
