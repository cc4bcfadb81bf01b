"""The tolerances of a step. x is standardised and every row has unit length, so all are on a scale of about 1."""

ROUNDING = 1e-13
"""Numbers that differ by less are the same."""

JITTER = 1e-13
"""The share of its diagonal that is added to a Gram matrix, so that collinear columns leave it invertible."""

FEASIBLE = 1e-11
"""A row holds if it is broken by less than this, relative to the size of x: some rounding in a KKT solve."""

TIGHT = 1e-9
"""A row binds if it is this close to its bound."""

AT_KINK = 1e-7
"""A residual within this many scales of a loss's kink sits on it, to a solver's precision."""

OPTIMAL = 1e-12
"""A multiplier may be out of its range by this much, relative to the gradient."""

STATIONARY = 1e-9
"""What a solve may leave of the gradient on the free entries, likewise. More means a near-singular system."""

INDEPENDENT, CLEARLY_INDEPENDENT = 1e-7, 1e-4
"""A row is new if this much of it lies outside the span of the others. A Gram matrix shows half the digits."""

ACTIVE_WITHIN = (1e-7, 1e-9, 1e-5, 1e-3)
"""How close to a kink a solver's point must be for it to count as active: the likeliest first, and the last only
on curved cones."""

SNAPPED_WITHIN = (1e-6, 1e-8, 0.0)
"""Without a certificate, entries this close to a kink are put on it; the next is tried if no rule then holds."""

AS_GOOD = 1e-9
"""A point that costs this much more, relatively, than a solver's is as good: the solver's gains from its errors."""

NOT_OPTIMAL = 1e-6
"""A solver has failed if its point costs this much more, relatively, than the one the step started from."""
