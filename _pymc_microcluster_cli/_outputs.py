"""The files that a command writes, and its summary."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from _pymc_microcluster_cli._messages import for_terminal, say
from pymc_microcluster._runtime._atomic import check_path, check_writable, replacing
from pymc_microcluster.tables._values import Notation
from pymc_microcluster.tables.files._read import TableFile
from pymc_microcluster.tables.files._write import check_format, write_table

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
#: The summary lists at most this many clusters or columns.
_SHOWN = 20
_TOO_WIDE = ["stable", "typical_documents"]


def check_outputs(options: Namespace) -> None:
    """Refuse, before any work, files that cannot or must not be written."""
    check_format(options.output)
    if options.plot and options.plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}.")
    replaced = {"--output": options.output, "--plot": options.plot, "--save": options.save}
    continued = {"--answers": getattr(options, "answers", None)}
    continued["--checkpoint"] = options.workflow.get("checkpoint")
    inputs = [*options.files, options.workflow.get("embeddings")]
    taken = {check_path("FILE", path): "the input" for path in inputs if path}
    for flag, given in (replaced | continued).items():
        if given is None:
            continue
        path = check_path(flag, given)
        for other, use in taken.items():
            if path == other or (path.exists() and other.exists() and path.samefile(other)):
                raise ValueError(f"{flag} names {given}, which is also {use}. Name another file.")
        taken[path] = flag
        # Earlier answers may be read from a file that cannot be written.
        if flag != "--answers" or options.ask:
            check_writable(path, str(given))
        if flag in replaced and path.exists() and not options.overwrite:
            raise ValueError(f"{given} exists. Name another file, or add --overwrite.")


def write_outputs(
    options: Namespace, file: TableFile, added: dict[str, pd.Series], result: Any
) -> list[str]:
    """Write the table, the result and the plot, and return a sentence about each."""
    named = {unused_name(name, file.table): column for name, column in added.items()}
    output = _free(options.output, options.overwrite)
    write_table(output, file, named, escape=options.escape)
    *others, last = named
    written = [f"Wrote {output}, with the new columns {', '.join(others)} and {last}."]
    if options.save:
        result.save(path := _free(options.save, options.overwrite))
        written.append(f"Saved the result as {path}.")
    if options.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 4.2), layout="constrained")
        result.plot(ax=figure.subplots(1, 2))
        with replacing(path := _free(options.plot, options.overwrite)) as picture:
            figure.savefig(picture, format=path.suffix[1:].lower(), dpi=130)
        written.append(f"Saved the plot as {path}.")
    return written


def unused_name(name: str, table: pd.DataFrame) -> str:
    """Number a new column's name if the table has it already, in any letter case."""
    taken, chosen, number = {column.lower() for column in table}, name, 1
    while chosen in taken:
        number += 1
        chosen = f"{name}_{number}"
    return chosen


def print_summary(file: TableFile, result: Any, written: list[str]) -> None:
    """Say how the columns were read, what was found, and where it went."""
    columns = getattr(result, "comparisons", getattr(result, "columns", None))
    if columns is not None:
        say("How the columns were read:")
        notes = [_with_notation(note, file, name) for name, note in columns["note"].items()]
        _print_table(columns[["kind", "values", "missing"]].assign(note=notes), limit=5 * _SHOWN)
    placed = result.labels.notna().to_numpy()
    rows, doubtful = placed.sum(), (result.confidence[placed] < 0.8).sum()
    if hasattr(result, "n_entities"):
        low, high = result.n_entities_interval()
        interval = f"95% interval {low:,} to {high:,}"
        say(f"{rows:,} rows describe {result.n_entities:,} entities ({interval}).")
    else:
        table = result.summary().drop(columns=_TOO_WIDE, errors="ignore")
        _print_table(
            table.iloc[:, :8].reset_index(allow_duplicates=True), limit=_SHOWN, index=False
        )
    say(f"Rows with a confidence below 0.8: {doubtful:,} of {rows:,}.")
    if doubtful and getattr(result, "balance", None) is not None:
        say("Many different groups would be as well balanced, so a low confidence is expected.")
    if not placed.all():
        say(f"Empty rows, which got no {result.labels.name}: {(~placed).sum():,}.")
    say("\n".join(written))


def _with_notation(note: str, file: TableFile, name: str) -> str:
    """Add how the numbers were written, which the workflow has not seen."""
    notation = file.notations.get(name, Notation())
    return "; ".join(filter(None, [note, *notation.remarks()]))


def _print_table(table: pd.DataFrame, *, limit: int, index: bool = True) -> None:
    shown = table.head(limit).reset_index() if index else table.head(limit)
    lines = [[for_terminal(name) for name in ["column"] * index + list(table.columns)]]
    lines += [[_cell(cell) for cell in row] for row in shown.itertuples(index=False)]
    widths = [max(len(str(line[place])) for line in lines) for place in range(shown.shape[1])]
    for line in lines:
        say("  " + "  ".join(str(c).ljust(width) for c, width in zip(line, widths, strict=True)))
    say(f"  and {len(table) - limit:,} more\n" if len(table) > limit else "")


def _cell(value: Any) -> str:
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, float):
        return f"{value:.2f}" if abs(value) >= 0.005 or not value else f"{value:.2g}"
    return for_terminal(value).removesuffix(" 00:00:00")


def _free(path: Path, overwrite: bool) -> Path:
    """Step aside for a file that has appeared during the run, so that neither is lost."""
    chosen, number = path, 1
    while not overwrite and chosen.expanduser().exists():
        number += 1
        chosen = path.with_stem(f"{path.stem}_{number}")
    return chosen
