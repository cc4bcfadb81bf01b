"""Read X, in whatever form it comes, as a DataFrame, and its columns as numbers or factors."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import Array, as_floats
from ..errors import few
from ..weights.frames import as_pandas, labels_of

OBJECT = np.dtype(object)
"""Given a mere ``object``, pandas changes the warning filters while it looks it up, which is unsafe in threads."""

# The repeats are possessive (*+): they never give characters back, so a cell is read in linear time.
_NUMBER = re.compile(r"\s*+[-+−(]?[$€£]?\s*+[.,]?\d[\d.,' \u00a0]*+([eE][-+]?\d++)?\s*+[%)$€£]?\s*+")


@dataclass(frozen=True)
class Table:
    """X as a frame with text for column names. ``index`` is None if the rows have no labels."""

    frame: pd.DataFrame
    index: pd.Index | None
    named: bool

    @property
    def keys(self) -> pd.MultiIndex | None:
        """If units have several rows: the unit of each, and its place in time."""
        return None

    def units(self, rows: Array) -> str:
        """Some rows, for a message."""
        return f"rows {few(rows)}" if self.index is None else f"units {few(self.index[rows])}"


def read_table(X: Any) -> Table:
    """A view of X without its geometry. The caller's object is never written to."""
    if sp.issparse(X):
        raise ValueError("X is sparse, and sparse input is not supported. Pass X.toarray().")
    given, X = X, as_pandas(X)
    if isinstance(X, pd.Series):
        X = X.to_frame()
    index = labels_of(given, X)
    if isinstance(X, pd.DataFrame):
        kept = np.array([dtype.kind != "O" or str(dtype) != "geometry" for dtype in X.dtypes], bool)
        frame = pd.DataFrame(X if kept.all() else X.iloc[:, kept])
    else:
        frame = _from_array(X)
    if 0 in frame.shape:
        kind = "sample" if len(frame) == 0 else "feature"
        raise ValueError(f"X has 0 {kind}(s) (shape={frame.shape}) while a minimum of 1 is required.")
    named = not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    names = pd.Index([str(name) if named else f"x{name}" for name in frame.columns], dtype=OBJECT)
    if names.has_duplicates:
        raise ValueError(f"X has more than one column named {few(names[names.duplicated()])}. Rename them.")
    return Table(frame.set_axis(names, axis=1).reset_index(drop=True), index, named)


def geometry_of(X: Any) -> Any:
    """The GeoSeries of a GeoPandas object, or None. Its type is asked, as a frame has an attribute for each column."""
    if isinstance(X, pd.DataFrame):
        has_geometry = hasattr(type(X), "active_geometry_name") and X.active_geometry_name in X.columns
        return X.geometry if has_geometry else None
    return X if isinstance(X, pd.Series) and hasattr(type(X), "crs") else None


def _from_array(X: Any) -> pd.DataFrame:
    if isinstance(X, np.ma.MaskedArray):
        X = as_floats(X)
    try:
        values = np.asarray(X)
    except ValueError:
        raise ValueError("The rows of X differ in length. Pass a DataFrame or a 2-D array.") from None
    if values.ndim != 2 and not values.dtype.names:
        raise ValueError(
            f"X must be a table with a row for each unit; its shape is {values.shape}. "
            "Reshape your data: a single column is X.reshape(-1, 1)."
        )
    return pd.DataFrame(values)


def is_factor(column: pd.Series) -> bool:
    """Whether a column holds categories. Text that looks like numbers is an error, not a factor."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind in "biufcmM":
        return False
    values = column.dropna().to_numpy(object)
    text = np.array([isinstance(value, str) for value in values], bool)
    if not text.any():
        return False
    words = pd.Series(values[text]).value_counts()
    numeric = np.array([bool(_NUMBER.fullmatch(word)) for word in words.index])
    count = np.sum(~text) + words[numeric].sum()
    if count >= len(values) / 2 or numeric.sum() > np.sum(~numeric):
        odd = words.index[pd.to_numeric(words.index.to_series(), errors="coerce").isna().to_numpy()]
        raise ValueError(
            f"Column {column.name!r} has numbers stored as text, such as {few(odd if len(odd) else words.index, 3)}. "
            "Convert it with pd.to_numeric, or read the file with na_values= and decimal=. "
            "If it holds category codes, use .astype('category')."
        )
    return True


def is_gap(values: pd.Series | Array) -> Array:
    """Which rows hold a missing or infinite value."""
    if isinstance(values, np.ndarray):
        return np.asarray(~np.isfinite(values).reshape(len(values), -1).all(axis=1))
    if values.dtype.kind == "f":
        return ~np.isfinite(numbers(values))
    return values.isna().to_numpy()


def numbers(column: pd.Series) -> Array:
    """A column as floats, with NaN where it is missing."""
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {column.name!r}. Use real numbers.")
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    problem = f"Column {column.name!r} ({column.dtype}) cannot be read as numbers. Convert it, or drop it."
    if column.dtype.kind in "mM" or is_factor(column.astype(object)):
        raise ValueError(problem)
    try:
        return np.where(column.isna(), np.nan, column.to_numpy(object)).astype(float)
    except (TypeError, ValueError) as error:
        raise _Unreadable(f"{problem} ({error})") from None


class _Unreadable(ValueError, TypeError):
    """scikit-learn expects a TypeError for a cell that is neither text nor a number."""
