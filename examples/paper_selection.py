"""The simulations of variable selection in the spatial logit (doi:10.3390/math10173095).

    python examples/paper_selection.py --table 1 --only n=120 errors=normal sigma=1

To try your own method, add it to the dict in ``estimators``.
"""

from dataclasses import asdict, dataclass

import numpy as np
from tables import grid, main

import spatialcvx as sx
from spatialcvx.simulate import LogitDesign, measure, oracle


@dataclass(frozen=True, kw_only=True)
class KnownVariance(LogitDesign):
    """The same design, which notes the error variances that it drew, for the sigma rows of Tables 6 and 7."""

    def __call__(self, seed):
        variance = self.sigma**2 + self.variance_spread * np.random.default_rng([*seed, 1]).uniform(-1, 1)
        sample = LogitDesign(**asdict(self) | {"sigma": variance**0.5, "variance_spread": 0.0})(seed)
        if self.errors == "normal":
            sample.X.attrs = {"sigma2, drawn": variance}
        else:  # the paper's text fixes the two components
            sample.X.attrs = {"sigma2, first": 2.5**2, "sigma2, second": 0.5**2}
        return sample


def measures(model, sample):
    """A binary response does not identify sigma: the link fixes it, and the fit reports 1."""
    return measure(model, sample) | {"sigma2, fitted": model.sigma2_} | sample.X.attrs


def estimators(*penalties):
    found = {}
    for penalty in penalties:
        found[penalty] = sx.SpatialLogit(penalty=penalty, fit_intercept=False)
        found[f"{penalty}, non-spatial"] = sx.SpatialLogit(penalty=penalty, fit_intercept=False, rho=0)
    return found | {"oracle": oracle(sx.SpatialLogit(fit_intercept=False))}


def designs(q, design=LogitDesign):
    common = {"q": q, "n": [60, 90, 120], "rho": [0.0, 0.2, 0.5, 0.8], "jitter": 0.001**0.5}
    normal = grid(design, sigma=[1.0, 2**0.5], variance_spread=0.1, **common)
    return normal + grid(design, errors="mixture", sigma=1.0, variance_spread=0.1, **common)


SELECTION = ["Correct", "Incorrect", "ME"]
ESTIMATES = ["x1", "x2", "x3", "sigma2, fitted", "sigma2, drawn", "sigma2, first", "sigma2, second"]

TABLES = {
    "1": ("SCAD, q = 5", designs(5), estimators("scad"), SELECTION),
    "2": ("lasso, q = 5", designs(5), estimators("lasso"), SELECTION),
    "3": ("SCAD, q = 35", designs(35), estimators("scad"), SELECTION),
    "4": ("lasso, q = 35", designs(35), estimators("lasso"), SELECTION),
    "5": ("SCAD and lasso, q = 10", designs(10), estimators("scad", "lasso"), SELECTION),
    "6": ("the coefficients and sigma under SCAD", designs(5, KnownVariance), estimators("scad"), ESTIMATES),
    "7": ("the coefficients and sigma under the lasso", designs(5, KnownVariance), estimators("lasso"), ESTIMATES),
    "q85": ("q = 85, which the paper names but does not tabulate", designs(85), estimators("scad", "lasso"), SELECTION),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=100, measures=measures)
