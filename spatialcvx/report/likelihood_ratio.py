"""The likelihood ratio test of two fitted models, and the checks that make it one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array, rms
from ..inference.hypotheses import ChiSquareTest
from ..inference.result import Result
from ..objective.term import WeakRidge
from ..rules.rule import INTERCEPT, RHO, RHO_ERROR
from ..span import Span
from .compare import check_fitted, kind_of_response

SAME = 1e-9
"""Data that differ by less than this share of their spread are the same."""

INSIDE = 1e-6
"""A column with less than this share of its length outside a span is in it."""

SHORTFALL = 1e-4
"""The larger model's log-likelihood may trail by this much, by the tolerance of the two fits."""


def lr_test(small: Any, large: Any) -> ChiSquareTest:
    """Test a fitted model against a larger one that holds it, by twice the difference of their log-likelihoods.

    It is refused unless both maximise one likelihood on the same data, without a penalty, a soft rule, a prior or a
    binding inequality, and the first is a special case of the second. The error model is one of the Durbin model.

    Returns
    -------
    ChiSquareTest
        With ``statistic``, ``df`` and ``p_value``.
    """
    check_fitted("lr_test", small, large)
    for which, model in (("first", small), ("second", large)):
        if reason := _why_no_maximum(model):
            raise ValueError(f"lr_test needs two maxima of a likelihood, but the {which} model {reason}")
    inner, outer = small._result, large._result
    if (
        kind_of_response(inner) != kind_of_response(outer)
        or inner.sample.kind_of_effects != outer.sample.kind_of_effects
    ):
        raise ValueError(
            "These models have different likelihoods: their kinds of response, limits or effects differ. "
            "Give both the same."
        )
    orders = [order for order in _orders(small, large) if _have_same_rows(small, large, order)]
    if not orders:
        raise ValueError(
            "These models are not fitted to the same data: their responses, rows, sample_weight or exposure differ. "
            "Fit both to the rows that are complete for both."
        )
    df = round(large.df_ - small.df_)
    if df <= 0:
        raise ValueError(
            f"The first model must be the smaller, but it has {small.df_:g} parameters and the second {large.df_:g}. "
            "Exchange them; or, if neither holds the other, compare their BIC with sx.compare."
        )
    if not any(_is_nested(small, large, order) for order in orders):
        raise ValueError(
            "The first model is no special case of the second: they are not nested in their columns, their process, "
            "or their weights, or it is not strictly inside the second's rules. Compare their BIC with sx.compare."
        )
    gain = large.loglik_ - small.loglik_
    if gain < -SHORTFALL:
        raise ValueError(
            f"The larger model has the lower log-likelihood, by {-gain:.3g}, so it stopped at a local maximum or the "
            "log-determinants are too rough. Fit both with method='lu'."
        )
    return ChiSquareTest.of(2 * max(gain, 0.0), df)


def _why_no_maximum(model: Any) -> str:
    result: Result = model._fitted()
    objective, rules = result.objective, result.rules
    if not result.family.maximises_likelihood(objective):
        return f"is fitted by {result.family.describe(result)[0]}. Use wald_test."
    if not result.parameters.is_linear:
        return "is a single index, whose knots were chosen. Compare their BIC with sx.compare."
    if result.fit.lam or objective.find(WeakRidge):
        return "has a penalty or a ridge. Fit it without one, or use wald_test with conditional=False."
    if np.any(getattr(model, "screened_", False)):
        return "has screened its y. Set those values to NaN in both."
    tables = [table for table in (rules, rules.on_impacts) if table is not None]
    if rules.priors is not None or not all(table.hard.all() for table in tables):
        return "has a prior or a soft rule. Leave it out."
    point = result.fit.solution.at
    if len(objective.support(point).rows) != len(objective.relaxed().support(point).rows):
        return "is held by an inequality, so the statistic is no chi-square. Use test_rules()."
    return "" if model.converged_ else "did not converge. Fit it again."


def _orders(small: Any, large: Any) -> Iterator[Array]:
    """Ways to put the small model's rows in the large one's order: by label, by place in X, as they are, and by y."""
    one, other = small._data, large._data
    if len(one.rows) != len(other.rows):
        return
    if one.index.is_unique and other.index.is_unique:
        found = one.index[one.rows].get_indexer(other.index[other.rows])
        if (found >= 0).all():
            yield found
    for key in (lambda data: data.rows, lambda data: np.arange(len(data.rows)), lambda data: data.estimation()[1]):
        yield np.argsort(key(one), kind="stable")[np.argsort(np.argsort(key(other), kind="stable"))]


def _have_same_rows(small: Any, large: Any, order: Array) -> bool:
    def described(model: Any) -> list[Array]:
        data = model._data
        weights, has_gap = data.equation_weights()
        offset = np.zeros(len(weights)) if data.offset is None else data.offset[data.matching.used]
        return [data.y[data.matching.used], weights / weights.mean(), 1.0 * has_gap, offset]

    pairs = zip(described(small), described(large), strict=True)
    return all(np.allclose(one[order], other, SAME, SAME * np.nanstd(other), True) for one, other in pairs)


def _is_nested(small: Any, large: Any, order: Array) -> bool:
    inner, outer = small._result, large._result
    columns = _columns(small)[order]
    acting = {name: value for name, value in _held(inner).items() if value != 0}
    offered = _held(outer)
    graphs = [dict(zip(each.process.names, each.sample.observed.factors, strict=False)) for each in (inner, outer)]
    mean, spatial = (
        (small._data.estimation()[0] @ small.coef_ + small.intercept_)[order],
        dict(zip(inner.process.names, inner.theta, strict=True)),
    )
    if list(acting) == [RHO_ERROR] and np.isnan(offered.get(RHO, 0.0)) and not np.isnan(offered.get(RHO_ERROR, 0.0)):
        # The common factor: (I - rho W) y = Z beta - rho W Z beta + e.
        if outer.sample.missing_covariates.any():
            return False
        columns = np.column_stack([columns, graphs[1][RHO].lag(columns)])
        mean, spatial = mean - spatial[RHO_ERROR] * graphs[1][RHO].lag(mean), {RHO: spatial[RHO_ERROR]}
        acting, graphs[0] = {RHO: acting[RHO_ERROR]}, {RHO: graphs[0][RHO_ERROR]}

    probe = np.random.default_rng(0).normal(size=len(order))
    for name in {*acting, *offered}:
        if not np.isnan(offered.get(name, 0.0)) and offered.get(name, 0.0) != acting.get(name, 0.0):
            return False
        if (
            name in acting
            and name in graphs[0]
            and not np.allclose(graphs[0][name].lag(probe)[order], graphs[1][name].lag(probe[order]))
        ):
            return False
    columns = outer.sample.reduce(columns)
    outside = Span(outer.sample.reduce(_columns(large))).residual(columns)
    if np.any(np.linalg.norm(outside, axis=0) > INSIDE * np.linalg.norm(columns, axis=0) + SAME * rms(columns)):
        return False
    return _is_inside_rules(large, mean, spatial)


def _held(result: Result) -> dict[str, float]:
    return dict(zip(result.process.names, result.objective.held.tolist(), strict=True))


def _columns(model: Any) -> Array:
    """Its columns and any intercept, at about unit size; centred, if there is a level to take up their means."""
    values, has_level = model._data.estimation()[0], model._spec.design.centred
    if has_level or model._result.sample.effects:
        values = values - values.mean(axis=0)
    values = np.column_stack([values, np.ones((len(values), int(has_level)))])
    sizes = np.abs(values).max(axis=0, initial=0)
    return values / np.where(sizes > 0, sizes, 1)


def _is_inside_rules(large: Any, mean: Array, spatial: dict[str, float]) -> bool:
    """Whether the small fit, as a point of the large model, keeps that one's rules, and is on no inequality's bound.

    ``mean`` is its Z beta, and ``spatial`` its theta by name.
    """
    result: Result = large._result
    objective, rules, names = result.objective, result.objective.linear.rules, result.process.names
    if not result.rules.labels:
        return True
    layout, values = objective.layout, large._data.estimation()[0]
    columns = np.column_stack([values, np.ones((len(values), int(INTERCEPT in result.rules.names.extra)))])
    x = layout.join(0.0, np.array([spatial.get(name, 0.0) for name in names]))
    slopes = result.sample.reduce(columns @ objective.scaling.matrix[: columns.shape[1], layout.coefficients])
    wanted = result.sample.reduce(mean - columns @ objective.scaling(x)[: columns.shape[1]])

    # The equality rules settle any columns that repeat others.
    size, equalities = rms(slopes), rules.take(rules.equality)
    system = np.vstack([slopes / size, INSIDE * equalities.matrix[:, layout.coefficients]])
    x[layout.coefficients] = np.linalg.lstsq(
        system, np.append(wanted / size, -INSIDE * equalities.values(x)), rcond=None
    )[0]
    region = objective.region(x, hold_theta=True)
    slack = region.rows.values(x)
    keeps_rows = np.where(region.rows.equality, np.abs(slack) <= INSIDE, slack > INSIDE).all()
    return bool(keeps_rows) and all(function.contains(x) for function in region.functions)
