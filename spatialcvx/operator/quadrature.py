"""tr f(W), for a function f that is analytic on the spectrum, as a weighted sum over some nodes.

On a small graph the nodes are the eigenvalues. On a large one the traces of W^j come from probes (see ``series``), and
f's Taylor coefficients are Cauchy's integrals around a circle. So the nodes lie on that circle, and the weights are the
Fourier transform of the traces.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

POWERS = 192
"""Of W, whose traces are sampled. The later ones have all but levelled off, and are taken to equal the last."""

NODES, RADIUS = 1024, 0.978
"""Of the circle. The radius to the power of the count, 1e-10, is the weight of the coefficients that alias."""


@dataclass(frozen=True)
class Quadrature:
    """It is ``exact`` if the nodes are the eigenvalues."""

    nodes: Array
    weights: Array
    exact: bool = True

    @classmethod
    def of_eigenvalues(cls, values: Array, n: int) -> Quadrature:
        """Those that are left out of ``values`` are zero."""
        made = cls(values, np.ones(len(values)))
        return made.with_node(0.0, n - len(values)) if len(values) < n else made

    @classmethod
    def of_traces(cls, traces: Array) -> Quadrature:
        """From tr W^j for j = 0, 1, ... Their limit is carried by the eigenvalues 1 and -1."""
        signs = (-1.0) ** np.arange(len(traces))
        at_one, at_minus_one = traces[-2:].mean(), (signs * traces)[-2:].mean()
        falling = traces - at_one - at_minus_one * signs
        weights = np.fft.rfft(falling / RADIUS ** np.arange(len(traces)), NODES) / NODES
        weights[1:-1] *= 2  # the lower half of the circle gives the conjugates
        nodes = RADIUS * np.exp(2j * np.pi * np.arange(len(weights)) / NODES)
        return cls(nodes, weights, False).with_node(1.0, at_one).with_node(-1.0, at_minus_one)

    def with_node(self, node: float, weight: float) -> Quadrature:
        return Quadrature(np.append(self.nodes, node), np.append(self.weights, weight), self.exact)

    def trace(self, values: Array) -> Array:
        """From f at the nodes, which run along the last axis."""
        return np.real(values @ self.weights)
