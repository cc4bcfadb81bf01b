"""Write docs/api.md from the docstrings: python docs/build_api.py"""

import inspect
import re
import textwrap
from pathlib import Path

import spatialcvx as sx
from spatialcvx.data.options import MODELS
from spatialcvx.inference.bootstrap import Bootstrap
from spatialcvx.inference.hypotheses import ChiSquareTest
from spatialcvx.inference.rule_test import RuleTest
from spatialcvx.models.base import ATTRIBUTES, PARAMETERS
from spatialcvx.report.rendering import ModelTable
from spatialcvx.report.summary import Summary

ESTIMATORS = [getattr(sx, name) for name in MODELS.values()]


def signature(item):
    if inspect.isclass(item) and (issubclass(item, BaseException) or item.__init__ is object.__init__):
        return ""
    parameters = [each for each in inspect.signature(item).parameters.values() if each.name not in ("self", "cls")]
    plain = [each.replace(annotation=each.empty) for each in parameters if not each.name.startswith("_")]
    return re.sub(
        r"=\(<.*?>\)", "=...", re.sub(r"<function (\w+) at \w+>(?=, \w)", r"\1", str(inspect.Signature(plain)))
    )


def entry(title, item, level):
    text = item.__doc__.replace(PARAMETERS, "(the shared parameters)").replace(ATTRIBUTES, "(the shared attributes)")
    call = "" if isinstance(item, property) else signature(item)
    head = textwrap.fill(title + call, 110, subsequent_indent="    ")
    return f"{'#' * level} {title}\n\n```text\n{head}\n\n{inspect.cleandoc(text)}\n```\n"


def members(kind):
    """The documented public methods and properties that the library itself defines."""
    for name in dir(kind):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        item = getattr(kind, name)
        ours = owner.__module__.startswith("spatialcvx") and not name.startswith(("_", "set_"))
        if (
            ours
            and (owner is kind or kind in ESTIMATORS)
            and (inspect.isroutine(item) or isinstance(item, property))
            and item.__doc__
        ):
            yield name, item


def build():
    parts = ["# API reference\n\nBuilt from the docstrings by `python docs/build_api.py`.\n", "## Estimators\n"]
    for title, text in (("Shared parameters", PARAMETERS), ("Shared attributes", ATTRIBUTES)):
        parts.append(f"### {title}\n\n```text\n{textwrap.dedent('    ' + text)}\n```\n")
    top = [getattr(sx, name) for name in sx.__all__ if not inspect.ismodule(getattr(sx, name))]
    sections = {
        "": ("sx.", ESTIMATORS),
        "Weights, rules, terms and errors": ("sx.", [item for item in top if item not in ESTIMATORS]),
        "Results": ("", [Summary, ModelTable, RuleTest, ChiSquareTest, Bootstrap]),
        "Plots": ("sx.plot.", [getattr(sx.plot, name) for name in sx.plot.__all__]),
        "Simulation": ("sx.simulate.", [getattr(sx.simulate, name) for name in sx.simulate.__all__]),
    }
    seen = set()
    for heading, (prefix, items) in sections.items():
        parts += [f"## {heading}\n"] * bool(heading)
        for item in items:
            parts.append(entry(prefix + item.__name__, item, 3))
            for name, member in members(item) if inspect.isclass(item) else ():
                if member.__doc__ not in seen:
                    seen.add(member.__doc__)
                    shared = item in ESTIMATORS and all(getattr(each, name, None) is member for each in ESTIMATORS)
                    parts.append(entry(f"{'model' if shared else item.__name__}.{name}", member, 4))
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(build(), encoding="utf-8")
