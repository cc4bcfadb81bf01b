"""Outliers in X under the bounded losses, and quantile fits, on graphs with uneven degrees and islands.

python examples/study_leverage.py
"""

from dataclasses import dataclass
from unittest.mock import patch

import graphs
import numpy as np
import pandas as pd
from sklearn.base import clone
from tables import grid, main

import spatialcvx as sx

COEF = pd.Series({"x1": 1.0, "x2": -0.7, "x3": 0.0, "x4": 0.0, "dummy": 0.8, "skewed": 0.3})
HELD_OUT = 4


@dataclass(frozen=True)
class Spoiled:
    """x1 is recorded ``shift`` standard deviations too high in a share ``outliers`` of the rows."""

    rho: float
    outliers: float = 0.0
    shift: float = 8.0
    lag: float = 0.0
    errors: str = "normal"
    n: int = 400

    def __call__(self, seed):
        generator, n, weights = np.random.default_rng(seed), self.n, graphs.crowded(self.n)
        normal = generator.normal(size=(n, 4)) @ np.linalg.cholesky(0.7 * np.eye(4) + 0.3).T
        others = generator.random(n) < 0.2, generator.lognormal(0, 0.8, n)
        X = pd.DataFrame(np.column_stack([normal, *others]), columns=COEF.index)
        errors = generator.normal(size=n) if self.errors == "normal" else generator.exponential(size=n)
        y = weights.solve(self.rho, 2 + X @ COEF + self.lag * weights.lag(X["x1"]) + errors)
        X.loc[generator.permutation(n)[: round(self.outliers * n)], "x1"] += self.shift
        return sx.simulate.Sample(X, y, weights, COEF, self.rho)


class FromLAD(sx.SpatialLag):
    """For comparison: the fit that starts from LAD on all the units, whatever their columns."""

    def fit(self, X, y):
        with patch("spatialcvx.families.robust.bulk", return_value=None):
            return super().fit(X, y)


def measures(model, sample):
    error = model.params_[COEF.index] - COEF
    found = {"slope": model.params_["x1"], "L2 error": np.linalg.norm(error), "rho": model.rho_}
    if model.durbin:
        found["lag's slope"] = model.coef_[-1]
    if isinstance(model.loss, sx.Quantile):
        table, truth = model.coef_table(), pd.concat([COEF, pd.Series({"rho": sample.rho})])
        covered = (table["lower"][truth.index] <= truth) & (truth <= table["upper"][truth.index])
        found |= {"slopes covered": covered[COEF.index].mean(), "rho covered": covered["rho"]}
        held = np.arange(len(sample.y)) % HELD_OUT == 0
        rest = clone(model).fit(sample.X[~held], sample.y[~held])
        for name, conditional in (("held out, below", True), ("the same, given X alone", False)):
            found[name] = np.mean(sample.y[held] < rest.predict(sample.X[held], conditional=conditional))
    return found


RHOS = [0.2, 0.5, 0.8]
LOSSES = ["expsquared", "tukey"]
PLAIN = {loss: sx.SpatialLag(loss=loss) for loss in LOSSES} | {
    f"{loss}, from LAD": FromLAD(loss=loss) for loss in LOSSES
}
SELECTING = {loss: sx.SpatialLag(loss=loss, penalty="scad", n_lams=20, constraints="x2 <= 0") for loss in LOSSES}
DURBIN = {loss: sx.SpatialLag(loss=loss, durbin=["x1"]) for loss in LOSSES}
QUANTILES = {f"tau = {tau}": sx.SpatialLag(loss=sx.Quantile(tau)) for tau in (0.1, 0.5, 0.9)}
FIT = ["slope", "L2 error", "rho"]

TABLES = {
    "leverage": ("the true slope is 1", grid(Spoiled, rho=RHOS, outliers=[0.0, 0.05]), PLAIN, FIT),
    "selection": ("the same with SCAD and a rule", grid(Spoiled, rho=RHOS, outliers=0.05), SELECTING, FIT),
    "durbin": (
        "x1's lag has the slope 0.5",
        grid(Spoiled, rho=RHOS, outliers=0.05, lag=0.5),
        DURBIN,
        [*FIT, "lag's slope"],
    ),
    "mild": ("smaller shifts", grid(Spoiled, rho=0.5, outliers=0.05, shift=[4.0, 6.0]), PLAIN, FIT),
    "quantile": (
        "exponential errors",
        grid(Spoiled, rho=RHOS, errors="exponential"),
        QUANTILES,
        ["rho", "slopes covered", "rho covered", "held out, below", "the same, given X alone"],
    ),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=40, measures=measures)
