"""Three models that no estimator has, written with sx.Problem and checked against the truth.

python examples/new_estimators.py [--picture regions.png] [--replications 20]
"""

import argparse

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

import spatialcvx as sx

SIDE, RHO, BETA = 24, 0.5, pd.Series({"x1": 2.0, "x2": -1.0})
WEIGHTS = sx.Weights.lattice(SIDE)
NORTH, EAST = np.indices((SIDE, SIDE)).reshape(2, -1) / (SIDE - 1)
REGIONS = 2.0 * (np.hypot(EAST - 0.3, NORTH - 0.6) < 0.25) - 2.0 * ((EAST > 0.6) & (NORTH < 0.4))
SLOPES = 2 + np.sin(3 * EAST) * np.cos(3 * NORTH)
SHOCKS = 8.0 * (np.arange(SIDE**2) % 19 == 0)


def mean_shift(sample):
    """Each unit may have a shift of its own. MCP leaves the few large ones unshrunk and the rest at zero."""
    n, p = sample.X.shape
    beta, shift = cp.Variable(p, name="beta"), cp.Variable(n, name="shift")
    mean = sample.X.to_numpy() @ beta + shift
    penalty = sx.MCP().of(shift, lam=2.0) / n  # the loss is a mean; this way lam is a threshold for residuals
    return sx.Problem(sample.weights, sample.y, mean, penalty=penalty).solve()


def fused_intercept(sample):
    """An intercept for each unit, and a lasso on its jumps between neighbours: it is constant on regions."""
    n, p = sample.X.shape
    beta, level = cp.Variable(p, name="beta"), cp.Variable(n, name="level")
    first, second = sp.triu(sample.weights.sparse).nonzero()
    penalty = sx.SCAD().of(level[first] - level[second], lam=0.4) / n
    return sx.Problem(sample.weights, sample.y, sample.X.to_numpy() @ beta + level, penalty=penalty).solve()


def varying_slope(sample):
    """The slope of x1 is positive, and drifts over the map: it stays near the mean of its neighbours' slopes."""
    n, p = sample.X.shape
    beta, drift = cp.Variable(p, name="beta"), cp.Variable(n, name="drift")
    mean = sample.X.to_numpy() @ beta + cp.multiply(sample.X["x1"].to_numpy(), drift)
    penalty = 20 * cp.sum_squares(drift - sample.weights.lag(drift)) / n
    constraints = [cp.sum(drift) == 0, beta[0] + drift >= 0]
    return sx.Problem(sample.weights, sample.y, mean, penalty=penalty, constraints=constraints).solve()


def draw(seed, level=0.0, drift=0.0):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.normal(size=(SIDE**2, 2)), columns=BETA.index)
    y = WEIGHTS.solve(RHO, X @ BETA + level + drift * X["x1"] + 0.5 * generator.normal(size=SIDE**2))
    return sx.simulate.Sample(X, y, WEIGHTS, BETA, RHO)


def checked(model, name, truth, tolerance, sample):
    """Fit, hold the estimates to the truth, and give the variable with a value for each unit."""
    problem = model(sample)
    beta, found = problem.step.var_dict["beta"].value, problem.step.var_dict[name].value
    error = np.sqrt(np.mean((found - truth) ** 2))
    plain = sx.SpatialLag(WEIGHTS).fit(sample.X, sample.y)
    print(
        f"{model.__name__}: rho {problem.rho:.3f} (true {RHO}; SpatialLag {plain.rho_:.3f}), beta {beta.round(2)}, "
        f"error in {name} {error:.2f} (its own spread {truth.std():.2f})"
    )
    assert problem.converged and abs(problem.rho - RHO) < 0.06 and np.allclose(beta, BETA, atol=0.1)
    assert error < tolerance
    return found


def draw_regions(sample, level, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(9, 2.9), layout="constrained")
    maps = {"y": (sample.y, 8), "True intercept": (REGIONS, 2.5), "Estimated intercept": (level, 2.5)}
    for ax, (title, (values, limit)) in zip(axes, maps.items(), strict=True):
        image = ax.imshow(
            np.reshape(np.asarray(values), (SIDE, SIDE)), "RdBu_r", vmin=-limit, vmax=limit, origin="lower"
        )
        ax.set(title=title, xticks=[], yticks=[])
        figure.colorbar(image, shrink=0.8)
    figure.savefig(path, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", help="save the map of the fused intercept here")
    parser.add_argument("--replications", type=int, default=0, help="also compare the mean shift in a study")
    args = parser.parse_args()

    shift = checked(mean_shift, "shift", SHOCKS, 0.2, draw(0, level=SHOCKS))
    assert np.array_equal(shift != 0, SHOCKS != 0)
    regional = draw(1, level=REGIONS)
    level = checked(fused_intercept, "level", REGIONS, 0.3, regional)
    drift = SLOPES - SLOPES.mean()
    checked(varying_slope, "drift", drift, 0.2, draw(2, drift=drift))
    if args.picture:
        draw_regions(regional, level, args.picture)
    if args.replications:
        estimators = {"mean shift": mean_shift, "squared": sx.SpatialLag(), "huber": sx.SpatialLag(loss="huber")}
        table = sx.simulate.run(lambda seed: draw(seed, level=SHOCKS), estimators, args.replications)
        print(table.pivot(index="measure", columns="estimator", values="value").loc[["rho", "ME"]].round(3))
