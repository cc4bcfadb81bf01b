"""Paths with groups and differences."""

from functools import partial

import data
import numpy as np
from sides import Case, close, fitting

import spatialcvx as sx


def group_path():
    """50 values of lam for 100 groups of 2 to 8 columns, on 2,000 units."""
    members = np.split(np.arange(500), np.cumsum([2, 5, 8, 5] * 25)[:-1])
    beta = np.append(np.linspace(2, 0.3, 40), np.zeros(460))
    X, y, _ = data.simulate(sx.Weights.knn(data.points(2000), 6), beta, 0.0)
    X, y = X - X.mean(), y - y.mean()
    roots = np.sqrt([len(group) for group in members])
    pulls = X.to_numpy().T @ y / len(y)
    top = max(np.linalg.norm(pulls[group]) / root for group, root in zip(members, roots, strict=True))
    lams = np.geomspace(top, top / 100, 50)

    def peer():
        from skglm import GroupLasso

        columns, target = np.asfortranarray(X), y.to_numpy()

        def work():
            model = GroupLasso(list(map(list, members)), weights=roots, tol=1e-6, warm_start=True, fit_intercept=False)
            return [model.set_params(alpha=lam).fit(columns, target).coef_.copy() for lam in lams]

        work()  # compile
        return work

    penalty = sx.Lasso().on(sx.groups(*(X.columns[group] for group in members)))
    options = {"penalty": penalty, "lam": lams, "standardize": False}
    ours = fitting(sx.SpatialLag, X, y, None, lambda model: model.coef_path_, **options)
    return Case(ours, peer, "skglm GroupLasso, warm", 2, close(1e-4), 3)


def house_structure(folder, fused):
    """The years of sale as a group, or with their differences; the powers of age as another group."""
    X, y, weights, _ = data.house(folder)
    years = list(X.columns[X.columns.str.startswith("syear")]) or ["x7", "x8", "x9", "x10", "x11"]
    ages = list(X.columns[X.columns.str.contains("age")]) or ["x1", "x2", "x3"]
    others = [name for name in X.columns if name not in years + ages]
    targets = [ages, sx.differences(years)] if fused else [sx.groups(ages, years)]
    side = partial(fitting, sx.SpatialLag, X, y, weights, lambda model: model.rho_)
    ours = side(penalty=sx.SCAD().on(others, *targets))
    return Case(ours, side(penalty="scad"), "our plain SCAD path", 3, close(1e-3))


def house_impact(folder, kind):
    """A binding rule: the impact of one column may be only 70% of what it is without the rule."""
    X, y, weights, _ = data.house(folder)
    name = "log_TLA" if folder else "x11"
    bound = 0.7 * abs(sx.SpatialLag(weights).fit(X, y).impacts().loc[name, kind])
    rule = abs(getattr(sx, kind)(name)) <= bound
    side = partial(fitting, sx.SpatialLag, X, y, weights, penalty="scad")
    ours = side(lambda model: float(model.rule_report()["slack"].item() == 0), constraints=rule)
    return Case(ours, side(lambda model: float(model.converged_)), "our plain SCAD path", 3, close(0))
