"""Take the units out of a compiled CVXPY problem, so that a solver sees numbers near 1.

The estimators standardise their data, but a user's own variables come in any units. With prices in dollars
every solver stalls or calls a wrong point optimal: its own scaling only reaches a factor of about 10⁴.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from ..arrays import Array

# How ``cvxpy.Problem.get_problem_data`` names each solver's linear cost, and its matrices with their right sides.
FORMS = {
    "CLARABEL": ("c", {"A": "b"}),
    "SCS": ("c", {"A": "b"}),
    "ECOS": ("c", {"A": "b", "G": "h"}),
    "OSQP": ("q", {"A": "b", "F": "G"}),
}

GAUGE = 1e-9
"""A ridge on the logarithms of the factors, which leaves at 1 those that nothing determines."""

TINY_BITS = 12
"""An entry that is still under 2⁻¹² when balanced, such as a rounded zero, says nothing of the units."""

PASSES = 4
"""How often the factors are found again without such entries."""


@dataclass(frozen=True)
class Balance:
    """A factor for each row and each variable. The problem's variables are ``columns`` times the solver's."""

    solver: str
    rows: dict[str, Array]
    columns: Array

    @classmethod
    def of(cls, data: dict[str, Any], solver: str) -> Balance:
        """The factors that bring the entries' logarithms closest to 0 in least squares (Curtis and Reid, 1972).

        They undo any change of units exactly. The objective keeps its own scale.
        """
        cost, sides = FORMS[solver]
        count = len(data[cost])
        present = {name: side for name, side in sides.items() if data[name] is not None}

        # Each entry is multiplied by two factors. Number them: the variables', a fixed 1, then the rows'.
        fixed = count
        entries = [(np.full(count, fixed), np.arange(count), data[cost])]
        if data.get("P") is not None:
            entries.append((np.arange(count), np.arange(count), data["P"].diagonal()))
        numbers, size = {}, count + 1
        for name, side in present.items():
            numbers[name] = size + _cones(data, solver, name)
            size += len(numbers[name])
            matrix = sp.coo_array(data[name])
            entries.append((numbers[name][matrix.row], matrix.col, matrix.data))
            entries.append((numbers[name], np.full(len(data[side]), fixed), data[side]))
        first, second, values = map(np.concatenate, zip(*entries, strict=True))
        used = np.isfinite(values) & (values != 0)

        pick = sp.diags_array((np.arange(size) != fixed) * 1.0).tocsr()
        logs = _least_squares(pick[first[used]] + pick[second[used]], np.log2(np.abs(values[used])))
        factors = 2 ** np.round(logs)  # powers of 2 add no rounding error
        return cls(solver, {name: factors[numbers[name]] for name in present}, factors[:count])

    def apply(self, data: dict[str, Any]) -> dict[str, Any]:
        """The data in the solver's variables."""
        cost, sides = FORMS[self.solver]
        scaled = data | {cost: data[cost] * self.columns}
        for name, factors in self.rows.items():
            scaled[name] = _scaled(data[name], factors, self.columns)
            scaled[sides[name]] = factors * data[sides[name]]
        if data.get("P") is not None:
            scaled["P"] = _scaled(data["P"], self.columns, self.columns)
        return scaled


def _least_squares(incidence: sp.csr_array, sizes: Array) -> Array:
    """The logs that bring ``sizes + incidence @ logs`` closest to 0, leaving out entries that stay tiny."""
    for _ in range(PASSES):
        normal = incidence.T @ incidence + GAUGE * sp.eye_array(incidence.shape[1])
        logs = cg(normal, -incidence.T @ sizes, rtol=1e-8, maxiter=500, M=sp.diags_array(1 / normal.diagonal()))[0]
        counts = sizes + incidence @ logs > -TINY_BITS
        if counts.all():
            break
        incidence, sizes = incidence[counts], sizes[counts]
    return logs


def _cones(data: dict[str, Any], solver: str, name: str) -> Array:
    """A label for each row. The rows of a cone other than an orthant share one, as they must share a factor."""
    count, dims = data[name].shape[0], data["dims"]
    if solver == "OSQP" or (solver == "ECOS" and name == "A"):
        return np.arange(count)
    linear = dims.nonneg if solver == "ECOS" else dims.zero + dims.nonneg
    sizes = [1] * linear + [*dims.soc, count - linear - sum(dims.soc)]
    return np.repeat(np.arange(len(sizes)), sizes)


def _scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    scaled = matrix.tocsc().astype(float)
    scaled.data *= rows[scaled.indices] * np.repeat(columns, np.diff(scaled.indptr))
    return scaled
