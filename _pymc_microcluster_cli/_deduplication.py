"""Deduplicating a table, and then learning from the answers in files and at the terminal."""

import contextlib
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_microcluster as pmc
from _pymc_microcluster_cli._answers import Answers
from _pymc_microcluster_cli._inputs import find_column, split_names
from _pymc_microcluster_cli._questions import ask
from pymc_microcluster.linkage.result._merging import rank_rows
from pymc_microcluster.linkage.result._teaching import check_reliability
from pymc_microcluster.linkage.sampling._checkpoint import Checkpoint
from pymc_microcluster.samplers.rules._links import check_links


def deduplicate(
    options: Namespace, table: pd.DataFrame, arguments: dict[str, Any], answers: Answers
) -> Any:
    """Fit first, because ``update`` learns from answers that would be mere rules to the fit."""
    reliability, links = check_reliability(options.reliability), answers.links()
    paths = [path for path in options.answers if path not in answers.audits]
    if reliability < 1 and not paths:
        raise ValueError("--reliability describes answers, so it needs --ask or their --answers.")
    if reliability == 1:
        with _blaming(paths):
            check_links(links["together"], links["apart"], table.index)
    learning: dict[str, Any] = {
        x: arguments[x] for x in ("draws", "tune", "cores", "progressbar") if x in arguments
    }
    learning["reliability"] = reliability

    if not answers.known:
        result = pmc.deduplicate(table, **arguments)
    elif reliability == 1 and _began_with_answers(arguments):
        with _blaming(paths):
            result = pmc.deduplicate(table, **arguments, **links)
    else:
        result = _first_fit(table, arguments)
        with _blaming(paths):
            result = result.update(**links, **learning)
    return ask(result, answers, options.ask, learning) if options.ask else result


def read_prefer(options: Namespace, table: pd.DataFrame, source: Any) -> Any:
    """Return ``--prefer`` as a column or a list of sources, and refuse it before the run."""
    if not options.prefer:
        return None
    if not options.entities:
        raise ValueError("--prefer says how rows are merged, so it needs --entities.")
    prefer: Any = split_names(options.prefer, table)
    if len(prefer) == 1:
        try:
            prefer = find_column("--prefer", prefer[0], table)
        except ValueError:
            if source is None:
                raise
    rank_rows(table, source, prefer)
    return prefer


def _began_with_answers(arguments: dict[str, Any]) -> bool:
    """Tell whether the checkpoint has the answers as rules, as earlier releases wrote it."""
    if "checkpoint" not in arguments or "together" in arguments:
        return False
    return bool(Checkpoint(arguments["checkpoint"]).settings.get("answers"))


def _first_fit(table: pd.DataFrame, arguments: dict[str, Any]) -> Any:
    """Fit without telling of doubts and convergence, which the update judges anew."""
    outdated: tuple[str, ...] = ()
    try:
        with warnings.catch_warnings(record=True) as caught:
            result = pmc.deduplicate(table, **arguments)
        outdated = (*result.doubts, "The result's .convergence has the details.")
    finally:
        for each in caught:
            if not str(each.message).endswith(outdated):
                warnings.warn(each.message, stacklevel=1)
    return result


@contextlib.contextmanager
def _blaming(paths: list[Path]) -> Iterator[None]:
    """Name the files of answers in an error about a contradiction."""
    try:
        yield
    except ValueError as error:
        if not str(error).startswith(("together joins ", "apart separates ")):
            raise
        reason = str(error).replace("together joins", "a 'yes' joins")
        reason = reason.replace("apart separates", "a 'no' separates")
        names = " and ".join(map(str, paths))
        raise ValueError(f"The answers in {names} cannot all hold: {reason}") from None
