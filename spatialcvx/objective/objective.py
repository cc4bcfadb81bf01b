"""The objective of one fit: the sum of its terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..arrays import Array, row_space
from ..process.layout import Layout, Scaling
from ..process.predictors import Predictor
from ..process.process import Feedback, SpatialProcess
from ..sampling.g_matrices import feedback_of
from ..sampling.sample import Cases
from ..solve.faces import ConicPiece
from ..solve.pieces import Piece
from .constraints import Constraints
from .datafit import LossTerm
from .family import Family
from .jacobian import JacobianTerm
from .penalty import PenaltyTerm
from .targets import PenaltyGroups
from .term import ObjectiveTerm, Point

T = TypeVar("T", bound=ObjectiveTerm)


class Face(NamedTuple):
    """What holds a solution in place: the entries that are ``free`` to move, and the binding ``rows`` on those."""

    free: Array
    rows: Array

    @classmethod
    def of(cls, pieces: list[Piece], x: Array, estimated: Array) -> Face:
        free = estimated.copy()
        for piece in pieces:
            free[piece.zeros(x)] = False
        rows = np.concatenate([np.zeros((0, len(x))), *(piece.binding(x) for piece in pieces)])
        return cls(free, rows[:, free])

    def directions(self) -> Array:
        """An orthonormal basis, as columns, of the moves that stay on the face."""
        inner = row_space(self.rows)[1]
        directions = np.zeros((len(self.free), inner.shape[1]))
        directions[self.free] = inner
        return directions


@dataclass(frozen=True)
class Objective:
    """mean loss - (kappa / n) log|A| + penalty + the cost of soft rules + any ``others``, under the hard rules.

    ``held`` has the value of each entry of theta that is not estimated, and NaN for each that is. ``cases`` is
    None if all the units count alike.
    """

    process: SpatialProcess
    loss: LossTerm
    jacobian: JacobianTerm | None
    penalty: PenaltyTerm
    constraints: Constraints
    held: Array
    others: tuple[ObjectiveTerm, ...] = ()
    cases: Cases | None = None

    @property
    def family(self) -> Family:
        return self.loss.family

    @property
    def predictor(self) -> Predictor:
        return self.loss.predictor

    @property
    def layout(self) -> Layout:
        return self.constraints.layout

    @property
    def scaling(self) -> Scaling:
        return self.constraints.scaling

    @property
    def targets(self) -> PenaltyGroups:
        return self.penalty.targets

    @property
    def n(self) -> int:
        return self.predictor.n

    @property
    def crowding(self) -> float:
        """Parameters for each unit: the coefficients, and one more for the dependence."""
        return (self.layout.n_coefficients + 1) / self.n

    @property
    def estimates_theta(self) -> bool:
        return bool(np.isnan(self.held).any())

    def __post_init__(self) -> None:
        self.regularizers: tuple[ObjectiveTerm, ...]
        self.terms: tuple[ObjectiveTerm, ...]
        self.estimated: Array
        # The regularizers hold x to something other than the data. They, not the loss's kinks, make its face.
        regularizers = (self.penalty, self.constraints, *self.others)
        likelihood = (self.loss,) if self.jacobian is None else (self.loss, self.jacobian)
        estimated = self.layout.join(True, np.isnan(self.held))
        vars(self).update(regularizers=regularizers, terms=likelihood + regularizers, estimated=estimated)

    # At a point

    def at(self, x: Array) -> Point:
        return self.loss.at(x)

    def value(self, point: Point, dispersion: float) -> float:
        return sum([term.value(point, dispersion) for term in self.terms])

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        return [piece for term in self.terms for piece in term.convexify(point, dispersion)]

    def regularizing(self, point: Point) -> list[Piece]:
        """The regularizers' pieces, with a ridge for the curvature of each that is a user's function."""
        dispersion = self.family.dispersion(point)
        pieces = [piece for term in self.regularizers for piece in term.convexify(point, dispersion)]
        ridges = [piece.ridge(point.x) for piece in pieces if isinstance(piece, ConicPiece)]
        return pieces + [ridge for ridge in ridges if ridge is not None]

    def face(self, point: Point) -> Face:
        return Face.of(self.regularizing(point), point.x, self.estimated)

    def loss_gradient(self, point: Point) -> Array:
        return point.psi @ self.loss.working.jacobian(point.x) * (self.family.scale / point.n)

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
        return 0.0 if self.jacobian is None else self.jacobian.logdet(x).value

    def feedback(self, theta: Array) -> Feedback:
        """The matrices G_k, as the residuals in the loss see them."""
        return feedback_of(self.process, theta, self.cases)

    @property
    def log_weights(self) -> float:
        return 0.0 if self.cases is None else self.cases.log_weights

    def deviance(self, loss: float, logdet: float, ratio: float = 2.0) -> float:
        """-2 loglik in the user's units, or the family's analogue, from the mean loss and log|A| / n."""
        return self.n * self.family.deviance(loss * self.scaling.unit, logdet, ratio) - self.log_weights

    # Variants

    def holding(self, theta: Array) -> Objective:
        """The objective with theta held; an entry that is NaN stays estimated."""
        if np.isnan(theta).any():
            return replace(self, held=theta)
        loss = replace(self.loss, predictor=self.predictor.holding(theta))
        jacobian = self.jacobian and replace(self.jacobian, held=True)
        return replace(self, loss=loss, jacobian=jacobian, held=theta)

    def penalized(self, penalty: PenaltyTerm) -> Objective:
        return replace(self, penalty=penalty)

    def allowing(self, allowed: Array | bool) -> Objective:
        """The objective with no shrinkage on the allowed targets of the penalty, and the rest held at zero."""
        return self.penalized(PenaltyTerm.allowing(self.targets, allowed))

    def relaxed(self) -> Objective:
        """The objective without the inequalities and the soft rules."""
        others = filter(None, (term.relaxed() for term in self.others))
        return replace(self, constraints=self.constraints.relaxed(), others=tuple(others))

    def with_family(self, family: Family) -> Objective:
        return replace(self, loss=replace(self.loss, family=family))

    def on_units(self, rows: Array) -> Objective:
        """The objective with the loss of only some units. The graph stays whole."""
        return replace(self, loss=replace(self.loss, predictor=self.predictor.subset(rows)))

    def find(self, kind: type[T]) -> T | None:
        """The term of this class among the ``others``."""
        return next((term for term in self.others if isinstance(term, kind)), None)

    def with_term(self, term: ObjectiveTerm) -> Objective:
        """The objective with one more term, in place of any of the same class."""
        return replace(self, others=(*(other for other in self.others if type(other) is not type(term)), term))

    def refined(self, point: Point) -> Objective:
        """The objective with each term made exact at the point; itself if they all are."""
        made = replace(
            self,
            loss=self.loss.refined(point),
            jacobian=self.jacobian and self.jacobian.refined(self.loss.by_unit(point)),
            others=tuple(term.refined(point) for term in self.others),
        )
        unchanged = all(new is old for new, old in zip(made.terms, self.terms, strict=True))
        return self if unchanged else made
