"""The map from x to the parameters that are reported."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import norm as sparse_norm

from ..arrays import Array
from ..objective.constraints import Report
from ..objective.function_penalty import with_exact_ties
from ..objective.objective import Objective
from ..process.multiplier import Changes, Multiplier
from ..rules.rule import INTERCEPT
from ..rules.ruleset import RuleSet


@dataclass(frozen=True)
class Variables:
    """The variables that have impacts: the position of each among the columns, and of its lag; or -1."""

    names: list[str]
    own: Array
    lag: Array

    @property
    def has_lags(self) -> bool:
        """Whether there are Durbin terms, even if a penalty has dropped them all."""
        return bool((self.lag >= 0).any())


@dataclass(frozen=True)
class ParameterMap:
    """The reported parameters as a function of x, around the solution ``x``. This base class is linear: it undoes
    the standardisation. Tables, impacts and the bootstrap see the parameters only through it."""

    objective: Objective
    rules: RuleSet
    variables: Variables
    x: Array

    is_linear: ClassVar[bool] = True
    fixed_because: ClassVar[str] = "constant column"
    notes: ClassVar[tuple[str, ...]] = ()

    @cached_property
    def _order(self) -> Array:
        """The places of those that are reported, with the intercept first."""
        names, process = self.rules.names.all, self.objective.process
        order = np.argsort([name != INTERCEPT for name in names], kind="stable")
        return order[[names[j] in process.reported or names[j] not in process.names for j in order]] if names else order

    @property
    def labels(self) -> list[str]:
        names = self.rules.names.all
        return [names[j] for j in self._order]

    def __call__(self, x: Array) -> Array:
        values = self.objective.scaling(x)
        if len(self.objective.targets.ties):
            values = self.objective.targets.with_exact_ties(values, x)
        if self.objective.penalty.functions:
            values = with_exact_ties(values)
        return values[self._order] + 0.0  # adding 0 turns -0 into 0

    def jacobian(self, for_rules: bool = False) -> sp.csr_array:
        """Their slopes in x, (len(labels), len(x)); ``for_rules``, before any normalisation that the rules ignore."""
        return self.objective.scaling.matrix[self._order]

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value that the map can give each parameter."""
        return np.full(len(self.labels), -np.inf), np.full(len(self.labels), np.inf)

    def fixed(self) -> Array:
        """Which parameters no data could move."""
        return sparse_norm(self.jacobian(), axis=1) == 0

    def as_reported(self, linear: Report) -> Report:
        """The report of the linear rules, in the units of the reported parameters."""
        return linear

    def aligned(self, refit: Self) -> Array:
        """A refit's parameters under this fit's conventions, such as a sign."""
        return refit(refit.x)

    def curves(self, refit: Self) -> pd.DataFrame | None:
        """Likewise its parameters that are curves, a column each, on a grid of this fit's."""
        return None

    def inflated(self, objective: Objective, x: Array, directions: Array, bread: Array, root: Array) -> Array:
        """A root of the covariance of x, with an allowance for any approximation in the map."""
        return root

    def impacts(self, x: Array, multiplier: Multiplier, changes: Changes, entries: Array) -> tuple[Array, Array]:
        """Each variable's direct and total impact on E[y] of a continuous response, (2, variables), and their
        derivatives in some ``entries`` of x, (2, variables, entries)."""
        parameters = self.objective.scaling(x)
        loadings = multiplier.loadings(changes, len(parameters))
        values = np.stack([part @ parameters for part in loadings])
        return values, np.stack([(part @ self.objective.scaling.matrix[:, entries]).toarray() for part in loadings])
