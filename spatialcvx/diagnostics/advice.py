"""What the specification tests say against a fit, in plain sentences that name what to try.

Following them always ends, as they lead one way along

    least squares, the lag model, the error model, the Durbin model, the error model with Durbin terms, SARAR.

The one way back is from the Durbin model to the error model, and only if that model's own tests would then be silent.
"""

import math
from collections.abc import Callable

from ..errors import memory_left
from ..inference.correlated import ErrorKind
from ..rules.rule import RHO, RHO_ERROR
from ..sampling.coupled import CoupledSample
from .diagnosis import Diagnosis
from .specification import NotApplicable, Test

LEVEL = 0.01
"""The level of each test. A summary makes several, and should speak against about one true model in twenty."""

ACCEPTED = 0.05
"""Above this p-value the data are said to fit a common factor."""

CLEAR_LEAD = 2.71
"""A true lag model trails the error model by this much deviance at most 5% of the time, whatever its columns."""

MOST_COLUMNS = 100
"""With more columns a summary leaves to ``diagnostics()`` the tests that cost several fits."""
COPIES = 8
"""So it does if memory would not hold this many copies of the columns."""

ALL_CLEAR = "The specification tests find nothing against this model; diagnostics() lists them."


def advice(diagnosis: Diagnosis, robust: ErrorKind, takes: Callable[[str], bool]) -> list[str]:
    """``robust`` says that the standard errors allow for unequal variances already. ``takes`` says whether the model
    would take one more option of the table."""
    regressors, names = diagnosis.regressors, diagnosis.result.process.names
    if regressors is None:
        return _about_another_response(diagnosis)
    if diagnosis.result.sample.heteroskedastic:
        return ["The specification tests in diagnostics() assume equal variances, so they are not applied here."]
    if _p_value(diagnosis, "stated_weights") < LEVEL:  # the other tests lean on the weights
        return [_about_weights(diagnosis, bool(robust))]
    if about_effects := _about_effects(diagnosis, takes):  # without the right effects, the other tests mislead
        return [about_effects]
    if math.isnan(diagnosis.result.residuals.sum()):
        return ["The spatial specification tests need every unit's y and equation, so none was made."]
    thorough = regressors.columns.shape[1] <= MOST_COLUMNS and COPIES * regressors.columns.nbytes < memory_left()
    try:
        found = [None if robust else _about_variances(diagnosis, thorough, takes)]
        if names == (RHO,):
            found.insert(0, _about_lag_model(diagnosis, thorough))
        elif names == (RHO_ERROR,) and thorough:
            found.insert(0, _about_error_model(diagnosis))
    except NotApplicable:
        return []
    if isinstance(diagnosis.result.sample, CoupledSample):  # none of those tests was made
        return []
    sentences = [sentence for sentence in found if sentence]
    if not thorough:
        return [*sentences, "With so many columns, most of the specification tests are left to diagnostics()."]
    # SARAR has both kinds of dependence, and so no test of them.
    return sentences or ([ALL_CLEAR] if len(names) == 1 else [])


def _p_value(diagnosis: Diagnosis, name: str) -> float:
    """NaN, which is neither large nor small, for a test that does not apply."""
    outcome = diagnosis.outcome(name)
    return outcome.p_value if isinstance(outcome, Test) else math.nan


def shown_p(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def _cited(diagnosis: Diagnosis, name: str) -> str:
    return f"{name}, {shown_p(_p_value(diagnosis, name))}"


def _about_effects(diagnosis: Diagnosis, takes: Callable[[str], bool]) -> str | None:
    """This advice leads from no effects, or random ones, to unit effects, and from there to both kinds."""
    tests, kind = diagnosis.of_panel, diagnosis.result.sample.kind_of_effects
    if tests is None or not diagnosis.result.objective.datafit.least_squares:
        return None
    if not kind and _p_value(diagnosis, "effects") < LEVEL:
        may_be_random = _p_value(diagnosis, "hausman_effects") >= LEVEL and takes("random effects")
        remedy = "effects='random', or effects='unit'" if may_be_random else "effects='unit'"
        return f"The units have levels of their own ({_cited(diagnosis, 'effects')}). Try {remedy}."
    if kind == "random" and _p_value(diagnosis, "hausman_effects") < LEVEL:
        return (
            f"The effects go with the columns ({_cited(diagnosis, 'hausman_effects')}), so random effects bias the "
            "estimates. Try effects='unit'."
        )
    if _p_value(diagnosis, "pesaran_cd") < LEVEL and not tests.has_period_levels and diagnosis.result.theta.any():
        remedies = {"": "effects='period'", "unit": "effects='both'"} if takes("period effects") else {}
        remedy = remedies.get(kind, "them as a factor in the formula")
        return (
            f"The units share shocks ({_cited(diagnosis, 'pesaran_cd')}), which pass for spatial dependence. Give each "
            f"period its own level: try {remedy}."
        )
    return None


def _about_lag_model(diagnosis: Diagnosis, thorough: bool) -> str | None:
    regressors, has_lags = diagnosis.regressors, diagnosis.result.variables.has_lags
    assert regressors is not None
    if not diagnosis.result.objective.estimates_theta:
        return _about_held_rho(diagnosis)

    common_factor = _p_value(diagnosis, "common_factor") if thorough else math.nan
    suits_errors = common_factor >= LEVEL and not _p_value(diagnosis, "hausman_of_error_model") < LEVEL
    if has_lags and diagnosis.result.fit.lam:  # the error model may select other columns, and object
        suits_errors = False
    if suits_errors and has_lags and common_factor > ACCEPTED:
        return (
            f"The data fit a common factor ({_cited(diagnosis, 'common_factor')}): dependent errors explain them "
            "as well as these spillovers do, with fewer parameters. Try SpatialErrorModel without durbin."
        )
    if _p_value(diagnosis, "residual_error") < LEVEL:
        told = f"Error dependence is left ({_cited(diagnosis, 'residual_error')}), so the spillovers may be wrong"
        if suits_errors:
            return f"{told}, and the data fit a common factor. Try SpatialErrorModel{' without durbin' * has_lags}."
        return f"{told}. Try SpatialSARAR{' with the same durbin' if has_lags else ', or durbin=True'}."
    # With weak columns a lag absorbs most of the errors' dependence, so the tests miss it: compare likelihoods.
    if thorough and regressors.unlagged is not None and (lead := diagnosis.lead_of_error_model()) > CLEAR_LEAD:
        return (
            f"Error dependence fits these data better than a lag does (by {lead / 2:.1f} in log-likelihood), so the "
            f"spillovers may be false. Try SpatialErrorModel{' with durbin=True' if has_lags else ''}."
        )
    return None


def _about_held_rho(diagnosis: Diagnosis) -> str | None:
    """At rho = 0 the larger of the two plain tests is also the larger of the robust ones, which tell the kind."""
    has_lags = diagnosis.result.variables.has_lags
    kinds = {"residual_error": "Leave rho out."}
    if not diagnosis.result.theta.any():
        kinds["residual_error"] = f"Try SpatialErrorModel{' with durbin=True' * has_lags}."
        kinds["lm_lag"] = "It looks like a lag: leave rho out."
    rejecting = {
        name: test for name in kinds if isinstance(test := diagnosis.outcome(name), Test) and test.p_value < LEVEL
    }
    if not rejecting:
        return None
    name = max(rejecting, key=lambda name: rejecting[name].statistic)
    told = f"With rho held, spatial dependence is left ({_cited(diagnosis, name)})."
    if "lm_lag" in kinds and all(_p_value(diagnosis, f"robust_lm_{kind}") < LEVEL for kind in ("lag", "error")):
        return f"{told} Both robust tests reject. Try SpatialLag with durbin=True, and leave rho out."
    return f"{told} {kinds[name]}"


def _about_error_model(diagnosis: Diagnosis) -> str | None:
    has_lags = diagnosis.result.variables.has_lags
    if not has_lags and _p_value(diagnosis, "common_factor") < LEVEL:
        return (
            f"The data reject a common factor ({_cited(diagnosis, 'common_factor')}): there are spillovers that "
            "dependent errors do not explain. Try SpatialLag with durbin=True."
        )
    if _p_value(diagnosis, "hausman") < LEVEL:
        remedy = "SpatialSARAR with the same durbin" if has_lags else "SpatialLag with durbin=True"
        return (
            f"The estimates differ from those of least squares by more than chance ({_cited(diagnosis, 'hausman')}), "
            f"so a spatial lag or a variable is missing. Try {remedy}."
        )
    return None


def _about_another_response(diagnosis: Diagnosis) -> list[str]:
    result = diagnosis.result
    if not result.process.names or result.objective.held.any() or not _p_value(diagnosis, "no_dependence") < LEVEL:
        return []
    held = " and ".join(result.process.names)
    return [f"With {held} held, spatial dependence is left ({_cited(diagnosis, 'no_dependence')}). Leave {held} out."]


def _about_weights(diagnosis: Diagnosis, robust: bool) -> str:
    told = (
        "The errors' variances are not in inverse proportion to sample_weight "
        f"({shown_p(_p_value(diagnosis, 'stated_weights'))}), so the tests in diagnostics() do not hold"
    )
    unless = "unless a few units carry most of the weight; then leave the weights out."
    if robust:
        return f"{told}. These standard errors do, {unless}"
    return f"{told}, and nor do these standard errors. Those of summary(robust=True) do, {unless}"


def _about_variances(diagnosis: Diagnosis, thorough: bool, takes: Callable[[str], bool]) -> str | None:
    if thorough and _p_value(diagnosis, "breusch_pagan") < LEVEL:
        evidence = _cited(diagnosis, "breusch_pagan")
    elif (p_value := _p_value(diagnosis, "other_variances")) < LEVEL:
        evidence = f"they go with the fitted mean or the number of neighbours, {shown_p(p_value)}"
    else:
        return None
    remedy = "summary(robust=True)" + ", or fit with heteroskedastic=True" * takes("heteroskedastic")
    if diagnosis.result.sample.is_clustered:
        remedy = "summary(cluster=True)"
    return f"The errors have unequal variances ({evidence}), so the standard errors may be wrong. Try {remedy}."
