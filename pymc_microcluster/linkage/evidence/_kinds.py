"""The one place that decides which kind of evidence a table gets."""

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np
import scipy

from pymc_microcluster.linkage.evidence._base import Evidence, Setting
from pymc_microcluster.linkage.evidence.cells._evidence import CellEvidence
from pymc_microcluster.linkage.evidence.look_alikes._classes import Classes
from pymc_microcluster.linkage.evidence.pairs._evidence import ScoredEvidence
from pymc_microcluster.linkage.evidence.pairs._hypothesis import LEAST, Hypothesis
from pymc_microcluster.linkage.evidence.pairs._learning import Answers, Belief, learn
from pymc_microcluster.linkage.evidence.pairs._linkage import Barriers, pairs_within
from pymc_microcluster.linkage.evidence.pairs._readings import Knowledge
from pymc_microcluster.linkage.evidence.text._words import text_hypotheses
from pymc_microcluster.linkage.reading._encoding import CleanTable
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.linkage.reading._roles import NEGLIGIBLE
from pymc_microcluster.samplers.rules._links import Links, lists_of_equals

#: A larger table is searched for look-alikes in a sample of half so many rows.
_SEARCHED_ROWS = 60_000
#: A register has look-alikes if they would add this share to its links.
_MANY_LOOK_ALIKES = 0.03
#: The draws of a register cannot tell log odds beyond these from each other.
_SURE = 5.0


def encode(table: CleanTable, *, for_matching: bool) -> Records:
    """Encode no more of a table than its evidence may need, here or also for later rows."""
    if not table.roles.compares_cells:
        return table.encode_with_text(similar=False)
    if table.roles.text > NEGLIGIBLE:
        return table.attach(table.repaired().encode_with_text(), "unrepaired")
    if not for_matching:
        return table.repaired().encode()
    records = table.repaired().encode_with_text()
    # Only the cleaned values are needed again, and their spellings would take as much memory.
    for name, field in records.columns.items():
        column = field.column._replace(phrases=field.column.values)
        records.columns[name] = field._replace(column=column)
    return records


def searched_rows(n: int) -> np.ndarray | None:
    """Return the rows that are searched for look-alikes, or None if all are."""
    if n <= _SEARCHED_ROWS:
        return None
    return np.sort(np.random.default_rng(0).permutation(n)[: _SEARCHED_ROWS // 2])


class Interpretation:
    """The ways in which a table may be read, none of which depends on answers.

    For a register, ``drawn`` has the two rows and the probability of each pair that a run joined
    before there were answers. Those are the odds that answers then correct.
    """

    def __init__(self, records: Records, drawn: np.ndarray | None = None) -> None:
        self.records, self._drawn = records, drawn

    @functools.cached_property
    def _barriers(self) -> Barriers:
        blocks, sources = self.records.limits
        agreed = np.column_stack([self.records.agreed, *[blocks][: int(blocks.any())]])
        return Barriers(agreed, len(blocks), lists_of_equals(sources))

    @functools.cached_property
    def _classes(self) -> Classes:
        more = None if self._drawn is None else self._drawn[:, :2].astype(np.int64)
        return Classes(self.records, more)

    @functools.cached_property
    def _text(self) -> float:
        """The probability of free text, which is low if otherwise alike rows differ there."""
        roles = self.records.roles
        if roles.text <= NEGLIGIBLE or not roles.compares_cells:
            return roles.text
        support = dict(zip(self.records.fields, self._classes.support, strict=True))
        kept = roles.text * support.get(max(roles.naming, key=roles.naming.__getitem__), 1.0)
        return float(kept / (kept + 1 - roles.text))

    @functools.cached_property
    def is_register(self) -> bool:
        """Whether every probable reading agrees with :class:`NoisyRecords`, which is then used."""
        roles, n = self.records.roles, len(self.records)
        if roles.method != "auto" or self._drawn is not None:
            return roles.method == "cells" or self._drawn is not None
        if self._text > NEGLIGIBLE or roles.shared is not None:
            return self._text <= NEGLIGIBLE and not roles.shared
        if set(self.records.comparisons["kind"]) <= {"category", "number", "ignore"}:
            # Such rows resemble each other through their columns' dependence, which it models.
            return True
        if (rows := searched_rows(n)) is not None:
            return Interpretation(self.records.take(rows)).is_register
        if is_register := self._classes.false_share() < _MANY_LOOK_ALIKES:
            del self._classes
        return bool(is_register)

    @property
    def shared(self) -> tuple[Hashable, ...]:
        """The columns that distinct entities most probably have in common."""
        roles = self.records.roles
        if roles.shared is not None or self._text > 0.5:
            return roles.places if roles.shared is None else roles.shared
        return () if self.is_register else self._classes.hypotheses(1.0)[0].shared

    @functools.cached_property
    def hypotheses(self) -> list[Hypothesis]:
        """The log odds of pairs under each way of reading the table, with its prior probability."""
        text, found = self._text, list[Hypothesis]()
        if text > NEGLIGIBLE and self._drawn is None:
            found += text_hypotheses(self.records, self._barriers.agreed, text)
        if text < 1 - NEGLIGIBLE:
            found += self._classes.hypotheses(1 - text)
        if self._drawn is not None:
            [at, log_odds], first = found[0].find(self._drawn[:, :2].astype(np.int64)), found[0]
            counted = np.clip(scipy.special.logit(self._drawn[:, 2]), LEAST, _SURE)
            odds = np.minimum(first.log_odds, -_SURE)
            odds[at] = np.where(counted == _SURE, np.maximum(log_odds, _SURE), counted)
            changes = {"weight": 2 / NEGLIGIBLE, "method": "cells", "shared": (), "log_odds": odds}
            found.insert(0, dataclasses.replace(first, **changes))  # type: ignore[arg-type]
        return found

    def knowledge(
        self, setting: Setting, answered: Links, votes: Answers | None = None
    ) -> Knowledge:
        """Gather the rules and the answers. Of the rules, only those ``answered`` teach."""
        together, apart = (items[pairs_within(ids, 2)] for ids, items in answered[:2])  # type: ignore[misc]
        same = np.arange(len(together) + len(apart)) < len(together)
        answers = Answers(np.vstack([together, apart]), same, np.ones(len(same)))
        lists = self._barriers.apart.join(setting.links.apart)
        barriers = Barriers(self._barriers.agreed, setting.max_size, lists)
        return Knowledge(barriers, setting.links, answers.join(votes or Answers()))

    def beliefs(self, knowledge: Knowledge) -> list[Belief]:
        """Return the posterior over the hypotheses and their corrections."""
        return learn(self.hypotheses, knowledge.answers)

    def weigh(self, setting: Setting, knowledge: Knowledge) -> Evidence:
        """Return the evidence. A register keeps its model unless answers speak against that."""
        if self.is_register and self._drawn is None:
            return CellEvidence(setting)
        beliefs = self.beliefs(knowledge)
        is_confirmed = beliefs[0].hypothesis.method == "cells" and not beliefs[0].width
        if is_confirmed and (knowledge.answers.reliability == 1).all():
            return CellEvidence(setting)
        return ScoredEvidence(setting, beliefs, knowledge)
