"""The private names that pickles of earlier releases hold, and what each stands for now."""

import pkgutil
import sys
from types import ModuleType
from typing import Any

from .pickling import PACKAGE
from .rules.expression import Expression

GONE = None
"""A class that is gone gets a stand-in, which only holds its attributes for the migration to read."""

OLD_NAMES = [  # the old module, some names in it, and the module that has them now
    ("fitting.engine", "Engine", GONE),
    ("fitting.face", "Face", GONE),
    ("fitting.objective", "Objective Point", GONE),
    ("fitting.path", "Stop", GONE),
    ("fitting.problem", "Problem", "problem.problem"),
    ("fitting.problem_parts", "Parts", GONE),
    ("fitting.region", "Region Rows Scaling", GONE),
    ("fitting.shrinkage", "Shrinkage Targets", GONE),
    ("fitting.surfaces", "FilteredDesign IndexSurface LinearSurface MarginSurface", GONE),
    ("inference.index_result", "IndexLayout IndexResult", GONE),
    ("models.dataset", "Dataset", GONE),
    ("models.encoding", "Encoder", GONE),
    ("models.error", "SpatialErrorModel SpatialSARAR", "models.regression"),
    ("models.formula", "FormulaEncoder", GONE),
    ("models.index.model", "SpatialSingleIndex", "index.model"),
    ("models.index_recipe", "IndexRecipe", GONE),
    ("models.lag", "SpatialLag", "models.regression"),
    ("models.recipes", "LagRecipe LogitRecipe", GONE),
    ("models.sample", "Sample", GONE),
    ("models.settings", "Settings", GONE),
    ("models.single_index", "SpatialSingleIndex", "index.model"),
    ("models.standardize", "Design", GONE),
    ("report.curves", "functions", "index.plots"),
    ("report.effects", "effect", "report.plots"),
    ("rules.convex", "Coefficients", "rules.functions"),
    ("rules.convex", "ConvexRule", GONE),
    ("rules.prior", "Prior", "rules.builders"),
    ("spatial.interpolation", "Grid Interpolant", GONE),
    ("spatial.logdet", "Series Spectrum", GONE),
    ("spatial.network", "Network", GONE),
    ("spatial.operator", "Operator", GONE),
    ("spatial.probes", "Probes", GONE),
    ("spatial.series", "Series Traces", GONE),
    ("spatial.weights", "Weights", "weights.weights"),
    ("terms.applied", "AppliedPenalty", "terms.penalty_algebra"),
    ("terms.bases", "Basis", GONE),
    ("terms.sums", "Convex DifferencesOf GroupsOf Part PenaltySum", "terms.penalty_algebra"),
]


class StandIn:
    def __init__(self, *arguments: Any) -> None:
        """One class was pickled as a call."""

    def exact(self) -> None:
        """An interpolant held one of these methods."""

    logdet_at = exact_logdet = _logdet_and_slope = exact


def register_old_names() -> None:
    """Let pickle find them."""
    for old, names, new in OLD_NAMES:
        module = _module(f"{PACKAGE}.{old}")
        for name in names.split():
            found = type(name, (StandIn,), {}) if new is GONE else pkgutil.resolve_name(f"{PACKAGE}.{new}:{name}")
            setattr(module, name, found)
    Expression.absolutes = []  # an attribute that came later


def _module(name: str) -> ModuleType:
    """The loaded module of this name, or an empty one in its place."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]
