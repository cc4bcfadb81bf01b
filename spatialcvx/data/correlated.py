"""From ``cluster=`` and ``hac=`` to the rows of the estimation."""

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import few, suggest
from ..inference.correlated import Correlated
from ..operator.graph import restrict
from ..weights.convert import read_kernel
from ..weights.frames import as_pandas
from ..weights.ids import is_default, locate
from ..weights.weights import Weights
from .dataset import Dataset
from .rows import UnitTable

FIRST_ROWS = 20
"""A column of numbers is no label if it has a fraction among these."""


def label_columns(table: UnitTable, rows: Array) -> dict[str, Array]:
    """Each column or index level that could name clusters, as codes for some rows; -1 where it is missing."""
    frame = table.frame
    floats = np.array([dtype.kind == "f" for dtype in frame.dtypes], bool)
    first = np.nan_to_num(frame.iloc[:FIRST_ROWS].iloc[:, floats].to_numpy(float, na_value=0))
    floats[floats] = (first % 1).any(axis=0)
    indexes = [index for index in (table.index, table.ids, table.keys) if index is not None]
    levels, found = [index.get_level_values(k) for index in indexes for k in range(index.nlevels)], {}
    named = [level for level in levels if level.name is not None]
    for column in [*named, *(frame[name] for name in frame.columns[~floats])]:
        try:
            codes = pd.factorize(column)[0]
        except TypeError:  # lists, say
            continue
        found[str(column.name)] = codes[rows].astype(np.min_scalar_type(-codes.max() - 1))
    return found


def read_clusters(cluster: Any, data: Dataset) -> Correlated:
    name = cluster if isinstance(cluster, str) else getattr(cluster, "name", None)
    if isinstance(cluster, str):
        known = data.labels or {}
        if cluster not in known:
            raise ValueError(
                f"cluster={cluster!r} is not a column of labels in the X that was fitted. "
                f"{suggest(cluster, list(known)) if known else ''} Or pass the labels, as a Series indexed like X."
            )
        codes = known[cluster][data.matching.used]
    elif np.ndim(cluster := as_pandas(cluster)) == 1:
        codes = pd.factorize(pd.Series(data.like_estimation(cluster, "cluster")))[0]
    else:
        raise ValueError("cluster takes True, the name of one column, or a Series with a label for each row.")
    if (lacking := np.flatnonzero((codes < 0) & data.given)).size:
        raise ValueError(
            f"The cluster is missing for {few(map(data.row_label, lacking.tolist()))}. Give every row one."
        )
    count = len(np.unique(codes[data.given]))
    if count < 2:
        raise ValueError("All the rows are in one cluster, which leaves no variance to estimate. Use finer clusters.")
    words = f"a sandwich clustered{'' if name is None else f' by {name}'} ({count:,} clusters)"
    return Correlated(words, np.unique(codes, return_inverse=True)[1])


def read_hac(source: Any, data: Dataset) -> Correlated:
    """The kernel is among the units. If they have several rows, those may all be correlated."""
    kernel, ids = read_kernel(source.sparse if isinstance(source, Weights) else source)
    ids = source.ids if isinstance(source, Weights) else ids
    units, first, groups = np.unique(data.matching.units[data.matching.used], return_index=True, return_inverse=True)
    places = _places(data, units, first, ids, kernel.shape[0])
    return Correlated("a spatial HAC sandwich", groups, restrict(kernel, places))


def _places(data: Dataset, units: Array, first: Array, ids: pd.Index | None, size: int) -> Array:
    """Each unit's row in the kernel. ``first`` is the unit's first row in the estimation."""
    weights, has_one_row = data.weights, len(units) == len(data.rows)
    own = [data.index[data.rows[first]]] if has_one_row else data.labellings()[:1]
    if weights is not None and weights.ids is not None:
        own.insert(0, weights.ids[units])
    if ids is not None and not is_default(ids):
        for labels in own:
            if ((found := locate(labels, ids)) >= 0).all() and len(np.unique(found)) == len(found):
                return found
        raise ValueError(
            f"The kernel's ids ({few(ids)}) lack some of the units ({few(own[0][locate(own[0], ids) < 0])}). "
            "Build it with the same ids= as the weights."
        )

    # It has only row numbers. They are those of weights that have no other ids; else they could be of X too.
    if weights is not None and size == weights.n and is_default(weights.ids):
        return units
    readings = [units] if weights is not None and size == weights.n else []
    if has_one_row and size == len(data.index):
        readings.append(data.rows[first])
    if (weights is None or not readings) and own[-1].dtype.kind in "iu" and ids is not None:
        readings += [found] * bool(((found := locate(own[-1], ids)) >= 0).all())
    if not readings:
        raise ValueError(
            f"The kernel has {size:,} rows and no ids, so it does not match the units. Build it with ids=."
        )
    if any((reading != readings[0]).any() for reading in readings):
        raise ValueError(
            "The kernel has no ids, and X is not in the order of the weights or of its own index, so its rows could be "
            "matched in two ways. Build it with ids=, as in sx.Weights.kernel(points, bandwidth, ids=...)."
        )
    return readings[0]
