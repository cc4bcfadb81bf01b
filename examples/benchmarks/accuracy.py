"""Agreement with reference answers on real data, and prediction for held-out houses.

    python examples/benchmarks/accuracy.py DATA_FOLDER

The folder has columbus, elect80, house and katrina in the form that data.read takes, each with a NAME.json of
rho, coef, sigma2 and loglik; katrina's has one such record for each "link_scale".
"""

import argparse
import json
import warnings
from pathlib import Path

import data
import numpy as np
from sklearn.linear_model import LinearRegression

import spatialcvx as sx


def agreement(folder):
    for name in ("columbus", "elect80", "house"):
        (X, y, weights), answer = data.read(folder, name), json.loads((folder / f"{name}.json").read_text())
        model = sx.SpatialLag(weights).fit(X, y)
        expected = np.array([*answer["coef"].values(), answer["rho"], answer["sigma2"], answer["loglik"]])
        error = np.abs([*model.params_, model.sigma2_, model.loglik_] / expected - 1).max()
        print(f"{name}: largest relative difference in rho, beta, sigma² and log-likelihood {error:.1e}")
    X, y, weights = data.read(folder, "katrina")
    answers = json.loads((folder / "katrina.json").read_text())
    for link in ("logit", "probit"):
        for scale in ("sd", "variance"):
            model = sx.SpatialLogit(weights, link=link, scale=scale).fit(X, y)
            error = abs(model.loglik_ - answers[f"{link}_{scale}"]["loglik"])
            print(f"katrina, {link}, {scale}: difference in log-likelihood {error:.1e}")


def prediction(folder):
    X, y, weights = data.read(folder, "house")
    held = np.random.default_rng(0).permutation(len(X)) < len(X) // 10
    model = sx.SpatialLag(weights).fit(X[~held], y[~held])
    predictions = {
        "least squares": LinearRegression().fit(X[~held], y[~held]).predict(X[held]),
        "reduced form": model.predict(X[held]),
        "conditional": model.predict(X[held], conditional=True),
    }
    for name, predicted in predictions.items():
        print(f"house, 10% held out, {name}: root mean squared error {np.mean((y[held] - predicted) ** 2) ** 0.5:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", sx.SpatialWarning)  # of islands, and of the restricted graph
    agreement(folder)
    prediction(folder)
