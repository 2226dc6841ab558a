"""Deciding what each column of a table holds: numbers, dates, a category, or names and ids."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_microcluster._runtime._checks import check_option, name_some
from pymc_microcluster.tables._cells import fold, quoted, read_cells
from pymc_microcluster.tables._frames import check_columns
from pymc_microcluster.tables._options import (
    find_options,
    find_tick,
    lists_options,
    option_names,
    read_options,
    read_ticks,
)
from pymc_microcluster.tables._values import Notation, read_days, read_levels, read_numbers

Fields = Mapping[Hashable, str] | Iterable[Hashable] | None
KINDS = ("category", "date", "list", "number", "ignore")

#: Headers, in lower case and with spaces between their words, that say what a column is for.
_NAME = re.compile(
    r"((first|last|given|family|full|middle|sur|fore|nick|user|student|vor|nach) ?)?name"
    r"|(pre)?nom|nombre|apellidos?|e ?mail( address)?"
)
_CODE = re.compile(r"(.* )?(id|uuid|code|zip|zipcode|postcode|plz)|id .*")
_SERIAL = re.compile(r"(.* )?(no|nr|num|number|key|#)|.*nummer|index|idx|row|unnamed 0")
_PHONE = re.compile(r"(.* )?((tele)?phone|tel|telefon|mobile|fax)( .*)?")
_MEASURE = re.compile(r"(.* )?(rank|ranking|place|position|seed|score|age|year|day|time|[txyz])")
#: Text that was meant as a number, such as "<3" or "70 kg".
_NUMBER_LIKE = re.compile(r"[-+<>~$€£¥ ]*[.,]?\d[\d.,' ]*(?:[%$€£¥+]| [^\W\d]{1,3})?|[+-]?inf")
#: Text with more distinct values than this, most of them on one row only, names its rows.
_FEW_NAMES = 4
#: Numbers among other text are the levels of a category if there are at most this many values.
_FEW_LEVELS = 15
#: Whether a column holds dates or numbers is judged from about this many of its filled cells.
_SAMPLE = 1000
#: One word on more than this share of the rows is a constant with gaps, and not a tick.
_TICKED = 0.75


class Reading(NamedTuple):
    """How a column is read. ``doubt`` is a warning for the user, if the reading is a guess.

    ``options`` are those of a list, or the one tick of a category of ticks and blanks.
    """

    kind: str
    note: str = ""
    notation: Notation = Notation()
    doubt: str = ""
    options: tuple[str, ...] = ()

    def parts(self, name: Hashable) -> list[Any]:
        """Name the columns that this one becomes: itself, or an indicator for each option."""
        return option_names(name, self.options) if self.kind == "list" else [name]


def chosen_kinds(
    table: pd.DataFrame, fields: Any, kinds: Collection[str] = KINDS, keep: Iterable[Any] = ()
) -> dict[Hashable, str]:
    """Check ``fields``. A dict gives kinds; a list leaves out all but itself and ``keep``."""
    if fields is None:
        return {}
    named = list(fields) if types.is_list_like(fields) else [fields]
    check_columns("fields", table, named)
    if isinstance(fields, Mapping):
        return {name: check_option(f"fields[{name!r}]", fields[name], kinds) for name in named}
    return dict.fromkeys(table.columns.drop([*named, *keep], errors="ignore"), "ignore")


def choose_readings(
    table: pd.DataFrame,
    fields: Fields,
    kinds: Collection[str] = KINDS,
    *,
    wanted: Collection[Any] = (),
) -> dict[Hashable, Reading]:
    """Give every column one of :data:`KINDS`: the one in ``fields``, or else a guess.

    The columns in ``wanted``, which another argument asks for, are never taken for names or ids.
    """
    chosen = chosen_kinds(table, fields, kinds, wanted)
    listed = fields is not None and not isinstance(fields, Mapping)
    readings = {}
    for name, column in table.items():
        kind, is_named = chosen.get(name), listed or name in wanted
        if kind != "ignore" and (reading := _as_options(name, column, kind, is_named)):
            readings[name] = reading
        elif kind:
            readings[name] = Reading(kind, "as asked")
        else:
            readings[name] = (None if is_named else _as_label(name, column)) or guess_kind(column)
    if taken := [
        x for name, one in readings.items() for x in one.parts(name) if x != name and x in table
    ]:
        raise ValueError(f"The column {taken[0]!r} is also the name of an option. Rename it.")
    return readings


def _as_options(
    name: Hashable, column: pd.Series, kind: str | None, is_named: bool
) -> Reading | None:
    """Recognise ticks and blanks, and cells that list several options."""
    if kind != "list":
        is_declared = isinstance(column.dtype, pd.CategoricalDtype)
        if kind == "date" or (is_declared and len(column.cat.categories) > 1):
            return None
        is_list = not kind and column.dtype.kind in "OU" and lists_options(column)
        if not is_list or guess_kind(_sample(column)).kind != "category":
            most = 0 if kind == "number" else 1 if is_named or kind else _TICKED
            tick = find_tick(name, column, most)
            return Reading("category", "ticks and blanks", options=(tick,)) if tick else None
    return Reading("list", "as asked" if kind else "several options", options=find_options(column))


def guess_kind(column: pd.Series) -> Reading:
    """Tell dates, numbers and categories apart."""
    if isinstance(column.dtype, pd.CategoricalDtype) or types.infer_dtype(column) == "boolean":
        return Reading("category")
    if column.dtype.kind in "mc":
        return Reading("number")
    sample = _sample(column)
    if sample.dtype.kind == "f":
        # Only a whole column of numbers such as 20210328 is taken for dates.
        dates = sample.between(15000101, 20991231).all() and read_days(column).readable_share() == 1
        return Reading("date" if dates else "number")
    if read_days(sample).readable_share() >= 0.7:
        return Reading("date")
    cells = read_cells(column)
    counts = cells.counts * cells.filled()
    like = np.array([bool(_NUMBER_LIKE.fullmatch(text)) for text in cells.texts], bool)
    numbers = read_numbers(column if like.any() else sample)
    if numbers.readable_share() == 1:
        return Reading("number")
    if numbers.readable_share() < 0.5 and 2 * counts[like].sum() <= counts.sum():
        return Reading("category")
    if np.count_nonzero(counts) <= min(_FEW_LEVELS, counts.sum() / 3):
        return Reading("category", "numbers mixed with text")
    return Reading("number")


def read_column(
    name: Hashable, column: pd.Series, reading: Reading, *, way_out: str = ""
) -> tuple[Any, Reading]:
    """Return the cells as floats or a ``Categorical``, and what else was learned about them.

    Dates become days since 1970. A column of dtype ``category`` keeps its levels as they are.
    ``way_out`` is the advice of an error, for a column whose kind ``fields`` cannot change.
    """
    if reading.kind == "category" and reading.options:
        return read_ticks(column, *reading.options), reading
    if reading.kind == "category":
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        return column.array if declared else read_levels(column), reading
    read = read_days if reading.kind == "date" else read_numbers
    numbers, unreadable, notation = read(column, reading.notation)
    if unreadable.any():
        written = list(dict.fromkeys(map(quoted, column[unreadable])))
        way_out = way_out or (
            f"Correct or empty those cells, or pass fields={{{name!r}: 'category'}} or "
            f"fields={{{name!r}: 'ignore'}}."
        )
        raise ValueError(
            f"Column {name!r} is read as {reading.kind}s, but has {name_some('value', written)} in "
            f"{name_some('row', column.index[unreadable])}. {way_out}"
        )
    if (infinite := np.isinf(numbers)).any():
        raise ValueError(
            f"Column {name!r} is infinite in {name_some('row', column.index[infinite])}. "
            "Put a finite number there, or NaN if it is unknown."
        )
    notes = [reading.note, *notation.remarks()]
    # Where every number has three digits after a point, the reading changes only the unit.
    if "," in notation.unclear or (notation.unclear and (numbers % 1 == 0).any()):
        reading = reading._replace(
            doubt=f"{notation.unclear!r} in column {name!r} is read with a point as the decimal "
            "mark, but no cell shows that this is right. If it is not, convert the column first."
        )
    if reading.kind == "date" and notation.month_first is None:
        notes.append("day first, by assumption")
        reading = reading._replace(
            doubt=f"The dates in column {name!r} could have the day or the month first, and are "
            "read with the day first. If that is wrong, write them as in 2024-12-31."
        )
    return numbers, reading._replace(note="; ".join(filter(None, notes)), notation=notation)


def read_parts(name: Hashable, column: pd.Series, reading: Reading) -> tuple[Any, Reading]:
    """Do what :func:`read_column` does for any kind, with a dict of the reading's ``parts``."""
    if reading.kind == "list":
        return read_options(name, column, reading.options), reading
    values, reading = read_column(name, column, reading)
    return {name: values}, reading


def describe_columns(readings: Mapping[Hashable, Reading], values: Mapping[Any, Any]) -> Any:
    """Tabulate how each column was read, as results show it. ``values`` has the columns in use."""
    rows: dict[Hashable, tuple[Any, ...]] = {}
    for name, reading in readings.items():
        rows[name] = reading.kind, None, None, reading.note
        kind, note = ("category", "") if reading.kind == "list" else (reading.kind, reading.note)
        for part in reading.parts(name) if kind != "ignore" else []:
            cells = pd.Series(values[part])
            rows[part] = kind, cells.nunique(), cells.isna().mean(), note
    names = pd.Index(list(rows))
    table = pd.DataFrame(list(rows.values()), names, ["kind", "values", "missing", "note"])
    return table.astype({"values": "Int64", "missing": float})


def blank_rows(table: pd.DataFrame) -> np.ndarray:
    """Find the rows that stand for nobody, such as the gaps in a spreadsheet.

    A row whose values all happen to be missing is still somebody. So a row counts as blank only if
    the index does not name it, and some column is filled in on every other row.
    """
    blank = np.ones(len(table), bool)
    if table.index.name is not None or not types.is_integer_dtype(table.index):
        blank = table.index.to_flat_index().isna()
    missing = []
    for _, column in table.items():
        if not blank.any():
            break
        if column.dtype.kind == "O":
            cells = read_cells(column)
            missing.append(cells.by_row([not text for text in cells.texts], True))
        else:
            missing.append(column.isna().to_numpy())
        blank = blank & missing[-1]
    anchored = len(missing) > 1 and any((cells == blank).all() for cells in missing)
    return blank & (anchored and not blank.all())


def _sample(column: pd.Series) -> pd.Series:
    filled = column.dropna()
    sample = filled.iloc[:: len(filled) // _SAMPLE + 1]
    return sample.astype(float) if sample.dtype.kind in "iuf" else sample


def _as_label(name: Hashable, column: pd.Series) -> Reading | None:
    """Recognise names, ids and codes, which say who a row is and not what it is like."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "bmc":
        return None
    header = fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[-_.:]", " ", name)) if isinstance(name, str) else ""
    sample = _sample(column)
    if sample.dtype.kind == "f" and not (header and (sample % 1 == 0).all()):
        return None
    if (dates := read_days(sample)).readable_share() >= 0.7 and not _CODE.fullmatch(header):
        entered = header == "timestamp" and np.any(dates.numbers % 1 > 0)
        return _guessed(name, "tells when rows were entered") if entered else None

    cells = read_cells(column)
    filled = cells.filled()
    counts, texts = cells.counts[filled], np.array(cells.texts, object)[filled].tolist()
    if len(counts) < 2:
        return None
    unique = np.count_nonzero(counts == 1) > 0.8 * counts.sum()
    digits = [text.removesuffix(".0") for text in texts]
    whole = all(text.isdecimal() for text in digits)
    padded = whole and any(len(text) > 3 and text[0] == "0" for text in digits)
    if _PHONE.fullmatch(header) and all(sum(map(str.isdigit, t)) >= 6 for t in texts[:3]):
        return Reading("ignore", "phone numbers")
    if whole and (padded or _CODE.fullmatch(header) or (unique and _SERIAL.fullmatch(header))):
        return Reading("ignore", "identifies rows") if unique else Reading("category", "codes")
    if whole and header and counts.max() == 1 and len(counts) >= 10 and max(map(len, digits)) < 16:
        numbers = [int(text) for text in digits]
        if max(numbers) - min(numbers) < len(numbers) and not _MEASURE.fullmatch(header):
            return _guessed(name, "numbers the rows")
    if whole or guess_kind(sample).kind == "number":
        # Long runs of digits with spaces or points in odd places are phone or account numbers.
        spaced = np.mean([bool(re.fullmatch(r"\+?[\d .]{9,}", text)) for text in texts]) > 0.8
        if not (unique and spaced and read_numbers(sample).readable_share() < 0.5):
            return None
    if _NAME.fullmatch(header) and (unique or len(counts) > _FEW_LEVELS):
        return Reading("ignore", "names")
    if unique and len(counts) > _FEW_NAMES:
        return Reading("ignore", "differs on nearly every row")
    return None


def _guessed(name: Hashable, note: str) -> Reading:
    doubt = f"Column {name!r} {note}, so it is left out. To use it, name it in fields."
    return Reading("ignore", note, doubt=doubt)
