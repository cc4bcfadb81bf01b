"""The comparisons that make a variable's contribution to Z beta increasing, decreasing, convex or concave."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.polynomial import chebyshev
from scipy.optimize import nnls

from ..arrays import Array
from ..errors import few, suggest, warn
from ..rules.order import GIVE_AN_ORDER, is_only_alphabetical, is_ordered
from ..rules.rule import Comparison, matches
from .tables import numbers
from .variables import UserVariables, Variable

_ORDER_AND_SIGN = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}

CELLS = 200
"""About this many cells cover the range. The rules then ask some 1e-4 of a spline's slope more than they must."""

_DEGREE = 10

_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)

_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))

_EPSILON = 10 * np.finfo(float).eps

_CLEAR = 1e3
"""What exceeds the rounding by this factor is real."""

_NARROWEST = 1e-7

_MOST_HALVINGS = 50
"""A piece this narrow, or halved so often, that is still no polynomial holds a kink, a jump or an infinite slope."""

_MOST_PIECES = 2000

_JUMP = 1e-4
"""A change by this share of a function's size within such a piece is a jump."""

_NEARLY_STRAIGHT = 0.1
"""Within a cell, the b_j's derivatives bend by less than this share, unless they all vanish nearby."""


def shape_comparisons(variables: UserVariables, pattern: str, shape: str) -> list[Comparison]:
    """Those of each variable that fits a pattern. A ValueError says why one can have no shape.

    With Durbin lags the shape holds when a unit's value changes alone, and when its neighbours' change with it.
    """
    order, sign = _ORDER_AND_SIGN[shape]
    names = matches(pattern, list(variables.by_name))
    if not names:
        raise ValueError(f"{pattern!r} is not a variable of the model. {suggest(pattern, list(variables.by_name))}")
    comparisons = []
    for name in names:
        variable = variables.by_name[name]
        try:
            own = sp.csr_array(_rows(variable, order))
        except ValueError as error:
            raise ValueError(f"{name!r} can have no shape, as {error}") from None
        has_lags = (variables.lags[variable.columns] >= 0).any()
        for row_sum in (0.0, variables.row_sums.max()) if has_lags else (0.0,):
            for row in variables.contribution(variable, sign * own, row_sum).toarray():
                terms = {variables.columns[j]: float(row[j]) for j in np.flatnonzero(row)}
                comparisons += [Comparison(terms, ">=", 0.0)] if terms else []
    if not comparisons:
        raise ValueError(
            f"{few(names)} enters the model in a straight line, which cannot bend. "
            f"Give it a spline or a power in the formula, such as bs({names[0]}, df=5)."
        )
    return comparisons


def _rows(variable: Variable, order: int) -> Array:
    """Rows over the variable's columns, for each case of what it interacts with."""
    if variable.problem:
        raise ValueError(f"it {variable.problem}.")
    rows = [np.zeros((0, len(variable.columns)))]
    for unit in variable.cases():
        columns = partial(_columns_at, variable, unit)
        if variable.levels is not None:
            rows.append(_differences(columns, variable, order))
        elif np.ptp(observed := numbers(variable.values.dropna())) > 0:
            rows.append(shape_rows(columns, observed, variable.knots(), order))
    return np.vstack(rows)


def _columns_at(variable: Variable, unit: int, values: Array | pd.Series) -> Array:
    return variable.at(pd.Series(values), np.full(len(values), unit)).toarray()


def _differences(columns: partial[Array], variable: Variable, order: int) -> Array:
    """Steps from each level to the next, or the changes in those steps. Numbers keep their distances."""
    levels = variable.levels
    assert levels is not None
    has_order = is_ordered(variable.values)
    is_numeric = levels.dtype.kind in "biuf"
    if not has_order and is_only_alphabetical(levels):
        told = f"levels ({few(levels)}) have no order but the alphabet's. {GIVE_AN_ORDER}."
        if len(levels) > 2:
            raise ValueError(f"its {told}")
        warn(f"A shape on {variable.name!r} runs from its first level to its second, but its {told}")
    places = np.arange(len(levels), dtype=float)
    if is_numeric and (levels.is_monotonic_increasing or not has_order):
        places = levels.to_numpy(float)
    rising = np.argsort(places)
    steps = np.diff(columns(variable.level_values)[rising], axis=0)
    if order == 1:
        return steps
    return np.diff(steps / np.diff(places[rising])[:, None], axis=0)


@dataclass(frozen=True)
class _Piece:
    """The functions on [low, high], a column each. ``error`` is None if they are no polynomials there."""

    low: float
    high: float
    values: Array
    error: Array | None

    def derivative(self, order: int, at: Array) -> Array:
        """A row for each of the points ``at``, which run from -1 to 1."""
        coefficients = chebyshev.chebder(_TO_COEFFICIENTS @ self.values, order, scl=2 / (self.high - self.low))
        return chebyshev.chebvander(at, _DEGREE - order) @ coefficients

    def noise(self, order: int) -> Array:
        """A bound on the error of that derivative, by Markov's inequality."""
        assert self.error is not None
        return self.error * (2 * _DEGREE**2 / (self.high - self.low)) ** order


def shape_rows(functions: Callable[[Array], Array], observed: Array, knots: Sequence[float], order: int) -> Array:
    """Rows R such that R @ beta >= 0 makes a derivative of f(t) = sum_j beta_j b_j(t) non-negative over the observed
    range.

    ``functions`` gives the b_j at some points, a column each; they may be less smooth at the ``knots``. The range is
    cut into pieces on which they are polynomials, to rounding. On a short cell the derivative is a parabola, which lies
    above its three Bernstein control points. So the rows suffice, and ask only O(cell²) more than the shape.
    """
    observed = np.sort(observed)
    low, high = observed[0], observed[-1]
    shares = np.linspace(0, 1, CELLS)
    points = np.unique(np.append(np.quantile(observed, shares), np.linspace(low, high, CELLS)))
    sample = functions(points)
    knots = [*knots, *_hidden_knots(functions, points, sample, knots)]
    sizes = np.abs(sample).max(axis=0)
    sizes[sizes == 0] = 1
    # Far from 0, as years are, the rounding of t itself adds to that of the functions.
    rounding = _EPSILON * (1 + max(-low, high) / (high - low) * np.ptp(sample, axis=0) / sizes)
    edges = np.unique([low, high, *(knot for knot in knots if low < knot < high)])
    pieces = _cut(lambda t: functions(t) / sizes, edges, rounding)

    found = [*_across_pieces(pieces, order)]
    for piece in pieces:
        if piece.error is not None:
            # Where the data are dense, so are the cells.
            inside = np.diff(np.searchsorted(observed, [piece.low, piece.high])).item()
            share = max((piece.high - piece.low) / (high - low), inside / len(observed))
            found += [(row, piece.noise(order)) for row in _control_points(piece, order, math.ceil(CELLS * share))]
    clear = [(np.where(np.abs(row) > noise, row, 0), noise) for row, noise in found if _is_clear(row, noise)]
    return np.reshape(_without_implied(clear), (-1, len(sizes))) * sizes


def _hidden_knots(functions: Callable[[Array], Array], points: Array, sample: Array, known: Sequence[float]) -> Array:
    """Where a function that was zero begins, as a B-spline does at a knot. Those of bs(log(x)) are not known in x.

    A knot inside a piece would pass for rounding, and the curvature next to it would be slightly wrong.
    """
    zero = sample == 0
    begins = zero[:-2] & zero[1:-1] & ~zero[2:]
    gaps, columns = np.nonzero(begins)
    low, high = points[gaps + 1], points[gaps + 2]
    new = np.array([not any(a <= knot <= b for knot in known) for a, b in zip(low, high, strict=True)], bool)
    low, high, columns = low[new], high[new], columns[new]
    for _ in range(_MOST_HALVINGS if new.any() else 0):
        middle = (low + high) / 2
        is_zero = functions(middle)[np.arange(len(middle)), columns] == 0
        low, high = np.where(is_zero, middle, low), np.where(is_zero, high, middle)
    return low


def _is_clear(row: Array, noise: Array) -> bool:
    return bool(np.linalg.norm(row) > _CLEAR * np.linalg.norm(noise))


def _cut(functions: Callable[[Array], Array], edges: Array, rounding: Array) -> list[_Piece]:
    """Halve the pieces until Chebyshev interpolation is exact on each."""
    span = edges[-1] - edges[0]
    pieces: list[_Piece] = []
    waiting = list(pairwise(edges))
    for halvings in range(_MOST_HALVINGS + 1):
        if len(pieces) + len(waiting) > _MOST_PIECES:
            raise ValueError("its terms are too rough to be given a shape. Use a spline, such as bs(x, df=6).")
        points = [np.clip(a + (b - a) * (_NODES + 1) / 2, a, b) for a, b in waiting]
        tried = zip(waiting, np.split(functions(np.concatenate(points)), len(waiting)), strict=True)
        waiting = []
        for (a, b), values in tried:
            error = np.maximum(np.abs(_TO_COEFFICIENTS[-2:] @ values).max(axis=0), rounding)
            if np.all(error <= _CLEAR * rounding):
                pieces.append(_Piece(a, b, values, error))
            elif halvings == _MOST_HALVINGS or b - a < _NARROWEST * min(span, max(abs(a), abs(b))):
                pieces.append(_Piece(a, b, values, None))
            else:
                waiting += [(a, (a + b) / 2), ((a + b) / 2, b)]
        if not waiting:
            break
    return sorted(pieces, key=lambda piece: piece.low)


def _control_points(piece: _Piece, order: int, cells: int) -> Array:
    """The derivative at the two ends of a piece, and between them the middle control point of each cell.

    The control points at the cells' edges are averages of their neighbours, so they need no rule.
    """
    edges = piece.derivative(order, np.linspace(-1, 1, cells + 1))
    middles = piece.derivative(order, np.linspace(-1, 1, 2 * cells + 1)[1::2])
    bends = (edges[:-1] + edges[1:]) / 2 - middles
    # Next to a common zero, as that of the slope of t³, a control point has the wrong sign and would rule out all.
    straight = np.linalg.norm(bends, axis=1) <= _NEARLY_STRAIGHT * np.linalg.norm(middles, axis=1)
    return np.vstack([edges[0], middles - bends * straight[:, None], edges[-1]])


def _across_pieces(pieces: list[_Piece], order: int) -> Iterator[tuple[Array, Array]]:
    """A jump must go the right way, and so must a kink of a convex curve. Each comes with its noise."""
    for piece in pieces:
        change = piece.values[-1] - piece.values[0]
        if piece.error is None and np.abs(change).max() > _JUMP:
            if order == 2:
                raise ValueError(f"it jumps at {piece.low:.6g}, so it cannot be convex or concave. Drop that term.")
            yield np.where(np.abs(change) > _JUMP, change, 0), np.full(len(change), _EPSILON)
    if order == 2:
        smooth = [piece for piece in pieces if piece.error is not None]
        for left, right in pairwise(smooth):
            turn = right.derivative(1, -np.ones(1)) - left.derivative(1, np.ones(1))
            noise = left.noise(1) + right.noise(1)
            yield np.where(np.abs(turn[0]) > _CLEAR * noise, turn[0], 0), noise


def _without_implied(found: list[tuple[Array, Array]]) -> list[Array]:
    """Leave out each row that follows from its two neighbours. Of a parabola's slope, only the two ends remain."""
    kept: list[Array] = []
    for k, (row, noise) in enumerate(found):
        neighbours = [*kept[-1:], *(later for later, _ in found[k + 1 : k + 2])]
        directions = [other / np.linalg.norm(other) for other in neighbours]
        tolerance = np.linalg.norm(noise) + _CLEAR * _EPSILON * np.linalg.norm(row)
        if not directions or nnls(np.transpose(directions), row)[1] > tolerance:
            kept.append(row)
    return kept
