"""Each idea has one place: the order of the folders, and how many files know each feature."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "spatialcvx"
SOURCES = {path.relative_to(PACKAGE).with_suffix("").parts: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
FOLDERS = re.findall(r"^\| `(\w+)/`", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)
ORDER = ["arrays", "span", "errors", "pickling", "progress", "threads", *FOLDERS, "plot", "old_names", "__init__"]


def imported(module):
    """The package's own modules that one imports anywhere, for annotations too."""
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for name in node.names:
                yield next(
                    each for each in (base, (*base, name.name), (*base, name.name, "__init__")) if each in SOURCES
                )


def test_imports_follow_the_manuals_order_and_run_in_no_circle():
    graph = {module: set(imported(module)) for module in SOURCES}
    TopologicalSorter(graph).prepare()
    for module, others in graph.items():
        assert all(ORDER.index(other[0]) <= ORDER.index(module[0]) for other in others), module


def files_that_say(pattern):
    return {module for module, source in SOURCES.items() if re.search(pattern, source) and module != ("old_names",)}


@pytest.mark.parametrize(
    ("pattern", "folder"),
    [
        (r"(from|import) cvxpy\.|cp\.(atoms|settings)|get_problem_data|save_value|import clarabel", "conic"),
        (r"(from|import) formulaic|transform_state|encoder_state", "design"),
    ],
)
def test_a_librarys_insides_are_known_to_one_folder(pattern, folder):
    assert {module[0] for module in files_that_say(pattern)} == {folder}


FEATURES = {  # the names by which code knows a feature, its own folder, and the most files outside that may use them
    "panels": (r"(?i)panel(?!_size)|\bperiods?\b", "sampling", 13),
    "gaps": (r"\.missing\b|missing_covariates|keep_missing|MissingValues|ProjectedG|has_response", "sampling", 12),
    "impact rules": (r"ImpactRules|ImpactRows|on_impacts|Priors|\.priors", "objective", 8),
    "function rules": (r"Conic(Form|Function|Piece|Rule)|FunctionRule|rules\.convex", "conic", 11),
    "single index": (r"Index(Map|Predictor|Spec|Columns)|index_map|SpatialSingleIndex", "index", 6),
}


@pytest.mark.parametrize("feature", FEATURES)
def test_few_files_know_a_feature(feature):
    pattern, folder, most = FEATURES[feature]
    others = [module for module in files_that_say(pattern) if module[0] != folder]
    assert len([module for module in others if not module[-1].startswith(feature[:-1])]) <= most  # panel.py is its own
