"""The coverage of 95% intervals, and the size of the test of the rules at the 5% level.

    python examples/study_coverage.py

Both rules are true and on their boundary, which is the hardest case for the test.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from sklearn.base import clone
from tables import grid, main

import spatialcvx as sx

TRUTH = pd.Series({"Intercept": 0.3, "b1": 1.0, "b2": -0.5, "b3": 0.0})
RULES = ["b1 + b2 >= 0.5", "b3 >= 0"]


@dataclass(frozen=True, kw_only=True)
class Lattice:
    """506 units on a rook lattice, with standard normal errors."""

    rho: float
    binary: bool = False

    def __call__(self, seed):
        generator, weights = np.random.default_rng(seed), sx.Weights.lattice(22, 23)
        X = pd.DataFrame(generator.normal(size=(weights.n, 3)), columns=TRUTH.index[1:])
        W = sp.diags_array(1 / weights.sparse.sum(axis=1)) @ weights.sparse
        signal = TRUTH["Intercept"] + X @ TRUTH[1:] + generator.normal(size=weights.n)
        y = spsolve(sp.eye_array(weights.n, format="csr") - self.rho * W, signal.to_numpy())
        return sx.simulate.Sample(X, pd.Series(y > 0 if self.binary else y), weights, TRUTH, self.rho)


def measures(model, sample):
    table, truth = model.coef_table(), pd.concat([sample.coef, pd.Series({"rho": sample.rho})])
    ruled = clone(model).set_params(constraints=RULES).fit(sample.X, sample.y)
    covered = truth.between(table["lower"], table["upper"])
    return {**(covered * 1.0), "rejects": 1.0 * (ruled.test_rules().p_value < 0.05)}


SHOWN = [*TRUTH.index, "rho", "rejects"]
LOSSES = {loss: sx.SpatialLag(loss=loss) for loss in ("squared", "expsquared", "huber", "lad")}

TABLES = {
    "lag": ("a continuous response", grid(Lattice, rho=[0.3, 0.7]), LOSSES, SHOWN),
    "probit": (
        "a binary response",
        grid(Lattice, rho=[0.3, 0.7], binary=True),
        {"probit": sx.SpatialLogit(link="probit")},
        SHOWN,
    ),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=500, measures=measures)
