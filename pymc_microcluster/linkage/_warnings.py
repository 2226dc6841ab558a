"""Telling the user when an answer rests on a doubtful reading of the table."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.evidence._base import Evidence
from pymc_microcluster.linkage.evidence._size_bands import SizeBands
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.linkage.sampling._parameters import RecordParameters

#: A column identifies if two unrelated rows agree on it less often than this.
_IDENTIFYING = 0.1
#: Duplicates that hold unrelated values in a column this often do not copy it at all.
_NOT_COPIED = 0.6
#: Entities have run away if half the records are in entities larger than this.
_LARGE = 8
#: Links with log odds within the first number of zero are close calls, and the second is many.
_CLOSE, _MANY = 1.5, 0.3


class Doubt(NamedTuple):
    """A warning, which may quote some ``columns`` of two ``rows`` between its two texts."""

    before: str
    rows: np.ndarray | None = None
    columns: Any = slice(None)
    after: str = ""

    def message(self, table: Any) -> str:
        """Spell it out, with the cells of the table."""
        if self.rows is None:
            return self.before
        return self.before + _show_rows(table.take(self.rows).loc[:, self.columns]) + self.after


class RunawayError(Exception):
    """Large entities have formed whose records have only the columns ``shared`` in common."""

    def __init__(self, shared: list[Hashable]) -> None:
        self.shared = shared


def _identifying(records: Records) -> np.ndarray:
    offsets, frequencies = records.vocabulary.offsets, records.vocabulary.table[:, 0].copy()
    frequencies[offsets[1:] - 1] = 0
    is_filled = (records.codes[:: len(records) // 5000 + 1] >= 0).mean(axis=0) > 0.5
    return is_filled & (np.add.reduceat(frequencies**2, offsets[:-1]) < _IDENTIFYING)


def runaway_watch(records: Records, bands: SizeBands) -> Callable[[RecordParameters], None] | None:
    """Return what raises :class:`RunawayError` if a chain gathers entities by what they share."""
    if len(records) < 200:
        return None
    return functools.partial(_check_runaway, records.fields, _identifying(records), bands)


def _check_runaway(
    fields: tuple[Hashable, ...], identifying: np.ndarray, bands: SizeBands, drawn: RecordParameters
) -> None:
    sizes = np.arange(1, len(bands.band) + 1)
    rows = drawn.size_shares[bands.band] * bands.within * sizes
    if rows[sizes > _LARGE].sum() < rows.sum() / 2:
        return
    is_loose = drawn.distortion * drawn.slip_shares[:, -1] > _NOT_COPIED
    if np.sum(identifying & is_loose) >= 2 and not is_loose.all():
        raise RunawayError(
            [name for name, loose in zip(fields, is_loose, strict=True) if not loose]
        )


def doubts_of_columns(
    evidence: Evidence, comparisons: pd.DataFrame, labels: np.ndarray
) -> Iterator[Doubt]:
    """Tell if the columns say too little to link rows, or if the links may join look-alikes."""
    records, identifying = evidence.records, _identifying(evidence.records)
    differs = comparisons.loc[comparisons["kind"] != "ignore", "differs"].to_numpy()
    compared = comparisons.index[comparisons["kind"] != "ignore"]
    unread = list(comparisons.index[comparisons["note"] == "identifies rows"])
    if len(records) >= 10 and evidence.compares_cells:
        frequencies = np.append(records.vocabulary.table[:, 0], 1.0)[records.codes[:5000]]
        if np.median(frequencies.prod(axis=1)) * len(records) > 2:
            advice = f"name in fields= those of {unread} that identify" if unread else "add columns"
            yield Doubt(
                f"The columns {list(compared)} cannot tell entities apart: a typical row has "
                "several equals by chance alone, so any links are guesses. "
                f"To link rows, {advice}."
            )
    place = np.array(
        [name in records.roles.shared or name in records.roles.movable for name in compared]
    )
    loose = identifying & (differs > _NOT_COPIED) & ~place
    firm = identifying & (differs < 1 - _NOT_COPIED)
    is_settled = evidence.allows_look_alikes or records.roles.is_given
    if not is_settled and loose.sum() >= 2 and firm.any() and len(records) - labels.max() > 5:
        order = np.argsort(labels, kind="stable")
        pairs = np.column_stack([order[:-1], order[1:]])[np.diff(labels[order]) == 0]
        left, right = records.codes[pairs[:, 0]], records.codes[pairs[:, 1]]
        example = pairs[np.argmax(((left != right) & (left >= 0) & (right >= 0))[:, loose].sum(1))]
        yield Doubt(
            f"Most linked rows agree on {list(compared[firm])} but differ in "
            f"{list(compared[loose])}, as in ",
            example,
            (comparisons["kind"] != "ignore").to_numpy(),
            ". If such rows are distinct entities, like a household, pass "
            f"shared={list(compared[firm])}. If they are one entity, pass shared=[].",
        )


def close_calls(evidence: Evidence, labels: np.ndarray) -> Iterator[Doubt]:
    """Tell if no gap in similarity parts duplicates from others among the scored pairs."""
    pairs, log_odds = evidence.scored_pairs()
    linked = np.equal(*labels[pairs].T)
    close = linked & (log_odds < _CLOSE)
    if close.sum() >= 5 and close.sum() > _MANY * linked.sum():
        example = pairs[close][np.argsort(log_odds[close])[close.sum() // 2]]
        yield Doubt(
            f"{close.sum() / linked.sum():.0%} of the links are close calls, such as ",
            example,
            after=". The table alone cannot say whether such rows are one entity. Answer some of "
            "the result's questions(), and give the answers to update() as together= and apart=.",
        )


def _show_rows(table: pd.DataFrame) -> str:
    shown = []
    for row, label in enumerate(table.index.tolist()):
        text = ", ".join(map(str, table.iloc[row].dropna().tolist()))
        shown.append(f"row {label!r} ({text if len(text) <= 100 else text[:97] + '...'})")
    return " and ".join(shown)
