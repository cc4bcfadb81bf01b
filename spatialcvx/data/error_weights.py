"""A second weight matrix, for the errors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import few, warn
from ..operator import graph
from ..operator.operator import Operator
from ..weights.ids import is_default, locate, match_rows
from ..weights.weights import Weights
from .dataset import Dataset
from .rows import ids_or_positions

CLEAR_LEAD = 2
"""A reading is right if it makes the two graphs share so many times the links that any other does."""


def with_error_weights(data: Dataset, source: Any) -> Dataset:
    """The data with the errors' own weights, put in the order of the first."""
    if source is None:
        return data
    if data.weights is None:
        raise ValueError("error_weights needs weights too. For dependent errors alone use SpatialErrorModel(weights).")
    given = Weights(source)
    places, how = places_in(given, data.weights, data.index)
    links = given.sparse[places][:, places]
    if doubt := _doubt(given, data, places):
        warn(f"error_weights has only row numbers, and is matched to the weights {how}. {doubt}")
    alone = graph.degrees(graph.restrict(links, data.units)) == 0
    if alone.all():
        raise ValueError("error_weights links none of the units in the fit. Check its ids, or use SpatialLag.")
    notes = [f"error_weights matched to the weights {how}."]
    if alone.any():
        notes.append(
            f"{alone.sum():,} units have no neighbour in error_weights (islands: "
            f"{few(data.index[data.rows[np.flatnonzero(alone)]])}); the spatial lag of their error is zero."
        )
        warn(notes[-1])
    return replace(data.noting(*notes), error_weights=Weights(links))


def places_in(given: Weights, weights: Weights, index: pd.Index) -> tuple[Array, str]:
    """Where each unit of ``weights`` is in ``given``, and how that was found."""
    ids = weights.ids
    if ids is None and not is_default(given.ids) and len(index) == weights.n and index.is_unique:
        ids = index  # the rows of X were matched by position, so its labels are the units'
    if ids is not None and given.ids is not None:
        remedy = f"Its ids are {few(given.ids)}. Build both weights with the same ids."
        is_numbered = is_default(given.ids) or (weights.ids is None and is_default(ids))
        told = "error_weights lacks {:,} of the units: {}. "
        places = match_rows(ids, given.ids, is_numbered, lambda absent: told.format(len(absent), few(absent)) + remedy)
        if places is not None:
            return places, "by label"
    if given.n != weights.n:
        raise ValueError(
            f"error_weights has {given.n:,} units but the weights have {weights.n:,}. "
            "Build both over the same units, or give both ids."
        )
    return np.arange(weights.n), "by position"


def _doubt(given: Weights, data: Dataset, places: Array) -> str:
    """Why row numbers may have been misread, if they may: they can also be those of X, in its own order.

    Two graphs of one map share many links, so the right reading usually shows.
    """
    assert data.weights is not None
    ids = given.ids
    is_numbered = ids is None or (ids.dtype.kind in "iu" and ids.name is None and is_default(ids.sort_values()))
    if not is_numbered or (is_default(ids) and given._origin == "given"):
        return ""
    units, first = np.unique(data.matching.units, return_index=True)
    rows = data.matching.rows[first]
    numbers = [rows if given.n == len(data.index) else np.argsort(np.argsort(rows))]
    if data.index.dtype.kind in "iu":
        numbers.append(data.index.to_numpy()[rows])
    own = graph.restrict(data.weights.sparse, units) != 0

    def shared_links(reading: Array) -> int:
        return int(own.multiply(graph.restrict(given.sparse, reading) != 0).sum())

    readings = [locate(pd.Index(each), ids_or_positions(given)) for each in numbers]
    rivals = [each for each in readings if (each >= 0).all() and (each != places[units]).any()]
    taken, by_chance = shared_links(places[units]), own.nnz * given.sparse.nnz / given.n**2
    if not rivals or taken > CLEAR_LEAD * max(by_chance, *map(shared_links, rivals)):
        return ""
    return (
        "But X has the units in another order, so that is wrong if it was built from the rows of X. "
        "Build both weights with the same ids=."
    )


def error_graph(data: Dataset, units: Array) -> Operator | None:
    """The errors' own graph on some of the weights' units, if they have one."""
    if data.error_weights is None:
        return None
    return data.settings.operator(graph.restrict(data.error_weights.sparse, units))
