"""From ``cluster=`` and ``hac=`` to the rows of the estimation."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import Array
from ..errors import few, suggest, warn
from ..inference.correlated import Correlated
from ..operator.graph import restrict
from ..weights.convert import read_kernel
from ..weights.frames import as_pandas
from ..weights.ids import is_default, locate
from ..weights.weights import Weights
from .dataset import Dataset
from .rows import UnitTable

FEWEST_AREAS = 3
"""A kernel that leaves fewer independent areas gets a warning."""

CLEARLY_MORE = 1.5
"""One reading of a kernel's rows is taken if it gives the neighbours this many times the weight that any other does."""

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
    elif np.ndim(cluster := as_pandas(cluster)) == 1 and len(cluster) > 2:
        codes = pd.factorize(pd.Series(data.like_estimation(cluster, "cluster")))[0]
    else:
        raise ValueError("cluster takes True, the name of one column, or a Series of labels; not two ways at once.")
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
    if np.isscalar(source):
        raise ValueError(f"hac={source!r} is no kernel. Pass hac=sx.Weights.kernel(points, bandwidth).")
    kernel, ids = read_kernel(source.sparse if isinstance(source, Weights) else source)
    are_named = ids is not None and not is_default(ids)
    if isinstance(source, Weights):
        ids, are_named = source.ids, source.ids is not None and source._origin in ("given", "sorted")
    units, first, groups = np.unique(data.matching.units[data.matching.used], return_index=True, return_inverse=True)
    labels = [data.index[data.rows[first]]] if len(units) == len(data.rows) else data.labellings()[:1]
    if data.ids is not None:
        labels.insert(0, data.ids[data.rows[first]])
    if data.weights is not None and data.weights.ids is not None:
        labels.insert(0, data.weights.ids[units])
    links = None if data.weights is None else restrict(data.weights.sparse, units)
    if ids is not None and are_named and _is_of_x(ids, data):
        readings = [data.rows[first]]
    elif ids is not None and are_named:
        readings = _by_label(labels, ids)
    else:
        readings = _by_row_number(data, kernel.shape[0], units, groups, labels)
    found = Correlated("a spatial HAC sandwich", groups, _best(readings, kernel, links))
    if found.independent_groups < FEWEST_AREAS:
        warn(
            "The kernel links nearly all the units. The scores sum to zero over the map, so the standard errors come "
            "out far too small. Use a narrower bandwidth, in the units of the coordinates."
        )
    return found


def _is_of_x(ids: pd.Index, data: Dataset) -> bool:
    """Whether a kernel's nameless ids show by their order that its rows are those of X. Row numbers cannot."""
    return ids.name is None and not is_default(ids) and (ids.equals(data.ids) or ids.equals(data.index))


def _by_label(labels: list[pd.Index], ids: pd.Index) -> list[Array]:
    """Each unit's row in the kernel, by each kind of label that it has. A kind with the name of its ids is the one."""
    located = [(each, locate(each, ids)) for each in labels]
    fitting = [(each, found) for each, found in located if (found >= 0).all() and len(np.unique(found)) == len(found)]
    if not fitting:
        raise ValueError(
            f"The kernel's ids ({few(ids)}) lack some of the units ({few(labels[0][located[0][1] < 0])}). "
            "Build it with the same ids= as the weights."
        )
    named = [found for each, found in fitting if ids.name is not None and each.name == ids.name]
    return named[:1] or [found for _, found in fitting]


def _by_row_number(data: Dataset, size: int, units: Array, groups: Array, labels: list[pd.Index]) -> list[Array]:
    """The same, if its rows could be those of the weights, or X's units in turn, or be named by whole numbers."""
    readings = [units] if data.weights is not None and size == data.weights.n else []
    first = pd.Series(data.rows).groupby(groups).min().to_numpy()  # each unit's first row in X
    if len(units) == len(data.rows) and size == len(data.index):
        readings.append(first)
    elif len(units) < len(data.rows) and size == len(units):
        readings.append(np.argsort(np.argsort(first)))
        if data.weights is None:
            readings.append(np.arange(size))  # sorted, as by groupby
    numbers = (each.to_numpy() for each in labels if each.dtype.kind in "iu" and each.is_unique)
    readings += [each for each in numbers if each.min() >= 0 and each.max() < size]
    if not readings:
        raise ValueError(f"The kernel has {size:,} rows and no ids, and does not match the units. Build it with ids=.")
    return readings


def _best(readings: list[Array], kernel: sp.csr_array, links: sp.csr_array | None) -> sp.csr_array:
    """The kernel among the units. Where its readings differ, the right one is that which links the neighbours."""
    kernels: list[sp.csr_array] = []
    for places in {each.astype(int).tobytes(): each for each in readings}.values():
        found = restrict(kernel, places)
        if all((found != other).nnz for other in kernels):
            kernels.append(found)
    if len(kernels) == 1:
        return kernels[0]
    if links is not None:
        overlaps = np.array([links.multiply(each).sum() for each in kernels])
        if overlaps.max() > CLEARLY_MORE * np.sort(overlaps)[-2]:
            return kernels[overlaps.argmax()]
    raise ValueError(
        "The kernel's rows could be matched to the units in two ways, as X is not in the order of the weights or of "
        "its own labels. Build it with the column of ids, as in sx.Weights.kernel(points, bandwidth, ids=frame[unit])."
    )
