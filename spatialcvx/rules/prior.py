"""Knowledge that is only approximate."""

from __future__ import annotations

from typing import Any

from ..errors import RuleError
from .rule import Rule, finite


class Prior(Rule):
    """Equalities that hold up to independent normal errors."""

    def __init__(self, rule: Any, sd: float) -> None:
        self.rule = rule
        self.sd = finite(sd, "The sd of a prior")
        if self.sd <= 0:
            raise RuleError(f"The sd of a prior must be positive; got {sd}. For an exact value, pass the rule itself.")

    def __str__(self) -> str:
        return f"prior({self.rule!r}, sd={self.sd:g})"


def prior(rule: Any, sd: float) -> Rule:
    """An equality holds roughly: its left side less its right is normal, with mean 0 and this standard deviation.

    The prior acts as one more observation (Theil and Goldberger's mixed estimator), so it also narrows the
    standard errors and lowers the degrees of freedom. Pass it among the ``constraints``.

    Examples
    --------
    >>> prior("labour + capital == 1", sd=0.05)
    prior('labour + capital == 1', sd=0.05)
    """
    return Prior(rule, sd)
