"""The probit, Tobit and Poisson models by their full likelihood: bias, coverage, tests and selection.

    python examples/study_latent.py

Each unit is linked to its 2 to 10 nearest. The marginal probit is ``SpatialLogit(link="probit")``.
"""

import zlib
from dataclasses import dataclass

import graphs
import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.stats import norm
from tables import grid, main

import spatialcvx as sx
from spatialcvx.simulate import LogitDesign, Sample, measure

MODELS = {"binary": sx.SpatialProbit, "censored": sx.SpatialTobit, "count": sx.SpatialPoisson}
TOL = 1e-5  # far below the Monte Carlo error


@dataclass(frozen=True)
class Truth(Sample):
    response: str = ""
    impacts: pd.Series | None = None


@dataclass(frozen=True, kw_only=True)
class Latent:
    """``level`` is the expected share of ones, the share censored, or the mean count. ``idle`` columns have no effect.

    beta is (1, -0.5) and sigma 1; for counts both are halved.
    """

    response: str
    level: float
    rho: float
    n: int = 500
    idle: int = 0

    def __call__(self, seed):
        own_seed = np.random.default_rng(seed).integers(2**32), zlib.crc32(repr(self).encode())  # no two share draws
        generator, inverse = np.random.default_rng(own_seed), graphs.multiplier(self.n, self.rho)
        sigma = 0.5 if self.response == "count" else 1.0
        coef = sigma * pd.Series([1, -0.5] + [0] * self.idle, [f"x{j + 1}" for j in range(2 + self.idle)])
        X = pd.DataFrame(generator.normal(size=(self.n, len(coef))), columns=coef.index)
        mean, sd = inverse @ (X @ coef), sigma * np.linalg.norm(inverse, axis=1)

        def level_at(shift):
            if self.response == "count":
                return np.mean(np.exp(mean + shift + sd**2 / 2))
            return np.mean(norm.cdf((mean + shift) / sd * (1 if self.response == "binary" else -1)))

        mean = mean + brentq(lambda shift: level_at(shift) - self.level, -30, 30)
        z = mean + sigma * inverse @ generator.normal(size=self.n)
        if self.response == "count":
            y, slopes = generator.poisson(np.exp(z)), np.exp(mean + sd**2 / 2)
        elif self.response == "binary":
            y, slopes = z > 0, norm.pdf(mean / sd) / sd
        else:
            y, slopes = np.maximum(z, 0), norm.cdf(mean / sd)
        direct, total = (coef["x1"] * np.mean(slopes * each) for each in (inverse.diagonal(), inverse.sum(axis=1)))
        impacts = pd.Series({"direct": direct, "indirect": total - direct, "total": total})
        return Truth(X, pd.Series(y), graphs.some_nearest(self.n), coef, self.rho, None, self.response, impacts)


def full(sample, **options):
    return MODELS[sample.response](sample.weights, tol=TOL, progress=False, **options).fit(sample.X, sample.y)


def coverage(model, sample):
    table, impacts = model.coef_table(), model.impacts(conditional=False).loc["x1"]
    truth = pd.concat([sample.coef, pd.Series({"rho": sample.rho})])
    inside = truth.between(table["lower"][truth.index], table["upper"][truth.index]).rename(lambda name: f"in {name}")
    found = {}
    for kind, true in sample.impacts.items():
        found[kind] = impacts[f"{kind}_lower"] <= true <= impacts[f"{kind}_upper"]
        found[f"{kind} by se"] = abs(impacts[kind] - true) <= norm.ppf(0.975) * impacts[f"{kind}_se"]
    return {"bias": model.rho_ - sample.rho, **(1.0 * pd.Series({**inside, **found}))}


def measures(model, sample):
    if sample.rho == 0:
        return 1.0 * (model.diagnostics()["p_value"] < 0.05)
    if model.penalty is None:
        return coverage(model, sample)
    return measure(model, sample) | {"squared error": (model.rho_ - sample.rho) ** 2}


RHOS = [0.2, 0.5, 0.8]
LEVELS = {"binary": [0.5, 0.05], "censored": [0.3, 0.7], "count": [0.5, 500]}
SCAD = {"penalty": "scad", "n_lams": 20, "tol": TOL}
SELECTED = ["squared error", "MedSE", "Correct", "Incorrect"]


def designs(rho, n=500):
    return [each for name in LEVELS for each in grid(Latent, response=name, level=LEVELS[name], rho=rho, n=n)]


def probits(**options):
    return {"full": sx.SpatialProbit(**SCAD, **options), "marginal": sx.SpatialLogit(link="probit", **SCAD, **options)}


TABLES = {
    "coverage": (
        "the bias of rho, and the coverage of 95% intervals; the impacts are those of x1",
        designs(RHOS),
        {"full": full},
        ["bias", "in rho", "in x1", "in x2", "direct", "indirect", "total", "total by se"],
    ),
    "sizes": (
        "how often the tests reject at 5%, without any dependence",
        designs(0, n=200),
        {"full": full},
        ["no_dependence", "lm_error", "lm_lag", "lm_sarma"],
    ),
    "selection": (
        "SCAD with 5 idle columns; the squared error is that of rho",
        grid(Latent, response="binary", level=LEVELS["binary"], rho=RHOS, idle=5),
        probits(),
        SELECTED,
    ),
    "paper": (
        "the logistic papers' design with sigma = 1, under their rules",
        grid(LogitDesign, n=120, rho=RHOS, sigma=1.0),
        probits(constraints=LogitDesign.rules, fit_intercept=False),
        SELECTED,
    ),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=400, measures=measures)
