"""A case gives our work, a peer's, the most that their ratio may be, and a check of the two answers.

A side is a function that does its imports and warms up on a small problem, and returns the work to time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import spatialcvx as sx
from spatialcvx.simulate import LogitDesign


@dataclass
class Case:
    ours: Callable
    peer: Callable | None
    beside: str
    target: float | None
    agree: Callable
    repeats: int = 5
    megabytes: float | None = None


@dataclass
class Timed:
    """An answer from another program, which timed itself."""

    seconds: float
    answer: object


def fitting(kind, X, y, weights, then=lambda model: model.params_, **options):
    def side():
        small = LogitDesign()(0)
        sx.SpatialLogit(small.weights, penalty="scad").fit(small.X, small.y)
        return lambda: then(kind(weights, progress=False, **options).fit(X, y))

    return side


def close(tolerance):
    return lambda ours, peer: np.allclose(ours, peer, rtol=tolerance, atol=tolerance)


def near(truth, tolerance):
    """For a peer that is only a yardstick of time: our answer is checked against the truth."""
    return lambda ours, _: np.allclose(np.asarray(ours)[: len(truth)], truth, rtol=0, atol=tolerance)
