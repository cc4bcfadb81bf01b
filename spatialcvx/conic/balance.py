"""Take the units out of a conic problem, so that a solver sees numbers near 1.

A user's function or variable comes in any units. With prices in dollars every solver stalls or calls a wrong point
optimal: its own scaling only reaches a factor of about 10⁴. ``balanced`` rescales a conic form, and ``Balance`` a
problem that CVXPY has compiled.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.problems.problem import SolverStats
from scipy.optimize import linprog
from scipy.sparse.linalg import cg

from ..arrays import Array
from .form import ConicForm

CONSTANT_VOTE = 0.4
"""A constant says less about the size of t than x does: a bound may be far off, or be broken."""

TIE_BREAK = 1e-3
"""The pull of a scale towards 1, which decides only where nothing else does."""

ORDINARY = 30.0
"""Sizes within this factor of 1 give a solver no trouble."""

FAR = 1e3
"""A probe this many times the size of a rule's own numbers is clearly outside a rule that confines x."""

BALANCED = "spatialcvx_balanced"
"""The ``method`` of ``cvxpy.Problem.solve`` that does it."""

GAUGE = 1e-9
"""A ridge on the logarithms of the factors, which leaves at 1 those that nothing determines."""

TINY_BITS = 12
"""An entry that is still under 2⁻¹² when balanced, such as a rounded zero, says nothing of the units."""

PASSES = 4
"""How often the factors are found again without such entries."""


def balanced(form: ConicForm, sizes: Array | None = None) -> tuple[ConicForm, Array]:
    """The same function, with rows and t rescaled for an x whose entries have these sizes; and the sizes.

    Without them, they are the sizes at which each entry of x matches the function's own numbers. No term
    ends above 1, and a linear programme in the logs brings as many as it can up to 1. Unlike least squares,
    it is not led astray by terms that are truly negligible.
    """
    if not form.cones:
        return form, np.ones(len(form.x_cost)) if sizes is None else sizes
    table = np.column_stack([form.on_x, form.on_t, form.offset])
    terms = np.abs(np.vstack([cone.unmixed(table[span]) for cone, span in form.blocks()]))
    count = len(form.x_cost)
    if sizes is None:
        row_logs, column_logs = _scales(form, terms[:, :-1], np.zeros(len(terms)), terms[:, -1])
        sizes, t_logs = np.exp(column_logs[:count]), column_logs[count:]
    else:
        from_x = np.max(terms[:, :count] * sizes, axis=1)
        row_logs, t_logs = _scales(form, terms[:, count:-1], from_x, terms[:, -1])

    def rescaled(rows: Array) -> Array:
        return np.vstack([cone.rescaled(rows[span], row_logs[span]) for cone, span in form.blocks()])

    rescaled_form = replace(
        form,
        on_x=rescaled(form.on_x),
        on_t=rescaled(form.on_t * np.exp(t_logs)),
        offset=rescaled(form.offset[:, None])[:, 0],
        give=rescaled(form.give),
        t_cost=form.t_cost * np.exp(t_logs),
    )
    return rescaled_form, sizes


def _scales(form: ConicForm, terms: Array, from_x: Array, constants: Array) -> tuple[Array, Array]:
    """The logs of the factors for the rows, and for the columns of ``terms``. A row also has two fixed terms."""
    basis = sp.block_diag([sp.csr_array(cone.scalings()) for cone in form.cones], format="csr")
    fixed = np.maximum(from_x, constants)
    row, column = np.nonzero(np.column_stack([terms, fixed]))
    width = terms.shape[1]
    if row.size == 0:
        return np.zeros(len(terms)), np.zeros(width)
    logs = np.log(np.column_stack([terms, fixed])[row, column])
    in_column = sp.eye_array(width + 1, width, format="csr")[column]
    growth = sp.hstack([basis[row], in_column, -in_column], format="csr")  # each term's log rises by growth @ z
    votes = np.where((column == width) & (from_x[row] == 0), CONSTANT_VOTE, 1.0)
    # Growing a column costs more than shrinking one, as a rule confines x far more often than it inflates it.
    pull = TIE_BREAK * np.repeat([0, 2, 1], [basis.shape[1], width, width])
    bounds = [(None, None)] * basis.shape[1] + [(0, None)] * (2 * width)
    found = linprog(pull - votes @ growth, A_ub=growth, b_ub=-logs, bounds=bounds).x
    free, up, down = np.split(found, [basis.shape[1], basis.shape[1] + width])
    return basis @ free, up - down


def solution_sizes(rule: ConicForm) -> Array:
    """How large the entries of x will be under a hard rule, if they would be about 1 without it.

    Where the rule's own numbers suggest another size, a few points are projected onto it to see if it insists.
    """
    form, natural = balanced(rule)
    if np.all(np.abs(np.log(natural)) < np.log(ORDINARY)):
        return np.ones(len(natural))
    form = form.after(np.diag(natural), np.zeros(len(natural)))
    reach = np.minimum(1 / natural, FAR)
    logs = []
    for signs in np.random.default_rng(0).choice([-1, 1], (2, len(natural))):
        for target in (signs * reach, -signs * reach):
            nearest = np.nan_to_num(np.abs(form.best_point(target)[0]))
            confined = (reach > ORDINARY) & (nearest < ORDINARY / 3)
            logs.append(np.log(np.where(confined, natural, np.maximum(nearest * natural, 1))))
    return np.exp(np.mean(logs, axis=0))


@dataclass(frozen=True)
class Balance:
    """A factor for each row and each variable. The problem's variables are ``columns`` times the solver's."""

    rows: dict[str, Array]
    columns: Array

    @classmethod
    def of(cls, data: dict[str, Any]) -> Balance:
        """The factors that bring the entries' logarithms closest to 0 in least squares (Curtis and Reid, 1972).

        They undo any change of units exactly. The objective keeps its own scale, and so does a whole number.
        """
        cost, sides = _form(data)
        count = len(data[cost])
        present = {name: side for name, side in sides.items() if data[name] is not None}

        # Each entry is multiplied by two factors. Number them: the variables', a fixed 1, then the rows'.
        fixed = count
        entries = [(np.full(count, fixed), np.arange(count), data[cost])]
        if data.get("P") is not None:
            entries.append((np.arange(count), np.arange(count), data["P"].diagonal()))
        numbers, size = {}, count + 1
        for name, side in present.items():
            numbers[name] = size + _cones(data, name)
            size += len(numbers[name])
            matrix = sp.coo_array(data[name])
            entries.append((numbers[name][matrix.row], matrix.col, matrix.data))
            entries.append((numbers[name], np.full(len(data[side]), fixed), data[side]))
        first, second, values = map(np.concatenate, zip(*entries, strict=True))
        used = np.isfinite(values) & (values != 0)

        held = [fixed, *data.get("bool_vars_idx", []), *data.get("int_vars_idx", [])]
        pick = sp.diags_array(1.0 * ~np.isin(np.arange(size), held)).tocsr()
        logs = _least_squares(pick[first[used]] + pick[second[used]], np.log2(np.abs(values[used])))
        factors = 2 ** np.round(logs)  # powers of 2 add no rounding error
        return cls({name: factors[numbers[name]] for name in present}, factors[:count])

    def apply(self, data: dict[str, Any]) -> dict[str, Any]:
        """The data in the solver's variables."""
        cost, sides = _form(data)
        scaled = data | {cost: data[cost] * self.columns}
        for name, factors in self.rows.items():
            scaled[name] = _scaled(data[name], factors, self.columns)
            scaled[sides[name]] = factors * data[sides[name]]
        if data.get("P") is not None:
            scaled["P"] = _scaled(data["P"], self.columns, self.columns)
        for bound in ("lower_bounds", "upper_bounds"):
            if data.get(bound) is not None:
                scaled[bound] = data[bound] / self.columns
        return scaled


def equilibrated(matrix: Array) -> Array:
    """A dense matrix with its rows and columns scaled as ``Balance`` does."""
    row, column = np.nonzero(matrix)
    pick = sp.eye_array(sum(matrix.shape), format="csr")
    logs = _least_squares(pick[row] + pick[len(matrix) + column], np.log2(np.abs(matrix[row, column])))
    return matrix * 2 ** np.clip(np.add.outer(logs[: len(matrix)], logs[len(matrix) :]), -1000, 1000)


def _form(data: dict[str, Any]) -> tuple[str, dict[str, str]]:
    """How ``cvxpy.Problem.get_problem_data`` has named the linear cost, and the matrices with their right sides."""
    if "q" in data:
        return "q", {"A": "b", "F": "G"}
    return "c", {"A": "b", "G": "h"} if "h" in data else {"A": "b"}


def can_balance(data: dict[str, Any]) -> bool:
    """Whether a solver takes its data in one of those forms. A few, such as MOSEK, take the dual problem."""
    cost, sides = _form(data)
    is_plain = all(data.get(name) is None or sp.issparse(data[name]) for name in sides)
    return is_plain and isinstance(data.get(cost), np.ndarray) and "dims" in data and not data.get("dualized")


def _solve_balanced(problem: cp.Problem, solver: str, warm_start: bool, ignore_dpp: bool, **options: Any) -> Any:
    """CVXPY's own steps, with the data balanced on the way to the solver, and its point put back in units."""
    data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=ignore_dpp, solver_opts=options)
    balance = None
    if can_balance(data):
        balance = _BALANCES[chain] = _BALANCES.get(chain) or Balance.of(data)
        data = balance.apply(data)
    solution = chain.solver.invert(chain.solve_via_data(problem, data, warm_start, False, options), inverse[-1])
    if solution.status in cp.settings.ERROR:
        raise cp.SolverError(f"Solver {solver!r} failed.")
    if balance is not None and solution.primal_vars:
        count = len(balance.columns)  # SCIP appends variables of its own
        solution.primal_vars = {key: balance.columns * np.ravel(x)[:count] for key, x in solution.primal_vars.items()}
        solution.dual_vars = None  # they belong to the scaled rows
    for reduction, undo in zip(chain.reductions[-2::-1], inverse[-2::-1], strict=True):
        solution = reduction.invert(solution, undo)
    problem.unpack(solution)
    problem._solver_stats = SolverStats.from_dict(solution.attr or {}, solver)
    return problem.value


cp.Problem.register_solve(BALANCED, _solve_balanced)

_BALANCES: WeakKeyDictionary[Any, Balance] = WeakKeyDictionary()
"""The balance of each compiled problem: its parameters change from solve to solve, but not its units."""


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


def _cones(data: dict[str, Any], name: str) -> Array:
    """A label for each row. The rows of a cone other than an orthant share one, as they must share a factor."""
    count, dims = data[name].shape[0], data["dims"]
    if "q" in data or ("h" in data and name == "A"):
        return np.arange(count)
    linear = dims.nonneg if "h" in data else dims.zero + dims.nonneg
    sizes = [1] * linear + [*dims.soc, count - linear - sum(dims.soc)]
    return np.repeat(np.arange(len(sizes)), sizes)


def _scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    scaled = matrix.tocsc().astype(float)
    scaled.data *= rows[scaled.indices] * np.repeat(columns, np.diff(scaled.indptr))
    return scaled
