"""A formula gives formulaic's own matrix, and a gap spoils only its own row."""

import pickle
import sys
import warnings
from decimal import Decimal

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatialcvx.design.formula import FormulaEncoder
from spatialcvx.design.tables import read_table

pytestmark = pytest.mark.filterwarnings("error")


def frame():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(size=100), "z": rng.normal(size=100), "k": np.tile([1, 2, 3, 4], 25)})
    return d.assign(
        y=2 * d.x + d.z + rng.normal(size=100),
        area=np.exp(d.z),
        zone=rng.choice(["east", "north", "south"], 100),
        code=rng.choice(["0101", "0102", "0201"], 100),
        grade=pd.Categorical(rng.choice(["low", "mid", "high"], 100), ["low", "mid", "high"], ordered=True),
        flag=d.x > 0.3,
        other=d.z > 0,
        date=pd.Timestamp("2001-01-01") + pd.to_timedelta(rng.integers(0, 1400, 100), "D"),
        gap=d.x.mask(d.index % 9 == 0),
        single=d.z.astype("float32"),
        **{"lot size": d.x**2, "pct.fb": d.z**3},
    )


def encode(formula, d):
    table = read_table(d)
    encoder = FormulaEncoder(table, formula, True)
    return encoder, encoder(table)


FORMULAS = """x + z; x * z - 1; 0 + zone + grade; k + C(k):x; k + C(k); zone * grade; zone:grade; x / zone
C(code) + x; C(code.str[:2]); I(code.astype(float)); I(zone == "east"); I(zone + "_" + code); zone.str.upper()
C(zone, Treatment("north")); C(zone, contr.sum); C(grade, contr.poly); C(k, contr.helmert):x; C(k, contr.diff)
C(zone, contr.SAS); C(k, levels=[4, 3, 2, 1]); C(k, [[1, 0], [0, 1], [1, 1], [2, 0]]); C(k // 2); C(x > 0); C(flag)
flag; flag:x; I(~flag); I(flag & other); I(k % 2); I(k & 1); I(k ** 2); I(grade > "low"); I(grade.cat.codes); 2:x
C(date.dt.year); I((date - date.min()).dt.days); I(date > "2002-06-01"); Q("lot size"); log(`lot size`); pct.fb
center(`pct.fb`); center(x) * scale(z); standardize(x); poly(x, 3); poly(k, 2, raw=True); bs(x, df=6); bs(x, df=4):zone
bs(x, knots=[0], degree=1, include_intercept=True); cr(x, df=4, constraints="center"); cc(x, df=3); center(bs(x, df=4))
I(gap.fillna(0)); I(gap.fillna(gap.mean())) + I(gap.isna()); np.nan_to_num(gap); np.where(np.isnan(gap), 0, gap > 0)
np.where(k > 2, gap, 0); I(gap.notna() & (gap > 0)); gap + zone; bs(gap, df=5); bs(x, df=5) + gap; lag(x)
I((x + z).abs()); {x + z}; np.maximum(x, 0); I(x.groupby(zone).transform("mean")); I(x.map(lambda gap: gap + 1))
log(area + single ** 2); hashed(zone, levels=4); C(k.astype(str)); I(k.astype(str))
(x + z + k)**2; I(gap - lag(gap)); k.map({1: "a", 2: "a", 3: "b", 4: "b"})
0 + C(k, contr.sum) + C(zone, contr.helmert); C(k, spans_intercept=False); C(k > 0) + x; np.log(x)
C(np.digitize(x, [-1, 0, 1])); I(zone.isin(["east", "south"]))"""


@pytest.mark.parametrize("right", [part.strip() for line in FORMULAS.splitlines() for part in line.split(";")])
def test_the_matrix_is_formulaics(right):
    d = frame()
    with np.errstate(invalid="ignore"):
        twin = d.astype({"single": float})
        theirs = formulaic.model_matrix(right, twin, context={}).drop(columns="Intercept", errors="ignore")
    encoder, ours = encode(f"y ~ {right}", d)
    assert encoder.names == list(theirs.columns)
    assert_array_equal(np.flatnonzero(np.isfinite(ours).all(axis=1)), theirs.index)
    assert_allclose(ours[theirs.index], theirs.to_numpy(float), atol=1e-12)
    again = FormulaEncoder.from_record(pickle.loads(pickle.dumps(encoder.record())))
    assert_array_equal(again(read_table(d[encoder.inputs])), ours)
    assert again.blocks == encoder.blocks and again.sources == encoder.sources


STORED = {
    "nullable": lambda d: d.convert_dtypes(),
    "objects": lambda d: d.astype(object),
    "small": lambda d: d.astype({"k": "int8"}),
    "categories": lambda d: d.astype({"zone": "category"}),
    "decimal": lambda d: d.assign(area=d.area.map(Decimal)),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "functions' names": lambda d: d.assign(C=1, log="a", I=np.nan, scale=2, np=0),
}


@pytest.mark.parametrize("form", STORED)
def test_the_storage_of_a_column_changes_nothing(form):
    d = frame()[["y", "x", "k", "zone", "area", "flag", "other"]]
    formula = (
        "y ~ scale(x) * zone + C(k) + I(k**40) + I(k**-1) + log(area) + np.sqrt(area) + I(~flag) + I(flag - other)"
    )
    expected, found = encode(formula, d), encode(formula, STORED[form](d))
    assert found[0].names == expected[0].names
    assert_allclose(found[1], expected[1])
    assert_allclose(found[1][:, found[0].names.index("I(k ** 40)")], d.k**40.0)


@pytest.mark.parametrize(
    "right",
    [
        *("I(x > 0)", "C(x > 0)", "np.where(x > np.median(x), 1, 0)", "center(x)", "scale(x):zone", "cr(x, df=3)"),
        *("I(zone == 'east')", "I(zone.isin(['east']))", "C(zone.astype(str))", "I(zone.str.startswith('e'))"),
        *("C(date.dt.year)", "I(date > '2002-06-01')", "C(k)", "I(gap.fillna(0) * (x > 0))"),
    ],
)
@pytest.mark.parametrize("nullable", [False, True])
def test_a_gap_stays_a_gap_in_its_own_row(right, nullable):
    d = frame().astype({"k": float})
    d = d.convert_dtypes() if nullable else d
    holed = d.copy()
    holed.loc[7, ["x", "zone", "date", "k"]] = None
    found, expected = encode(right, holed), encode(right, d.drop(7))
    assert found[0].names == expected[0].names and np.isnan(found[1][7]).all()
    assert_allclose(np.delete(found[1], 7, axis=0), expected[1], atol=1e-12)


@pytest.mark.parametrize(
    "right", ["scale(log(area))", "bs(log(area), df=4)", "cr(log(area), df=4)", "I(log(area) > 0)"]
)
def test_so_does_a_gap_made_on_the_way(right):
    d = frame()
    found = encode(right, d.assign(area=d.area.mask(d.index == 7, -1)))[1]
    assert np.isnan(found[7]).all()
    assert_allclose(np.delete(found, 7, axis=0), encode(right, d.drop(7))[1], atol=1e-12)


def test_a_spec_built_on_prepared_columns():
    d = frame()
    prepared = d.assign(k=pd.Categorical(d.k), zone=pd.Categorical(d.zone), flag=1.0 * d.flag)
    right = "k + C(k):center(x) + zone + flag + bs(z, df=4)"
    theirs = formulaic.model_matrix(right, prepared, na_action="ignore")
    encoder = FormulaEncoder.from_record(
        {"formula": f"y ~ {right}", "spec": theirs.model_spec, "inputs": ["x", "z", "k", "zone", "flag"]}
    )
    assert_allclose(encoder(read_table(d[:3])), theirs.to_numpy(float)[:3, 1:])


def test_terms_and_their_variables():
    encoder, _ = encode(
        'y ~ C(zone, Treatment("north")) + bs(x, df=3) + poly(z, 2) + z:C(flag) + z + I(x * k)', frame()
    )
    assert [[name[name.rindex("[") :] for name in block] for block in encoder.blocks.values()] == [
        ["[T.east]", "[T.north]", "[T.south]"],
        ["[0]", "[1]", "[2]", "[3]"],
        ["[1]", "[2]"],
        ["[T.False]", "[T.True]"],
    ]
    assert encoder.sources["I(x * k)"] == ["x", "k"] and encoder.sources["z:C(flag)[T.True]"] == ["z", "flag"]


def test_a_formula_does_not_touch_the_warning_filters(monkeypatch):
    """They are shared between threads. pandas sets some of its own, for a moment."""
    callers, simplefilter = [], warnings.simplefilter

    def spy(*args, **options):
        callers.append(sys._getframe(1).f_globals["__name__"])
        simplefilter(*args, **options)

    monkeypatch.setattr(warnings, "simplefilter", spy)
    encoder, _ = encode("y ~ x + C(zone)", frame())
    with pytest.raises(ValueError, match="'zone' has levels.*'west'"):
        encoder(read_table(frame().assign(zone="west")))
    assert not [name for name in callers if not name.startswith("pandas")]
