"""Five models that no estimator has, written with sx.Problem and checked against the truth.

python examples/new_estimators.py [--side 24] [--only mean_shift] [--picture regions.png] [--replications 40]
"""

import argparse
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import expit

import spatialcvx as sx

RHO, BETA, TRIALS = 0.5, pd.Series({"x1": 2.0, "x2": -1.0}), 12


def mean_shift(sample, lam):
    """Each unit may have a shift of its own. MCP leaves the few large ones unshrunk and the rest at zero."""
    n, p = sample.X.shape
    beta, shift = cp.Variable(p, name="beta"), cp.Variable(n, name="local")
    penalty = sx.MCP().of(shift, lam=lam) / n  # the loss is a mean; this way lam is a threshold for residuals
    return sx.Problem(sample.weights, sample.y, sample.X.to_numpy() @ beta + shift, penalty=penalty)


def fused_intercept(sample, lam):
    """An intercept for each unit, and SCAD on its jumps between neighbours: it is constant on regions."""
    n, p = sample.X.shape
    beta, level = cp.Variable(p, name="beta"), cp.Variable(n, name="local")
    first, second = sp.triu(sample.weights.sparse).nonzero()
    penalty = sx.SCAD().of(level[first] - level[second], lam=lam) / n
    return sx.Problem(sample.weights, sample.y, sample.X.to_numpy() @ beta + level, penalty=penalty)


def varying_slope(sample, lam):
    """The slope of x1 is positive, and drifts over the map: it stays near the mean of its neighbours' slopes."""
    n, p = sample.X.shape
    beta, drift = cp.Variable(p, name="beta"), cp.Variable(n, name="local")
    mean = sample.X.to_numpy() @ beta + cp.multiply(sample.X["x1"].to_numpy(), drift)
    penalty = lam * cp.sum_squares(drift - sample.weights.lag(drift)) / n
    constraints = [cp.sum(drift) == 0, beta[0] + drift >= 0]
    return sx.Problem(sample.weights, sample.y, mean, penalty=penalty, constraints=constraints)


def binomial(sample, lam):
    """y counts the successes in some trials, whose log odds follow the spatial lag model."""

    def loglik(y, z):
        return y * z - TRIALS * np.logaddexp(0, z)

    beta = cp.Variable(sample.X.shape[1], name="beta")
    penalty = sx.SCAD().of(beta, lam=lam)
    return sx.Problem(sample.weights, sample.y, sample.X.to_numpy() @ beta, response=loglik, penalty=penalty)


def regional_probit(sample, lam):
    """A probit in which the slope of x1 is constant on regions that nobody has named."""
    n, X = len(sample.y), sample.X.to_numpy()
    other, slope = cp.Variable(), cp.Variable(n, name="local")
    first, second = sp.triu(sample.weights.sparse).nonzero()
    # Not SCAD: where it is flat, a unit with a slope of its own would be predicted for certain.
    penalty = lam * cp.norm1(slope[first] - slope[second]) / n
    mean = cp.multiply(X[:, 0], slope) + X[:, 1] * other
    return sx.Problem(sample.weights, sample.y, mean, response="probit", penalty=penalty)


def truth(model, side):
    """What the variable with an entry for each unit should find."""
    north, east = np.indices((side, side)).reshape(2, -1) / (side - 1)
    drift = np.sin(3 * east) * np.cos(3 * north)
    return {
        mean_shift: 8.0 * (np.arange(side**2) % 19 == 0),
        fused_intercept: 2.0 * (np.hypot(east - 0.3, north - 0.6) < 0.25) - 2.0 * ((east > 0.6) & (north < 0.4)),
        varying_slope: drift - drift.mean(),
        regional_probit: np.where(east < 0.5, 1.5, -1.5),
    }.get(model)


def draw(model, side, seed):
    generator, weights, local = np.random.default_rng(seed), sx.Weights.lattice(side), truth(model, side)
    beta = pd.concat([BETA / 2, pd.Series(0.0, ["x3", "x4"])]) if model is binomial else BETA
    X = pd.DataFrame(generator.normal(size=(side**2, len(beta))), columns=beta.index)
    errors = generator.normal(size=side**2)
    if model is binomial:
        y = generator.binomial(TRIALS, expit(weights.solve(RHO, X @ beta + errors / 2)))
    elif model is regional_probit:
        y = weights.solve(RHO, X["x1"] * local + X["x2"] * beta["x2"] + errors) > 0
    else:
        y = weights.solve(RHO, X @ beta + local * (X["x1"] if model is varying_slope else 1) + errors / 2)
    return sx.simulate.Sample(X, pd.Series(y, dtype=float), weights, beta, RHO)


# For each model: a lam picked by someone who knows the truth, and the most error in rho and in the local variable.
MODELS = {
    mean_shift: (2.0, 0.06, 0.2),
    fused_intercept: (0.4, 0.06, 0.3),
    varying_slope: (20.0, 0.06, 0.2),
    binomial: (None, 0.1, None),
    regional_probit: (None, 0.15, 0.9),
}


def checked(model, side):
    """Tune, hold the estimates to the truth, and give the variable with an entry for each unit."""
    by_hand, in_rho, in_local = MODELS[model]
    sample, lam = draw(model, side, list(MODELS).index(model)), cp.Parameter(nonneg=True, value=by_hand)
    problem = model(sample, lam)

    def report(how):
        found = {name: variable.value for name, variable in problem.step.var_dict.items()}
        text = f"{model.__name__}, {how}: lam {lam.value:.3g}, df {problem.df:.0f}, rho {problem.rho:.3f} (true {RHO})"
        if "beta" in found:
            text += f", beta {found['beta'].round(2)}"
        if in_local:
            found["error"] = np.sqrt(np.mean((found["local"] - truth(model, side)) ** 2))
            text += f", {len(np.unique(found['local']))} distinct local values with an error of {found['error']:.2f}"
        print(text, flush=True)
        return found

    if by_hand:
        problem.solve()
        report("by hand")
    problem.tune(lam, progress=False)
    found = report("by BIC")
    assert problem.converged and abs(problem.rho - RHO) < in_rho and found.get("error", 0) <= (in_local or 0)
    if "beta" in found:
        assert np.allclose(found["beta"], sample.coef, atol=0.1) and all((found["beta"] == 0) == (sample.coef == 0))
    return sample, found.get("local")


def misses(model, side, draws, seed):
    """The errors of beta and rho in one sample, and those of some bootstrap draws from its fit."""
    sample, lam = draw(model, side, 100 + seed), cp.Parameter(nonneg=True)
    problem = model(sample, lam)
    problem.tune(lam, tol=1e-3, progress=False)
    boot = problem.bootstrap(draws, problem.step.var_dict["beta"], names=BETA.index, random_state=seed, progress=False)
    return boot.table["estimate"] - [*BETA, RHO], boot.draws - boot.table["estimate"]


def coverage(model, side, replications, draws):
    """That of 95% intervals, from a few draws of each sample, pooled (Giacomini, Politis and White, 2013)."""
    errors, drawn = zip(*map(partial(misses, model, side, draws), range(replications)), strict=True)
    errors, (lower, upper) = pd.DataFrame(errors), pd.concat(drawn).quantile([0.025, 0.975]).to_numpy()
    figures = {
        "bias": errors.mean(),
        "sd": errors.std(),
        "bootstrap's bias": pd.concat(drawn).mean(),
        "bootstrap's sd": pd.concat(drawn).std(),
        "percentile": ((errors + lower <= 0) & (errors + upper >= 0)).mean(),
        "basic": ((errors >= lower) & (errors <= upper)).mean(),
    }
    print(f"{model.__name__}\n{pd.DataFrame(figures).round(3).to_string()}", flush=True)


def draw_regions(sample, level, side, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(9, 2.9), layout="constrained")
    maps = {
        "y": (sample.y, 8),
        "True intercept": (truth(fused_intercept, side), 2.5),
        "Estimated intercept": (level, 2.5),
    }
    for ax, (title, (values, limit)) in zip(axes, maps.items(), strict=True):
        image = ax.imshow(
            np.reshape(np.asarray(values), (side, side)), "RdBu_r", vmin=-limit, vmax=limit, origin="lower"
        )
        ax.set(title=title, xticks=[], yticks=[])
        figure.colorbar(image, shrink=0.8, ticks=[-int(limit), 0, int(limit)])
    figure.savefig(path, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=24, help="of the lattice")
    parser.add_argument("--only", nargs="+", default=[model.__name__ for model in MODELS])
    parser.add_argument("--picture", help="save the map of the fused intercept here")
    parser.add_argument("--replications", type=int, default=0, help="study the intervals of the first three instead")
    parser.add_argument("--draws", type=int, default=4, help="of the bootstrap, for each replication")
    args = parser.parse_args()

    for model in (model for model in MODELS if model.__name__ in args.only):
        if not args.replications:
            sample, local = checked(model, args.side)
            if args.picture and model is fused_intercept:
                draw_regions(sample, local, args.side, args.picture)
        elif MODELS[model][0]:
            coverage(model, args.side, args.replications, args.draws)
