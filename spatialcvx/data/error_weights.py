"""A second weight matrix, for the errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import few, warn
from ..spatial import graph
from ..spatial.ids import is_default, locate
from ..spatial.operator import Operator
from ..spatial.weights import Weights
from .dataset import Dataset


def with_error_weights(data: Dataset, source: Any) -> Dataset:
    """The data with the errors' own weights, put in the order of the first."""
    if source is None:
        return data
    if data.weights is None:
        raise ValueError("error_weights needs weights too. For dependent errors alone use SpatialErrorModel(weights).")
    given = Weights(source)
    places, how = _places(given, data.weights, data.index)
    links = given.sparse[places][:, places]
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
    sample = replace(data.sample, notes=[*data.sample.notes, *notes])
    return replace(data, error_weights=Weights(links), sample=sample)


def _places(given: Weights, weights: Weights, index: pd.Index) -> tuple[Array, str]:
    """Where each unit of ``weights`` is in ``given``, and how that was found."""
    ids = weights.ids
    if ids is None and not is_default(given.ids) and len(index) == weights.n and index.is_unique:
        ids = index  # the rows of X were matched by position, so its labels are the units'
    if ids is not None and given.ids is not None:
        places = locate(ids, given.ids)
        if (places >= 0).all():
            return places, "by label"
        if not is_default(given.ids) and not (weights.ids is None and is_default(ids)):
            raise ValueError(
                f"error_weights lacks {np.sum(places < 0):,} of the units: {few(ids[places < 0])}. "
                f"Its ids are {few(given.ids)}. Build both weights with the same ids."
            )
    if given.n != weights.n:
        raise ValueError(
            f"error_weights has {given.n:,} units but the weights have {weights.n:,}. "
            "Build both over the same units, or give both ids."
        )
    return np.arange(weights.n), "by position"


def error_graph(data: Dataset, units: Array) -> Operator | None:
    """The errors' own graph on some of the weights' units, if they have one."""
    if data.error_weights is None:
        return None
    settings = data.settings
    return Operator(
        graph.restrict(data.error_weights.sparse, units), settings.normalize, settings.method, settings.seed
    )
