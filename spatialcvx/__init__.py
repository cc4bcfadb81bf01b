"""Spatial autoregressive models with prior knowledge."""

from . import plot, simulate
from .errors import (
    ConvergenceWarning,
    InfeasibleRulesError,
    RuleError,
    SeparationWarning,
    SolverFailedError,
    SpatialWarning,
)
from .index.model import SpatialSingleIndex
from .models.iv import SpatialIV
from .models.latent import SpatialPoisson, SpatialProbit, SpatialTobit
from .models.logit import SpatialLogit
from .models.regression import SpatialErrorModel, SpatialLag, SpatialSARAR
from .old_names import register_old_names
from .pickling import pickle_by_public_name
from .problem.problem import Problem
from .report.compare import compare
from .report.likelihood_ratio import lr_test
from .report.table import table
from .rules.builders import (
    between,
    concave,
    convex,
    decreasing,
    equal,
    increasing,
    linear,
    nonnegative,
    nonpositive,
    ordered,
    prior,
    soft,
    sum_to,
)
from .rules.expression import coef, direct, indirect, total
from .rules.ruleset import to_matrices
from .terms.losses import LAD, ExpSquared, Huber, Loss, Quantile, Squared, Tukey
from .terms.penalties import MCP, SCAD, AdaptiveLasso, Lasso, Ridge
from .terms.penalty_algebra import Convex, Penalty, differences, groups
from .terms.responses import Censored
from .weights.weights import Weights

__version__ = "0.3.0"

__all__ = [
    "LAD",
    "MCP",
    "SCAD",
    "AdaptiveLasso",
    "ConvergenceWarning",
    "Convex",
    "ExpSquared",
    "Huber",
    "InfeasibleRulesError",
    "Lasso",
    "Loss",
    "Penalty",
    "Problem",
    "Censored",
    "Quantile",
    "Ridge",
    "RuleError",
    "SeparationWarning",
    "SolverFailedError",
    "SpatialErrorModel",
    "SpatialIV",
    "SpatialLag",
    "SpatialLogit",
    "SpatialPoisson",
    "SpatialProbit",
    "SpatialSARAR",
    "SpatialSingleIndex",
    "SpatialTobit",
    "SpatialWarning",
    "Squared",
    "Tukey",
    "Weights",
    "between",
    "coef",
    "compare",
    "concave",
    "convex",
    "decreasing",
    "direct",
    "differences",
    "equal",
    "groups",
    "increasing",
    "indirect",
    "linear",
    "lr_test",
    "nonnegative",
    "nonpositive",
    "ordered",
    "plot",
    "prior",
    "simulate",
    "soft",
    "sum_to",
    "table",
    "to_matrices",
    "total",
]

for _name in __all__:
    if callable(globals()[_name]):
        pickle_by_public_name(globals()[_name])
register_old_names()
