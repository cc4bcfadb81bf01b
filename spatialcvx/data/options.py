"""What goes with what: the one table of a fit's options, and of the pairs that are refused.

A pair that is not in ``CONFLICTS`` works. The refusals, the README's table and a test of every pair come from here.
An option is *in use* under a key of ``OPTIONS``, with the user's own words for it if they say more.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..rules.rule import rule_error
from ..rules.ruleset import RuleSet

MODELS = {
    "lag": "SpatialLag",
    "error": "SpatialErrorModel",
    "sarar": "SpatialSARAR",
    "logit": "SpatialLogit",
    "index": "SpatialSingleIndex",
    "probit": "SpatialProbit",
    "tobit": "SpatialTobit",
    "poisson": "SpatialPoisson",
    "iv": "SpatialIV",
}
LATENT = ("probit", "tobit", "poisson")
PROCESSES = {"error process": "process='error'", "sarar process": "process='sarar'"}
PANELS = {
    "panel": "a panel (period=)",
    "unit effects": "unit effects",
    "period effects": "period effects",
    "random effects": "effects='random'",
    "dynamic": "dynamic=True",
    "unobserved": "absent='unobserved'",
    "gone": "absent='gone'",
}
RULES = {
    "linear rule": "linear rules",
    "shape": "shapes, such as increasing",
    "soft rule": "soft rules",
    "function rule": "rules as functions",
    "prior": "priors",
    "impact rule": "rules on impacts",
}
OPTIONS = {
    **MODELS,
    **PANELS,
    **PROCESSES,
    "exposure": "exposure",
    "endogenous": "endogenous",
    "penalty": "lasso, SCAD, MCP or your own penalty",
    "penalty sum": "sums of penalties, groups, differences or a ridge",
    "function penalty": "a convex function as a penalty",
    "refit": "refit=True",
    "cv": "lam='cv'",
    **RULES,
    "robust loss": "a robust loss",
    "quantile": "a quantile loss",
    "durbin": "durbin",
    "held rho": "a held rho other than 0",
    "no jacobian": "jacobian=False",
    "conic": "engine='conic'",
    "row sums": "weights whose rows do not all sum to 1",
    "weights": "sample_weight",
    "uneven weights": "a sample_weight that differs between rows",
    "changing weights": "a sample_weight that changes over time",
    "zero weight": "a sample_weight of zero",
    "gaps": "missing='keep'",
    "missing y": "missing='keep' where y is missing",
    "missing x": "missing='keep' where X has a gap",
    "missing mean": "missing='keep' where X has a gap and the errors are dependent",
    "screen": "screen=True",
    "heteroskedastic": "heteroskedastic=True",
}

LIMITS = {
    ("unit effects", "weights"): "by unit",
    **{(model, "gaps"): "for y" for model in ("logit", *LATENT)},
    **{(model, "impact rule"): "their signs" for model in ("logit", *LATENT)},
    ("index", "linear rule"): "homogeneous ones",
    ("index", "shape"): "of its functions",
}
"""Pairs that work only in part. The rule's own error says which part."""


class Conflict(NamedTuple):
    """None of ``these`` goes with any of ``those``, ``unless`` one of these is in use too; and only ``within`` that."""

    these: tuple[str, ...]
    those: tuple[str, ...]
    reason: str
    remedy: str
    unless: tuple[str, ...] = ()
    within: str | None = None


_EFFECTS = ("unit effects", "period effects")
_ABSENT = ("unobserved", "gone")
_COUPLED = ("random effects", "dynamic", *_ABSENT)
_NOT_LEAST_SQUARES = ("robust loss", "quantile", "no jacobian")
_ONLY_GAUSSIAN = "its estimating equation is that of the Gaussian likelihood"
_NEEDS_LINEARITY = "effects drop out only of a model that is linear in them"
_NEEDS_RESIDUALS = "it needs a residual that is linear in y and in the coefficients"
_NEEDS_ALL_ROWS = "it needs an equation for every unit in every period, and its periods are not independent"
_MIXES_VARIANCES = "sample_weight cannot differ among the rows that share an effect, as removing it mixes them"


def _but(model: str) -> tuple[str, ...]:
    return tuple(other for other in MODELS if other != model)


CONFLICTS = (
    Conflict(("index",), ("panel",), _NEEDS_LINEARITY, "Fit each period on its own, or use SpatialLag"),
    Conflict(
        ("logit", *LATENT), _EFFECTS, _NEEDS_LINEARITY, "Pool the periods with effects=None, and put them in a formula"
    ),
    Conflict(
        ("logit", *LATENT),
        _COUPLED,
        "it pools the periods of a balanced panel, as independent cross-sections",
        "Leave it out. Give an absent row its columns and a NaN for y, and pass missing='keep'",
    ),
    Conflict(
        ("error", "sarar"),
        _COUPLED,
        "on a panel it takes only balanced rows, and fixed effects",
        "Use SpatialLag with durbin=True, which holds the error model as a special case",
    ),
    Conflict(("index",), ("weights",), _NEEDS_RESIDUALS, "Leave it out, or use SpatialLag"),
    Conflict(("index",), ("gaps",), _NEEDS_RESIDUALS, "Pass missing='drop', or use SpatialLag"),
    Conflict(
        ("logit", *LATENT),
        ("missing x",),
        "every unit's columns are in its neighbours' latent means",
        "Fill in the gaps, leave out the columns or the levels that have them, or pass missing='drop'",
    ),
    Conflict(
        LATENT,
        ("weights",),
        "a joint likelihood has no term for each unit to multiply",
        "Leave it out. To leave a unit's y out, set it to NaN and pass missing='keep'; SpatialLogit takes weights",
    ),
    Conflict(
        LATENT,
        ("robust loss", "quantile", "no jacobian", "heteroskedastic", "screen"),
        "its likelihood is that of normal errors with one variance",
        "Leave it out",
    ),
    Conflict(
        ("lag", "error", "sarar", "logit", "index", "iv"),
        tuple(PROCESSES),
        "its class names its process",
        "Use SpatialErrorModel or SpatialSARAR, or SpatialProbit for a binary response",
    ),
    Conflict(_but("poisson"), ("exposure",), "only a count has one", "Use SpatialPoisson"),
    Conflict(_but("iv"), ("endogenous",), "it takes every column as independent of the errors", "Use SpatialIV"),
    Conflict(
        ("iv",),
        (*_NOT_LEAST_SQUARES, "heteroskedastic", "screen"),
        "it is least squares on the instruments' fit, with no Jacobian term, and holds under unequal variances",
        "Leave it out, and pass robust=True or hac= in the tables",
    ),
    Conflict(
        ("iv",),
        (*_COUPLED, "gaps"),
        "its instruments need every neighbour's columns, and errors that no transformation ties to the past",
        "Use complete rows, by missing='drop', and fixed effects; or use SpatialLag",
    ),
    Conflict(
        ("error process",),
        ("held rho",),
        "that is the weight of a lag of z, which it does not have",
        "Pass rho_error= to hold the errors' parameter, or use process='sarar'",
    ),
    Conflict(("logit", "index"), ("screen",), _NEEDS_RESIDUALS, "Use a robust loss, or use SpatialLag"),
    Conflict(
        ("logit",),
        ("robust loss", "quantile", "no jacobian", "heteroskedastic"),
        "its link is its loss, and sets the variances",
        "Leave it out",
    ),
    Conflict(
        ("index",),
        ("penalty sum", "function penalty"),
        "its targets are the functions and the entries of alpha, and a ridge cannot shrink a direction",
        "Use one penalty such as 'scad', with unpenalized=",
    ),
    Conflict(
        ("index",),
        ("soft rule", "function rule", "prior", "impact rule"),
        "it takes only hard linear rules on its index, and shapes",
        "Leave the rule out, or use SpatialLag",
    ),
    Conflict(
        ("error",),
        ("held rho",),
        "that is the weight of a lag of y, which the error model does not have",
        "Pass rho_error= to hold the errors' parameter, or use SpatialSARAR",
    ),
    Conflict(("panel",), ("heteroskedastic",), _NEEDS_ALL_ROWS, "Pass robust=True for the standard errors"),
    Conflict(("panel",), ("screen",), _NEEDS_ALL_ROWS, "Screen each period on its own"),
    Conflict(
        ("error", "sarar"),
        ("gaps",),
        "in a panel it needs every unit in every period",
        "Pass missing='drop', or use SpatialLag with durbin=True",
        within="panel",
    ),
    Conflict(("gaps",), _NOT_LEAST_SQUARES, f"in a panel {_ONLY_GAUSSIAN}", "Pass missing='drop'", within="panel"),
    Conflict(_COUPLED, _NOT_LEAST_SQUARES, _ONLY_GAUSSIAN, "Leave that out, and pass cluster=True in the tables"),
    Conflict(
        ("dynamic",),
        ("random effects",),
        "a unit's first y goes with its effect, which is then not independent of the regressors",
        "Use effects='unit'",
    ),
    Conflict(
        ("dynamic",),
        (*_ABSENT, "gaps"),
        "its correction needs every unit's y in every period",
        "Keep the units, or the stretch of periods, that are complete; missing='drop' leaves out the units with a gap",
    ),
    Conflict(
        ("random effects",),
        ("unobserved", "gaps"),
        "its likelihood needs the y and the columns of every row that is in the graph",
        "Use effects='unit', or missing='drop'; or absent='gone', if those units did not exist",
    ),
    Conflict(
        ("random effects",),
        ("uneven weights",),
        "a weight could be of the error or of the effect",
        "Leave it out, and pass cluster=True in the tables; or use effects='unit'",
    ),
    Conflict(("panel",), ("zero weight",), _NEEDS_ALL_ROWS, "Leave those units out", unless=("logit", *LATENT)),
    Conflict(
        _EFFECTS,
        ("robust loss", "quantile"),
        "removing the effects is exact only for the squared loss, and would spread each outlier over its unit or "
        "period",
        "Use the squared loss with cluster=True in the tables, or effects=None with the effects as factors in a "
        "formula",
    ),
    Conflict(("unit effects",), ("changing weights",), _MIXES_VARIANCES, "Give each unit one weight"),
    Conflict(
        ("period effects",),
        ("uneven weights",),
        _MIXES_VARIANCES,
        "Give each unit one weight and use effects='unit', with the periods as a factor in a formula",
    ),
    Conflict(
        ("period effects",),
        ("row sums",),
        "they drop out of the spatial lag only if the rows all sum to 1",
        "Use normalize='row', with islands='drop' if there are islands; or put the periods in a formula, as a factor",
    ),
    Conflict(
        ("heteroskedastic", "screen", "missing y"),
        ("no jacobian",),
        "it corrects the Jacobian term, which jacobian=False leaves out",
        "Drop one of them",
    ),
    Conflict(
        ("screen",),
        ("heteroskedastic",),
        "with unknown variances a wrong value looks like a noisy unit",
        "Give the variances by sample_weight, or leave one of the two out",
    ),
    Conflict(
        ("heteroskedastic",),
        ("missing y",),
        "the variances of those units cannot be estimated",
        "Give the variances by sample_weight, or pass robust=True for the standard errors",
    ),
    Conflict(
        ("quantile",),
        ("screen", "missing y", "missing mean"),
        "what a neighbour's equation then lacks is filled in by its mean, which is no quantile",
        "Use loss='lad', or complete data",
    ),
)

IMPLIES = {
    "unit effects": ("panel",),
    "period effects": ("panel",),
    **dict.fromkeys(_COUPLED, ("panel",)),
    "uneven weights": ("weights",),
    "changing weights": ("weights", "uneven weights", "panel"),
    "zero weight": ("weights", "uneven weights"),
    "missing y": ("gaps",),
    "missing x": ("gaps",),
    "missing mean": ("gaps", "missing x"),
}
"""Options that cannot be in use without some others."""


def find_conflict(*options: str) -> tuple[str, str, Conflict] | None:
    """The first two of these options, or of those that they imply, that do not go together; and why."""
    in_use = {*options, *(implied for option in options for implied in IMPLIES.get(option, ()))}
    for conflict in CONFLICTS:
        if not in_use.isdisjoint(conflict.unless) or (conflict.within and conflict.within not in in_use):
            continue
        for one in (one for one in conflict.these if one in in_use):
            for other in (other for other in conflict.those if other in in_use):
                return one, other, conflict
    return None


def refuse_conflicts(in_use: Mapping[str, str | bool]) -> None:
    """Raise if two options do not go together. Each maps to the user's words for it, or to whether it is in use."""
    found = find_conflict(*(option for option, used in in_use.items() if used))
    if found is None:
        return
    one, other, conflict = found

    def words(option: str) -> str:
        given = in_use.get(option)
        return given if isinstance(given, str) and option not in RULES else OPTIONS[option]

    verb = "does not take" if one in MODELS or one == "panel" else "cannot go with"
    told = f"{words(one)} {verb} {words(other)}: {conflict.reason}. {conflict.remedy}."
    if other in RULES:
        raise rule_error(in_use[other], told)
    raise ValueError(told[0].upper() + told[1:] if told.startswith("a ") else told)


def rule_options(rules: RuleSet) -> dict[str, str]:
    """The kinds of rule that some model refuses, each with the first such rule."""
    numbers: dict[str, Any] = {
        "function rule": list(rules.convex),
        "soft rule": rules.owner[~rules.hard],
        "prior": [] if rules.priors is None else rules.priors.owner,
        "impact rule": [] if rules.on_impacts is None else rules.on_impacts.owner,
    }
    return {kind: rules.labels[found[0]] for kind, found in numbers.items() if len(found)}
