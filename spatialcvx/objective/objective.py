"""The objective of one fit: the sum of its terms."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import Array, row_space
from ..process.layout import Layout, Scaling
from ..process.predictors import Predictor
from ..process.process import SpatialProcess
from ..sampling.sample import EstimationSample
from ..solve.pieces import Piece
from ..terms.losses import Loss
from .constraints import Constraint, LinearRules, Region
from .datafit import Datafit, ResidualFit, residual_fit
from .jacobian import JacobianTerm
from .penalty import PenaltyTerm, Targets
from .term import ObjectiveTerm, Point, WeakRidge

T = TypeVar("T", bound=ObjectiveTerm)


class Support(NamedTuple):
    """What holds a solution in place: the entries that are ``free`` to move, and the binding ``rows`` on those."""

    free: Array
    rows: Array

    @classmethod
    def of(cls, pieces: list[Piece], x: Array, estimated: Array) -> Support:
        free = estimated.copy()
        for piece in pieces:
            free[piece.zeros(x)] = False
        rows = np.concatenate([np.zeros((0, len(x))), *(piece.binding(x) for piece in pieces)])
        return cls(free, rows[:, free])

    def directions(self) -> Array:
        """An orthonormal basis, (len(x), df), of the moves that keep the zeros and the binding rows."""
        inner = row_space(self.rows)[1]
        directions = np.zeros((len(self.free), inner.shape[1]))
        directions[self.free] = inner
        return directions


@dataclass(frozen=True)
class Objective:
    """datafit - (kappa / n) log|A| + penalty + the cost of soft rules + any ``others``, under the hard rules.

    The constraints are the ``linear`` rules and the ``curved`` ones. ``held`` has the value of each entry of theta
    that is not estimated, and NaN for each that is.
    """

    sample: EstimationSample
    datafit: Datafit
    jacobian: JacobianTerm | None
    penalty: PenaltyTerm
    linear: LinearRules
    held: Array
    curved: tuple[Constraint, ...] = ()
    others: tuple[ObjectiveTerm, ...] = ()

    @property
    def process(self) -> SpatialProcess:
        return self.sample.process

    @property
    def predictor(self) -> Predictor:
        return self.datafit.predictor

    @property
    def layout(self) -> Layout:
        return self.linear.layout

    @property
    def scaling(self) -> Scaling:
        return self.linear.scaling

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return self.linear, *self.curved

    @property
    def targets(self) -> Targets:
        return self.penalty.targets

    @property
    def n(self) -> int:
        return self.datafit.n

    @property
    def p_over_n(self) -> float:
        """The number of coefficients, and one more for the dependence, over n."""
        return (self.layout.n_coefficients + 1) / self.n

    @property
    def estimates_theta(self) -> bool:
        return bool(np.isnan(self.held).any())

    @property
    def is_unbounded(self) -> bool:
        """Whether it falls without limit far from the fit, which is then the minimum next to the ``unadjusted`` one."""
        return self.jacobian is not None and self.jacobian.is_unbounded and not self.jacobian.held

    def __post_init__(self) -> None:
        self.regularizers: tuple[ObjectiveTerm, ...]
        self.terms: tuple[ObjectiveTerm, ...]
        self.estimated: Array
        # The regularizers hold x to something other than the data. They, not the loss's kinks, make its support.
        regularizers = (self.penalty, *self.constraints, *self.others)
        likelihood = (self.datafit,) if self.jacobian is None else (self.datafit, self.jacobian)
        estimated = self.layout.join(True, np.isnan(self.held))
        vars(self).update(regularizers=regularizers, terms=likelihood + regularizers, estimated=estimated)

    # At a point

    def at(self, x: Array, near: Point | None = None) -> Point:
        return self.datafit.at(x, near)

    def value(self, point: Point, dispersion: float) -> float:
        return sum([term.value(point, dispersion) for term in self.terms])

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        return [piece for term in self.terms for piece in term.convexify(point, dispersion)]

    def regularizing(self, point: Point) -> list[Piece]:
        """The regularizers' pieces, with a ridge for the curvature of each that is a user's function."""
        dispersion = self.datafit.dispersion(point)
        pieces = [piece for term in self.regularizers for piece in term.convexify(point, dispersion)]
        return pieces + [ridge for piece in pieces if (ridge := piece.ridge(point.x)) is not None]

    def support(self, point: Point) -> Support:
        return Support.of(self.regularizing(point), point.x, self.estimated)

    def moving(self, x: Array) -> Array:
        """Which entries a step from x may change."""
        if self.predictor.identifies_theta(x):
            return self.estimated
        return self.layout.join(True, False)

    def contains(self, x: Array) -> bool:
        return all(term.contains(x) for term in self.regularizers)

    def retract(self, x: Array) -> Array:
        for term in self.regularizers:
            x = term.retract(x)
        return x

    def logdet(self, x: Array) -> float:
        """log|A| / n, or 0 without the Jacobian term."""
        return 0.0 if self.jacobian is None else self.jacobian.logdet(x)

    def deviance(self, loss: float, logdet: float, ratio: float = 2.0) -> float:
        """-2 loglik in the user's units, or its analogue, from the mean loss and log|A| / n."""
        weights = self.sample.log_weights if self.datafit.dispersion_df else 0.0  # they then scale the variances
        return self.n * self.datafit.deviance(loss * self.scaling.unit, logdet, ratio) - weights

    # Variants

    def holding(self, theta: Array) -> Objective:
        """The objective with theta held; an entry that is NaN stays estimated."""
        if np.isnan(theta).any():
            return replace(self, held=theta)
        datafit = replace(self.datafit, predictor=self.predictor.holding(theta))
        jacobian = self.jacobian and replace(self.jacobian, held=True)
        return replace(self, datafit=datafit, jacobian=jacobian, held=theta)

    def unadjusted(self) -> Objective:
        return replace(self, jacobian=self.jacobian and replace(self.jacobian, plain=True))

    def penalized(self, penalty: PenaltyTerm) -> Objective:
        return replace(self, penalty=penalty)

    def with_support(self, allowed: Array | bool) -> Objective:
        """The objective with no shrinkage on the allowed targets of the penalty, and the rest held at zero."""
        return self.penalized(PenaltyTerm.with_support(self.targets, allowed))

    def relaxed(self) -> Objective:
        """The objective without the inequalities and the soft rules."""
        curved = tuple(filter(None, (constraint.relaxed() for constraint in self.curved)))
        return replace(self, linear=self.linear.hard_part(equalities_only=True), curved=curved)

    def hard_part(self, first: float = math.inf) -> Objective:
        """The objective with only the hard ones of the ``first`` rules."""
        curved = tuple(filter(None, (constraint.hard_part(first) for constraint in self.curved)))
        return replace(self, linear=self.linear.hard_part(first), curved=curved)

    def region(self, x: Array, hold_theta: bool) -> Region:
        """Where the rules of a ``hard_part`` hold."""
        return sum((each.region(x, hold_theta) for each in self.curved), self.linear.region(x, hold_theta))

    @property
    def involved(self) -> Array:
        """Which entries of x some rule names."""
        return np.asarray(np.any([constraint.involved for constraint in self.constraints], axis=0))

    def with_loss(self, loss: Loss, scale: float = 1.0, conic: bool | None = None) -> Objective:
        """The objective with another loss of the same residuals."""
        conic = self.datafit.conic if conic is None else conic
        return replace(self, datafit=residual_fit(self.predictor, loss, scale, conic))

    def subset(self, rows: Array) -> Objective:
        """The objective with the datafit of only some rows. The graph stays whole."""
        return replace(self, datafit=self.datafit.subset(rows))

    def find(self, kind: type[T]) -> T | None:
        return next((term for term in self.regularizers if isinstance(term, kind)), None)

    def without(self, kind: type) -> Objective:
        """The objective without its curved constraints and other terms of one class."""
        curved, others = (
            [term for term in terms if not isinstance(term, kind)] for terms in (self.curved, self.others)
        )
        return replace(self, curved=tuple(curved), others=tuple(others))  # type: ignore[arg-type]

    def without_automatic_ridge(self) -> Objective:
        ridge = self.find(WeakRidge)
        return self.without(WeakRidge) if ridge is not None and ridge.automatic else self

    def with_term(self, term: ObjectiveTerm) -> Objective:
        """The objective with one more of the ``others``, in place of any of the same class."""
        return replace(self, others=(*self.without(type(term)).others, term))

    def with_ridge(self, entries: Array, curvature: float, **marks: Any) -> Objective:
        """The objective with a ``WeakRidge`` on some entries of x."""
        return self.with_term(WeakRidge(curvature * np.isin(np.arange(self.layout.size), entries), **marks))

    def refined(self, point: Point) -> Objective:
        """The objective with each term made exact at the point; itself if they all are."""
        by_row = point
        if self.sample.needs_correction and isinstance(self.datafit, ResidualFit):
            by_row = self.datafit.on(self.predictor, point.x)
        made = replace(
            self,
            datafit=self.datafit.refined(point),
            jacobian=self.jacobian and self.jacobian.refined(by_row),
            curved=tuple(constraint.refined(point) for constraint in self.curved),
        )
        return self if all(new is old for new, old in zip(made.terms, self.terms, strict=True)) else made
