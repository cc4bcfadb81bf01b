"""The benchmarks, by name."""

import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import cvxpy as cp
import data
import numpy as np
import pandas as pd
import scipy.sparse as sp
from penalties import group_path, house_impact, house_structure
from scipy.sparse.linalg import splu
from sides import Case, Timed, close, fitting, near

import spatialcvx as sx
from spatialcvx.simulate import IndexDesign, LogitDesign, Sample


def beside_spreg(X, y, weights, target):
    def peer():
        import libpysal
        import spreg

        def work():
            found = []
            for method in ("full", "ord", "LU"):
                w = libpysal.weights.W(dict(enumerate(weights.sparse.tolil().rows)), silence_warnings=True)
                w.transform, start = "r", time.perf_counter()
                fit = spreg.ML_Lag(y.to_numpy()[:, None], X.to_numpy(), w, method=method, spat_impacts=None)
                found.append(Timed(time.perf_counter() - start, np.column_stack([fit.betas, fit.std_err])))
            return Timed(min(each.seconds for each in found), found[0].answer)

        return work

    ours = fitting(sx.SpatialLag, X, y, weights, lambda model: model.coef_table()[["estimate", "std_error"]])
    return Case(ours, peer, "spreg ML_Lag, fastest method", target, close(1e-4), repeats=1)


def house_iv(folder):
    X, y, weights, _ = data.house(folder)
    X = X.drop(columns=X.filter(like="noise"))

    def peer():
        import libpysal
        import spreg

        w = libpysal.weights.W(dict(enumerate(weights.sparse.tolil().rows)), silence_warnings=True)
        w.transform = "r"

        def work():
            fit = spreg.GM_Lag(y.to_numpy()[:, None], X.to_numpy(float), w=w, w_lags=2)
            return np.column_stack([fit.betas, fit.std_err])

        return work

    ours = fitting(sx.SpatialIV, X, y, weights, lambda model: model.coef_table()[["estimate", "std_error"]])
    return Case(ours, peer, "spreg GM_Lag", 1, close(1e-8))


R_SCRIPT = """
suppressMessages({library(spatialreg); library(spdep)})
d <- read.csv("table.csv"); e <- read.csv("edges.csv")
nb <- unname(lapply(split(e$j + 1L, factor(e$i, 0:(nrow(d) - 1))), sort)); class(nb) <- "nb"
w <- nb2listw(structure(nb, region.id = as.character(seq_along(nb))))
seconds <- replicate(3, system.time(fit <<- ESTIMATOR(y ~ ., d, w, method = "Matrix"))[["elapsed"]])
cat(min(seconds), fit$rho, fit$lambda)
"""


def in_r(estimator, X, y, weights):
    """The side that runs one of spatialreg's estimators, for its spatial parameters; None if R lacks it."""

    def work():
        with tempfile.TemporaryDirectory() as place:
            X.assign(y=y).to_csv(Path(place) / "table.csv", index=False)
            edges = np.column_stack(weights.sparse.nonzero())
            np.savetxt(Path(place) / "edges.csv", edges, "%d", ",", header="i,j", comments="")
            (Path(place) / "fit.R").write_text(R_SCRIPT.replace("ESTIMATOR", estimator))
            output = subprocess.run(["Rscript", "fit.R"], cwd=place, capture_output=True, text=True, check=True)
        seconds, *estimates = map(float, output.stdout.splitlines()[-1].split())
        return Timed(seconds, estimates)

    has_r = shutil.which("Rscript") and not subprocess.call(
        ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'spatialreg')))"]
    )
    return (lambda: work) if has_r else None


def house_path(folder):
    X, y, weights, rules = data.house(folder)
    peer = in_r("lagsarlm", X, y, weights)
    ours = fitting(sx.SpatialLag, X, y, weights, lambda model: model.rho_, penalty="scad", constraints=rules)
    agree = close(1e-3) if peer else lambda *_: None  # selection moves rho a little
    return Case(ours, peer, "one R lagsarlm fit", 1, agree)


def house_errors(kind, estimator, folder):
    X, y, weights, _ = data.house(folder)
    X = X.drop(columns=X.filter(like="noise"))
    peer = in_r(estimator, X, y, weights)
    ours = fitting(kind, X, y, weights, lambda model: model.coef_table()["estimate"].filter(regex="^rho"))
    return Case(ours, peer, f"R {estimator}", 0.25, close(1e-4) if peer else lambda *_: None, repeats=1)


def house_robust(folder):
    X, y, weights, rules = data.house(folder)
    side = partial(fitting, sx.SpatialLag, X, y, weights, lambda model: model.rho_, penalty="scad", constraints=rules)
    return Case(side(loss="expsquared"), side(), "our squared-loss path", 10, close(0.05))


def house_gaps(folder, in_y, in_x):
    """These shares of y, and of one column, are missing at random."""
    X, y, weights, _ = data.house(folder)
    for_y, for_x = np.random.default_rng(0).random((2, len(y)))
    holed = X.assign(**{X.columns[0]: X.iloc[:, 0].mask(for_x < in_x)})
    side = partial(fitting, sx.SpatialLag, weights=weights, then=lambda model: model.rho_, missing="keep")
    return Case(side(holed, y.mask(for_y < in_y)), side(X, y), "the complete data", 10, close(0.03))


def house_logit(folder):
    X, y, weights, _ = data.house(folder)

    def noise(model):
        return np.array([model.rho_, *model.params_.filter(like="noise")])

    ours = fitting(sx.SpatialLogit, X, y > y.median(), weights, noise, penalty="scad")
    peer = fitting(sx.SpatialLag, X, y, weights, noise, penalty="scad")
    return Case(ours, peer, "our squared-loss path", 5, close(0.05), 3)


def plain_cvxpy(sample):
    def work():
        X, y, b = sample.X.to_numpy(), sample.y.to_numpy(), cp.Variable(sample.X.shape[1])
        loss = cp.sum(cp.logistic(X @ b) - cp.multiply(y, X @ b)) / len(y)
        cp.Problem(cp.Minimize(loss + 0.02 * cp.norm1(b))).solve("CLARABEL")
        return b.value

    return work


def logit_path(n, q, target, repeats):
    sample = LogitDesign(n=n, q=q)(0)
    options = {"fit_intercept": False, "progress": False}

    def agree(ours, peer):
        same = sx.SpatialLogit(penalty="lasso", lam=0.02, standardize=False, **options).fit(sample.X, sample.y)
        return close(1e-3)(same.coef_, peer) and near(sample.coef, 0.6)(ours, None)

    work = sample.X, sample.y, sample.weights
    ours = fitting(sx.SpatialLogit, *work, penalty="scad", constraints=LogitDesign.rules, fit_intercept=False)
    return Case(ours, lambda: plain_cvxpy(sample), "one lasso logit in plain CVXPY", target, agree, repeats)


def mcp_path(spatial):
    beta = np.append(np.linspace(2, 0.3, 20), np.zeros(480))
    X, y, weights = data.simulate(sx.Weights.knn(data.points(2000), 6), beta, 0.5 * spatial)
    X = (X - X.mean()) / X.std(ddof=0)
    signal = y - 0.5 * spatial * (data.normalised(weights) @ y)
    top = np.abs(X.T @ (signal - signal.mean())).max() / len(y)
    lams = np.geomspace(top, top / 100, 50)

    def peer():
        from skglm import MCPRegression

        def work():
            return MCPRegression(gamma=3.0, tol=1e-6).path(np.asfortranarray(X), signal.to_numpy(), lams)[1][:500].T

        work()  # compile
        return work

    rules = [f"x{j} >= x{j + 1}" for j in range(1, 6)] + [f"x{j} >= 0" for j in range(21, 26)]
    options = {"constraints": rules} if spatial else {"rho": 0}
    ours = fitting(sx.SpatialLag, X, y, weights, lambda model: model.coef_path_, penalty="mcp", lam=lams, **options)

    def agree(ours, peer):  # in mid-path, where MCP has a single minimum
        return close(0.03 if spatial else 1e-3)(ours.iloc[35], peer[35])

    return Case(ours, peer, "skglm, warm", 15 if spatial else 5, agree)


def single_index():
    sample = IndexDesign()(0)
    options = {"index": "u*", "loss": "expsquared", "penalty": "scad"}
    ours = fitting(sx.SpatialSingleIndex, sample.X, sample.y, sample.weights, **options)
    peer = partial(plain_cvxpy, LogitDesign()(0))
    return Case(ours, peer, "one lasso logit in plain CVXPY, n = 120", 100, near(sample.coef, 0.01), 9)


BETA = [3, 2, 1.6, 0, 0, 0, 0, 0, 0, 0]


def lattice_path(side):
    def ours():
        work = data.simulate(sx.Weights.lattice(side), BETA)
        return fitting(sx.SpatialLag, *work, lambda model: [model.rho_, *model.coef_], penalty="scad")()

    return ours


def lattice_step(side, before):
    agree = near([0.5, *BETA], 5 / side)
    return Case(lattice_path(side), lattice_path(before), f"the lattice of {before**2:,}", 15, agree, 2)


def lattice_lu():
    def peer():
        system = sp.csc_array(sp.eye_array(10**6) - 0.5 * data.normalised(sx.Weights.lattice(1000)))
        return lambda: splu(system).nnz

    return Case(lattice_path(1000), peer, "one sparse LU", 5, near([0.5, *BETA], 0.005), 1)


def summarised(model):
    model.summary()
    return [model.rho_, *model.coef_]


def graph_path(kind, n, rho):
    def ours():
        work = data.simulate(data.GRAPHS[kind](n), BETA, rho)
        return fitting(sx.SpatialLag, *work, summarised, penalty="scad")()

    return ours


def beside_lu(kind, rho, n=100_000):
    def peer():
        system = sp.csc_array(sp.eye_array(n) - rho * data.normalised(data.GRAPHS[kind](n)))
        return lambda: splu(system, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).nnz

    return Case(graph_path(kind, n, rho), peer, "one sparse LU", 8, near([rho, *BETA], 0.015), 3)


def million_points():
    ours, peer = (graph_path("knn", n, 0.8) for n in (10**6, 10**5))
    return Case(ours, peer, "100,000 points", 15, near([0.8, *BETA], 0.005), 1, megabytes=4000)


def million_by_instruments():
    def side(kind):
        work = data.simulate(data.GRAPHS["knn"](10**6), BETA, 0.8)
        return fitting(kind, *work, lambda model: [model.rho_, *model.coef_], penalty="scad")()

    return Case(
        partial(side, sx.SpatialIV), partial(side, sx.SpatialLag), "the likelihood's", 1, near([0.8, *BETA], 0.005), 1
    )


def dense_weights(n=4200):
    def peer():
        links = data.GRAPHS["dense"](n).sparse.toarray()
        return lambda: np.linalg.eigvalsh(links)

    def agree(ours, _):  # weights that link everyone say little of rho
        return near([0.5], 0.3)(ours, None) and near(BETA, 0.05)(ours[1:], None)

    return Case(graph_path("dense", n, 0.5), peer, "one dense eigvalsh", 2, agree, 1)


def large_factor(n=20_000):
    """A fit and its summary, on a graph that is built anew each time, so that nothing is remembered."""

    def side(levels):
        def prepare():
            links = data.GRAPHS["knn"](n).sparse
            X, y, _ = data.simulate(sx.Weights(links), BETA)
            rng = np.random.default_rng(0)
            X["group"] = pd.Categorical(rng.permutation(n) % levels)
            frame = X.assign(y=y + sx.Weights(links).solve(0.5, rng.normal(size=levels)[X["group"].cat.codes]))
            sx.SpatialLag(sx.Weights.lattice(10), formula="y ~ x1").fit(frame[:100]).summary()

            def work():
                model = sx.SpatialLag(sx.Weights(links), formula="y ~ .", progress=False).fit(frame)
                str(model.summary())
                return [model.rho_, *model.coef_]

            return work

        return prepare

    return Case(side(1000), side(100), "a factor of 100 levels", 3, near([0.5, *BETA], 0.05), 3)


def repeated_fits(study, fits=20, n=20_000):
    """The time for each fit of a bootstrap or a study, which share their work on the graph."""
    weights = data.GRAPHS["knn"](n)
    X, y, _ = data.simulate(weights, BETA)

    def design(seed):
        X, y, _ = data.simulate(weights, BETA, seed=seed)
        return Sample(X, y, weights, pd.Series(BETA, X.columns), rho=0.5)

    def work():
        model, start = sx.SpatialLag(weights, penalty="scad", progress=False), time.perf_counter()
        if study:
            found = sx.simulate.replicate(
                design, model, fits, measures=lambda model, _: {"rho": model.rho_}, progress=False
            )
        else:
            found = model.fit(X, y).bootstrap(fits - 1).draws
        return Timed((time.perf_counter() - start) / fits, found["rho"].mean())

    peer = fitting(sx.SpatialLag, X, y, weights, lambda model: model.rho_, penalty="scad")
    return Case(lambda: work, peer, "one cold fit", 0.5, close(0.01), 1)


def lattice_logit():
    def read(model):
        table = model.coef_table().join(model.impacts())
        return (table["estimate"][1:] - [1, -0.5, 0.5, 0, 0.5]) / table["std_error"][1:]

    work = data.simulate(sx.Weights.lattice(316), [1, -0.5, 0.5, 0], binary=True)
    return Case(fitting(sx.SpatialLogit, *work, read, link="probit"), None, "", None, near(np.zeros(5), 4), 1)


def own_problem(n):
    """SCAD with rules on 10 columns; beyond 200 units, also a shift for each unit, 5% of which are outliers."""
    X, y, weights = data.simulate(sx.Weights.knn(data.points(n), 6), BETA)
    beta, intercept = cp.Variable(10, name="beta"), cp.Variable()
    mean, penalty = X.to_numpy() @ beta + intercept, sx.SCAD().of(beta, lam=0.2)
    if n > 200:
        shift = cp.Variable(n)
        y = y + weights.solve(0.5, 10.0 * (np.arange(n) % 20 == 0))
        mean, penalty = mean + shift, penalty + 2.5 / n * cp.norm1(shift)
    rules = sx.to_matrices(["x1 >= x2", "x2 + x3 == 3.6", "x4 >= 0"], list(X))
    constraints = [rules.C @ beta >= rules.d, rules.E @ beta == rules.f]
    problem = sx.Problem(weights, y, mean, penalty=penalty, constraints=constraints).solve()
    assert problem.converged
    return problem


def problem_case(n, target, tolerance, repeats):
    def work():
        problem = own_problem(n)
        return [problem.rho, *problem.step.var_dict["beta"].value]

    def peer():
        step = own_problem(n).step
        step.solve("CLARABEL")
        return lambda: step.solve("CLARABEL")

    agree = near([0.5, *BETA], tolerance)
    if target is None:
        return Case(lambda: work, None, "", None, agree, repeats)
    return Case(lambda: work, peer, "one re-solve of its step", target, agree, repeats)


def problem_side(task):
    """SCAD with rules on 10 columns and 400 units: a cold solve, a cold logit, a path of 20 values, or 20 draws."""

    def side():
        binary = task == "logit"
        X, y, weights = data.simulate(sx.Weights.knn(data.points(400), 6), np.divide(BETA, 1 + binary), binary=binary)
        beta, lam = cp.Variable(10), cp.Parameter(nonneg=True, value=0.03 if binary else 0.2)
        parts = {"penalty": sx.SCAD().of(beta, lam=lam), "constraints": [beta[0] >= beta[1], beta[3] >= 0]}

        def declared():
            return sx.Problem(
                weights, y, X.to_numpy() @ beta + cp.Variable(), link="logit" if binary else None, **parts
            )

        solved = declared().solve()

        def work():
            if task == "draws":
                return [solved.bootstrap(20, of=beta, progress=False).draws["rho"].mean()]
            problem = declared()
            problem.tune(lam, progress=False) if task == "tune" else problem.solve()
            return [problem.rho]

        return work

    return side


def beside_a_cold_solve(task, target):
    return Case(problem_side(task), problem_side("solve"), "one cold solve", target, near([0.5], 0.15), 3)


def panel(n=3000, periods=20):
    """Both effects, from shuffled rows, with standard errors."""
    weights, beta = sx.Weights.knn(data.points(n), 6), [1, -0.5, 0.5, 0, 0.2]
    sections = [data.simulate(weights, beta, seed=period)[:2] for period in range(periods)]
    long = pd.concat({period: X.assign(y=y) for period, (X, y) in enumerate(sections)}, names=["period", "unit"])
    long = long.reset_index().sample(frac=1, random_state=0)
    side = partial(fitting, sx.SpatialLag, weights=weights, then=lambda model: model.coef_table()["estimate"])
    ours = side(long.drop(columns="y"), long["y"], unit="unit", period="period", effects="both")
    return Case(ours, side(*sections[0]), "one cross-section", 5, near([*beta, 0.5], 0.02))


def panel_model(target, share=0.0, tau=0.0, n=3000, periods=20, **options):
    """Beside the balanced static fit with unit effects, with standard errors. A ``share`` of the rows is absent."""
    generator, weights, beta = np.random.default_rng(0), sx.Weights.knn(data.points(n), 6), [1, -0.5, 0.5, 0, 0.2]
    level, y, sections = generator.normal(size=n), np.zeros(n), {}
    for period in range(periods):
        X = pd.DataFrame(generator.normal(size=(n, len(beta)))).add_prefix("x")
        y = weights.solve(0.5, tau * y + X.to_numpy() @ beta + level + generator.normal(size=n))
        sections[period] = X.assign(y=y)
    long = pd.concat(sections, names=["period", "unit"]).reset_index().sample(frac=1, random_state=0)
    some, keys = long[int(share * len(long)) :], {"unit": "unit", "period": "period", "effects": "unit"}
    side = partial(fitting, sx.SpatialLag, weights=weights, then=lambda model: model.coef_table()["estimate"]["x0":])
    ours = side(some.drop(columns="y"), some["y"], **keys | options)
    peer = side(long.drop(columns="y"), long["y"], **keys)
    # The absent rows did exist, so reading them as gone biases rho.
    truth = beta if options.get("absent") == "gone" else [*beta, 0.5]
    return Case(ours, peer, "the balanced static fit", target, near(truth, 0.03), 3, 1000)


def latent_probit(n=25_000, kind=sx.SpatialProbit, **options):
    """The side that fits scattered points, and gives the estimates' misses in standard errors."""
    beta = [1, -0.5, 0.3, 0, 0, 0, 0, 0]

    def read(model):
        table = model.coef_table()[1:]
        return (table["estimate"] - [*beta, 0.5]) / table["std_error"].fillna(0.01)  # a dropped column has none

    return fitting(kind, *data.simulate(sx.Weights.knn(data.points(n), 6), beta, binary=True), read, **options)


def probit_case(ours, peer, beside, target, megabytes=None):
    return Case(latent_probit(**ours), latent_probit(**peer), beside, target, near(np.zeros(9), 4), 1, megabytes)


CASES = {
    "elect80": lambda folder: beside_spreg(*data.elect80(folder), 1 / 30),
    "knn": lambda _: beside_spreg(*data.simulate(sx.Weights.knn(data.points(3107), 6), [0.3, 0.5, -0.1]), 0.1),
    "house": house_path,
    "house-error": partial(house_errors, sx.SpatialErrorModel, "errorsarlm"),
    "house-sarar": partial(house_errors, sx.SpatialSARAR, "sacsarlm"),
    "house-iv": house_iv,
    "panel": lambda _: panel(),
    "panel-dynamic": lambda _: panel_model(3, tau=0.3, dynamic=True),
    "panel-random": lambda _: panel_model(3, effects="random"),
    "panel-unobserved": lambda _: panel_model(15, 0.1, absent="unobserved"),
    "panel-gone": lambda _: panel_model(15, 0.1, absent="gone"),
    "logit-120": lambda _: logit_path(120, 5, 10, 9),
    "logit-25000": lambda _: logit_path(25_000, 9, 2, 1),
    "mcp": lambda _: mcp_path(False),
    "mcp-rules": lambda _: mcp_path(True),
    "groups": lambda _: group_path(),
    "house-groups": partial(house_structure, fused=False),
    "house-fused": partial(house_structure, fused=True),
    **{f"house-{kind}": partial(house_impact, kind=kind) for kind in ("direct", "indirect", "total")},
    "house-robust": house_robust,
    "house-no-y": partial(house_gaps, in_y=0.3, in_x=0),
    "house-no-x": partial(house_gaps, in_y=0, in_x=0.3),
    "house-no-both": partial(house_gaps, in_y=0.3, in_x=0.3),
    "house-logit": house_logit,
    "single-index": lambda _: single_index(),
    "problem": lambda _: problem_case(200, 300, 0.3, 5),
    "problem-10000": lambda _: problem_case(10_000, None, 0.05, 1),
    "problem-tune": lambda _: beside_a_cold_solve("tune", 6),
    "problem-draws": lambda _: beside_a_cold_solve("draws", 20 / 2),
    "problem-logit": lambda _: beside_a_cold_solve("logit", 3),
    "knn-1e5": lambda _: beside_lu("knn", 0.8),
    "knn-1e5-strong": lambda _: beside_lu("knn", 0.95),
    "delaunay-1e5": lambda _: beside_lu("delaunay", 0.8),
    "delaunay-1e5-strong": lambda _: beside_lu("delaunay", 0.95),
    "knn-1e6": lambda _: million_points(),
    "iv-1e6": lambda _: million_by_instruments(),
    "dense": lambda _: dense_weights(),
    "factor": lambda _: large_factor(),
    "bootstrap": lambda _: repeated_fits(study=False),
    "study": lambda _: repeated_fits(study=True),
    "lattice-1e5": lambda _: lattice_step(316, 100),
    "lattice-1e6": lambda _: lattice_step(1000, 316),
    "lattice-1e6-lu": lambda _: lattice_lu(),
    "logit-1e5": lambda _: lattice_logit(),
    "probit": lambda _: probit_case({}, {"kind": sx.SpatialLogit, "link": "probit"}, "the marginal probit", 3),
    "probit-path": lambda _: probit_case({"penalty": "scad"}, {}, "its single fit", 5),
    "probit-1e5": lambda _: probit_case({"n": 100_000}, {}, "25,000 points", 6, 2000),
}
