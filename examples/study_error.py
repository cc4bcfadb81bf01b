"""The size of the specification tests, how often summary() objects, and selection in the error model.

    python examples/study_error.py

The units are random points, each linked to its five nearest. Tests are at the 5% level. "given" is the coverage
of the intervals that are conditional on the selection, and "covers" that of the others.
"""

from dataclasses import dataclass

import graphs
import numpy as np
import pandas as pd
from tables import grid, main

import spatialcvx as sx

RULES = ["x1 + x2 == 0", "x3 >= 0", "x4 >= 0", "rho_error >= 0"]
COVERED = ["x1", "x3", "rho_error"]


@dataclass(frozen=True)
class ErrorSample(sx.simulate.Sample):
    rho_error: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Nearest:
    """y = rho W y + 1 + X beta + u, with u = rho_error W u + e. ``q`` columns have no effect."""

    n: int = 300
    rho: float = 0.0
    rho_error: float = 0.0
    strength: float = 1.0
    q: int = 0
    errors: str = "normal"

    def __call__(self, seed):
        generator = np.random.default_rng(seed)
        weights = graphs.five_nearest(self.n)
        beta = self.strength * np.append([1, -1, 0.5], np.zeros(self.q))
        X = pd.DataFrame(generator.normal(size=(self.n, len(beta))), columns=[f"x{j + 1}" for j in range(len(beta))])
        errors = generator.normal(size=self.n) if self.errors == "normal" else generator.standard_t(3, self.n)
        y = weights.solve(self.rho, 1 + X.to_numpy() @ beta + weights.solve(self.rho_error, errors))
        return ErrorSample(X, pd.Series(y), weights, pd.Series(beta, X.columns), self.rho, rho_error=self.rho_error)


def rejections(model):
    found = dict(1.0 * (model.diagnostics()["p_value"] < 0.05))
    return {**found, "objects": float("find nothing against" not in model.summary())}


def coverage(model, sample):
    truth = pd.concat([sample.coef, pd.Series({"rho_error": sample.rho_error})])[COVERED]
    found = sx.simulate.measure(model, sample)
    for conditional, label in (True, "given"), (False, "covers"):
        table = model.coef_table(conditional=conditional).loc[COVERED]
        found |= dict(1.0 * truth.between(table["lower"], table["upper"]).add_prefix(f"{label} "))
    return found


def measures(model, sample):
    is_selection = sample.rho_error > 0 and (sample.coef == 0).any()
    return coverage(model, sample) if is_selection else rejections(model)


LEAST_SQUARES = ["moran", "lm_error", "lm_lag", "robust_lm_error", "robust_lm_lag", "lm_sarma"]
STRENGTHS = [1.0, 0.4, 0.2]
SCAD = sx.SpatialErrorModel(penalty="scad", constraints=RULES)

TABLES = {
    "none": (
        "no dependence",
        [Nearest()],
        {"least squares": sx.SpatialLag(rho=0)},
        [*LEAST_SQUARES, "breusch_pagan", "objects"],
    ),
    "lag": (
        "the lag model is true",
        grid(Nearest, rho=0.5, strength=STRENGTHS),
        {"lag": sx.SpatialLag()},
        ["residual_error", "breusch_pagan", "objects"],
    ),
    "error": (
        "the error model is true",
        [Nearest(rho_error=0.6)],
        {"error": sx.SpatialErrorModel()},
        ["common_factor", "hausman", "breusch_pagan", "objects"],
    ),
    "mistaken": (
        "the error model is true, and is fitted as a lag",
        grid(Nearest, rho_error=0.6, strength=STRENGTHS),
        {"lag": sx.SpatialLag()},
        ["residual_error", "objects"],
    ),
    "heavy": (
        "the lag model is true, with errors from t(3) and idle columns",
        [Nearest(rho=0.5, q=7, errors="t")],
        {"huber, scad": sx.SpatialLag(loss="huber", penalty="scad", constraints="x3 >= 0")},
        ["residual_error", "breusch_pagan", "objects"],
    ),
    "selection": (
        "SCAD with rules in the error model",
        grid(Nearest, rho_error=0.6, q=7, strength=[1.0, 0.4]),
        {"scad": SCAD, "oracle": sx.simulate.oracle(SCAD)},
        ["Correct", "Incorrect", "ME", *(f"{label} {name}" for label in ("given", "covers") for name in COVERED)],
    ),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=500, measures=measures)
