"""The user's files as one table, and the flags that name its columns."""

import re
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.tables._cells import fold
from pymc_microcluster.tables._frames import list_columns
from pymc_microcluster.tables._keys import read_keys
from pymc_microcluster.tables.files._read import TableFile, read_file

_READING = ("sheet", "separator", "encoding", "decimal", "header_line")


def read_files(options: Namespace) -> tuple[TableFile, list[str]]:
    """Return the files as one, and the file that each row came from.

    The index holds the rows' line numbers, so that the workflows' messages point into the file.
    """
    files, sources = [], []
    for path in options.files:
        if sum(path.samefile(other) for other in options.files) > 1:
            raise ValueError(f"{path} is given twice.")
        file = read_file(path, **{name: getattr(options, name) for name in _READING})
        for note in file.notes:
            warnings.warn(f"{path}: {note}", stacklevel=1)
        rows = file.lines if len(options.files) == 1 else [f"{path}:{n}" for n in file.lines]
        files.append(
            file._replace(table=file.table.set_axis(rows), cells=file.cells.set_axis(rows))
        )
        sources += [str(path)] * len(rows)
    return files[0] if len(files) == 1 else _stack(files), sources


def _stack(files: Sequence[TableFile]) -> TableFile:
    """Put files below each other, matching their columns by name regardless of case and spacing."""
    header: dict[str, Any] = {}
    notations: dict[str, Any] = {}
    tables, cells = [], []
    for file in files:
        known = {_key(name): name for name in header if name not in file.table}
        names = [known.pop(_key(name), name) for name in file.table]
        for name, own, written in zip(names, file.table, file.header, strict=True):
            header.setdefault(name, written)
            notations.setdefault(name, file.notations.get(own))
        tables.append(file.table.set_axis(names, axis=1))
        cells.append(file.cells.set_axis(names, axis=1).astype(object))
    # As objects, whole numbers stay whole where another file lacks the column or has text in it.
    alike = all(table.dtypes.to_dict() == tables[0].dtypes.to_dict() for table in tables)
    return files[0]._replace(
        table=pd.concat(tables if alike else [table.astype(object) for table in tables]),
        cells=pd.concat(cells),
        header=list(header.values()),
        notations={name: notation for name, notation in notations.items() if notation},
    )


def with_keys(file: TableFile, arguments: list[Any]) -> TableFile:
    """Give the columns of keys their text back where numbers would change which rows agree."""
    table = file.table.copy(deep=False)
    for name in {name for x in arguments for name in (x if isinstance(x, list) else [x])}:
        typed, written = (pd.factorize(read_keys(x[name])[0])[0] for x in (table, file.cells))
        if (typed != written).any():
            table[name] = file.cells[name].astype(object)
    return file._replace(table=table)


def find_column(flag: str, name: str, table: pd.DataFrame) -> str:
    """Return the column that a flag names, regardless of case and spacing."""
    found = [name] if name in table else [other for other in table if _key(other) == _key(name)]
    if len(found) != 1:
        raise ValueError(
            f"{flag} names {name!r}, but the columns are {list_columns(table.columns)}."
        )
    return found[0]


def find_columns(flag: str, values: list[str], table: pd.DataFrame) -> list[str]:
    """Return the columns of a flag that may be repeated and may list several."""
    return [find_column(flag, name, table) for name in split_names(values, table)]


def read_fields(values: list[str], table: pd.DataFrame) -> list[str] | dict[str, str]:
    """Turn ``a,b`` into a list and ``a=kind`` into a dict, as ``fields`` takes them."""
    parts = split_names(values, table)
    pairs = [part.rpartition("=") for part in parts if "=" in part and part not in table]
    if not pairs:
        return find_columns("--fields", parts, table)
    if len(pairs) < len(parts):
        raise ValueError("--fields takes names of columns or pairs like age=number, but not both.")
    kinds: dict[str, str] = {}
    for name, _, kind in pairs:
        if kinds.setdefault(find_column("--fields", name, table), kind.strip()) != kind.strip():
            raise ValueError(f"--fields gives {name!r} two kinds.")
    return kinds


def read_output(flag: str, path: Path, column: str, options: Namespace) -> pd.DataFrame:
    """Return an earlier output, with its answers under the name ``column``.

    An output has numbered the name of a new column if its input had that name already.
    """
    table = read_file(path, decimal=options.decimal).table
    for wanted in column, f"next_{column}":
        if found := [name for name in table if re.fullmatch(rf"{wanted}(_\d+)?", name.lower())]:
            table = table.drop(columns=found[:-1]).rename(columns={found[-1]: wanted})
    if column not in table:
        raise ValueError(f"{flag} needs an earlier output, but {path} has no column {column}.")
    return table


def read_embeddings(path: Path) -> Any:
    """Read a NumPy file, or a table of numbers with or without a header."""
    if path.suffix.lower() == ".npy":
        try:
            return np.load(path, allow_pickle=False)
        except (ValueError, EOFError):
            raise ValueError(f"{path} is not an array of numbers that numpy.save wrote.") from None
    try:
        table = read_file(path).table
    except ValueError:
        table = read_file(path, header_line=0).table
    table = table.drop(columns="Unnamed: 0", errors="ignore") if "0" in table else table
    # Parquet files often hold each vector as a list in one cell.
    return np.array(table.iloc[:, 0].tolist()) if table.shape[1] == 1 else table.to_numpy()


def split_names(values: list[str], table: pd.DataFrame) -> list[str]:
    """Split lists at their commas, unless a comma is part of a column's name."""
    keys = set(map(_key, table))
    whole = [{_key(value), _key(re.sub("=[^=,]*$", "", value))} & keys for value in values]
    lists = [[value] if own else value.split(",") for value, own in zip(values, whole, strict=True)]
    return [part.strip() for parts in lists for part in parts]


def _key(name: str) -> str:
    return fold(name).replace("_", "").replace(" ", "")
