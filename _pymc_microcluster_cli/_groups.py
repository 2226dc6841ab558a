"""From the flags of ``groups`` to the rules and goals of ``form_groups``."""

import re
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_microcluster as pmc
from _pymc_microcluster_cli._inputs import find_column, read_output, split_names, with_keys
from _pymc_microcluster_cli._messages import say
from pymc_microcluster.tables._cells import quoted
from pymc_microcluster.tables._keys import key_text, read_keys
from pymc_microcluster.tables._options import split_cells
from pymc_microcluster.tables.files._read import TableFile
from pymc_microcluster.workflows.groups._rule_arguments import check_keys, lists_in_column

_QUOTA = re.compile(r"(?P<level>.+):\s*(?:(?P<exact>\d+)|(?P<least>\d*)\.\.(?P<most>\d*))\s*")
_GOALS = ("choices", "wishes", "met_before", "previous", "spreads")


def form_groups(options: Namespace, file: TableFile, arguments: dict[str, Any]) -> Any:
    """Turn the flags that are still text into arguments, and call the workflow."""
    readers = {"wishes": _wishes, "quotas": _quotas, "never_alone": _never_alone}
    for name, read in (readers | {"importance": _importance}).items():
        if name in arguments:
            arguments[name] = read(arguments[name], file.table)
    if "previous" in arguments:
        arguments["previous"] = _earlier("--previous", arguments["previous"], file, options)
    if rounds := arguments.get("met_before"):
        names = [
            y for x in rounds for y in ([x] if Path(x).is_file() else split_names([x], file.table))
        ]
        arguments["met_before"] = [_earlier("--met-before", x, file, options) for x in names]
    earlier = [
        x for x in (arguments.get("previous"), *arguments.get("met_before", [])) if type(x) is str
    ]
    table = with_keys(file, [earlier, *(list(arguments.get(name, [])) for name in readers)]).table
    for column in {*arguments.get("choices", []), *arguments.get("wishes", [])}:
        if file.cells[column].astype(str).str.contains(",").any():  # "3,7" lists two ids.
            table[column] = file.cells[column].astype(object)

    spent = _join_links(arguments, table)
    # Beside a file, the workflow gets columns of earlier groups as labels, not by name.
    if not all(type(x) is str for x in arguments.get("met_before", [])):
        spent += earlier
    if column := arguments.get("allowed"):
        arguments["allowed"] = _allowed(file.cells[column], arguments["k"])
        spent.append(column)
    if spent and isinstance(fields := arguments.get("fields", {}), dict):
        arguments["fields"] = dict.fromkeys(spent, "ignore") | fields
    return pmc.form_groups(table, **arguments)


def _join_links(arguments: dict[str, Any], table: pd.DataFrame) -> list[str]:
    """Turn several columns of ``together`` or ``apart`` into lists of rows, and return them."""
    spent = []
    for name in ("together", "apart"):
        if len(columns := arguments.get(name, [])) == 1:
            arguments[name] = columns[0]
        elif columns:
            for column in columns:
                check_keys(name, table, column)
            lists = [rows for column in columns for rows in lists_in_column(table[column]).split()]
            arguments[name] = [table.index[rows].tolist() for rows in lists]
            spent += columns
    return spent


def _allowed(cells: pd.Series, k: int | list[str]) -> np.ndarray:
    """Turn cells such as "red" or "red, blue" into a table of the groups that each row may join."""
    groups = [key_text(name) for name in (range(k) if isinstance(k, int) else k)]
    allowed = np.ones((len(cells), len(groups)), bool)
    for position, listed in enumerate(split_cells(cells, groups)):
        if unknown := [name for name in listed if key_text(name) not in groups]:
            raise ValueError(
                f"--allowed has {quoted(unknown[0])} in row {cells.index[position]}, but the "
                f"groups are {groups}."
            )
        if listed:
            allowed[position] = np.isin(groups, list(map(key_text, listed)))
    if allowed.all():
        warnings.warn(f"--allowed names {cells.name!r}, which rules nothing out.", stacklevel=1)
    return allowed


def _numbers_by_name(flag: str, pairs: list[tuple[str, str]]) -> dict[str, float]:
    numbers: dict[str, float] = {}
    for name, text in pairs:
        try:
            number = float(text)
        except ValueError:
            raise ValueError(f"{flag} needs a number for {name!r}, as in {name}=2.") from None
        if name in numbers and numbers[name] != number:
            raise ValueError(f"{flag} gives {name!r} two numbers.")
        numbers[name] = number
    return numbers


def _column_and_value(flag: str, text: str, table: pd.DataFrame) -> tuple[str, str]:
    """Split ``column=value``, where either may hold a further ``=`` and the value may be absent."""
    ends = [len(text), *(match.start() for match in re.finditer("=", text))]
    end = next((end for end in ends if text[:end] in table), min(ends))
    return find_column(flag, text[:end].strip(), table), text[end + 1 :].strip()


def _wishes(values: list[str], table: pd.DataFrame) -> dict[str, float]:
    pairs = [_column_and_value("--wishes", text, table) for text in split_names(values, table)]
    return _numbers_by_name("--wishes", [(name, strength or "1") for name, strength in pairs])


def _importance(values: list[str], table: pd.DataFrame) -> dict[str, float]:
    pairs = []
    for text in split_names(values, table):
        name, _, weight = text.partition("=")
        is_goal = (goal := name.strip().replace("-", "_")) in _GOALS
        pairs.append((goal, weight) if is_goal else _column_and_value("--importance", text, table))
    return _numbers_by_name("--importance", pairs)


def _never_alone(values: list[str], table: pd.DataFrame) -> dict[str, list[str] | None]:
    levels: dict[str, list[str]] = {}
    for text in split_names(values, table):
        column, level = _column_and_value("--never-alone", text, table)
        levels.setdefault(column, []).append(level)
    return {column: named if all(named) else None for column, named in levels.items()}


def _quotas(values: list[str], table: pd.DataFrame) -> dict[str, Any]:
    quotas: dict[str, dict[str, Any]] = {}
    for text in values:
        if not (match := _QUOTA.fullmatch(text)):
            raise ValueError(
                f"--quotas has {text!r}. Write one quota after each --quotas, such as "
                "role=driver:1..2, role=driver:1.. for at least one, or role:..2 for every level."
            )
        column, level = _column_and_value("--quotas", match["level"], table)
        pair = [
            int(x) if (x := match["exact"] or match[side]) else None for side in ("least", "most")
        ]
        own = quotas.setdefault(column, {})
        if own.setdefault(level.casefold(), tuple(pair)) != tuple(pair) or (
            "" in own and len(own) > 1
        ):
            raise ValueError(f"--quotas has {text!r} beside another quota on the same level.")
    return {column: own.get("", own) for column, own in quotas.items()}


def _earlier(flag: str, name: str, file: TableFile, options: Namespace) -> str | pd.Series:
    """Return the column of earlier groups that a flag names, or the groups in an earlier output."""
    if name in file.table or not Path(name).expanduser().is_file():
        try:
            return find_column(flag, name, file.table)
        except ValueError as error:
            raise ValueError(f"{error} There is no such file either.") from None
    old = read_output(flag, Path(name), "group", options)
    columns, rows = _match_rows(old.drop(columns="group"), file.table)
    if not columns:
        raise ValueError(
            f"{flag} names {name}, whose rows cannot be told from each other or matched with "
            "those of the input. Give both files a column of names or ids."
        )
    if not options.quiet:
        say(
            f"Found {np.sum(rows >= 0):,} of {len(rows):,} rows in {name}, by {', '.join(columns)}."
        )
    return old["group"].astype(object).reindex(rows).set_axis(file.table.index)


def _match_rows(old: pd.DataFrame, new: pd.DataFrame) -> tuple[list[str], np.ndarray]:
    """Return columns that identify most rows of both tables, and each new row's old position.

    Text is tried first, since rows are often numbered anew.
    """
    common = [name for name in new if name in old]
    texts = [name for name in common if not pd.api.types.is_numeric_dtype(new[name])]
    both = pd.concat([table[common].astype(object) for table in (old, new)])
    codes = pd.DataFrame({name: read_keys(both[name])[0] for name in common})
    tried = [[name] for name in texts] + [texts[:end] for end in range(2, len(texts) + 1)]
    for columns in (
        tried + [[name] for name in common if name not in texts] + [common] * bool(common)
    ):
        keys = codes.groupby(columns).ngroup().where((codes[columns] >= 0).any(axis=1))
        before, now = keys[: len(old)].dropna(), keys[len(old) :]
        if before.is_unique and now.dropna().is_unique:
            rows = np.append(before.index, -1)[pd.Index(before).get_indexer(now)]
            if 2 * np.sum(rows >= 0) > min(len(old), len(new)):
                return columns, rows
    return [], np.empty(0)
