"""Following the summary's advice ends, and agrees with the manual."""

import re

import geopandas
import numpy as np
import pandas as pd
import panel_cases
import pytest
from helpers import baltimore, example

import spatialcvx as sx

KINDS = ["SpatialLag", "SpatialErrorModel", "SpatialSARAR"]
LEAST_SQUARES = ("SpatialLag", False, 0)


def advised(state, told):
    """The models, each a class, its durbin and its rho, that a reader of the advice might try next."""
    kind, durbin, _ = state
    found = re.search(r"Try (Spatial\w+)(.*?)\.( |$)", told)
    if found is None:
        return [(kind, durbin, None)] if "leave rho out" in told.lower() else []
    if "or durbin=True" in found[2]:
        return [(found[1], False, None), (kind, True, None)]
    return [(found[1], "durbin=True" in found[2] or "same durbin" in found[2], None)]


def follow(weights, frame, **options):
    """From every start; no model may lead back to itself."""
    states = [LEAST_SQUARES, *((kind, durbin, None) for kind in KINDS[:2] for durbin in (False, True))]
    models = {
        state: getattr(sx, state[0])(weights, durbin=state[1], rho=state[2], **options).fit(frame) for state in states
    }
    leads = {state: advised(state, " ".join(model._advice(True))) for state, model in models.items()}

    def ends(state, seen):
        assert state not in seen, (seen, state)
        return {end for step in leads.get(state, []) for end in ends(step, [*seen, state])} or {state}

    assert all(ends(state, []) for state in states)
    p = models[LEAST_SQUARES].diagnostics()["p_value"] < 0.01
    by_the_manual = {
        (True, False): ("SpatialLag", False),
        (False, True): (KINDS[1], False),
        (True, True): (KINDS[0], True),
    }
    if not (p["lm_lag"] or p["lm_error"]):
        assert not leads[LEAST_SQUARES]
    elif start := by_the_manual.get((p["robust_lm_lag"], p["robust_lm_error"])):
        assert leads[LEAST_SQUARES] == [(*start, None)]
    return leads


@pytest.mark.filterwarnings("ignore:.*Nickell")
def test_on_real_data():
    follow(baltimore()[1], baltimore()[0], formula="PRICE ~ NBATH + AGE + SQFT")
    counties = geopandas.read_file(example("georgia", "G_utm.shp"))
    follow(sx.Weights.from_polygons(counties), counties, formula="PctPov ~ PctRural + PctBach + PctBlack + PctEld")
    states = geopandas.read_file(example("us_income", "us48.shp")).set_index("STATE_NAME")
    incomes = np.log(pd.read_csv(example("us_income", "usjoin.csv"), index_col="Name").loc[:, "1985":"2000"])
    panel = (
        pd.DataFrame({"y": incomes.stack(), "x": incomes.shift(5, axis=1).stack()}).dropna().rename_axis(["id", "t"])
    )
    follow(sx.Weights.from_polygons(states), panel, formula="y ~ x", unit="id", period="t", effects="unit")


@pytest.mark.filterwarnings("ignore:.*at the edge of")
def test_on_simulated_data():
    weights, arrows = sx.Weights.knn(np.random.default_rng(0).random((150, 2)), 5), set()
    for seed in range(14):
        rng = np.random.default_rng(seed)
        rho, rho_error, smooth = rng.choice([0, 0.4, 0.8], 3)
        frame = pd.DataFrame(weights.solve(smooth, rng.normal(size=(150, 2))), columns=["a", "b"])
        mean = rng.choice([0.2, 1]) * (frame.a - frame.b + rng.choice([0, -1, 1]) * weights.lag(frame.a.to_numpy()))
        frame["y"] = weights.solve(rho, mean.to_numpy() + weights.solve(rho_error, rng.normal(size=150)))
        leads = follow(
            weights, frame, formula="y ~ a + b", **({"penalty": "lasso", "lam": 0.1} if seed % 3 == 0 else {})
        )
        arrows |= {(state, step) for state, steps in leads.items() for step in steps}
    there, back = ("SpatialErrorModel", False, None), ("SpatialLag", True, None)
    assert {(there, back), (back, there)} <= arrows  # the data take both ways, but no one set does


def test_no_option_is_advised_that_the_model_would_refuse():
    data = panel_cases.frame(8).assign(shock=np.repeat(np.random.default_rng(0).normal(size=8), panel_cases.N))
    by_unit = np.tile(1 + np.arange(panel_cases.N) % 2 / 10, 8)

    def told(effects, weights, formula="y ~ x1 + x2"):
        return " ".join(panel_cases.model(effects, formula=formula).fit(data, sample_weight=weights)._advice(False))

    assert "effects='random', or" in told(None, None) and "Try effects='unit'." in told(None, by_unit)
    shocked = "I(y + 5 * shock) ~ x1 + x2"
    assert "effects='both'" in told("unit", None, shocked) and "as a factor" in told("unit", by_unit, shocked)
