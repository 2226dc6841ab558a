"""Telling the user where an answer rests on a doubtful reading of the table."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.diagnostics._scores import pairwise_scores
from pymc_microcluster.linkage.evidence._base import Evidence
from pymc_microcluster.linkage.evidence.pairs._evidence import ScoredEvidence
from pymc_microcluster.linkage.evidence.pairs._hypothesis import Hypothesis
from pymc_microcluster.linkage.evidence.pairs._readings import read

#: Another reading is told of if it is this probable, and would change this share of the links.
_RIVAL, _VERY_DIFFERENT = 0.15, 0.3


class Doubt(NamedTuple):
    """A warning, in which ``{rows}`` stands for two ``rows`` and ``{pair}`` for their labels."""

    text: str
    rows: np.ndarray | None = None

    def message(self, table: Any) -> str:
        """Spell it out, with the cells of the table."""
        if self.rows is None:
            return self.text
        shown = table.take(self.rows)
        before, _, after = self.text.replace("{pair}", str(shown.index.tolist())).partition(
            "{rows}"
        )
        return before + _show_rows(shown) + after


def find_doubts(evidence: Evidence, idata: Any, labels: np.ndarray) -> Iterator[Doubt]:
    """Yield all that the user should know before trusting the entities ``labels``."""
    records, max_size = evidence.records, evidence.max_size
    largest = max(np.bincount(labels).max(), np.bincount(idata.posterior["z"][0, -1]).max())
    if records.one_per_source is not True and len(records) > max_size <= 2 * largest:
        yield Doubt(
            f"An entity has {largest:,} records, so max_size={max_size} may have split a larger "
            "one. Raise max_size."
        )
    if len(evidence.rows) >= 10 and evidence.method != "text" and evidence.links.is_empty:
        frequencies = np.append(records.vocabulary.table[:, 0], 1.0)[
            records.codes[evidence.rows[:5000]]
        ]
        if np.median(frequencies.prod(axis=1)) * len(records) > 2:
            unread = list(records.comparisons.query("note == 'identifies rows'").index)
            advice = f"name in fields= those of {unread} that identify" if unread else "add columns"
            yield Doubt(
                f"The columns {list(records.fields)} cannot tell entities apart: a typical row has "
                f"several equals by chance alone, so any links are guesses. To link rows, {advice}."
            )
    if isinstance(evidence, ScoredEvidence):
        rivals = list(_rival_readings(evidence))
        yield from rivals or _doubtful_cut(evidence, idata, labels)


def _rival_readings(evidence: ScoredEvidence) -> Iterator[Doubt]:
    """Tell of the most probable other hypothesis that gives very different entities."""
    beliefs, main = evidence.beliefs, evidence.beliefs[0]
    for hypothesis in dict.fromkeys(
        x.hypothesis for x in beliefs if x.hypothesis != main.hypothesis
    ):
        own = [belief for belief in beliefs if belief.hypothesis is hypothesis]
        if (weight := sum(belief.weight for belief in own)) < _RIVAL:
            continue
        taken, other = (
            read(x.hypothesis, x.log_odds(), evidence.knowledge).labels for x in (main, own[0])
        )
        pairs = np.vstack([x.pairs for x in (main.hypothesis, hypothesis)])
        pairs = np.vstack([pairs, np.column_stack([hypothesis.copies, np.arange(len(taken))])])
        pairs = pairs[np.equal(*taken[pairs].T) != np.equal(*other[pairs].T)]
        if len(pairs) and pairwise_scores(taken, other).f1 < 1 - _VERY_DIFFERENT:
            pair = np.sort(pairs[len(pairs) // 2])
            verdict = "one entity" if taken[pair[0]] == taken[pair[1]] else "distinct"
            yield Doubt(
                f"The table can be read in two ways, which give {len(set(taken)):,} and "
                f"{len(set(other)):,} entities. The labels follow the first, in which {{rows}} are "
                f"{verdict}, but the second has a probability of {weight:.0%}. Settle it with "
                "update(together=[{pair}]) or update(apart=[{pair}])"
                f"{_arguments(hypothesis, main.hypothesis)}.",
                pair,
            )
            return


def _arguments(wanted: Hypothesis, taken: Hypothesis) -> str:
    """Name the argument of ``deduplicate`` that gives one hypothesis for another, if any does."""
    kinds = dict.fromkeys(taken.events, "text") | dict.fromkeys(wanted.events, "ignore")
    for name, value, differs in (
        ("method", wanted.method, wanted.method != taken.method),
        ("fields", kinds, wanted.events != taken.events),
        ("shared", list(wanted.shared), wanted.shared != taken.shared),
    ):
        if differs:
            return f", or choose the second with {name}={value!r}"
    return ""


def _doubtful_cut(evidence: ScoredEvidence, idata: Any, labels: np.ndarray) -> Iterator[Doubt]:
    """Tell if no gap in similarity parts the duplicates from other rows."""
    low, high = np.quantile(idata.sample_stats["n_clusters"], [0.1, 0.9]).round().astype(int)
    pairs, log_odds = evidence.beliefs[0].hypothesis.pairs, evidence.beliefs[0].log_odds()
    if len(pairs) and high - low > max(_VERY_DIFFERENT * (len(labels) - low), len(labels) / 20, 10):
        yield Doubt(
            f"The table does not show how alike two rows of one entity must be, so there may well "
            f"be {low:,} entities or {high:,}. A close call is {{rows}}. Answers settle this: see "
            "the result's teach(), or its questions() and update().",
            pairs[np.abs(log_odds).argmin()],
        )


def _show_rows(table: pd.DataFrame) -> str:
    shown = []
    for row, label in enumerate(table.index.tolist()):
        text = ", ".join(map(str, table.iloc[row].dropna().tolist()))
        shown.append(f"row {label!r} ({text if len(text) <= 100 else text[:97] + '...'})")
    return " and ".join(shown)
