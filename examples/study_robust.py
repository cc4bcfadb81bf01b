"""How well the robust losses and the single-index model recover the truth.

python examples/study_robust.py
"""

import numpy as np
from tables import grid, main

import spatialcvx as sx
from spatialcvx.simulate import IndexDesign, LagDesign, measure


def measures(model, sample):
    found = measure(model, sample)
    return found | {"L2 error": found["MedSE"], "within 0.1": found["MedSE"] <= 0.1}


LOSSES = ["squared", "lad", "huber", "expsquared"]
WEAK = grid(LagDesign, n=324, q=0, beta=(1, 0.5, 0.5), rho_spread=0.0, outliers=[0.0, 0.05])
LAG = {
    loss + ("" if jacobian else ", no Jacobian"): sx.SpatialLag(loss=loss, jacobian=jacobian)
    for jacobian in (True, False)
    for loss in LOSSES
}
INDEX = {loss: sx.SpatialSingleIndex(index="u*", penalty="scad", loss=loss) for loss in LOSSES}
RECOVERY = ["MedSE", "within 0.1", "Correct", "Correct functions", "Incorrect functions", "rho"]

TABLES = {
    "lag": ("a weak signal, rho = 0.5", WEAK, LAG, ["rho", "L2 error"]),
    "index": ("the robust paper's design, with SCAD", [IndexDesign()], INDEX, RECOVERY),
    "even": (
        "cos t and t² on a symmetric index, with SCAD",
        [IndexDesign(functions=(np.cos, np.square), centred=True)],
        INDEX,
        RECOVERY,
    ),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=100, measures=measures)
