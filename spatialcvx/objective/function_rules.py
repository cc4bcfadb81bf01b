"""Rules given as functions, in the coordinates of x."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..rules.conic.balance import solution_sizes
from ..rules.conic.function import ConicFunction
from ..rules.convex import ConicRule
from .layout import Scaling


@dataclass(frozen=True)
class FunctionRule:
    """The function is 0 or infinite for a hard rule, and the cost of the breach for a soft one."""

    rule: ConicRule
    scaling: Scaling

    @property
    def is_hard(self) -> bool:
        return self.rule.weight is None

    @cached_property
    def function(self) -> ConicFunction:
        form = self.rule.form.after(self.scaling.matrix, self.scaling.shift)
        if self.rule.weight is None:
            return ConicFunction(form, solution_sizes(form))
        return ConicFunction(form.softened(self.rule.weight / self.scaling.unit), np.ones(len(form.x_cost)))

    def slack(self, x: Array) -> Array:
        """The room in each comparison, in the rule's own units. With variables of its own, the rule has one."""
        form = self.rule.form.after(self.scaling.matrix, self.scaling.shift)
        room = ConicFunction(form, self.function.sizes).room(x, together=self.rule.has_variables)
        if self.rule.has_variables:
            return room
        return np.where(form.equalities, -np.abs(room), room)

    def multipliers(self, x: Array, slopes: Array) -> Array:
        """The multiplier that goes with each slack, from the multiples of the piece's kinks."""
        give = self.function.face(x).touched(self.function.form.give)
        each = -slopes @ give * self.scaling.unit
        each[self.function.form.equalities] *= -1  # an equality's is for raising its right side, which is its give
        return each.sum(keepdims=True) if self.rule.has_variables else each
