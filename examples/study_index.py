"""Whether the single-index model finds alpha under a wavy g, and how often its bands and intervals cover.

    python examples/study_index.py --table wavy --replications 50

The methods were chosen on other designs, except for the degrees of freedom of alpha's errors, which were set on
other samples of the step.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from tables import grid, main

import spatialcvx as sx

FUNCTIONS = {
    "sin3t": lambda t: np.sin(3 * t),
    "sin4.5t": lambda t: np.sin(4.5 * t),
    "cos4t": lambda t: np.cos(4 * t),
    "chirp": lambda t: np.sin(3 * t + t * t / 2),
    "bump": lambda t: 1.5 * np.exp(-10 * (t + 0.4) ** 2),
    "step": lambda t: 1.5 * (t > -0.3),
    "tanh": np.tanh,
}


@dataclass(frozen=True, kw_only=True)
class Town:
    """Units that thin out from a centre, linked within a distance: from 1 neighbour to about 40.

    y = rho W y + 1 + z1 + z2 / 2 + errors, with g of the index in place of the coefficient named by ``on``.
    z3 and the last index column are idle. The index columns have unit variance.
    """

    g: str
    rho: float = 0.5
    on: str = "z1"
    n: int = 400
    columns: int = 4
    correlation: float = 0.0
    outliers: float = 0.0

    def __call__(self, seed):
        generator = np.random.default_rng(seed)
        points = generator.normal(size=(self.n, 2))
        near = sx.Weights.knn(points, k=1).sparse
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        weights = sx.Weights(1.0 * ((distances > 0) & (distances < 8 / self.n**0.5) | ((near + near.T).toarray() > 0)))

        mixing = np.linalg.cholesky(toeplitz(self.correlation ** np.arange(self.columns)))
        u = generator.uniform(-(3**0.5), 3**0.5, (self.n, self.columns)) @ mixing.T
        alpha = generator.uniform(0.3, 1, self.columns) * generator.choice([-1, 1], self.columns)
        alpha[0] = 1
        alpha[-1] = 0
        alpha /= np.linalg.norm(alpha)
        names = [f"u{k + 1}" for k in range(self.columns)]
        X = pd.DataFrame(np.column_stack([u, generator.normal(size=(self.n, 3))]), columns=[*names, "z1", "z2", "z3"])

        functions = self.functions(u @ alpha)
        errors = 0.5 * generator.normal(size=self.n)
        errors += (generator.random(self.n) < self.outliers) * generator.normal(5, 3, self.n)
        signal = (functions * X.assign(Intercept=1.0)[functions.columns]).sum(axis=1)
        y = weights.solve(self.rho, (signal + errors).to_numpy())
        X.attrs["design"] = self
        return sx.simulate.Sample(X, pd.Series(y), weights, pd.Series(alpha, names), self.rho, functions)

    def functions(self, t):
        return pd.DataFrame({"z1": 1.0, "z2": 0.5, "z3": 0.0, "Intercept": 1.0} | {self.on: FUNCTIONS[self.g](t)})


def recovery(model, sample):
    error = min(np.linalg.norm(model.coef_ - sign * sample.coef) for sign in (1, -1))
    warned = "starts disagree" in " ".join(str(model.summary()).split())
    return {"lost": error > 0.5, "lost silently": error > 0.5 and not warned, "warned": warned, "MedSE": error}


def coverage(model, sample):
    """Of g and of all the functions at the percentiles 5 to 95 of the index; of alpha's non-zero entries."""
    design = sample.X.attrs["design"]
    t = np.quantile(sample.X[sample.coef.index] @ sample.coef, np.linspace(0.05, 0.95, 91))
    truth = design.functions(t)
    bands = model.bands(t).reset_index(drop=True)
    lower = bands.xs("lower", axis=1, level=1)[truth.columns]
    upper = bands.xs("upper", axis=1, level=1)[truth.columns]
    covered = (lower <= truth) & (truth <= upper)
    found = {
        "band of g": covered[design.on].mean(),
        "width": (upper - lower)[design.on].mean(),
        "other functions": covered.drop(columns=design.on).mean(axis=None),
    }
    alpha = sample.coef[sample.coef != 0]
    for name, conditional in {"alpha": True, "alpha, unconditional": False}.items():
        table = model.coef_table(conditional=conditional).loc[alpha.index]
        found[name] = alpha.between(table["lower"], table["upper"]).mean()
    return found


def measures(model, sample):
    if len(sample.coef) == WIDE:
        return recovery(model, sample)
    return recovery(model, sample) | coverage(model, sample)


def model(**options):
    return sx.SpatialSingleIndex(index="u*", extrapolate="linear", **options)


WIDE = 8
RHOS = [0.2, 0.5, 0.8]
WAVY = {"columns": WIDE, "n": 300}
KINDS = [
    *grid(Town, g=["sin4.5t", "cos4t", "chirp", "tanh"], **WAVY),
    Town(g="sin3t", on="Intercept", **WAVY),
    Town(g="sin3t", correlation=0.7, **WAVY),
]
RECOVERY = ["lost", "lost silently", "warned", "MedSE"]
COVERAGE = ["band of g", "width", "other functions", "alpha", "alpha, unconditional", "warned"]
PLAIN = {"squared": model()}
ROBUST = {loss: model(loss=loss) for loss in ("huber", "expsquared", "lad")}
PRIOR = {
    "scad": model(penalty="scad", n_lams=15),
    "lasso": model(penalty="lasso", n_lams=15),
    "g >= 0": model(constraints=sx.nonnegative("z1")),
}

TABLES = {
    "wavy": ("sin 3t, 8 index columns", grid(Town, g="sin3t", rho=RHOS, **WAVY), PLAIN, RECOVERY),
    "kinds": ("other functions and columns", KINDS, PLAIN, RECOVERY),
    "wavy-robust": (
        "sin 3t with 5% outliers",
        [Town(g="sin3t", outliers=0.05, **WAVY)],
        {"expsquared, scad": model(loss="expsquared", penalty="scad", n_lams=15)},
        RECOVERY,
    ),
    "bands": ("95% bands and intervals", grid(Town, g=["bump", "step", "tanh"], rho=RHOS), PLAIN, COVERAGE),
    "intercept": ("g on the intercept", grid(Town, g=["bump", "step"], on="Intercept", rho=0.8), PLAIN, COVERAGE),
    "prior": ("with a penalty or a rule", grid(Town, g=["bump", "step"]), PRIOR, COVERAGE),
    "robust": ("with 5% outliers", grid(Town, g=["bump", "step"], outliers=0.05), ROBUST, COVERAGE),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=100, measures=measures)
