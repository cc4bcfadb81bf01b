"""Read y, and line it up with the rows of X."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from ..arrays import Array
from ..design.encoding import Encoder
from ..design.formula import FormulaEncoder
from ..design.tables import Table, read_table
from ..errors import few, warn
from ..weights.frames import as_pandas, labels_of
from ..weights.ids import are_ids, is_default, locate, match_rows
from ..weights.weights import Weights
from .rows import UnitTable

_SINGLE = 1e-6
"""The relative rounding in a column of single floats."""


def find_response(
    y: Any, table: UnitTable, encoder: Encoder, weights: Weights | None, formula: bool = True
) -> pd.Series:
    """y as it was passed or, unless ``formula`` is False, the left side of the formula."""
    left = encoder.response(table) if formula and isinstance(encoder, FormulaEncoder) else None
    if left is not None and y is None:
        return left
    ids = None if weights is None or table.ids is not None else weights.ids
    given = read_response(y, _labelled_like(y, table), ids)
    if left is not None and not same_values(given, left):
        raise ValueError(f"y differs from the formula's left side, {left.name}. Call fit(frame) without y.")
    return given if left is None else left


def _labelled_like(y: Any, table: UnitTable) -> Table:
    """The table, indexed by its ``ids`` or ``keys`` if those, and not its own labels, are y's."""
    if table.ids is None or not isinstance(y, pd.Series | pd.DataFrame):
        return table
    labels, keys = y.index, table.ids if table.keys is None else table.keys
    if are_ids(labels, keys, table.index):
        return replace(table, index=keys)
    like_x = table.index is not None and labels.names == table.index.names and labels.isin(table.index).all()
    if is_default(labels) or (like_x and (labels.is_unique or labels.equals(table.index))):
        return table

    # What is left is matched by position, which the labels must not contradict.
    for level in range(labels.nlevels if len(labels) == len(keys) else 0):
        own = labels.get_level_values(level)
        of_x = map(keys.get_level_values, range(keys.nlevels))
        readings = [(locate(own, key.unique()), pd.factorize(key)[0]) for key in of_x]
        agrees = [np.array_equal(found, rows) for found, rows in readings if (found >= 0).all()]
        if agrees and not any(agrees):
            raise ValueError(
                f"The labels of y ({few(labels, 3)}) are in another order than the rows of X, and do not match its "
                f"{few(keys.names)} ({few(keys, 3)}). Index y by those, or pass y.to_numpy() to match by position."
            )
    if labels.nlevels > 1 and is_default(table.index):
        warn(
            f"The labels of y ({few(labels, 3)}) do not match {few(keys.names)} of X ({few(keys, 3)}), so y is "
            "matched by position. Index it by those, or pass y.to_numpy() if that is meant."
        )
    return table


def read_response(y: Any, table: Table, ids: pd.Index | None) -> pd.Series:
    """y in the order of X's rows. ``ids`` are those of the weights."""
    if y is None:
        raise ValueError(
            "The model requires y to be passed, but the target y is None. "
            "Call fit(X, y), or give a formula with a left side."
        )
    if isinstance(y, str):
        raise ValueError(f"y must be the values, not a name: pass frame[{y!r}], or use formula=.")
    given, y = y, as_pandas(y)
    labels = labels_of(given, y)
    if not isinstance(y, pd.Series | pd.DataFrame):
        y = np.asanyarray(y)
        if y.ndim == 2 and y.shape[1] == 1:
            warn("A column-vector y was passed when a 1d array was expected. Pass y.ravel().", DataConversionWarning)
        y = y.reshape(-1, 1) if y.ndim < 2 else y
    if len(y) != len(table.frame):
        raise ValueError(f"Length mismatch: X has {len(table.frame)} rows but y has {len(y)}. Give one y for each row.")
    read = read_table(y)
    if read.frame.shape[1] != 1:
        raise ValueError(f"y must be one column; it has {read.frame.shape[1]}. Fit a model for each.")
    column = read.frame.iloc[:, 0].rename(read.frame.columns[0] if read.named else "y")
    return column if labels is None else column.iloc[_order(labels, table, ids)].reset_index(drop=True)


def _order(labels: pd.Index, table: Table, ids: pd.Index | None) -> Any:
    index = table.index
    if index is None:
        if ids is not None and len(ids) == len(labels) and not is_default(labels):
            found = locate(labels, ids)
            if (found >= 0).all() and (np.diff(found) != 1).any():
                raise ValueError(
                    "X has no labels, so it is taken in the weights' order, but y is labelled in another order. "
                    "Pass X as a DataFrame indexed like y; in a Pipeline, use set_output(transform='pandas')."
                )
        return slice(None)
    if labels.equals(index):
        return slice(None)

    def complaint(absent: pd.Index) -> str:
        if not labels.is_unique:
            return f"The index of y has repeated ids: {few(labels[labels.duplicated()])}. Keep one of each."
        return (
            f"y has no value for the units {few(absent)} of X. Index both by the same ids, "
            "or pass y.to_numpy() to match them by position."
        )

    order = match_rows(index, labels, is_default(labels) or is_default(index), complaint)
    return _order(labels, replace(table, index=None), ids) if order is None else order


def read_classes(y: pd.Series) -> tuple[Array, Array]:
    """y as 0, 1 or NaN, and the two classes in sorted order."""
    values = np.asarray(y.astype(object))
    present = y.notna().to_numpy() & ~y.isin([np.inf, -np.inf]).to_numpy()
    try:
        classes, codes = np.unique(np.asarray(y[present].infer_objects()), return_inverse=True)
    except TypeError:
        raise ValueError(f"y mixes text and numbers: {few(pd.unique(values))}. Recode it to two values.") from None
    if len(classes) > 2:
        measured = classes.dtype.kind == "f" and (classes % 1 != 0).any()
        lead = "Unknown label type: continuous." if measured else "Only binary classification is supported."
        raise ValueError(
            f"{lead} y has {len(classes)} classes ({few(classes)}), and a binary model needs two. "
            "Recode y, or use SpatialLag for a continuous response."
        )
    warn_against_order(y)
    coded = np.full(len(y), np.nan)
    coded[present] = codes
    return coded, classes


def warn_against_order(y: pd.Series) -> None:
    """Warn if y is an ordered categorical whose values, as the model sorts them, run in another order."""
    if not (isinstance(y.dtype, pd.CategoricalDtype) and y.cat.ordered):
        return
    own = y.cat.remove_unused_categories().cat.categories
    if not own.is_monotonic_increasing:
        warn(
            f"The response {y.name!r} is ordered {few(own)}, but the model takes its values in sorted order, so "
            f"positive effects are towards {few([own.max()])}. To follow its own order, pass y.cat.codes."
        )


def on_formula_scale(y: pd.Series, table: UnitTable, encoder: Encoder, trained: Array) -> pd.Series:
    """The y that was passed to ``score``, on the scale of a left side such as ``log(price)``.

    It may be on that scale already, or be the column itself. ``trained`` is the response of the fit.
    """
    if not isinstance(encoder, FormulaEncoder) or not encoder.computes_response(table.frame):
        return y
    variables = encoder.left_variables(table.frame)
    present = [name for name in variables if name in table.frame.columns]
    if len(present) == len(variables):
        left = encoder.response(table)
        assert left is not None
        if same_values(y, left) or any(same_values(y, table.frame[name]) for name in variables):
            return left

    # The table does not settle it, so see which reading lies in the range of the fit's response.
    unknown = variables if len(variables) == 1 else [name for name in variables if name not in present]
    if len(unknown) != 1:
        return y
    try:
        computed = encoder.response(replace(table, frame=table.frame.assign(**{unknown[0]: y})))
    except ValueError:
        return y
    assert computed is not None
    if same_values(y, computed):
        return y
    as_given, as_column = (_share_within(values, trained) for values in (y, computed))
    if as_column > as_given:
        warn(f"y looks like {unknown[0]!r} itself, so it is scored as {computed.name}, which the model predicts.")
        return computed
    if as_column == as_given:
        warn(f"y is taken to be {computed.name}. If it is {unknown[0]!r} itself, put it in X and call score(X).")
    return y


def _share_within(values: pd.Series, trained: Array) -> float:
    known = pd.to_numeric(values.astype(object), errors="coerce")
    return float(known.between(np.nanmin(trained), np.nanmax(trained)).mean())


def same_values(one: pd.Series, other: pd.Series) -> bool:
    """Whether two columns agree, to the precision of single floats."""
    try:
        return np.allclose(one.to_numpy(float), other.to_numpy(float), rtol=_SINGLE, atol=0, equal_nan=True)
    except (TypeError, ValueError):
        return bool(one.astype(object).equals(other.astype(object)))
