"""A convex function of the standardised x: its value, its declaration, and its face at a point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, qr, solve_triangular

from ..arrays import Array, Recent
from .balance import balanced
from .cones import Contact, Nonnegative
from .form import ConicForm, Solved

TOUCHING = 1e-8
"""A finished point touches a balanced cone if it is this close to its boundary."""

OUTSIDE = 1e-10
"""A point is outside the function's domain if the balanced rows must be loosened by more than this."""

UNSURE = 1e-6
"""A smaller loosening may be the solver's error."""

MARGIN = 10.0
"""A factor of safety on a solver's duality gap."""

LOOSENING_PRICE = 1e3
"""Well above any multiplier of a balanced form, so that the rows are loosened only if they must be."""

SLACK, SLACK_REWARD = 1e-3, 0.1
"""The search for t is rewarded for leaving a little slack in each comparison. Otherwise, just inside a curved
boundary, any t near the best one would do, and the normal there would be lost."""

PINNED = 1e-5
"""Below this a singular value of the touched rows on t is zero. They depend on the solver's t, so it is not small."""

INDEPENDENT = 1e-10
"""Below this the same is true of the normals, and of a Hessian."""

BALANCED = 1e-7
"""Multipliers may miss their conditions by this share of their size."""

NOISE = 1e-11
"""Below this an entry of a normal is rounding."""

REMEMBERED = 4


class ConicFunction:
    """A form balanced for an x whose entries have the given sizes."""

    def __init__(self, form: ConicForm, sizes: Array) -> None:
        self.form, self.sizes = balanced(form, sizes)
        self._located: Recent[tuple[Solved, dict[float, Face]]] = Recent(REMEMBERED)

    @cached_property
    def unit_give(self) -> Array:
        """The loosening of each comparison that counts as 1 in the balanced rows."""
        return 1 / np.abs(self.form.give).max(axis=0, initial=np.finfo(float).tiny)

    @cached_property
    def _search(self) -> ConicForm:
        """The problem in t that is solved at each x. It always has an interior, even if x is on a boundary."""
        form = self.form
        form = replace(form, t_cost=form.t_cost / np.where(form.cost_scales > 0, form.cost_scales, 1))
        tightening = -(form.give * self.unit_give)[:, ~form.equalities]
        form = form.extended(tightening, np.full(tightening.shape[1], -SLACK_REWARD), SLACK)
        return form.elastic(LOOSENING_PRICE * max(1.0, np.abs(form.t_cost).sum()))

    def _locate(self, x: Array) -> tuple[Solved, dict[float, Face]]:
        """The best t at x, and the faces found there so far. A round asks about the same few points many times."""
        return self._located.get(x.tobytes(), lambda: (self._search.best_t(x), {}))

    def contains(self, x: Array) -> bool:
        loosening = self._locate(x)[0].point[-1]
        # On a boundary the solver's loosening is only as small as its precision, but the face is exact.
        return bool(loosening <= OUTSIDE or (loosening <= UNSURE and self.face(x).distance <= OUTSIDE))

    def value(self, x: Array) -> float:
        """f(x), for an x in its domain."""
        return self.face(x).value if self.form.t_cost.any() else float(self.form.x_cost @ x + self.form.constant)

    def face(self, x: Array, tol: float = TOUCHING) -> Face:
        """The function around x, along the cones that x touches."""
        form = self.form
        located, faces = self._locate(x)
        if tol not in faces:
            t = located.point[: len(form.t_cost)]
            rows = form.on_x @ x + form.on_t @ t + form.offset
            found = []
            for (cone, span), (searched, its_span) in zip(form.blocks(), self._search.blocks(), strict=False):
                # Slack times multiplier is at most the duality gap, so a small multiplier leaves a larger slack.
                dual_size = searched.dual_size(located.duals[its_span])
                is_active = dual_size**2 > MARGIN * located.gap
                reach = np.where(is_active, MARGIN * located.gap / np.where(is_active, dual_size, 1), 0.0)
                if np.isfinite(t).all():
                    found.append((span, cone.contact(rows[span], tol + reach)))
            faces[tol] = Face(self, x.copy(), t, [(span, contact) for span, contact in found if contact is not None])
        return faces[tol]

    def slack(self, x: Array, together: bool) -> Array:
        """By how much each comparison could be tightened at x; negative if it is broken, or an unequal equality.

        Comparisons that share variables of the rule's own must be tightened ``together``, by one amount.
        """
        form, give = self.form, self.form.give
        if together:
            give = give[:, ~form.equalities].sum(axis=1, keepdims=True)
        if not give.any():
            return np.zeros(give.shape[1])
        units = 1 / np.abs(give).max(axis=0)
        cost = np.append(np.zeros(len(form.t_cost)), np.ones(len(units)))
        search = replace(form, on_t=np.hstack([form.on_t, give * units]), t_cost=cost)
        needed = search.elastic(LOOSENING_PRICE * len(units)).best_t(x).point[len(form.t_cost) : -1]
        touched = np.abs(self.face(x).touched(give * units)).max(axis=0, initial=0) > NOISE
        return np.where(touched & (np.abs(needed) <= UNSURE), 0.0, -needed * units)


@dataclass(frozen=True)
class Face:
    """The smooth piece of a function's graph on which x lies, with t eliminated.

    A move d stays on it if ``gaps + normals @ d == 0``. There the function is ``value`` plus the quadratic of
    ``model``. The contacts' own rows, over x and t, are ``touched``.
    """

    function: ConicFunction
    x: Array
    t: Array
    contacts: list[tuple[slice, Contact]]

    def touched(self, rows: Array) -> Array:
        """The contacts' normals times some columns of the form."""
        return np.vstack([rows[:0], *(contact.normals @ rows[span] for span, contact in self.contacts)])

    @property
    def is_flat(self) -> bool:
        return all(contact.hessian is None for _, contact in self.contacts)

    @cached_property
    def on_x(self) -> Array:
        return self.touched(self.function.form.on_x)

    @cached_property
    def _contact_gaps(self) -> Array:
        return np.concatenate([np.zeros(0), *(contact.gaps for _, contact in self.contacts)])

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array, int]:
        """Of the touched rows on t, with their rank."""
        left, values, right = np.linalg.svd(self.touched(self.function.form.on_t))
        return left, values, right, int(np.count_nonzero(values > PINNED))

    @cached_property
    def _split(self) -> tuple[Array, Array, Array]:
        """Their pseudo-inverse, the combinations of them that are free of t, and the moves of t that they allow."""
        left, values, right, rank = self._svd
        return right[:rank].T / values[:rank] @ left[:, :rank].T, left[:, rank:].T, right[rank:].T

    @cached_property
    def _combinations(self) -> Array:
        """The combinations of the touched rows that give the normals.

        They are in echelon form, so that an entry of x that is held at zero has a normal of its own.
        """
        free_of_t = self._split[1]
        rows = free_of_t @ self.on_x * self.function.sizes
        if not rows.size:
            return free_of_t
        rotation, triangle, _ = qr(rows, mode="economic", pivoting=True)
        rank = np.count_nonzero(np.abs(triangle.diagonal()) > INDEPENDENT)
        return solve_triangular(triangle[:rank, :rank], rotation[:, :rank].T) @ free_of_t

    @cached_property
    def normals(self) -> Array:
        normals = self._combinations @ self.on_x
        return np.where(np.abs(normals * self.function.sizes) <= NOISE, 0.0, normals)

    @cached_property
    def gaps(self) -> Array:
        return self._combinations @ self._contact_gaps

    @property
    def distance(self) -> float:
        """How far x is from the face: the part of the gaps that no t can close."""
        return float(np.abs(self._split[1] @ self._contact_gaps).max(initial=0))

    @cached_property
    def _multipliers_of_cost(self) -> Array:
        """Multipliers of the touched rows that make the cost stationary in t, with no part along the normals.

        The weight of a soft rule that holds then stays out of the gradient, where it could swamp the loss.
        """
        prices = self.function.form.t_cost @ self._split[0]
        return prices - self.multipliers(prices @ self.on_x) @ self._combinations

    @cached_property
    def value(self) -> float:
        """The cost, less what the solver's t has left in the gaps, and plus a charge for being off the face."""
        form = self.function.form
        cost = (
            form.x_cost @ self.x + form.t_cost @ self.t + form.constant - self._multipliers_of_cost @ self._contact_gaps
        )
        return float(cost + form.cost_scales.max(initial=0) * max(self.distance - NOISE, 0.0))

    @property
    def one_sided(self) -> Array:
        """Which of the touched rows have multipliers that cannot be negative."""
        signs = [isinstance(contact.cone, Nonnegative) for _, contact in self.contacts for _ in contact.gaps]
        return np.array(signs, bool)

    def stationarity_in_t(self) -> tuple[Array, Array]:
        """Independent equations, ``prices @ matrix == cost``, that make the cost stationary in t."""
        left, values, right, rank = self._svd
        return left[:, :rank], right[:rank] @ self.function.form.t_cost / values[:rank]

    def multipliers(self, gradient: Array) -> Array:
        """The multipliers of the normals whose sum comes nearest to a gradient in x."""
        if not gradient.any():
            return np.zeros(len(self.normals))
        sizes = self.function.sizes
        return np.linalg.lstsq((self.normals * sizes).T, gradient * sizes, rcond=None)[0]

    def _by_contact(self, prices: Array) -> Iterator[tuple[slice, Contact, Array]]:
        first = 0
        for span, contact in self.contacts:
            yield span, contact, prices[first : first + len(contact.gaps)]
            first += len(contact.gaps)

    def admits(self, weight: float, multipliers: Array) -> bool:
        """Whether these multipliers of the normals make a subgradient of ``weight`` times the function."""
        form = self.function.form
        if not np.isfinite(self.t).all() or self.distance > TOUCHING:
            return False
        prices = weight * self._multipliers_of_cost + multipliers @ self._combinations
        on_t = self.touched(form.on_t)
        residual = np.abs(weight * form.t_cost - prices @ on_t)
        if np.any(
            residual
            > BALANCED * np.where(form.cost_scales > 0, weight * form.cost_scales, np.abs(prices).max(initial=0))
        ):
            return False
        # A breach is measured by the gradient in x that it leaves, as the loss's gradient is of order 1 there.
        tol = NOISE / max(np.abs(self.on_x).max(initial=0), 1.0)
        return all(
            contact.cone is not None and contact.cone.dual_breach(price) <= tol
            for _, contact, price in self._by_contact(prices)
        )

    def model(self, weight: float = 1.0, multipliers: Array | None = None) -> tuple[Array, Array]:
        """The gradient and the Hessian of ``weight`` times the function along the face.

        With the ``multipliers`` of the normals, the Hessian is the Lagrangian's: it has the face's own curvature.
        """
        form, size = self.function.form, len(self.x)
        inverse, _, idle = self._split
        prices = weight * self._multipliers_of_cost
        gradient = weight * form.x_cost - prices @ self.on_x
        hessian = np.zeros((size + idle.shape[1],) * 2)
        if self.is_flat:
            return gradient, hessian[:size, :size]
        if multipliers is not None:
            prices = prices + multipliers @ self._combinations
        # How x and t move with x, and with the moves of t that the touched rows allow.
        moves = block_diag(np.eye(size), idle)
        moves[size:, :size] = -inverse @ self.on_x
        changes = np.hstack([form.on_x, form.on_t]) @ moves
        for span, contact, price in self._by_contact(prices):
            if contact.hessian is not None:
                hessian += changes[span].T @ contact.hessian(price) @ changes[span]
        # Those moves of t are then chosen for the least cost, which leaves a Schur complement.
        cross = hessian[:size, size:]
        response = cross @ np.linalg.pinv(hessian[size:, size:], rcond=INDEPENDENT, hermitian=True)
        return gradient - weight * response @ (form.t_cost @ idle), hessian[:size, :size] - response @ cross.T
