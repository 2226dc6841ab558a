"""From the flags to a call of a workflow."""

import sys
from argparse import Namespace
from typing import Any

import pandas as pd

import pymc_microcluster as pmc
from _pymc_microcluster_cli._answers import Answers
from _pymc_microcluster_cli._deduplication import deduplicate, read_prefer
from _pymc_microcluster_cli._groups import form_groups
from _pymc_microcluster_cli._inputs import (
    find_column,
    find_columns,
    read_embeddings,
    read_fields,
    read_files,
    read_output,
    with_keys,
)
from _pymc_microcluster_cli._outputs import (
    check_outputs,
    print_accuracy,
    print_summary,
    write_outputs,
)
from pymc_microcluster.tables._frames import list_columns
from pymc_microcluster.tables.files._read import TableFile
from pymc_microcluster.tables.files._write import check_fits

_KEYS = ("source", "together", "apart", "block_on", "must_agree", "allowed", "choices")
_COLUMNS = (*_KEYS, "weights", "shared", "balance", "coordinates")


def run(options: Namespace) -> None:
    """Read, sample, write and report."""
    for flag, count in (("--ask", options.ask), ("--audit", options.audit)):
        if count < 0:
            raise ValueError(f"{flag} must be a number of questions, but it is {count}.")
    if options.ask and not options.answers:
        options.answers = [options.output.with_name(f"{options.output.stem}.answers.csv")]
    check_outputs(options)
    file, sources = read_files(options)
    check_fits(options.output, file)
    arguments = _with_columns(options.workflow, file.table)
    file = with_keys(file, [arguments[name] for name in _KEYS if name in arguments])
    answers = Answers(options.answers, file, will_add=options.ask > 0)
    arguments["progressbar"] = sys.stdout.isatty() and not options.quiet

    added = {}
    if options.command == "deduplicate":
        if len(options.files) > 1:
            added["source"] = pd.Series(sources, file.table.index)
            arguments.setdefault("source", added["source"])
        options.prefer = read_prefer(options, file.table, arguments.get("source"))
        if earlier := arguments.get("previous"):
            is_saved = earlier.suffix.lower() == ".npz"
            arguments["previous"] = (
                pmc.load(earlier)
                if is_saved
                else read_output("--previous", earlier, "entity", options)
            )
        elif options.changes:
            raise ValueError("--changes compares with an earlier run, so it needs --previous.")
        result = deduplicate(options, file.table, arguments, answers)
    else:
        workflow = {"groups": form_groups, "documents": _documents, "survey": _survey}
        result = workflow[options.command](options, file, arguments)
    added |= {result.labels.name: result.labels, "confidence": result.confidence.round(4)}
    if options.command == "deduplicate" and "previous" in arguments:
        # Without this, the id of an entity that has vanished could be given again next time.
        added["next_entity"] = pd.Series(result.next_id, file.table.index)
    written = write_outputs(options, file, added, result)
    if not options.quiet:
        print_summary(options, file, result, written)
    for path, audit in answers.audits.items():
        print_accuracy(path, audit, result)


def _with_columns(given: dict[str, Any], table: pd.DataFrame) -> dict[str, Any]:
    """Return the workflow's arguments, with the columns that they name spelled as in the table."""
    arguments = dict(given)
    for name, value in given.items():
        flag = "--" + name.replace("_", "-")
        if name in _COLUMNS and isinstance(value, str):
            arguments[name] = find_column(flag, value, table)
        elif name == "shared" and value == [""]:
            arguments[name] = []
        elif name in _COLUMNS and value is not True:
            arguments[name] = find_columns(flag, value, table)
        elif name == "fields":
            arguments[name] = read_fields(value, table)
        elif isinstance(value, dict) and isinstance(given.get("k"), int):
            arguments[name] = {int(g) if g.isdecimal() else g: x for g, x in value.items()}
    return arguments


def _documents(options: Namespace, file: TableFile, arguments: dict[str, Any]) -> Any:
    names = list(file.table.columns)
    if options.column is None and len(names) > 1:
        raise ValueError(
            f"Name the column of texts with --column. The columns are {list_columns(names)}."
        )
    column = find_column("--column", options.column or names[0], file.table)
    if pd.api.types.is_numeric_dtype(file.table[column]):
        raise ValueError(f"The column {column!r} holds numbers. Name the texts with --column.")
    if "embeddings" in arguments:
        arguments["embeddings"] = read_embeddings(arguments["embeddings"])
    texts = file.table[column].map(
        lambda cell: cell if isinstance(cell, list) else str(cell), "ignore"
    )
    return pmc.cluster_documents(texts, **arguments)


def _survey(options: Namespace, file: TableFile, arguments: dict[str, Any]) -> Any:
    return pmc.sort_survey(file.table, **arguments)
