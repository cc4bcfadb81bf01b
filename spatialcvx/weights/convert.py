"""Read any accepted form of weights into a checked sparse matrix and its ids."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..errors import few
from .build import check_link_memory
from .ids import Origin, as_ids, is_default, match_rows

KERNEL_ROUNDING = 1e-6


def read_weights(source: Any, ids: Any = None) -> tuple[sp.csr_array, pd.Index | None]:
    """A private copy of the matrix, and the ids in its row order."""
    raw, own_ids = _unpack(source)
    matrix = _to_csr(raw)
    labels = own_ids if ids is None else ids
    index = None if labels is None else as_ids(labels, matrix.shape[0])
    _check_entries(matrix, index)
    return matrix, index


def read_kernel(source: Any) -> tuple[sp.csr_array, pd.Index | None]:
    """Likewise a kernel, with a diagonal of ones. One that has none gets it; one of another height is scaled."""
    raw, ids = _unpack(source)
    matrix = _to_csr(raw)
    own = matrix.diagonal()
    is_normalised = not own.any() and np.allclose(matrix.sum(axis=1)[np.diff(matrix.indptr) > 0], 1)
    matrix = matrix / own.max() if own.any() else matrix + sp.eye_array(len(own), format="csr")
    if is_normalised or not (
        np.allclose(own, own.max(), atol=0) and np.all(np.abs(matrix.data) <= 1 + KERNEL_ROUNDING)
    ):
        raise ValueError(
            "hac= takes a kernel: weights that are 1 for a unit itself, or left out there, and no larger for others. "
            "Build one with sx.Weights.kernel(points, bandwidth), and do not row-normalise it."
        )
    return sp.csr_array(matrix), None if ids is None else as_ids(ids, len(own))


def origin_of_ids(source: Any, ids: pd.Index | None) -> Origin:
    """What the ids that came with ``source`` can be trusted for."""
    if ids is None or is_default(ids):
        return "positions"
    if not getattr(source, "id_order_set", True):  # a libpysal W that was given no order sorts its ids
        return "sorted"
    return "given"


def _unpack(source: Any) -> tuple[Any, Any]:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if hasattr(source, "unique_ids") and hasattr(source, "adjacency"):  # libpysal Graph
        return source.sparse, source.unique_ids
    if hasattr(source, "id_order") and hasattr(source, "sparse"):  # libpysal W; to_sparse() would sort
        return source.sparse, source.id_order
    return source, None


def _from_frame(frame: pd.DataFrame) -> tuple[Any, Any]:
    if frame.shape[0] != frame.shape[1]:
        return frame.to_numpy(), None
    default = pd.RangeIndex(len(frame))
    if frame.index.equals(default) and frame.columns.equals(default):
        return frame.to_numpy(), default
    told = "A DataFrame of weights needs the same ids on its rows and columns, but rows {} have no column. "
    remedy = "Label both with the ids, or pass .to_numpy()."
    order = match_rows(
        frame.index, as_ids(frame.columns, len(frame)), False, lambda ids: told.format(few(ids)) + remedy
    )
    return frame.to_numpy()[:, order], frame.index


def _to_csr(raw: Any) -> sp.csr_array:
    try:
        values: Any = raw if sp.issparse(raw) else np.ma.filled(raw, 0)  # a masked link is no link
        if values.dtype.kind in "cSU" or values.ndim == 0:
            raise TypeError
        if values.dtype.kind not in "biuf":
            values = values.astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"Cannot read weights from this {type(raw).__name__}. Pass a libpysal Graph or W, a square "
            "matrix of real numbers (sparse, array or DataFrame), or build them with sx.Weights."
        ) from None
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(
            f"The weights must be square, with a row and a column for each unit; the shape is "
            f"{values.shape}. For a list of links use sx.Weights.from_edges."
        )
    links = values.nnz if sp.issparse(values) else int(np.count_nonzero(values))
    check_link_memory(links, "Keep only the strongest links.")
    matrix = sp.csr_array(values, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()  # a Graph stores an island as a zero self-link
    if max(matrix.nnz, matrix.shape[0]) < 2**31:  # faster, and older SciPy's graph routines take nothing else
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def _check_entries(matrix: sp.csr_array, ids: pd.Index | None) -> None:
    def units(rows: Any) -> str:
        return few(rows if ids is None else ids[rows])

    for bad, kind, remedy in (
        (~np.isfinite(matrix.data), "NaN or infinite", "With inverse distances, look for coincident points."),
        (matrix.data < 0, "negative", "Weights measure closeness: set those entries to zero."),
    ):
        if bad.any():
            rows = np.unique(np.searchsorted(matrix.indptr, np.flatnonzero(bad), side="right") - 1)
            raise ValueError(f"The weights have {kind} entries, in the rows of units {units(rows)}. {remedy}")
    own = np.flatnonzero(matrix.diagonal())
    if own.size:
        raise ValueError(
            f"The weights have a non-zero diagonal, at units {units(own)}: a unit cannot be its own "
            "neighbour. Set the diagonal to zero (Graph.assign_self_weight(0), or setdiag(0))."
        )
    if matrix.nnz == 0:
        raise ValueError(
            "The weights are all zero: no unit has a neighbour. Link more units (a wider distance band, "
            "say), or pass weights=None for a model without a spatial term."
        )
