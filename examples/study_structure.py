"""How often a penalty finds the true structure of three factors and a step pattern over years.

    python examples/study_structure.py

Two factors matter and one does not. The effect of the year is flat but for two steps. A fit has found the
factors if it keeps some dummy of each of the first two and none of the third, the columns if it keeps exactly
the non-zero ones, and the steps if the years' coefficients change at those two years and at no other.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from tables import grid, main

import spatialcvx as sx

EFFECTS = {
    "zone": [0, 0.8, -0.6, 0.4, 1.0],
    "kind": [0, 0.5, -0.7, 0.6],
    "agent": [0, 0, 0, 0, 0, 0],
    "year": [0, 0, 0, 0.8, 0.8, 0.8, 0.8, 1.5, 1.5, 1.5],
}


@dataclass(frozen=True, kw_only=True)
class Factors:
    """Points in a square, linked within a distance, so that their numbers of neighbours differ."""

    n: int
    rho: float

    def __call__(self, seed):
        generator = np.random.default_rng(seed)
        weights = sx.Weights.distance_band(generator.random((self.n, 2)) ** 1.5)
        codes = {name: generator.integers(len(effects), size=self.n) for name, effects in EFFECTS.items()}
        X = pd.DataFrame({name: pd.Categorical(values) for name, values in codes.items()})
        X["x"] = generator.normal(size=self.n)
        mean = X["x"].to_numpy() + sum(np.take(EFFECTS[name], codes[name]) for name in EFFECTS)
        y = weights.solve(self.rho, mean + generator.normal(size=self.n))
        truth = {f"{name}[T.{k}]": b for name, effects in EFFECTS.items() for k, b in enumerate(effects) if k}
        return sx.simulate.Sample(X, pd.Series(y), weights, pd.Series(truth), self.rho)


def measures(model, sample):
    estimate = model.params_[sample.coef.index]
    kept = (estimate != 0).groupby(lambda name: name.partition("[")[0]).any()
    factors = kept["zone"] and kept["kind"] and not kept["agent"]
    columns = ((estimate != 0) == (sample.coef != 0)).all()
    steps = np.array_equal(np.diff([0, *estimate.filter(like="year")]) != 0, np.diff(EFFECTS["year"]) != 0)
    found = {"factors": factors, "columns": columns, "steps": steps, "all": columns and steps}
    return {name: float(value) for name, value in found.items()} | {"error": np.linalg.norm(estimate - sample.coef)}


ESTIMATORS = {
    "plain": sx.SpatialLag(penalty="scad"),
    "group": sx.SpatialLag(penalty=sx.SCAD().on(sx.groups())),
    "group and fused": sx.SpatialLag(
        penalty=sx.SCAD().on("x", sx.groups("zone*", "kind*", "agent*"), sx.differences("year*"))
    ),
}
SHOWN = ["factors", "columns", "steps", "all", "error"]
TABLES = {
    "structure": ("SCAD on columns, groups and differences", grid(Factors, n=[300, 800], rho=0.5), ESTIMATORS, SHOWN)
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=100, measures=measures)
