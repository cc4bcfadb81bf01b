"""SpatialProbit beside a Gibbs sampler (LeSage and Pace, 2009, section 10.1), under flat priors.

    python examples/gibbs_probit.py [DATA_FOLDER] [--draws 20000]

The folder holds katrina.csv and katrina_edges.csv, as ``benchmarks/data.py`` reads them. Without it the response is
whether a house in Baltimore sold above the median.
"""

import argparse

import geopandas
import libpysal
import numpy as np
import pandas as pd
import scipy.sparse as sp
from benchmarks.data import read
from scipy.special import log_ndtr, ndtri_exp
from scipy.stats import norm

import spatialcvx as sx

GRID = np.linspace(-0.999, 0.999, 1999)
THINNING = 20
"""The impacts take a dense inverse, so they are found at one draw in so many."""


def baltimore():
    sales = geopandas.read_file(libpysal.examples.get_path("baltim.shp"))
    weights = sx.Weights.knn(sales[["X", "Y"]], k=5)
    return sales[["NBATH", "AGE", "SQFT"]], sales["PRICE"] > sales["PRICE"].median(), weights


def unlinked_sets(links):
    """Sets of units with no link among them, whose z can be drawn at once."""
    colours = np.full(links.shape[0], -1)
    for unit in range(len(colours)):
        taken = colours[links.indices[links.indptr[unit] : links.indptr[unit + 1]]]
        colours[unit] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    return [np.flatnonzero(colours == colour) for colour in np.unique(colours)]


def gibbs(Z, y, W, draws, generator):
    """Draws of beta and rho, after as many again in ten for the chain to forget its start."""
    logdets = np.log(np.abs(1 - np.outer(GRID, np.linalg.eigvals(W.toarray())))).sum(axis=1)
    both, square = sp.csr_array(W + W.T), sp.csr_array(W.T @ W)
    sets = [(units, both[units], square[units], square.diagonal()[units]) for units in unlinked_sets(both + square)]
    basis, factor = np.linalg.qr(Z)
    side, z, beta, rho = 2.0 * y - 1, y - 0.5, np.zeros(Z.shape[1]), 0.0
    for draw in range(-draws // 10, draws):
        pull = Z @ beta - rho * (W.T @ (Z @ beta))
        for units, first, second, own in sets:  # z_i given the others is a truncated normal
            precision = 1 + rho**2 * own
            mean = z[units] + (pull[units] - z[units] + rho * (first @ z) - rho**2 * (second @ z)) / precision
            scale = side[units] / np.sqrt(precision)
            z[units] = mean - scale * ndtri_exp(log_ndtr(mean / scale) - generator.exponential(size=len(units)))
        lag = W @ z
        left, lag_left = (each - basis @ (basis.T @ each) for each in (z, lag))  # beta is integrated out of rho's draw
        heights = logdets + GRID * (left @ lag_left) - GRID**2 * (lag_left @ lag_left) / 2
        rho = GRID[np.argmax(heights + generator.gumbel(size=len(GRID)))]
        beta = np.linalg.solve(factor, basis.T @ (z - rho * lag) + generator.normal(size=len(beta)))
        if draw >= 0:
            yield np.append(beta, rho)


def slopes(Z, W, params):
    """The direct impacts on probability, and then the total ones."""
    inverse = np.linalg.inv(np.eye(len(Z)) - params[-1] * W)
    sd = np.linalg.norm(inverse, axis=1)
    gains = norm.pdf(inverse @ (Z @ params[:-1]) / sd) / sd
    return np.outer([np.mean(gains * inverse.diagonal()), np.mean(gains * inverse.sum(axis=1))], params[1:-1]).ravel()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--draws", type=int, default=20_000)
    args = parser.parse_args()
    X, y, weights = baltimore() if args.folder is None else read(args.folder, "katrina")
    model = sx.SpatialProbit(weights).fit(X, y)
    table, impacts = model.coef_table()[["estimate", "std_error"]], model.impacts()
    for kind in ("direct", "total"):
        rows = impacts[[kind, f"{kind}_se"]].set_axis(table.columns, axis=1)
        table = pd.concat([table, rows.add_prefix(f"{kind} ", axis=0)])

    Z, W = np.column_stack([np.ones(len(X)), X]), sp.diags_array(1 / weights.sparse.sum(axis=1)) @ weights.sparse
    chain = np.array(list(gibbs(Z, y.to_numpy(float), W, args.draws, np.random.default_rng(0))))
    of_impacts = np.array([slopes(Z, W.toarray(), params) for params in chain[::THINNING]])
    table["Gibbs mean"] = np.append(chain.mean(axis=0), of_impacts.mean(axis=0))
    table["Gibbs sd"] = np.append(chain.std(axis=0), of_impacts.std(axis=0))
    table["gap in errors"] = (table["estimate"] - table["Gibbs mean"]) / table["std_error"]
    print(table.to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
