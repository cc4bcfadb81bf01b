"""Tables and columns from polars and Arrow, as the plain pandas ones that they stand for."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .ids import is_default


def as_pandas(source: Any) -> Any:
    """A table, a column or a dict of columns in pandas, with NumPy's types. Anything else is left as it is."""
    library = type(source).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(source, "to_pandas"):
        source = source.to_pandas()
    elif hasattr(type(source), "get_columns"):  # polars; its to_pandas would need pyarrow
        return pd.DataFrame({column.name: _from_polars(column) for column in source.get_columns()})
    elif library == "polars" and hasattr(source, "to_frame"):
        return pd.Series(_from_polars(source), name=source.name or None)
    elif isinstance(source, dict):
        source = pd.DataFrame({name: _column_of_dict(column) for name, column in source.items()})

    if isinstance(source, pd.Series):
        return _without_arrow(source)
    if isinstance(source, pd.DataFrame):
        in_arrow = [k for k, dtype in enumerate(source.dtypes) if isinstance(dtype, pd.ArrowDtype)]
        if in_arrow:
            source = source.copy(deep=False)
        for k in in_arrow:
            source.isetitem(k, _without_arrow(source.iloc[:, k]))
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
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    return column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)


def _from_polars(column: Any) -> Any:
    if hasattr(column.dtype, "categories") and str(column.dtype).startswith("Enum"):
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if str(column.dtype).startswith("Categorical"):
        return pd.Categorical(column.to_list())
    return column.to_numpy()
