"""A step in CVXPY: the sum of what its pieces declare."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import cvxpy as cp

from ..objective.pieces import Piece
from .step import Step


def declare(pieces: list[Piece], x: cp.Expression, parameters: list[dict[str, Any]], unit: float = 1.0) -> cp.Problem:
    """Minimise ``unit`` times the sum of the pieces' costs, under all their constraints."""
    total: Any = 0.0
    constraints = []
    for piece, its_parameters in zip(pieces, parameters, strict=True):
        cost, its_constraints = piece.to_cvxpy(x, its_parameters)
        total += cost
        constraints += its_constraints
    return cp.Problem(cp.Minimize(unit * total), constraints)


def standalone(step: Step, x: cp.Expression, unit: float) -> cp.Problem:
    """The step as a problem of its own, with no parameters."""
    return declare(step.pieces, x, [piece.parameters() for piece in step.pieces], unit)


class Subproblem:
    """A parametrised (DPP) problem that serves every step of the same structure."""

    def __init__(self, step: Step, values: list[dict[str, Any]]) -> None:
        self.x = cp.Variable(len(step.columns))
        self.parameters = [
            {name: cp.Parameter(value.shape, nonneg=name == "weights") for name, value in of_piece.items()}
            for of_piece in values
        ]
        self.problem = declare(step.pieces, self.x, self.parameters)

    @classmethod
    def loaded(cls, step: Step, compiled: dict[Hashable, Subproblem]) -> Subproblem:
        """The step's problem with its numbers set. It is taken from ``compiled``, or added to it."""
        values = [piece.parameters() for piece in step.pieces]
        key = tuple(
            (type(piece), piece.structure(), *((name, value.shape) for name, value in of_piece.items()))
            for piece, of_piece in zip(step.pieces, values, strict=True)
        )
        if key not in compiled:
            compiled[key] = cls(step, values)
        subproblem = compiled[key]
        for parameters, of_piece in zip(subproblem.parameters, values, strict=True):
            for name, value in of_piece.items():
                parameters[name].value = value
        return subproblem
