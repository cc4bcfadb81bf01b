"""The simulations of the spatial logit under linear rules (doi:10.3390/e24111660).

    python examples/paper_constraints.py --table 1 --only n=120 errors=normal --replications 500

To try your own method, add it to one of the dicts of estimators.
"""

from tables import grid, main

import spatialcvx as sx
from spatialcvx.simulate import LogitDesign, oracle


def logit(penalty, rules=LogitDesign.rules):
    return sx.SpatialLogit(penalty=penalty, constraints=rules, fit_intercept=False)


def designs(q):
    return grid(LogitDesign, q=q, n=[60, 90, 120], errors=["normal", "mixture"], rho=[0.2, 0.5, 0.8])


RULES_OR_NOT = {
    "rules": logit("scad"),
    "no rules": logit("scad", None),
    "oracle, rules": oracle(logit(None)),
    "oracle, no rules": oracle(logit(None, None)),
}
PENALTIES = {"scad": logit("scad"), "lasso": logit("lasso")}
MEASURES = ["Correct", "Incorrect", "ME", "rho"]

TABLES = {
    "1": ("SCAD with and without rules, q = 5", designs(5), RULES_OR_NOT, MEASURES),
    "2": ("SCAD with and without rules, q = 10", designs(10), RULES_OR_NOT, MEASURES),
    "3": ("SCAD and lasso under the rules, q = 5", designs(5), PENALTIES, MEASURES),
    "q25": ("q = 25, which the paper names but does not tabulate", designs(25), RULES_OR_NOT, MEASURES),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=1000)
