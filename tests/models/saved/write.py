"""Write the models that test_saving.py opens. Run it with the version whose format is to be kept:

    python tests/models/saved/write.py FOLDER

Each file holds a dict of name to (model, X, what that version gave for it).
"""

import gzip
import pickle
import sys
import warnings
from pathlib import Path

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd

import spatialcvx as sx

N = 64


def models():
    rng = np.random.default_rng(0)
    ids = [f"unit {i}" for i in range(N)]
    weights = sx.Weights.knn(rng.random((N, 2)), 4, ids=ids)
    X = pd.DataFrame(rng.normal(size=(N, 3)), ids, ["a", "b", "c"]).assign(zone=rng.choice(list("pqr"), N))
    signal = 2 * X.a - X.b - (X.zone != "p") + rng.normal(size=N)
    y = pd.Series(np.linalg.solve(np.eye(N) - weights.sparse.toarray() / 10, signal), ids, name="y")
    X, path = X.iloc[::-1], {"penalty": "scad", "n_lams": 4}

    rules = [
        "a <= 1.5",
        sx.ordered("zone*"),
        sx.coef("b") + 1 >= 2 * sx.coef("c"),
        sx.soft(sx.between("c", 1, None), 0.1),
    ]
    yield "lag", sx.SpatialLag(weights, constraints=rules, durbin=["a"], method="lu", **path), X, y
    rules = sx.linear(C=[[-1, 0, 0]], d=[-1.8], E=pd.DataFrame({"c": [1.0]}), f=0)
    options = {"penalty": sx.AdaptiveLasso(), "lam": "cv", "n_lams": 4, "method": "series", "normalize": None}
    yield "robust", sx.SpatialLag(weights, loss="expsquared", constraints=rules, **options), X[["a", "b", "c"]], y
    yield "plain", sx.SpatialLag(loss=sx.LAD()), X[["a", "b"]].to_numpy(), y[X.index].to_numpy()
    frame = X.assign(y=y, k=np.arange(N) % 3, b=X.b.mask(np.arange(N) == 5))
    formula = "np.exp(y / 9) ~ center(a) + bs(b, df=4) + C(k) + zone:c"
    yield "formula", sx.SpatialLag(weights, formula=formula, missing="drop"), frame, None
    yield "logit", sx.SpatialLogit(weights, link="probit", **path), X, (y > 0).map({True: "yes", False: "no"})
    yield "held", sx.SpatialLogit(weights, rho=0.3, ridge=0.01), X[["a", "b"]], y > 0
    options = {"index": ["a", "c"], "varying": "b", "loss": "huber", "constraints": "c >= 0"}
    yield "index", sx.SpatialSingleIndex(weights, **options, **path), X, y
    if sx.__version__ != "0.1.0":
        long = pd.DataFrame(rng.normal(size=(3 * N, 3)), columns=["y", "age <18", "age >18"])
        long = long.assign(id=ids * 3, t=np.arange(3 * N) // N, k=np.arange(3 * N) % 7, p=long.y > 0, q=long.y.gt(1))
        formula = "y ~ scale(`age <18`) + scale(`age >18`) + I(p + q) + I(lag(k).fillna(0))"
        options = {"unit": "id", "period": "t", "effects": "unit", "penalty": sx.Convex(cp.norm1), "lam": 0.01}
        yield "panel", sx.SpatialSARAR(weights, formula=formula, **options), long, None
        dummies = pd.get_dummies(X, dtype=float)  # their level is open, which later versions refuse
        options = {"penalty": sx.Ridge().on(sx.differences("zone*")), "lam": 0.1, "missing": "keep"}
        yield "collinear", sx.SpatialErrorModel(weights, **options), dummies, y.mask(y.index == "unit 3")
    ball = eval("lambda b: cp.norm2(b[['a', 'b']]) <= 2", {"cp": cp})  # so that it names no file
    yield "function", sx.SpatialLag(weights, constraints=ball), X, y


def objects(saved):
    """All else that a user could store, each with its repr."""
    sample = sx.simulate.LagDesign(n=30)(0)
    model = sx.SpatialLag(sample.weights, constraints="x1 <= 1").fit(sample.X, sample.y)
    found = [model.bootstrap(2), saved["index"][0].bootstrap(2), model.summary(), model.test_rules(), sample]
    found += [sx.coef("a") <= 1, sx.ordered("a", "b"), sx.soft("a == 0"), sx.linear([[1]], [0]), sx.SCAD(), sx.Huber()]
    found += [sx.to_matrices("a >= 0", ["a"]), sx.InfeasibleRulesError(["a"])]
    if hasattr(sx, "prior"):
        found += [sx.prior("a == 1", 1), sx.SCAD().on(sx.groups(), sx.differences("x*")) + sx.Ridge().at(0.1)]
    public = [getattr(module, name) for module in (sx, sx.plot, sx.simulate) for name in module.__all__]
    return [(item, repr(item)) for item in found], list(filter(callable, public))


def outputs(model, X):
    scores = model.decision_function(X) if hasattr(model, "classes_") else model.predict(X, conditional=True)
    return {
        "attributes": {name: value for name, value in vars(model).items() if name.endswith("_")},
        "scores": scores,
        "errors": model.coef_table()["std_error"],
        "impacts": model.impacts(),
        "rules": model.rule_report(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    saved = {name: (model.fit(X, y), X, outputs(model, X)) for name, model, X, y in models()}
    # A function is stored as bytecode, which only the same version of Python reads.
    (folder / "function.pickle.gz").write_bytes(gzip.compress(pickle.dumps(saved.pop("function")), mtime=0))
    (folder / "models.pickle.gz").write_bytes(gzip.compress(pickle.dumps(saved), mtime=0))
    joblib.dump({"lag": saved["lag"], "unfitted": sx.SpatialLogit(penalty="mcp")}, folder / "models.joblib.gz")
    (folder / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(objects(saved)), mtime=0))
    if hasattr(sx, "Problem"):
        sample, beta = sx.simulate.LagDesign(n=30)(0), cp.Variable(8)
        parts = {"penalty": sx.Lasso().of(beta, 0.1), "constraints": [beta[0] <= 2]}
        problem = sx.Problem(sample.weights, sample.y, sample.X.to_numpy() @ beta, **parts)
        both = pickle.dumps((pickle.dumps(problem), problem.solve().rho))
        (folder / "problem.pickle.gz").write_bytes(gzip.compress(both, mtime=0))
    (folder / "versions.txt").write_text(f"{sx.__version__} {sys.version_info[1]} {pd.__version__}\n")
