"""Data, and dense brute-force versions of the mathematics, that the tests compare the library with."""

import os
from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear
from scipy.special import expit, log_ndtr
from scipy.stats import norm

import spatialcvx as sx

BALTIMORE_COLUMNS = ["NROOM", "NBATH", "PATIO", "FIREPL", "AC", "GAR", "AGE", "LOTSZ", "SQFT"]


def example(folder, name):
    """A file that ships with libpysal."""
    import libpysal

    return os.path.join(os.path.dirname(libpysal.__file__), "examples", folder, name)


@cache
def baltimore():
    import geopandas

    frame = geopandas.read_file(example("baltim", "baltim.shp"))
    return frame, sx.Weights.knn(frame[["X", "Y"]], k=5)


def dense(weights, normalize=True):
    """The row-normalised matrix."""
    matrix = weights.sparse.toarray()
    return matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300) if normalize else matrix


def make(seed=0, n=120, beta=(2.0, -1.0, 0.0, 0.0, 0.7), rho=0.4, binary=False, weights=None):
    """X, y and asymmetric weights, with columns x1, x2, ... of unequal scale and mean."""
    rng = np.random.default_rng(seed)
    weights = sx.Weights.knn(rng.random((n, 2)), k=4) if weights is None else weights
    n, p = weights.n, len(beta)
    values = (rng.normal(size=(n, p)) + 0.3 * rng.normal(size=(n, 1))) * rng.uniform(0.7, 1.5, p)
    X = pd.DataFrame(values + 0.2 * rng.normal(size=p), weights.ids, [f"x{j + 1}" for j in range(p)])
    errors = rng.normal(size=n) * (2 if binary else 1)
    y = np.linalg.solve(np.eye(n) - rho * dense(weights), 0.5 + X.to_numpy() @ beta + errors)
    return X, pd.Series((y > 0) * 1 if binary else y, X.index, name="y"), weights


def make_index(seed=0, n=196, rho=0.4, noise=0.3):
    """y depends on sin(t) z1 and t z2 with t = 0.6 u1 + 0.8 u2; u3 and z3 are idle."""
    rng = np.random.default_rng(seed)
    weights = sx.Weights.knn(rng.random((n, 2)), k=4)
    values = np.column_stack([rng.uniform(-2, 2, (n, 3)), rng.normal(size=(n, 3))])
    X = pd.DataFrame(values, columns=["u1", "u2", "u3", "z1", "z2", "z3"])
    t = 0.6 * X.u1 + 0.8 * X.u2
    signal = 1 + 2 * np.sin(t) * X.z1 + t * X.z2 + noise * rng.normal(size=n)
    return X, pd.Series(np.linalg.solve(np.eye(n) - rho * dense(weights), signal), name="y"), weights


def filtered(W, rho, values, power=0.5):
    """inv(A) values, over each unit's latent variance to the given power."""
    inverse = np.linalg.inv(np.eye(len(W)) - rho * W)
    return (inverse @ values).T / np.sum(inverse**2, axis=1) ** power


def psi(model, r):
    """The slope of a continuous model's loss."""
    s = model.scale_
    return {
        "squared": lambda: r,
        "huber": lambda: np.clip(r, -1.345 * s, 1.345 * s),
        "expsquared": lambda: r * np.exp(-(r**2) / model.gamma_),
    }[model.loss]()


def gradient(model, X, y, weights):
    """Of the smooth part of the objective, in (intercept, beta, rho)."""
    W, n, y = dense(weights), len(X), np.asarray(y, float)
    Z, theta = np.column_stack([np.ones(n), X]), np.append(model.intercept_, model.coef_)
    if isinstance(model, sx.SpatialLag):
        r = y - model.rho_ * W @ y - Z @ theta
        slopes = psi(model, r)
        trace = np.trace(W @ np.linalg.inv(np.eye(n) - model.rho_ * W)) * model.jacobian
        return np.append(-slopes @ Z / n, -slopes @ W @ y / n + np.mean(r * slopes) * trace / n)
    sign = 2 * y - 1
    margins = sign * filtered(W, model.rho_, Z @ theta)
    pull = expit(-margins) if model.link == "logit" else np.exp(norm.logpdf(margins) - log_ndtr(margins))
    turn = (filtered(W, model.rho_ + 1e-6, Z @ theta) - filtered(W, model.rho_ - 1e-6, Z @ theta)) / 2e-6
    return -np.vstack([filtered(W, model.rho_, Z), turn]) @ (sign * pull) / n


def penalty_slopes(name, sizes, lam):
    return {
        None: lambda: 0 * sizes,
        "lasso": lambda: lam + 0 * sizes,
        "scad": lambda: np.where(sizes <= lam, lam, np.maximum(3.7 * lam - sizes, 0) / 2.7),
        "mcp": lambda: np.maximum(lam - sizes / 3, 0),
    }[name]()


def kkt_gap(model, X, y, weights, slopes=None):
    """How far the best multipliers and subgradients leave the gradient from zero. It checks the rules too."""
    beta, sd = model.coef_, X.std(ddof=0).to_numpy()
    rules = sx.to_matrices(model.constraints, list(X.columns))
    assert np.all(rules.C @ beta >= rules.d - 1e-8) and np.allclose(rules.E @ beta, rules.f, 0, 1e-8)
    slopes = sd * (penalty_slopes(model.penalty, np.abs(beta) * sd, model.lam_) if slopes is None else slopes)
    whole = gradient(model, X, y, weights)
    binding, zero = rules.C[rules.C @ beta <= rules.d + 1e-7], beta == 0
    matrix = np.vstack([binding, rules.E, np.diag(slopes)[zero], np.zeros(len(beta))]).T
    low = np.concatenate([np.zeros(len(binding)), np.full(len(rules.E), -np.inf), -np.ones(zero.sum() + 1)])
    high = np.append(np.full(len(binding) + len(rules.E), np.inf), np.ones(zero.sum() + 1))
    left = lsq_linear(matrix, whole[1:-1] + slopes * np.sign(beta), (low, high), "bvls", tol=1e-14).fun
    estimates_rho = model.rho is None and abs(model.rho_) < 0.9999 and (beta.any() or isinstance(model, sx.SpatialLag))
    return max(np.abs(left).max(), abs(whole[0]), abs(whole[-1]) * estimates_rho)


def random_rules(rng, names):
    """Binding, slack, repeated, implied and degenerate rules that some point satisfies."""
    p = len(names)
    inside = rng.normal(size=p) * (rng.random(p) < 0.5)
    C = rng.integers(-1, 2, (3, p)) * 1.0
    C[np.arange(3), rng.integers(p, size=3)] = 1
    d = C @ inside - rng.choice([0, 0, 0.5, 50], 3)
    rules = [sx.linear(C=np.vstack([C, 2 * C[0], C[0] + C[1]]), d=[*d, 2 * d[0], d[0] + d[1]])]
    rules += [f"{name} {'>=' if b >= 0 else '<='} 0" for name, b in zip(names[2:], inside[2:], strict=True)]
    if rng.random() < 0.5:
        rules += [sx.sum_to(names[:2], inside[:2].sum())] * 2
    if inside[-1] == inside[-2]:
        rules.append(sx.ordered(*names[-2:]))
    return rules


def break_solvers(monkeypatch, broken, fault):
    solve = cp.Problem.solve

    def faulty(problem, *args, solver=None, **options):
        if solver not in broken:
            return solve(problem, *args, solver=solver, **options)
        if fault == "raises":
            raise cp.SolverError("broken")
        solve(problem, *args, solver=solver, **options)
        status, noise = {
            "times out": (cp.USER_LIMIT, 0.3),
            "inaccurate": (cp.OPTIMAL_INACCURATE, 1e-3),
            "lies": (cp.OPTIMAL, 5.0),
            "NaN": (cp.OPTIMAL, np.nan),
            "infeasible": (cp.INFEASIBLE, None),
        }[fault]
        problem._status = status
        for variable in problem.variables():
            variable.save_value(None if noise is None else variable.value + noise * (np.arange(variable.size) < 3))
        return problem.value

    monkeypatch.setattr(cp.Problem, "solve", faulty)
