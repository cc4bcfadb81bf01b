"""Selection and coverage in a panel with unit and period effects, and errors clustered by unit.

    python examples/study_panel.py

The units are random points, each linked to its five nearest. The columns are correlated with the effects.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from tables import grid, main

import spatialcvx as sx

PANEL = {"unit": "unit", "period": "period", "effects": "both"}
INTERVALS = {"covers": {}, "clustered": {"cluster": True}, "unconditional": {"conditional": False}}
RULES = ["x1 + x2 == 0", "x3 >= 0", "x4 >= 0"]


@dataclass(frozen=True, kw_only=True)
class TwoWay:
    """y = rho W y + X beta + effects + errors. ``q`` columns have no effect.

    With ``memory``, a unit's errors and columns follow an AR(1) over time, and the units' variances differ.
    """

    n: int = 100
    periods: int = 5
    rho: float = 0.5
    strength: float = 1.0
    q: int = 0
    memory: float = 0.0

    def __call__(self, seed):
        generator = np.random.default_rng(seed)
        weights = sx.Weights.knn(generator.random((self.n, 2)), k=5)
        beta = self.strength * np.append([1, -1, 0.5], np.zeros(self.q))
        effects = generator.normal(size=self.n) + generator.normal(size=(self.periods, 1))
        shocks = generator.normal(size=(self.periods, self.n, len(beta) + 1))
        for period in range(1, self.periods):
            shocks[period] = self.memory * shocks[period - 1] + np.sqrt(1 - self.memory**2) * shocks[period]
        if self.memory:
            shocks *= generator.uniform(0.5, 1.5, (self.n, 1))
        columns = shocks[..., 1:] + effects[..., None]
        y = weights.solve(self.rho, (columns @ beta + effects + shocks[..., 0]).T).T

        index = pd.MultiIndex.from_product([range(self.periods), range(self.n)], names=["period", "unit"])
        X = pd.DataFrame(columns.reshape(len(index), -1), index, [f"x{j + 1}" for j in range(len(beta))])
        return sx.simulate.Sample(X, pd.Series(y.ravel(), index), weights, pd.Series(beta, X.columns), self.rho)


def measures(model, sample):
    found = sx.simulate.measure(model, sample)
    truth = pd.concat([sample.coef[sample.coef != 0], pd.Series({"rho": sample.rho})])
    for label, options in INTERVALS.items():
        table = model.coef_table(**options).reindex(truth.index)
        found |= (1.0 * truth.between(table["lower"], table["upper"])).add_prefix(f"{label} ").to_dict()
    return found


SCAD = sx.SpatialLag(penalty="scad", constraints=RULES, **PANEL)

TABLES = {
    "selection": (
        "SCAD with rules in a panel",
        grid(TwoWay, q=7, strength=[1.0, 0.4]),
        {"scad": SCAD, "oracle": sx.simulate.oracle(SCAD)},
        [
            "Correct",
            "Incorrect",
            "ME",
            "rho",
            "covers x1",
            "covers x3",
            "covers rho",
            "unconditional x1",
            "unconditional x3",
        ],
    ),
    "clusters": (
        "errors that are correlated over time, and differ in variance",
        grid(TwoWay, periods=10, strength=[1.0, 0.2], memory=[0.0, 0.8]),
        {"lag": sx.SpatialLag(**PANEL)},
        ["rho", "covers x1", "covers rho", "clustered x1", "clustered rho"],
    ),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=200, measures=measures)
