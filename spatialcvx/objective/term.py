"""What every term of the objective offers: its value, and a convex model of itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from ..arrays import Array
from ..solve.pieces import Piece, Quadratic


@dataclass(frozen=True)
class Point:
    """x with the work that is done for each row there.

    ``u`` has the residuals or linear predictors over the datafit's scale, and ``psi`` the loss's slope at each. For a
    sum of squares, u may be a shorter vector of the same norm. ``loss`` is the mean loss over the ``n`` rows.
    Tolerances are relative to ``size``, the mean absolute loss, or else the dispersion: a likelihood has either sign.
    """

    x: Array
    u: Array
    psi: Array
    loss: float
    size: float
    n: int


class ObjectiveTerm(ABC):
    """One summand of the objective. ``dispersion`` is sigma², or kappa; it is held during a round."""

    def value(self, point: Point, dispersion: float) -> float:
        """The default suits a term that only constrains."""
        return 0.0

    @abstractmethod
    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        """Convex pieces whose sum has the term's slope, and its kinks, at the point."""

    def contains(self, x: Array) -> bool:
        """Whether x keeps the term's hard constraints."""
        return True

    def retract(self, x: Array) -> Array:
        """Bring a point that a step reached back to a constraint that the step only saw linearised."""
        return x

    def refined(self, point: Point) -> Self:
        """The term made exact at a fit's solution, if it is an approximation there; else the term itself."""
        return self


@dataclass(frozen=True)
class WeakRidge(ObjectiveTerm):
    """curvatures @ x² / 2: a normal prior that keeps a fit finite where the data would not. It is no penalty.

    It is ``automatic`` if the user did not ask for it. Without it the ``separating`` entries would be infinite.
    """

    curvatures: Array
    automatic: bool = False
    separating: tuple[int, ...] = ()

    def value(self, point: Point, dispersion: float) -> float:
        return float(self.curvatures @ (point.x * point.x)) / 2

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        return [replace(Quadratic.diagonal(point.x, self.curvatures * point.x, self.curvatures), costs_df=False)]
