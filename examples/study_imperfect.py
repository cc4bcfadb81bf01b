"""rho under gaps, wrong values of y and unequal variances, with and without the remedy for each.

    python examples/study_imperfect.py

The units are random points, each linked to its 2 to 10 nearest; for unequal variances they form groups of 3 to 20.
"shift" is rho's estimate less that from the same sample without the flaw. "excess" is the squared error less that of
the same plain fit, over that fit's variance, averaged over rho and the slopes: 0.1 is 5% more root mean squared error.
"""

from dataclasses import dataclass
from functools import partial

import graphs
import numpy as np
import pandas as pd
from tables import grid, main

import spatialcvx as sx

RHOS = [0.2, 0.5, 0.8]
GAPS, SLIPS = 0.3, 0.05


@dataclass(frozen=True)
class Flawed(sx.simulate.Sample):
    """``whole`` has the estimates and standard errors of the plain fit before the flaw."""

    whole: pd.DataFrame | None = None


@dataclass(frozen=True, kw_only=True)
class Imperfect:
    """y = rho W y + 1 + x1 - 0.5 x2 + e, with ``q`` more columns that have no effect. ``shocks`` is the share of
    errors from N(0, 10²)."""

    n: int = 400
    rho: float = 0.5
    q: int = 0
    shocks: float = 0.0

    def __call__(self, seed):
        generator = np.random.default_rng(seed)
        weights, beta = graphs.some_nearest(self.n), np.append([1, -0.5], np.zeros(self.q))
        X = pd.DataFrame(generator.normal(size=(self.n, len(beta)))).rename(columns=lambda j: f"x{j + 1}")
        errors = generator.normal(size=self.n) * np.where(generator.random(self.n) < self.shocks, 10, 1)
        y = pd.Series(weights.solve(self.rho, 1 + X.to_numpy() @ beta + errors))
        whole = sx.SpatialLag(weights, loss="huber" if self.shocks else "squared").fit(X, y).coef_table()
        return Flawed(X, y, weights, pd.Series(beta, X.columns), self.rho, whole=whole)


@dataclass(frozen=True, kw_only=True)
class Unequal:
    """The errors' variance is in proportion to 1 / (the group's size)², and the columns are weak."""

    n: int = 3600
    rho: float = 0.5

    def __call__(self, seed):
        generator, weights = np.random.default_rng(seed), graphs.groups(self.n)
        sds = 1 / (weights.sparse.sum(axis=1) + 1)
        X = pd.DataFrame(generator.normal(size=(self.n, 2)), columns=["x1", "x2"])
        beta = pd.Series([0.5, -0.25], X.columns)
        errors = generator.normal(size=self.n) * sds / np.sqrt(np.mean(sds**2))
        return Flawed(
            X, pd.Series(weights.solve(self.rho, 1 + (X @ beta).to_numpy() + errors)), weights, beta, self.rho
        )


def fit(sample, flaws=(), **options):
    """Spoil the sample, and fit it. A slip is 4 to 12 standard deviations of the error, either way."""
    X, y = sample.X.copy(), sample.y
    generator = np.random.default_rng(int(1e9 * abs(X.iloc[0, 0])))  # the same flaws for every estimator
    in_y, in_x, slipped, size, side = generator.random((5, len(y)))
    if "slips" in flaws:
        y = y + (slipped < SLIPS) * np.sign(side - 0.5) * (4 + 8 * size)
    if "y" in flaws:
        y = y.mask(in_y < GAPS)
    if "X" in flaws:
        X["x1"] = X["x1"].mask(in_x < GAPS)
    return sx.SpatialLag(sample.weights, progress=False, **options).fit(X, y)


def measures(model, sample):
    truth = pd.concat([sample.coef[sample.coef != 0], pd.Series({"rho": sample.rho})])
    table = model.coef_table().loc[truth.index]
    covered = 1.0 * truth.between(table["lower"], table["upper"])
    found = {"bias": model.rho_ - sample.rho, "covers rho": covered["rho"], "covers slopes": covered.drop("rho").mean()}
    found["right columns"] = float(model.selected_ == ["x1", "x2"])
    if sample.whole is not None:
        whole = sample.whole.loc[truth.index]
        found["shift"] = model.rho_ - whole.loc["rho", "estimate"]
        excess = (table["estimate"] - truth) ** 2 - (whole["estimate"] - truth) ** 2
        found["excess"] = (excess / whole["std_error"] ** 2).mean()
    return found


KEEP = partial(fit, missing="keep")
SPARSE = {"penalty": "scad", "n_lams": 15, "loss": "huber", "constraints": "x3 >= 0"}
COVERAGE = ["covers rho", "covers slopes"]

TABLES = {
    "gaps": (
        "30% of y missing, gaps in 30% of the rows of X, or both",
        grid(Imperfect, rho=RHOS),
        {
            "complete": fit,
            "y, drop": partial(fit, flaws=["y"], missing="drop"),
            "y, keep": partial(KEEP, flaws=["y"]),
            "X, keep": partial(KEEP, flaws=["X"]),
            "both, keep": partial(KEEP, flaws=["X", "y"]),
        },
        ["shift", *COVERAGE],
    ),
    "screen": (
        "5% of y mistyped",
        grid(Imperfect, rho=RHOS),
        {
            "slips, plain": partial(fit, flaws=["slips"]),
            "slips, screen": partial(fit, flaws=["slips"], screen=True),
            "clean, screen": partial(fit, screen=True),
        },
        ["bias", "shift", "excess", *COVERAGE],
    ),
    "unequal": (
        "variances that go with the number of neighbours",
        grid(Unequal, rho=RHOS),
        {"plain": fit, "heteroskedastic": partial(fit, heteroskedastic=True)},
        ["bias", *COVERAGE],
    ),
    "together": (
        "SCAD, a rule and Huber's loss, with 5% of true shocks",
        grid(Imperfect, rho=RHOS, q=4, shocks=0.05),
        {
            "y, keep": partial(KEEP, flaws=["y"], **SPARSE),
            "slips, screen": partial(fit, flaws=["slips"], screen=True, **SPARSE),
        },
        ["bias", "shift", "right columns", *COVERAGE],
    ),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=200, measures=measures)
