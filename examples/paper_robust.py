"""The simulations of the robust spatial single-index model (doi:10.3390/e25020230).

    python examples/paper_robust.py --table 5 --only n=324 rho=0.5 sigma=1

To try your own method, add it to the dict in ``estimators``. Without a penalty the functions of Table 2, and
all those at n = 25, have more coefficients than there are units: those fits are refused, and counted.
paper_robust_figures.py draws the figures.
"""

import numpy as np
from tables import grid, main

import spatialcvx as sx
from spatialcvx.simulate import IndexDesign, measure, oracle


def model(loss, penalty=None):
    return sx.SpatialSingleIndex(
        index="u*", loss=loss, penalty=penalty, fit_intercept=False, basis="radial", extrapolate="linear"
    )


def estimators(*penalties):
    found = {
        f"{loss}, {penalty}" if penalty else loss: model(loss, penalty)
        for loss in ("expsquared", "squared", "lad")
        for penalty in penalties
    }
    return found | {"oracle": oracle(model("expsquared"))}


def measures(model, sample):
    """The usual ones, and Table 9's error of y-hat: its distance from y without the noise."""
    signal = (sample.functions * sample.X[sample.functions.columns]).sum(axis=1)
    errors = np.asarray(model.predict(sample.X)) - sample.weights.solve(sample.rho, signal.to_numpy())
    return measure(model, sample) | {"MAISE y": np.sqrt(np.mean(errors**2))}


SIZES = [25, 144, 324]
# The paper's sigma_1 = 2 is a variance in its text, and a standard deviation in its tables. Both are here.
SIGMAS = [1.0, 2**0.5, 2.0]
CASES = {"rho": [0.0, 0.2, 0.5, 0.8], "sigma": SIGMAS}
CLEAN = grid(IndexDesign, n=SIZES, **CASES)
WIDE = [each for n, q in zip(SIZES, (20, 80, 200), strict=True) for each in grid(IndexDesign, n=n, q=q, **CASES)]
OUTLIERS = grid(IndexDesign, n=SIZES, outliers=[0.01, 0.05], sigma=SIGMAS, variance_spread=0.0)
NOISY = grid(IndexDesign, n=SIZES, removed=[0.3, 0.5, 0.8], block=12)  # in a block of 2 there is one link
PLAIN = estimators(None)
PENALISED = estimators("lasso", "adaptive_lasso")
ESTIMATES = ["u1", "u2", "rho", "sigma2", "MedSE"]
SELECTION = ["Correct", "Incorrect", "Correct functions", "Incorrect functions", "rho", "MedSE"]

TABLES = {
    "1": ("no penalty", CLEAN, PLAIN, ESTIMATES),
    "2": ("no penalty, q near n", WIDE, PLAIN, ESTIMATES),
    "3": ("no penalty, outliers", OUTLIERS, PLAIN, ESTIMATES),
    "4": ("no penalty, weights removed", NOISY, PLAIN, ESTIMATES),
    "5": ("selection", CLEAN, PENALISED, SELECTION),
    "6": ("selection, q near n", WIDE, PENALISED, SELECTION),
    "7": ("selection, outliers", OUTLIERS, PENALISED, SELECTION),
    "8": ("selection, weights removed", NOISY, PENALISED, SELECTION),
    "9": (
        "the errors of the functions and of y-hat",
        grid(IndexDesign, n=[256, 324]),
        estimators("adaptive_lasso"),
        ["MAISE z1", "MAISE z2", "MAISE z3", "MAISE y"],
    ),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=100, measures=measures)
