"""Small simulated panels on a graph with uneven degrees, and their dense matrices."""

from functools import cache

import numpy as np
import pandas as pd
from helpers import dense

import spatialcvx as sx

N = 30
IDS = [f"u{k}" for k in np.random.default_rng(0).permutation(N)]
POINTS = np.random.default_rng(1).random((N, 2)) ** 1.3
WEIGHTS = sx.Weights.distance_band(POINTS, ids=IDS, great_circle=False)
ONE_WAY = sx.Weights.knn(POINTS, 3, ids=IDS)


@cache
def frame(periods=5, tau=0.0, eta=0.0, spread=1.0, seed=0, weights=WEIGHTS):
    """Period by period, in the weights' order. ``spread`` is that of the unit effects."""
    rng, W, n = np.random.default_rng(seed), dense(weights), weights.n
    level, past, parts = spread * rng.normal(size=n), np.zeros(n), []
    for year in range(1990, 2000 + periods):
        x1, x2, errors = rng.normal(size=(3, n))
        past = np.linalg.solve(np.eye(n) - 0.3 * W, tau * past + eta * W @ past + 2 * x1 - x2 + level + errors)
        parts.append(pd.DataFrame({"id": weights.ids, "year": year, "x1": x1 + 3, "x2": 100 * x2, "y": past}))
    return pd.concat(parts[10:], ignore_index=True)


def model(effects="unit", weights=WEIGHTS, **options):
    defaults = {"unit": "id", "period": "year", "effects": effects, "formula": "y ~ x1 + x2"}
    return sx.SpatialLag(weights, **defaults | options)


def shuffled(data):
    return data.sample(frac=1, random_state=0)


def dummies(data, effects):
    """Those of the effects; an intercept if there are none."""
    keys = {"unit": ["id"], "period": ["year"], "both": ["id", "year"]}.get(effects)
    return pd.get_dummies(data[keys].astype(str)).to_numpy(float) if keys else np.ones((len(data), 1))


def off(*columns):
    """The projection off some columns, which may be dependent."""
    joined = np.column_stack(columns)
    return np.eye(len(joined)) - joined @ np.linalg.pinv(joined, 1e-10)


def hessian(function, point, steps):
    moves = np.diag(steps)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    second = [[sum(s * t * function(point + s * a + t * b) for s, t in signs) for a in moves] for b in moves]
    return np.array(second) / (4 * np.outer(steps, steps))
