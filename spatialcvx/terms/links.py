"""Losses for a binary response, as functions of the margin: the predictor, negated where y is 0."""

import cvxpy as cp
import numpy as np
from scipy.special import expit, log_ndtr

from ..arrays import Array
from .losses import Loss


class Logistic(Loss):
    """-log F(u) for the logistic distribution function F."""

    def value(self, u: Array) -> Array:
        return np.log1p(np.exp(-np.abs(u))) + np.maximum(-u, 0)

    def derivative(self, u: Array) -> Array:
        return -expit(-u)

    def curvature(self, u: Array) -> Array:
        tail = expit(-np.abs(u))
        return tail * (1 - tail)

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.sum(cp.logistic(-u))


class Probit(Loss):
    """-log F(u) for the normal distribution function F. It has no exact cone form."""

    def value(self, u: Array) -> Array:
        return -log_ndtr(u)

    def derivative(self, u: Array) -> Array:
        return -np.exp(-u * u / 2 - log_ndtr(u)) / np.sqrt(2 * np.pi)

    def curvature(self, u: Array) -> Array:
        slope = self.derivative(u)
        return np.clip(slope * (slope - u), 0, 1)


def probability(link: Loss, predictor: Array) -> Array:
    """P(y = 1)."""
    return expit(link.value(-predictor) - link.value(predictor))


def density(link: Loss, predictor: Array) -> Array:
    """The slope of P(y = 1) in the predictor."""
    spread = probability(link, predictor) * probability(link, -predictor)
    return -spread * (link.derivative(predictor) + link.derivative(-predictor))


LINKS: dict[str, type[Loss]] = {"logit": Logistic, "probit": Probit}
