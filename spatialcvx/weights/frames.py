"""Tables and columns from polars and Arrow, as the plain pandas ones that they stand for."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from .ids import is_default


def as_pandas(source: Any) -> Any:
    """A table, a column or a dict of columns in pandas, with NumPy's types. Anything else is left as it is."""
    library = type(source).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(source, "to_pandas"):
        return _from_arrow(source)
    if hasattr(type(source), "get_columns"):  # polars; its to_pandas would need pyarrow
        return pd.DataFrame({column.name: _from_polars(column) for column in source.get_columns()})
    if library == "polars" and hasattr(source, "to_frame"):
        return pd.Series(_from_polars(source), name=source.name or None)
    if isinstance(source, dict):
        source = pd.DataFrame({name: _column_of_dict(column) for name, column in source.items()})
    return _changed(source, pd.ArrowDtype, _without_arrow) if isinstance(source, pd.Series | pd.DataFrame) else source


def _changed(source: Any, kind: type, change: Callable[[pd.Series], pd.Series]) -> Any:
    """A Series or a DataFrame, with ``change`` made to each column whose type is of this kind."""
    if isinstance(source, pd.Series):
        return change(source) if isinstance(source.dtype, kind) else source
    places = [k for k, dtype in enumerate(source.dtypes) if isinstance(dtype, kind)]
    source = source.copy(deep=False) if places else source
    for k in places:
        source.isetitem(k, change(source.iloc[:, k]))
    return source


def labels_of(source: Any, plain: Any) -> pd.Index | None:
    """The labels of the rows of ``plain``, which is ``as_pandas(source)``; None if the conversion made them up."""
    if not isinstance(plain, pd.Series | pd.DataFrame):
        return None
    has_labels = isinstance(source, pd.Series | pd.DataFrame | dict) or not is_default(plain.index)
    return plain.index if has_labels else None


def _column_of_dict(column: Any) -> Any:
    """Only a column that came with labels keeps them."""
    plain = as_pandas(column) if not isinstance(column, dict) else column
    return plain.array if isinstance(plain, pd.Series) and not isinstance(column, pd.Series) else plain


def _without_arrow(column: pd.Series) -> pd.Series:
    """Arrow's own conversion makes a dictionary a categorical, whatever the type of its values."""
    return as_pandas(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)


def _from_arrow(source: Any) -> Any:
    """A column that was a categorical in pandas keeps the order that it had there."""
    history = getattr(getattr(source, "schema", None), "pandas_metadata", None) or {"columns": []}
    kept = [column["name"] for column in history["columns"] if column["pandas_type"] == "categorical"]
    return _changed(source.to_pandas(), pd.CategoricalDtype, lambda c: c if c.name in kept else _in_plain_order(c))


def _in_plain_order(column: pd.Series) -> pd.Series:
    """Arrow encodes a column by listing its values as they first appear. That is no order: plain values are sorted."""
    seen = pd.unique(column.cat.codes[column.notna()])
    if column.cat.ordered or list(seen) != list(range(len(seen))):
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def _from_polars(column: Any) -> Any:
    if hasattr(column.dtype, "categories") and str(column.dtype).startswith("Enum"):
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if str(column.dtype).startswith("Categorical"):
        return pd.Categorical(column.to_list())
    return column.to_numpy()
