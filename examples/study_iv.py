"""Two-stage least squares with an endogenous column, and errors that are dependent and unequal.

    python examples/study_iv.py

There are 1,000 random points, each linked to its 2 to 10 nearest. x2 shares a shock with the error, and z is its
instrument. That shock, the errors, x1 and z are moving averages over the neighbours, and the errors' size grows with
|x1|. The kernel is triangular, with a bandwidth of 0.1 or 0.2 on the unit square.
"""

from dataclasses import dataclass

import graphs
import numpy as np
import pandas as pd
from tables import grid, main

import spatialcvx as sx

N = 1000
POINTS = np.random.default_rng(1).random((N, 2))  # those of graphs.some_nearest
NARROW, WIDE = (sx.Weights.kernel(POINTS, bandwidth, great_circle=False) for bandwidth in (0.1, 0.2))


@dataclass(frozen=True, kw_only=True)
class Endogenous:
    """``q`` columns have no effect."""

    rho: float = 0.5
    q: int = 0

    def __call__(self, seed):
        generator, weights = np.random.default_rng(seed), graphs.some_nearest(N)
        draws = generator.normal(size=(N, 5 + self.q))
        x1, z, shock, noise = (draws[:, :4] + 0.8 * weights.lag(draws[:, :4])).T
        columns = [x1, z + shock, *draws[:, 4:].T]
        X = pd.DataFrame(np.column_stack(columns), columns=[f"x{j + 1}" for j in range(len(columns))])
        beta = pd.Series(np.append([1, -1, 0.5], np.zeros(self.q)), X.columns)
        y = weights.solve(self.rho, X @ beta + (shock + noise) * np.sqrt(1 + x1**2) / 2)
        return sx.simulate.Sample(X.assign(z=z), pd.Series(y), weights, beta, self.rho)


def measures(model, sample):
    truth = pd.concat([sample.coef, pd.Series({"rho": sample.rho})])
    errors = model.params_.reindex(truth.index, fill_value=0) - truth
    found = errors[["x1", "x2", "rho"]].add_prefix("bias ").to_dict() | {"ME": errors.drop("rho").abs().sum()}
    found["true support"] = 1.0 * (set(model.selected_) == {"x1", "x2", "x3"})
    for label, options in {"covers": {}, "HAC": {"hac": NARROW}, "wide": {"hac": WIDE}}.items():
        if isinstance(model, sx.SpatialIV) or not options:
            table = model.coef_table(**options).reindex(truth.index)
            found |= (1.0 * truth.between(table["lower"], table["upper"])).add_prefix(f"{label} ").to_dict()
    return found


IV = {"endogenous": "x2", "instruments": "z"}
COVERAGE = [f"{kind} {name}" for kind in ("bias", "covers", "HAC", "wide") for name in ("x1", "x2", "rho")]
TABLES = {
    "coverage": (
        "bias and coverage",
        grid(Endogenous, rho=[0.2, 0.5, 0.8]),
        {"iv": sx.SpatialIV(**IV), "lag": sx.SpatialLag(formula="x1 + x2 + x3")},
        COVERAGE,
    ),
    "selection": (
        "SCAD with a rule, and the fit on the true support with the same instruments",
        grid(Endogenous, q=7),
        {
            "scad": sx.SpatialIV(penalty="scad", constraints="x2 <= 0", **IV),
            "oracle": sx.SpatialIV(endogenous="x2", instruments=["z", *(f"x{j}" for j in range(4, 11))]),
        },
        ["ME", "true support", *COVERAGE],
    ),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=500, measures=measures)
