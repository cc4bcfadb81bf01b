"""Bias and coverage of the dynamic, incomplete and random-effects panels, and the sizes of the panel tests.

    python examples/study_panel_models.py [--table dynamic absent random sizes] [--replications 400]

There are 100 units, each linked to its 2 to 10 nearest. Two columns follow an AR(1) over time, with slopes 1 and -0.5,
and the errors are normal. Under fixed effects the columns go with the effects. Coverage is of 95% intervals.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial

import graphs
import joblib
import numpy as np
import pandas as pd

import spatialcvx as sx

N, BURN_IN, BETA = 100, 50, {"x1": 1.0, "x2": -0.5}


@dataclass(frozen=True)
class Design:
    """``spread`` is that of the unit effects, and ``noise`` of the errors.

    A ``share`` of the rows is absent, and ``absent`` says how."""

    effects: str | None = "unit"
    periods: int = 5
    rho: float = 0.5
    tau: float = 0.0
    eta: float = 0.0
    spread: float = 1.0
    noise: float = 1.0
    absent: str = "raise"
    share: float = 0.0

    def frame(self, seed):
        generator, links = np.random.default_rng(seed), graphs.some_nearest(N).sparse.toarray()
        level, y, columns, parts = self.spread * generator.normal(size=N), np.zeros(N), np.zeros((N, 2)), []
        for period in range(-BURN_IN * bool(self.tau), self.periods + bool(self.tau)):
            there = generator.random(N) >= self.share
            columns = columns / 2 + generator.normal(size=(N, 2))
            X = columns + level[:, None] * (self.effects in ("unit", "both"))
            shock = generator.normal() * (self.effects in ("period", "both") and self.spread > 0)
            mean = self.tau * y + self.eta * (links @ y) / links.sum(axis=1) + X @ list(BETA.values()) + level + shock
            mean += self.noise * generator.normal(size=N)
            y = graphs.multiplier(N, self.rho) @ mean
            if self.absent == "gone":  # who has no neighbour left is gone too, and moves nobody
                while (alone := there & (links @ there == 0)).any():
                    there &= ~alone
                W = links[there][:, there] / links[there][:, there].sum(axis=1, keepdims=True)
                y[there] = np.linalg.solve(np.eye(len(W)) - self.rho * W, mean[there])
            parts += [np.column_stack([X, y, range(N), np.full(N, period)])[there]] * (period >= 0)
        return pd.DataFrame(np.vstack(parts), columns=[*BETA, "y", "unit", "period"]).astype({"unit": int})

    def fit(self, seed):
        options = {"effects": self.effects, "absent": self.absent, "dynamic": bool(self.tau), "progress": False}
        model = sx.SpatialLag(graphs.some_nearest(N), unit="unit", period="period", formula="y ~ x1 + x2", **options)
        return model.fit(self.frame(seed))


def estimates(design, seed):
    model = design.fit(seed)
    if not model.converged_:
        return {"no estimate": 100.0}
    truth = pd.Series({**BETA, "rho": design.rho, "tau": design.tau, "eta": design.eta})
    table = model.coef_table().drop("Intercept", errors="ignore")
    truth = truth[table.index]
    found = (table["estimate"] - truth).filter(["tau", "rho"]).add_prefix("bias of ").to_dict()
    found |= (100.0 * truth.between(table["lower"], table["upper"])).add_prefix("covers ").to_dict()
    if not design.tau:
        table = model.coef_table(cluster=True).loc[["x1", "rho"]]
        found |= (100.0 * truth[table.index].between(table["lower"], table["upper"])).add_prefix("clustered ").to_dict()
        return found
    found |= {"no estimate": 0.0, "unstable": 100.0}
    try:
        row = model.impacts(horizon="long", conditional=False).loc["x1"]
    except ValueError:
        return found
    S = graphs.multiplier(N, (design.rho + design.eta) / (1 - design.tau)) / (1 - design.tau)
    impacts = {"direct": S.trace() / N, "indirect": (S.sum() - S.trace()) / N, "total": S.sum() / N}
    covers = {kind: 100.0 * (row[f"{kind}_lower"] <= true <= row[f"{kind}_upper"]) for kind, true in impacts.items()}
    return found | covers | {"unstable": 0.0}


def rejections(design, seed):
    """Only of the tests whose hypothesis holds."""
    p_values = design.fit(seed).diagnostics()["p_value"]
    holds = {"effects": not design.spread, "hausman_effects": design.effects == "random" or not design.spread}
    return (100.0 * (p_values < 0.05)).filter([*(name for name in holds if holds[name]), "pesaran_cd"]).to_dict()


DYNAMICS = [{"rho": 0.3, "tau": 0.4, "eta": 0.1}, {"rho": 0.2, "tau": 0.6}, {"rho": 0.3, "tau": 0.85, "eta": -0.25}]
TABLES = {
    "dynamic": (
        estimates,
        [Design(periods=periods, **each) for periods in (5, 10, 30) for each in DYNAMICS]
        + [Design("both", 10, **DYNAMICS[0]), *(Design(noise=3.0, **each) for each in DYNAMICS)],
    ),
    "absent": (
        estimates,
        [Design("unit"), Design("both")]
        + [
            Design(effects, absent=absent, share=share)
            for absent in ("gone", "unobserved")
            for effects, share in (("unit", 0.1), ("unit", 0.25), ("both", 0.25))
        ],
    ),
    "random": (
        estimates,
        [Design("random", spread=0.0), Design("random"), Design("random", absent="gone", share=0.25)],
    ),
    "sizes": (
        rejections,
        [
            *(Design(effects, 10, spread=0.0) for effects in (None, "unit", "period", "both")),
            Design("random"),
            Design("random", absent="gone", share=0.25),
            Design(spread=0.0, absent="unobserved", share=0.1),
            Design(spread=0.0, **DYNAMICS[0]),
        ],
    ),
}


def quietly(measure, design, seed):
    with warnings.catch_warnings(action="ignore"):
        return measure(design, seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    for name in args.table:
        measure, designs = TABLES[name]
        rows = []
        for design in designs:
            jobs = map(joblib.delayed(partial(quietly, measure, design)), range(args.replications))
            means = pd.DataFrame(joblib.Parallel(args.jobs)(jobs)).mean().rename({"effects": "test of effects"})
            rows.append(vars(design) | means.to_dict())
        table = pd.DataFrame(rows).round(3)
        table = table.drop(columns=[field for field in vars(design) if table[field].nunique(dropna=False) == 1])
        print(f"Table {name}\n{table.to_string(index=False, na_rep='')}\n", flush=True)
