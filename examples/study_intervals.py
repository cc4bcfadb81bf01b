"""The coverage of 95% intervals after selection, near a rule, with p above n, and for the probit's rho.

    python examples/study_intervals.py

The graph is crowded in one corner, so a unit has from no neighbour to some thirty. "given" is the coverage of
``coef_table()``, which counts a dropped or pinned coefficient as the point where it lies. "allowing" is that of
``conditional=False``, and "width" its mean width over that of the fit without penalty or rules.
"""

from dataclasses import dataclass

import graphs
import numpy as np
import pandas as pd
from sklearn.base import clone
from tables import grid, main

import spatialcvx as sx

T_VALUES = [0, 1, 1.5, 2, 2.5, 3, 4]
WEAK = [f"t{t:g}".replace(".", "_") for t in T_VALUES]
NEAR = {"on": 0.0, "half": 0.5, "one": 1.0, "two": 2.0}
CORRELATION = 0.5


@dataclass(frozen=True, kw_only=True)
class Effects:
    """Two strong columns, then weak ones of the given numbers of standard errors, then ``idle`` ones."""

    rho: float
    kind: str = "weak"
    n: int = 300
    idle: int = 0
    binary: bool = False

    def __call__(self, seed):
        generator, weights = np.random.default_rng(seed), graphs.crowded(self.n)
        sizes = {"weak": dict(zip(WEAK, T_VALUES, strict=True)), "near": NEAR, "wide": {"w1": 4, "w2": 6}, "none": {}}
        # Under this correlation a column's variance given its neighbours is (1 - c²) / (1 + c²).
        error = ((1 + CORRELATION**2) / (1 - CORRELATION**2) / self.n) ** 0.5
        weak = {name: t * error for name, t in sizes[self.kind].items()}
        coef = pd.Series({"a": 1.0, **weak, "b": -0.8, **{f"idle{j}": 0.0 for j in range(self.idle)}})
        values = generator.normal(size=(self.n, len(coef)))
        for j in range(1, len(coef)):
            values[:, j] = CORRELATION * values[:, j - 1] + (1 - CORRELATION**2) ** 0.5 * values[:, j]
        y = weights.solve(self.rho, values @ coef + generator.normal(size=self.n))
        X = pd.DataFrame(values, columns=coef.index)
        return sx.simulate.Sample(X, pd.Series(y > 0 if self.binary else y), weights, coef, self.rho)


def covers(table, truth):
    lower, upper = (table[end].fillna(table["estimate"])[truth.index] for end in ("lower", "upper"))
    return truth.between(lower, upper) * 1.0


def measures(model, sample):
    truth = pd.concat([sample.coef, pd.Series({"rho": sample.rho})])
    honest = model.coef_table(conditional=False)
    given, allowing = covers(model.coef_table(), truth), covers(honest, truth)
    if sample.y.dtype == bool:
        row = honest.loc["rho"]
        return {
            "rho": allowing["rho"],
            "symmetric": 1.0 * (abs(row["estimate"] - sample.rho) <= 1.96 * row["std_error"]),
        }
    if sample.X.shape[1] > len(sample.X):
        kept = sample.coef.index.isin(model.selected_)
        found = {"kept, given": given[model.selected_].mean(), "kept": allowing[model.selected_].mean()}
        dropped = allowing[sample.coef.index[~kept]]
        return found | {"dropped": dropped.mean(), "weak": allowing[["w1", "w2"]].mean(), "rho": allowing["rho"]}

    plain = clone(model).set_params(penalty=None, constraints=None).fit(sample.X, sample.y).coef_table()
    weak = sample.coef.index[1:-1]
    widths = ((honest["upper"] - honest["lower"]) / (plain["upper"] - plain["lower"]))[weak]
    impacts = model.impacts(conditional=False).loc[weak]
    total = sample.coef[weak] * sample.weights.solve(sample.rho, np.ones(len(sample.y))).mean()
    found = {"given, mean": given[weak].mean(), "width": widths.mean(), "rho": allowing["rho"]}
    return (
        found | dict(allowing[weak]) | {"totals": total.between(impacts["total_lower"], impacts["total_upper"]).mean()}
    )


RHOS = [0.2, 0.5, 0.8]
TABLES = {
    "weak": (
        "weak effects after SCAD, by their true t",
        grid(Effects, rho=RHOS),
        {loss: sx.SpatialLag(penalty="scad", loss=loss, n_lams=20) for loss in ("squared", "huber")},
        ["given, mean", *WEAK, "totals", "rho", "width"],
    ),
    "near": (
        "the truth 0, 0.5, 1 and 2 standard errors inside a sign rule",
        grid(Effects, rho=RHOS, kind="near"),
        {"squared": sx.SpatialLag(constraints=sx.nonnegative(*NEAR))},
        ["given, mean", *NEAR, "totals", "rho", "width"],
    ),
    "wide": (
        "n = 200 and p = 400",
        grid(Effects, rho=RHOS, kind="wide", n=200, idle=396),
        {"squared": sx.SpatialLag(penalty="scad", lam="ebic", n_lams=20)},
        ["kept, given", "kept", "weak", "dropped", "rho"],
    ),
    "probit": (
        "the probit's rho, on the atanh scale and with a symmetric interval",
        grid(Effects, rho=[0.2, 0.5, 0.7, 0.8], kind="none", binary=True),
        {"probit": sx.SpatialLogit(link="probit")},
        ["rho", "symmetric"],
    ),
}

if __name__ == "__main__":
    main(__doc__, TABLES, replications=400, measures=measures)
