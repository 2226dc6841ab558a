"""Tables and columns from Polars and Arrow, as those of pandas."""

from typing import Any

import pandas as pd


def is_frame(value: Any) -> bool:
    """Tell whether a value is a table with named columns, from pandas, Polars or Arrow."""
    return isinstance(value, pd.DataFrame) or (_is_foreign(value) and hasattr(value, "schema"))


def to_pandas(value: Any) -> Any:
    """Turn a table or column from Polars or Arrow into one of pandas, and leave the rest alone."""
    if not _is_foreign(value):
        return value
    if hasattr(value, "collect"):
        value = value.collect()
    if not hasattr(value, "schema"):
        cells = value.to_list() if hasattr(value, "to_list") else value.to_pylist()
        return from_list(cells).rename(getattr(value, "name", None) or None)
    try:
        import pyarrow
    except ImportError:  # Polars does not need it.
        return pd.DataFrame({column.name: to_pandas(column) for column in value})
    table = value.to_arrow() if hasattr(value, "to_arrow") else pyarrow.table(value)
    columns = [_from_arrow(column) for column in table.columns]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(table.column_names, axis=1)


def without_arrow_nesting(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with Arrow's lists, structs and dictionaries as ordinary cells."""
    if encoded := [place for place, dtype in enumerate(table.dtypes) if _is_encoded(dtype)]:
        import pyarrow

        table = table.copy(deep=False)
        for place in encoded:
            table.isetitem(place, _from_arrow(pyarrow.array(table.iloc[:, place].array)).array)
    return table


def _is_foreign(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in ("polars", "pyarrow")


def _is_encoded(dtype: Any) -> bool:
    """Recognise Arrow's lists, structs and dictionaries, on which few pandas methods work."""
    kind = getattr(dtype, "pyarrow_dtype", None)
    return kind is not None and (kind.num_fields > 0 or hasattr(kind, "index_type"))


def _from_arrow(column: Any) -> pd.Series:
    is_whole = str(column.type).startswith(("int", "uint"))
    if _is_encoded(pd.ArrowDtype(column.type)) or (is_whole and column.null_count):
        return from_list(column.to_pylist())
    return column.to_pandas()


def from_list(cells: list[Any]) -> pd.Series:
    """Return a column in which whole numbers with gaps stay whole, as long ids must."""
    if (kinds := set(map(type, cells))) != {int, type(None)}:
        return pd.Series(cells, dtype=object if list in kinds else None)
    try:
        return pd.Series(cells, dtype="Int64")
    except (OverflowError, TypeError):
        return pd.Series(cells, dtype=object)
