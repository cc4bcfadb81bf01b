"""The size of each test in diagnostics(), under each kind of effects and of case weights; and wrong weights.

    python examples/study_sizes.py

Each unit is linked to its 2 to 10 nearest. A panel has 40 units in 12 periods, and a cross-section 200 units.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from graphs import some_nearest
from tables import grid, main

import spatialcvx as sx

# The tests that each true model holds to their level.
NULLS = {
    "none": ["moran", "lm_error", "lm_lag", "robust_lm_error", "robust_lm_lag", "lm_sarma"],
    "lag": ["residual_error", "breusch_pagan"],
    "error": ["common_factor", "hausman"],
}
TINY_WEIGHT, TINY_UNITS = 1e-6, 5


@dataclass(frozen=True, kw_only=True)
class Cases:
    """``truth`` is the dependence, of strength 0.4. ``weights`` are "even", "mild" or "wild", for a log with a
    standard deviation of 0, 1 or 2; or "tiny" in five units. Unless ``honest``, the variances are equal all the same.
    """

    effects: str = "cross-section"
    weights: str = "even"
    honest: bool = True
    truth: str = "lag"

    def __call__(self, seed):
        generator = np.random.default_rng(seed)
        n, periods = (200, 1) if self.effects == "cross-section" else (40, 12)
        graph = some_nearest(n)
        weights = np.exp({"mild": 1, "wild": 2}.get(self.weights, 0) * generator.normal(size=(n, 1)))
        if self.weights == "tiny":
            weights[generator.choice(n, TINY_UNITS, replace=False)] = TINY_WEIGHT
        first, second, errors = generator.normal(size=(3, n, periods))
        first = graph.solve(0.5, first)
        errors /= np.sqrt(weights) if self.honest else 1
        mean = first - 0.5 * second + 1
        mean += generator.normal(size=(n, 1)) * (self.effects in ("unit", "both"))
        mean += generator.normal(size=periods) * (self.effects in ("period", "both"))
        rho, rho_error = 0.4 * (self.truth == "lag"), 0.4 * (self.truth == "error")
        y = graph.solve(rho, mean + graph.solve(rho_error, errors))

        index = pd.MultiIndex.from_product([range(n), range(periods)], names=["unit", "period"])
        X = pd.DataFrame({"x1": first.ravel(), "x2": second.ravel(), "w": np.repeat(weights, periods)}, index)
        X.attrs["design"] = self
        return sx.simulate.Sample(X, pd.Series(y.ravel(), index), graph, pd.Series({"x1": 1, "x2": -0.5}), rho)


def fit(sample):
    design, options = sample.X.attrs["design"], {"unit": "unit"}
    if design.effects != "cross-section":
        options |= {"period": "period", "effects": None if design.effects == "pooled" else design.effects}
    model = sx.SpatialErrorModel if design.truth == "error" else sx.SpatialLag
    weights = None if design.weights == "even" else sample.X["w"]
    return model(sample.weights, **options).fit(sample.X[["x1", "x2"]], sample.y, sample_weight=weights)


def measures(model, sample):
    design = sample.X.attrs["design"]
    found = (1.0 * (model.diagnostics()["p_value"] < 0.05)).reindex(NULLS[design.truth]).dropna().to_dict()
    if design.truth == "none" or design.weights == "even":
        return found
    for label, robust in (("covers", False), ("robust", True)):
        table = model.coef_table(robust=robust)
        for name, row, truth in (("x1", table.loc["x1"], 1), ("rho", table.iloc[-1], 0.4)):
            found[f"{label} {name}"] = 1.0 * (row["lower"] <= truth <= row["upper"])
    return found | {"objects": 1.0 * ("inverse proportion" in model.summary())}


TRUTHS, UNEVEN = list(NULLS), ["mild", "wild", "tiny"]
TESTS = [name for names in NULLS.values() for name in names]
COVERAGE = ["covers x1", "covers rho", "robust x1", "robust rho", "objects"]
TABLES = {
    "effects": (
        "rejections of a true model at the 5% level, by effects",
        grid(Cases, effects=["cross-section", "pooled", "unit", "period", "both"], truth=TRUTHS),
        {"fit": fit},
        TESTS,
    ),
    "weights": (
        "the same under case weights that are right",
        grid(Cases, weights=UNEVEN, truth=TRUTHS) + grid(Cases, effects="unit", weights="mild", truth=TRUTHS),
        {"fit": fit},
        TESTS + COVERAGE,
    ),
    "wrong": (
        "case weights that are stated, where the variances are equal",
        grid(Cases, weights=["mild", "tiny"], honest=False, truth=TRUTHS),
        {"fit": fit},
        TESTS + COVERAGE,
    ),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=1000, measures=measures)
