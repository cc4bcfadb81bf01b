"""The bread and the meat of least squares on a ``CoupledSample``.

The score of theta_k holds the quadratic form e'P_k e. With J the slopes of the residuals as they were observed, the
score's variance is sigma² times

    J'J + sigma² [tr(P_k P_l) - 2 tr(P_k) tr(P_l) / n].

The bread is the objective's own Hessian. For a likelihood the two agree, and the bread serves as both.
"""

from typing import cast

import numpy as np

from ..arrays import TINY, Array
from ..objective.objective import Objective
from ..process.process import probed, probed_products
from ..sampling.coupled import CoupledSample
from .sandwich import THETA_STEP


def coupled_sandwich(
    objective: Objective, x: Array, directions: Array, robust: bool, is_likelihood: bool
) -> tuple[Array, Array]:
    sample, layout, n = cast(CoupledSample, objective.sample), objective.layout, objective.n
    theta, of_theta = layout.theta(x), directions[layout.theta_part]
    residuals = objective.predictor.argument(x)
    sigma2 = max(float(residuals @ residuals) / n, TINY)
    bias = sample.mean_spill(theta) if of_theta.any() else np.zeros(len(theta))
    centring = 2 * n * np.outer(bias, bias)  # sigma² is estimated too
    hessian = _hessian(objective, x, np.flatnonzero(of_theta.any(axis=1)), sigma2)
    bread = directions.T @ hessian @ directions - sigma2 * of_theta.T @ centring @ of_theta
    if is_likelihood and not robust:
        return bread, sigma2 * bread
    design = objective.predictor.jacobian(x) @ directions
    if not objective.predictor.linear:  # the slope of Q itself is no part of the score
        design = sample.projected(theta, design)
    if robust:
        return bread, _clustered(sample, theta, of_theta, bias, sample.restore(design), sample.restore(residuals))
    meat = design.T @ design
    if of_theta.any():
        meat += sigma2 * of_theta.T @ (sample.spill_products(theta) - centring) @ of_theta
    return bread, sigma2 * meat


def _hessian(objective: Objective, x: Array, moving: Array, sigma2: float) -> Array:
    """Of n times the objective, with sigma² held. The ``moving`` entries of theta get central differences."""
    sample, layout = cast(CoupledSample, objective.sample), objective.layout
    slopes = objective.predictor.compressed.jacobian(x)
    hessian = slopes.T @ slopes

    def gradient(point: Array) -> Array:
        of_jacobian = layout.join(0.0, sigma2 * sample.mean_spill(layout.theta(point)))
        return objective.n * (objective.datafit.gradient(objective.at(point)) + of_jacobian)

    for k in moving:
        entry = layout.theta_entries[k]
        step = THETA_STEP * objective.process.parameters[k].margin(x[entry])
        move = step * (np.arange(len(x)) == entry)
        hessian[entry] = hessian[:, entry] = (gradient(x + move) - gradient(x - move)) / (2 * step)
    return hessian


def _clustered(
    sample: CoupledSample, theta: Array, of_theta: Array, bias: Array, design: Array, errors: Array
) -> Array:
    """The meat from each unit's score summed over its rows (Arellano, 1987).

    Unit i's score holds a_ij = e_i' P_ij e_j for each other unit j, so two units' scores covary by a_ij a_ji.
    """
    summing = sample.summing
    scores = summing @ (design * errors[:, None]) + np.outer(summing @ errors**2, bias @ of_theta)

    def signed(block: Array) -> Array:
        return sample.demeaned(theta, errors[:, None] * (summing.T @ block))

    def images(block: Array) -> Array:
        return np.stack([summing @ (errors[:, None] * each) for each in sample.spill(theta, signed(block))])

    # A gap passes a share of each error on to other units' residuals, which the sums over one unit miss.
    inflation = 1.0
    if sample.projects_gaps:
        inflation = (errors @ errors) / max(sum(np.sum(signed(block) ** 2) for block in sample.unit_probes()), TINY)
    meat = inflation * scores.T @ scores
    if of_theta.any() and sample.process.graph is not None:
        own = probed(sample.unit_probes(), images)[0]
        pairs = probed_products(sample.unit_probes(), images) - own.T @ own
        meat += inflation**2 * of_theta.T @ pairs @ of_theta
    return meat
