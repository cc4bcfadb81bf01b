"""The table of options: every pair is refused by name, or fits; and a fit does not depend on what should not matter.

Run this file to try more combinations: python tests/models/test_options.py FIRST_SEED LAST_SEED
"""

import pickle
import runpy
import sys
import time
from itertools import combinations
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialcvx as sx
from spatialcvx.data.options import IMPLIES, LATENT, MODELS, OPTIONS, RULES, find_conflict

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(are remote|no neighbour|column's origin|at the edge of|screen can miss|No column is selected"
    "|lag of a log rate)"
)

N, PERIODS = 96, 3
ALTERNATIVES = [set(MODELS), {"robust loss", "quantile"}, {"error process", "sarar process"}]
ALTERNATIVES += [{"unobserved", "gone"}, {"random effects", "unit effects"}, {"random effects", "period effects"}]
BINARY = ("logit", "probit")
PAIRS = [pair for pair in combinations(OPTIONS, 2) if not any(set(pair) <= each for each in ALTERNATIVES)]


def make(options, seed, unit=1.0, order=0, idle=False):
    """A model with these options, its frame and its case weights. x1 is in ``unit``s, and the rules follow it."""
    options = {*options, *(implied for option in options for implied in IMPLIES.get(option, ()))}
    default = "poisson" if options & {"error process", "sarar process", "exposure"} else "sarar"
    default = next((each for each in (default, "lag", "iv") if not find_conflict(each, *options)), default)
    kind = next(model for model in [*options, default] if model in MODELS)
    generator = np.random.default_rng(seed)
    n = N // (PERIODS + ("dynamic" in options)) if "panel" in options else N
    ids = [f"u{k}" for k in generator.permutation(n)]
    links = sx.Weights.distance_band(generator.random((n, 2)) ** 1.3, great_circle=False).sparse.toarray()
    if "row sums" in options:
        links[:, 0] *= links.sum(axis=1) == links[:, 0]  # those who have no other neighbour keep this one
        links[0] = 0
    weights = sx.Weights(links, ids=ids)

    frame = pd.DataFrame(generator.normal(size=(N, 3)), columns=["x1", "x2", "x3"])
    frame["g"] = pd.Categorical(generator.permutation(N) % 3, ordered=True)
    mean = 1.5 * frame.x1 + frame.x3 / 2 + (frame.g.astype(int) > 1)
    mean += frame.x2 * (frame.x1 + frame.x3 / 2 if kind == "index" else 1)
    errors = generator.normal(size=N) * (2.5 if kind in BINARY else 1)
    y = weights.solve(0.4, (mean + errors).to_numpy().reshape(-1, n).T).T.ravel()
    frame = frame.assign(x1=frame.x1 * unit, x2=frame.x2 / 100, id=ids * (N // n), t=np.arange(N) // n)
    seen = {"tobit": np.maximum(y, 0), "poisson": 1.0 * np.random.default_rng(seed).poisson(np.exp(1 + y / 3))}
    frame["y"] = 1.0 * (y > 0) if kind in BINARY else seen.get(kind, y)
    frame["z"] = frame.x3 + generator.normal(size=N) / 2
    frame["size"] = 1 + np.arange(N) % 2 / 10
    frame["w"] = 2.0 + ("uneven weights" in options) * (np.arange(N) % n % 3)
    frame["w"] += ("changing weights" in options) * frame.t
    frame.loc[frame.id.isin(ids[4:6]) & ("zero weight" in options), "w"] = 0.0
    frame.loc[[3, 50] if "missing y" in options else [], "y"] = np.nan
    frame.loc[[7] if "missing x" in options else [], "x2"] = np.nan

    x1 = sx.coef("x1") * unit
    rules = {
        "linear rule": x1 <= 2 * sx.coef("x3"),
        "shape": sx.increasing("x2" if kind == "index" else "g"),
        "soft rule": sx.soft(x1 <= 1, weight=0.1),
        "function rule": lambda b: cp.norm2(cp.hstack([b["x1"] * unit, b["x3"]])) <= 1.2,
        "prior": sx.prior(x1 == 1, sd=0.2),
        "impact rule": "total(x3) >= 0" if kind in ("logit", *LATENT) else sx.total("x1") * unit <= 2,
    }
    penalties = {
        "penalty": [sx.Lasso(), sx.SCAD(), sx.MCP()][seed % 3],
        "penalty sum": sx.SCAD().on(sx.groups(["x1", "x3"]), sx.differences("g")) + sx.Ridge().at(0.01),
        "function penalty": sx.Convex(lambda b: cp.norm_inf(cp.hstack([b["x1"] * unit, b["x3"]]))),
    }
    effects = [name for name in ("unit", "period") if f"{name} effects" in options]
    by_option = {
        "panel": {"period": "t", "effects": "both" if len(effects) > 1 else next(iter(effects), None)},
        "random effects": {"effects": "random"},
        "dynamic": {"dynamic": [True, "own"][seed % 2]},
        "unobserved": {"absent": "unobserved"},
        "gone": {"absent": "gone"},
        "refit": {"refit": True},
        "cv": {"lam": "cv", "n_lams": 2},
        "robust loss": {"loss": ["huber", "lad"][seed % 2]},
        "quantile": {"loss": sx.Quantile(0.7)},
        "durbin": {"durbin": ["x2"]},
        "held rho": {"rho": 0.3},
        "no jacobian": {"jacobian": False},
        "conic": {"engine": "conic"},
        "gaps": {"missing": "keep"},
        "screen": {"screen": True},
        "heteroskedastic": {"heteroskedastic": True},
        "error process": {"process": "error"},
        "sarar process": {"process": "sarar"},
        "exposure": {"exposure": "size"},
        "endogenous": {"endogenous": "x3", "instruments": "z"},
        "index": {"formula": "y ~ x1 + x2 + x3", "index": ["x1", "x3"], "n_knots": 0},
    }
    arguments = {"unit": "id", "formula": "y ~ x1 + x2 + x3 + g", "progress": False}
    if chosen := [penalties[option] for option in penalties if option in options]:
        arguments |= {"penalty": sum(chosen), "lam": 0.02}
    elif options & {"refit", "cv"}:
        arguments |= {"penalty": "lasso", "lam": 0.02}
    for option in (option for option in by_option if option in options):
        arguments |= by_option[option]
    arguments["constraints"] = [rules[option] for option in rules if option in options]
    arguments["constraints"] += ["rho >= -0.99" if kind == "index" else x1 >= -1e3] * idle
    frame = frame.drop(index=[11, 40, 77] if options & {"unobserved", "gone"} else [])
    frame = frame.sample(frac=1, random_state=order)
    return getattr(sx, MODELS[kind])(weights, **arguments), frame, frame.w if "weights" in options else None


def fit(*arguments, **options):
    model, frame, weights = make(*arguments, **options)
    return model.fit(frame, sample_weight=weights), frame.sort_index()


@pytest.mark.parametrize("pair", [pair for pair in PAIRS if find_conflict(*pair)], ids=" + ".join)
def test_a_refused_pair_gets_its_reason(pair):
    try:
        model, frame, weights = make(pair, 0)
    except TypeError as error:  # the model has no such argument
        assert {"logit", *LATENT, "error process", "sarar process", "exposure", "endogenous"} & set(pair)
        assert "unexpected keyword" in str(error)
        return
    with pytest.raises(ValueError, match="does not take|cannot go with") as refusal:
        model.fit(frame, sample_weight=weights)
    if not any(option in IMPLIES for option in pair):  # else what it implies may be refused first
        assert find_conflict(*pair)[2].reason in str(refusal.value)


def goes_together(options):
    if not MODELS.keys() & set(options):
        return any(goes_together({*options, model}) for model in MODELS)
    if "missing x" in options and {"error", "sarar"} & set(options):
        options = {*options, "missing mean"}
    return not find_conflict(*options) and all(len(each.intersection(options)) <= 1 for each in ALTERNATIVES)


def completed(options, generator):
    """The options with a model, if they have none."""
    models = [model for model in MODELS if goes_together({*options, model})]
    return sorted({*options, models[generator.integers(len(models))]})


def covering(most=8):
    """Combinations of ``most`` options or fewer that between them hold every pair that is allowed."""
    generator, found = np.random.default_rng(0), []
    left = [set(pair) for pair in PAIRS if any(goes_together({*pair, model}) for model in MODELS)]
    while left:
        options = left[0]
        while len(options) < most:
            possible = [options | {new} for new in OPTIONS if new not in options and goes_together(options | {new})]
            options = max(possible, key=lambda more: sum(pair <= more for pair in left))
        found.append(completed(options, generator))
        left = [pair for pair in left if not pair <= set(found[-1])]
    return found


def drawn(seed):
    generator = np.random.default_rng([seed, 1])
    options = set(completed([], generator))
    for option in generator.permutation(list(OPTIONS))[: generator.integers(3, 10)].tolist():
        options |= {option} if goes_together(options | {option}) else set()
    return sorted(options)


def figures(model, frame, unit=1.0):
    """The estimates, their errors and the predictions, as they would be with x1 in its first unit."""
    table = model.coef_table()[["estimate", "std_error"]].fillna(-1)
    if isinstance(model, sx.SpatialSingleIndex):  # alpha has unit length, so only the predictions compare
        table = table.loc[["rho"]]
    table.loc[(table.index == "x1") & (table.std_error > 0), "std_error"] *= unit
    table.loc[table.index == "x1", "estimate"] *= unit
    predicted = model.decision_function(frame) if hasattr(model, "classes_") else model.predict(frame)
    return np.append(table.to_numpy() / np.where(table.index.str.endswith("x2"), 100, 1)[:, None], predicted)


def check_fit(options, seed):
    model, frame = fit(options, seed)
    assert model.converged_ and "Converged" in model.summary() and len(model.impacts()) >= 3
    table = model.coef_table(conditional=False).dropna()
    assert table["estimate"].between(table["lower"] - 1e-9, table["upper"] + 1e-9).all()
    assert (table["z"] * table["std_error"]).to_numpy() == pytest.approx(table["free_estimate"].to_numpy())
    assert "x1" in sx.table([model], impacts=True, conditional=False)
    report = model.rule_report()
    assert len(report) == len(RULES.keys() & set(options))
    assert (report["slack"][~report.index.str.match("soft|prior")] >= -1e-7).all()
    return model, frame


def check_invariances(options, seed):
    model, frame = check_fit(options, seed)
    expected = figures(model, frame)
    assert_allclose(figures(pickle.loads(pickle.dumps(model)), frame), expected, 1e-4, 1e-6)
    changed, other_frame = fit(options, seed, unit=370.0, order=1, idle=True)
    assert_allclose(figures(changed, other_frame, 370.0), expected, 1e-3, 1e-3)
    assert changed.lam_ == (model.lam_ and pytest.approx(model.lam_, rel=1e-4))


@pytest.mark.parametrize(("seed", "options"), list(enumerate(covering())), ids=lambda value: str(value)[:80])
def test_every_other_pair_fits(seed, options):
    check_fit(options, seed)


@pytest.mark.parametrize("seed", range(6))
def test_order_units_an_idle_rule_and_pickling_change_nothing(seed):
    check_invariances(drawn(seed), seed)


def test_the_manuals_tables_are_current():
    for page, text in runpy.run_path(str(Path(__file__).parents[2] / "docs/build_options.py"))["build"]().items():
        assert page.read_text(encoding="utf-8") == text and "build_options.py -->\n|" in text


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        start, verdict = time.process_time(), "passed"
        try:
            with sx.errors.collecting():
                check_invariances(drawn(seed), seed)
        except Exception as error:
            verdict = f"FAILED {type(error).__name__}: {' '.join(str(error).split())[:200]}"
        print(f"{seed} {time.process_time() - start:.1f}s {drawn(seed)} {verdict}", flush=True)
