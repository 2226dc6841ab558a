"""The files that a command writes, and its summary."""

import functools
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from _pymc_microcluster_cli._messages import for_terminal, say
from pymc_microcluster._runtime._atomic import (
    SavedElsewhereWarning,
    check_path,
    check_writable,
    free_name,
    replacing,
)
from pymc_microcluster.linkage.review._accuracy import estimate
from pymc_microcluster.linkage.review._audit import Design, fingerprint
from pymc_microcluster.linkage.review._cells import with_cells
from pymc_microcluster.tables._cells import factorize_cells
from pymc_microcluster.tables._values import Notation
from pymc_microcluster.tables.files._read import TableFile
from pymc_microcluster.tables.files._write import check_fits, check_format, write_table
from pymc_microcluster.workflows.groups._goal_report import describe_goals

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
#: The summary lists at most this many clusters or columns.
_SHOWN = 20
_GOALS = {"choices", "wishes", "met_before", "previous", "quotas", "never_alone"}
_WIDEST = 60
_TOO_WIDE = ["stable", "typical_documents"]


def check_outputs(options: Namespace) -> None:
    """Refuse, before any work, files that cannot or must not be written."""
    tables = {f"--{x}": getattr(options, x) for x in ("output", "pairs", "entities", "changes")}
    for path in filter(None, tables.values()):
        check_format(path)
    if options.plot and options.plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}.")
    if options.report and options.report.suffix.lower() not in (".html", ".htm"):
        raise ValueError("--report must end in .html, or a browser will not open it.")
    replaced = tables | {"--plot": options.plot, "--save": options.save}
    replaced |= {"--report": options.report, "--audit": _audit(options)}
    continued = [("--answers", path) for path in options.answers]
    continued.append(("--checkpoint", options.workflow.get("checkpoint")))
    inputs = [*options.files, options.workflow.get("embeddings")]
    taken = {check_path("FILE", path): "the input" for path in inputs if path}
    # An output or a saved result may be brought up to date in place, but earlier rounds stay.
    earlier = options.workflow.get("previous")
    if earlier and Path(earlier) not in (options.output, options.save):
        taken.setdefault(check_path("--previous", earlier), "--previous")
    for names in options.workflow.get("met_before", []):
        taken |= {check_path("FILE", x): "--met-before" for x in (names, *names.split(","))}
    for flag, given in [*replaced.items(), *continued]:
        if given is None:
            continue
        path = check_path(flag, given)
        for other, use in taken.items():
            if path == other or (path.exists() and other.exists() and path.samefile(other)):
                raise ValueError(f"{flag} names {given}, which is also {use}. Name another file.")
        taken[path] = flag
        # Earlier answers may be read from a file that cannot be written.
        if flag != "--answers" or (options.ask and given == options.answers[0]):
            check_writable(path, str(given))
        if flag in replaced and path.exists() and not options.overwrite:
            raise ValueError(f"{given} exists. Name another file, or add --overwrite.")


def write_outputs(
    options: Namespace, file: TableFile, added: dict[str, pd.Series], result: Any
) -> list[str]:
    """Write the table, the result and the plot, and return a sentence about each."""
    named = {unused_name(name, file.table): column for name, column in added.items()}
    output = _write(options.output, options, _table_writer(options, file, named))
    *others, last = named
    written = [f"Wrote {output}, with the new columns {', '.join(others)} and {last}."]
    if options.save:
        written.append(f"Saved the result as {_write(options.save, options, result.save)}.")
    if options.plot:
        path = _write(options.plot, options, functools.partial(_save_plot, result))
        written.append(f"Saved the plot as {path}.")
    return written + _write_entities(options, file, result) + _write_review(options, file, result)


def _write(path: Path, options: Namespace, writer: Callable[[Path], Any]) -> Path:
    """Call ``writer``, and return the file that it has written.

    That has another name if a file has appeared during the run, or is open in another program.
    """
    path = path if options.overwrite else free_name(path)
    with warnings.catch_warnings(record=True) as caught:
        writer(path)
    for each in caught:
        warnings.warn(each.message, stacklevel=1)
        path = each.message.path if isinstance(each.message, SavedElsewhereWarning) else path
    return path


def _table_writer(
    options: Namespace, file: TableFile, added: dict[str, pd.Series]
) -> Callable[[Path], None]:
    def write(path: Path) -> None:
        check_fits(path, file)
        write_table(path, file, added, escape=options.escape)

    return write


def _save_plot(result: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    result.plot(ax=figure.subplots(1, 2))
    with replacing(path) as picture:
        figure.savefig(picture, format=path.suffix[1:].lower(), dpi=130)


def _write_entities(options: Namespace, file: TableFile, result: Any) -> list[str]:
    written = []
    if options.entities:
        merged = result.entities(prefer=options.prefer)
        # Each merged value is written as the first row that holds it spells it.
        rows = {}
        for name, column in file.table.items():
            codes = factorize_cells(pd.concat([column, merged[name]]))[0]
            _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
            rows[name] = firsts[places[len(column) :]]
        ids = {unused_name("entity", file.table): merged.index}
        table, cells = (
            pd.DataFrame(ids | {name: x[name].array.take(rows[name]) for name in rows})
            for x in (file.table, file.cells)
        )
        merged = file._replace(table=table, cells=cells, header=[*ids, *file.header])
        path = _write(options.entities, options, _table_writer(options, merged, {}))
        written.append(f"Wrote {len(table):,} merged rows to {path}.")
    if options.changes:
        changes = result.changes
        changes = file._replace(table=changes, cells=changes, header=list(changes), notations={})
        path = _write(options.changes, options, _table_writer(options, changes, {}))
        written.append(f"Wrote the merges and splits to {path}.")
    return written


def _audit(options: Namespace) -> Path | None:
    """Return the table that an audit goes to, unless the report shows it."""
    is_table = options.audit and not options.report
    return options.output.with_stem(f"{options.output.stem}.audit") if is_table else None


def _write_review(options: Namespace, file: TableFile, result: Any) -> list[str]:
    written, audit = [], None
    if options.pairs:
        pairs = result.pairs().round({"probability": 4})
        front = pairs[["left", "right", "probability", "linked"]]
        path = _write_pairs(options.pairs, options, file, pairs, front, {})
        written.append(f"Wrote {len(pairs):,} pairs to {path}.")
    if options.audit:
        audit = result.audit(options.audit, random_seed=options.workflow.get("random_seed"))
    if audit is not None and audit.empty:
        audit = None
        written.append("No two rows have anything in common, so there is nothing to audit.")
    if options.report:
        path = _write(options.report, options, functools.partial(result.report, audit=audit))
        written.append(f"Wrote the page {path}. Give the file that it downloads to --answers.")
    elif audit is not None and (target := _audit(options)):
        # The model's verdicts are left out, because they would sway the reviewer.
        front, back = audit[["left", "right", "same"]], {"audit": audit["audit"]}
        path = _write_pairs(target, options, file, audit, front, back)
        written.append(f"Wrote {path}. Fill in its column same, and give it to --answers.")
    return written


def _write_pairs(
    path: Path,
    options: Namespace,
    file: TableFile,
    pairs: pd.DataFrame,
    front: pd.DataFrame,
    back: dict[str, pd.Series],
) -> Path:
    """Write pairs with the cells of both rows, as the input has them."""
    rows = pairs[["left_row", "right_row"]]
    table, cells = (front.join(with_cells(rows, x).iloc[:, 2:]) for x in (file.table, file.cells))
    notations = {
        f"{name}_{side}": x for name, x in file.notations.items() for side in ("left", "right")
    }
    file = file._replace(table=table, cells=cells, header=list(cells), notations=notations)
    return _write(path, options, _table_writer(options, file, back))


def print_accuracy(path: Path, audit: tuple[Design, np.ndarray, np.ndarray], result: Any) -> None:
    """Say what a judged audit shows, and whether it describes this run."""
    design, judged, _ = audit
    say(f"\nAccuracy by the {judged.sum():,} judged pairs of {path}, with 95% intervals:")
    table = estimate(*audit)
    for name, form in (("precision", ".3f"), ("recall", ".3f"), ("n_entities", ",.0f")):
        value, low, high = (f"{x:{form}}".replace("nan", "unknown") for x in table.loc[name])
        say(f"  {name.removeprefix('n_'):9}  {value} ({low} to {high})")
    say("Recall leaves out duplicates that have next to no text in common, and those that")
    say("--block-on or --one-per-source rules out.")
    if design.fingerprint != fingerprint(result):
        warnings.warn(
            f"{path} was drawn from another result, so its accuracy is that of the earlier output "
            "and not of this one. The same input, flags and --seed give the same result.",
            stacklevel=1,
        )


def unused_name(name: str, table: pd.DataFrame) -> str:
    """Number a new column's name if the table has it already, in any letter case."""
    taken, chosen, number = {column.lower() for column in table}, name, 1
    while chosen in taken:
        number += 1
        chosen = f"{name}_{number}"
    return chosen


def print_summary(options: Namespace, file: TableFile, result: Any, written: list[str]) -> None:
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
        say(f"The method of comparison was {result.method}.")
        if earlier := options.workflow.get("previous"):
            changes = result.changes
            merged = changes["entity"][changes["change"] != "split"].nunique()
            split = changes["previous"][changes["change"] != "merged"].nunique()
            say(f"Entities since {earlier}: {merged:,} formed by merging, and {split:,} split.")
    else:
        table = result.summary().drop(columns=_TOO_WIDE, errors="ignore")
        _print_table(
            table.iloc[:, :8].reset_index(allow_duplicates=True), limit=_SHOWN, index=False
        )
        if options.workflow.keys() & _GOALS:
            say("\n".join(["Goals:", *(f"  {line}" for line in describe_goals(result.goals)), ""]))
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
    lines = [[_cell(name) for name in ["column"] * index + list(table.columns)]]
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
    text = for_terminal(value).removesuffix(" 00:00:00")
    return text if len(text) <= 2 * _WIDEST else f"{text[:_WIDEST]}..."
