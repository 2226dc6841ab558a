"""Files whose cells have types of their own and whose columns have names: Parquet, JSON Lines."""

import io
import json
from typing import Any, BinaryIO

import numpy as np

from pymc_microcluster.tables.files._source import BYTES_PER_CELL, check_room, import_extra


def read_parquet(file: BinaryIO) -> Any:
    """Return an Arrow table."""
    parquet = import_extra("pyarrow.parquet", "Reading Parquet")
    stored = parquet.ParquetFile(file)
    about = stored.metadata
    unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    needed = 3 * unpacked + 24 * about.num_rows * about.num_columns
    check_room(needed)
    # A text that the file stores once is copied for each cell that holds it.
    kinds = "string", "large_string", "binary", "large_binary", "dictionary<values=string"
    texts = [field.name for field in stored.schema_arrow if str(field.type).startswith(kinds)]
    coded = parquet.ParquetFile(file, read_dictionary=texts).read(texts)
    check_room(needed + 2 * sum(_characters(x) for column in coded.columns for x in column.chunks))
    table = stored.read()
    # pandas stores an index without a name, such as that of a filtered table, as a column.
    kept = [name for name in table.column_names if not name.startswith("__index_level_")]
    return table.select(kept) if len(kept) < table.num_columns else table


def _characters(coded: Any) -> int:
    import pyarrow.compute as pc

    if not hasattr(coded, "dictionary"):
        return int(coded.nbytes)
    return pc.sum(pc.binary_length(coded.dictionary).take(coded.indices)).as_py() or 0


def read_json_lines(text: str) -> tuple[dict[str, list[Any]], np.ndarray]:
    """Return the cells of each key, with None where an object lacks it, and each object's line."""
    columns: dict[str, list[Any]] = {}
    lines: list[int] = []
    most = max(text.count("\n"), text.count("\r")) + 1
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        if line.isspace():
            continue
        try:
            row = json.loads(line)
        except (ValueError, RecursionError):
            row = None
        if not isinstance(row, dict):
            raise ValueError(
                f"Line {number:,} is not a whole JSON object. Write one object on each line (JSON "
                "Lines), or save the table as CSV."
            )
        if row.keys() - columns.keys():
            check_room(BYTES_PER_CELL / 4 * most * len(row.keys() | columns.keys()))
            columns |= {key: [None] * most for key in row if key not in columns}
        for key, cell in row.items():
            columns[key][len(lines)] = cell
        lines.append(number)
    for cells in columns.values():
        del cells[len(lines) :]
    return columns, np.array(lines)
