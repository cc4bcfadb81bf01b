"""The benchmarks' data: real tables from a folder if one is given, else simulated ones of the same size."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import bicgstab
from scipy.spatial import Delaunay

import spatialcvx as sx


def normalised(weights):
    links = weights.sparse
    return sp.csr_array(sp.diags_array(1 / np.maximum(links.sum(axis=1), 1e-300)) @ links)


def simulate(weights, beta, rho=0.5, binary=False, seed=0):
    generator, n = np.random.default_rng(seed), weights.n
    X = pd.DataFrame(generator.normal(size=(n, len(beta))), columns=[f"x{j + 1}" for j in range(len(beta))])
    signal = X.to_numpy() @ beta + generator.normal(size=n)
    y = bicgstab(sp.eye_array(n, format="csr") - rho * normalised(weights), signal, rtol=1e-10)[0]
    return X, pd.Series(y > 0 if binary else y), weights


def points(n):
    return np.random.default_rng(1).random((n, 2))


def contiguous(n):
    triangles = Delaunay(points(n)).simplices
    return sx.Weights.from_edges(np.vstack([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])]), symmetric=True)


def network(n, links=4):
    """Each unit names a few others at random, as in a social network: no order of the units keeps links short."""
    focal = np.repeat(np.arange(n), links)
    other = (focal + np.random.default_rng(1).integers(1, n, len(focal))) % n
    return sx.Weights(sp.csr_array((np.ones(len(focal)), (focal, other)), shape=(n, n)))


GRAPHS = {
    "lattice": lambda n: sx.Weights.lattice(round(n**0.5)),
    "knn": lambda n: sx.Weights.knn(points(n), 10),
    "delaunay": contiguous,
    "band": lambda n: sx.Weights.distance_band(points(n), (13 / n) ** 0.5),  # about 40 neighbours
    "groups": lambda n: sx.Weights.blocks(np.random.default_rng(1).integers(n // 20, size=n)),
    "network": network,
    "dense": lambda n: sx.Weights.distance_band(points(n), 2, power=1),  # inverse distances between all pairs
}


def read(folder, name):
    """NAME.csv has y and the columns; NAME_edges.csv has a directed link a row, as 0-based row numbers."""
    frame = pd.read_csv(Path(folder) / f"{name}.csv")
    weights = sx.Weights.from_edges(pd.read_csv(Path(folder) / f"{name}_edges.csv"), ids=frame.index)
    return frame.drop(columns="y"), frame["y"], weights


def elect80(folder):
    return read(folder, "elect80") if folder else simulate(contiguous(3107), [0.3, 0.5, -0.1])


def house(folder):
    """With three columns of noise added, and sign and order rules, some on coefficients that end at zero."""
    if folder:
        X, y, weights = read(folder, "house")
        rules = [sx.nonnegative("rooms", "beds", "log_*"), sx.ordered("syear*")]
    else:
        X, y, weights = simulate(contiguous(25_357), np.append(np.linspace(0.1, 1, 11), 0))
        rules = [sx.nonnegative("x1", "x2", "x12"), sx.ordered("x7", "x8", "x9", "x10", "x11")]
    noise = pd.DataFrame(np.random.default_rng(2).normal(size=(len(X), 3))).add_prefix("noise")
    return X.join(noise), y, weights, [*rules, sx.nonnegative("noise*"), sx.ordered("noise*")]
