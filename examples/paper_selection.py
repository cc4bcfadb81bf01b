"""The simulations of variable selection in the spatial logit (doi:10.3390/math10173095).

    python examples/paper_selection.py --table 1 --only n=120 errors=normal sigma=1

To try your own method, add it to the dict in ``estimators``.
"""

from tables import grid, main

import spatialcvx as sx
from spatialcvx.simulate import LogitDesign, oracle


def estimators(*penalties):
    found = {}
    for penalty in penalties:
        found[penalty] = sx.SpatialLogit(penalty=penalty, fit_intercept=False)
        found[f"{penalty}, non-spatial"] = sx.SpatialLogit(penalty=penalty, fit_intercept=False, rho=0)
    return found | {"oracle": oracle(sx.SpatialLogit(fit_intercept=False))}


def designs(q):
    common = {"q": q, "n": [60, 90, 120], "rho": [0.0, 0.2, 0.5, 0.8], "jitter": 0.001**0.5}
    normal = grid(LogitDesign, sigma=[1.0, 2**0.5], variance_spread=0.1, **common)
    return normal + grid(LogitDesign, errors="mixture", sigma=1.0, variance_spread=0.1, **common)


SELECTION, ESTIMATES = ["Correct", "Incorrect", "ME"], ["x1", "x2", "x3"]

TABLES = {
    "1": ("SCAD, q = 5", designs(5), estimators("scad"), SELECTION),
    "2": ("lasso, q = 5", designs(5), estimators("lasso"), SELECTION),
    "3": ("SCAD, q = 35", designs(35), estimators("scad"), SELECTION),
    "4": ("lasso, q = 35", designs(35), estimators("lasso"), SELECTION),
    "5": ("SCAD and lasso, q = 10", designs(10), estimators("scad", "lasso"), SELECTION),
    "6": ("the non-zero coefficients under SCAD", designs(5), estimators("scad"), ESTIMATES),
    "7": ("the non-zero coefficients under the lasso", designs(5), estimators("lasso"), ESTIMATES),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=100)
