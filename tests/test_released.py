"""What was released still stands: every name, argument, default, attribute and table column.

released.json lists them for each release. To add a release, run this file with that version installed.
"""

import inspect
import json
import re
import warnings
from pathlib import Path

import pytest
from helpers import make, make_index

import spatialcvx as sx

LISTS = Path(__file__).with_name("released.json")


def arguments(function):
    """Each argument as its name, its kind and its default; None if there is no signature."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    return [f"{each.name} {each.kind.name} {re.sub(' at 0x[0-9a-f]+', '', repr(each.default))}" for each in parameters]


def callables():
    for module in (sx, sx.plot, sx.simulate):
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item):
                yield f"{module.__name__}.{name}", arguments(item) or []
            for member in dir(item) if inspect.isclass(item) else ():
                owner = next((base for base in item.__mro__ if member in vars(base)), object)
                if not member.startswith(("_", "set_")) and owner.__module__.startswith("spatialcvx"):
                    found = getattr(item, member)
                    yield f"{module.__name__}.{name}.{member}", (inspect.isroutine(found) and arguments(found)) or []


def outputs():
    X, y, weights = make(n=60)
    options = {"penalty": "scad", "n_lams": 4, "constraints": "x1 <= 1"}
    U, z, near = make_index(n=100)
    models = [sx.SpatialLag(weights, **options).fit(X, y), sx.SpatialLogit(weights, **options).fit(X, y > 0)]
    for model in [*models, sx.SpatialSingleIndex(near, index="u*", constraints="u1 >= u2").fit(U, z)]:
        kind, boot = type(model).__name__, model.bootstrap(2)
        yield f"{kind} attributes", [name for name in vars(model) if name.endswith("_")]
        tables = {"path_": model.path_, "bootstrap": boot.table, "parts": model.rule_report(parts=True)}
        tables |= {name: getattr(model, name)() for name in ("coef_table", "impacts", "rule_report")}
        yield from ((f"{kind} {name}", list(table.columns)) for name, table in tables.items())
    for made in (boot, models[0].test_rules(), models[0].summary(), sx.to_matrices("a >= 0", ["a"])):
        yield type(made).__name__, [name for name in dir(made) if not name.startswith("_")]
    yield "run", list(sx.simulate.run(sx.simulate.LagDesign(n=30), sx.SpatialLag(), 2).columns)


def surface():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return dict([*callables(), *outputs()])


@pytest.mark.parametrize("version", json.loads(LISTS.read_text()) if LISTS.exists() else [])
def test_the_released_surface_stands(version):
    today = surface()
    for name, released in json.loads(LISTS.read_text())[version].items():
        assert set(released) <= set(today[name]), name
        positional = [each for each in released if " POSITIONAL" in each]
        assert today[name][: len(positional)] == positional, name
        if name.startswith("spatialcvx"):  # what came later must be optional
            assert not [
                each for each in set(today[name]) - set(released) if re.search("(OR_KEYWORD|ONLY) .*_empty", each)
            ]


if __name__ == "__main__":
    known = json.loads(LISTS.read_text()) if LISTS.exists() else {}
    known[sx.__version__] = surface()
    lines = (
        f'"{version}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in each.items()) + "\n}"
        for version, each in known.items()
    )
    LISTS.write_text("{" + ",\n".join(lines) + "}\n")
