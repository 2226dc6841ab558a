"""A table with the user's settings, and all that follows from them before sampling."""

import copy
import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage._model import check_together
from pymc_microcluster.linkage.evidence._base import Evidence, Setting
from pymc_microcluster.linkage.evidence._kinds import Interpretation, encode
from pymc_microcluster.linkage.evidence.pairs._learning import Answers
from pymc_microcluster.linkage.evidence.pairs._linkage import pairs_within
from pymc_microcluster.linkage.evidence.pairs._readings import Knowledge
from pymc_microcluster.linkage.reading._calls import StarMap, on_threads
from pymc_microcluster.linkage.reading._encoding import CleanTable, read_columns
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.linkage.reading._vocabulary import code_field
from pymc_microcluster.samplers.rules._links import (
    Links,
    Lists,
    lists_of_equals,
    make_links,
    merge_links,
)


class Settings(NamedTuple):
    """The arguments of ``deduplicate`` that define its model. A saved result holds them by name."""

    fields: Any
    source: Any
    block_on: Any
    shared: Any
    one_per_source: Any
    #: ``together`` and ``apart`` by position, from :meth:`Links.as_table`.
    answers: np.ndarray
    max_size: int
    sweeps: int
    method: str = "auto"
    must_agree: tuple[Hashable, ...] = ()
    #: The column that ``together`` names, if any.
    same_in: tuple[Hashable, ...] = ()
    #: The answers that may be wrong: two rows, whether they are one entity, and the reliability.
    votes: np.ndarray = np.empty((0, 4))
    #: The argument of :class:`Interpretation`.
    drawn: np.ndarray | None = None
    #: Read only by ``_old_formats``.
    format_1: bool = False
    format_2: bool = False


def own_copy(argument: Any) -> Any:
    """Return an argument as plain data, which the caller cannot change afterwards."""
    if isinstance(argument, Mapping):
        return dict(argument)
    if isinstance(argument, pd.Series | np.ndarray | tuple):
        return copy.copy(argument)
    return list(argument) if pd.api.types.is_list_like(argument) else argument


class Problem:
    """Each part is worked out on first use, so a loaded result pays only for what it needs."""

    #: So many columns are searched for similar values at a time.
    cores = 1

    def __init__(self, table: Any, settings: Settings, records: Records | None = None) -> None:
        self.table, self.settings, self._encoded = table, settings, records

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides whether to move a task or its data.
        return self._encoded.__sizeof__()

    @staticmethod
    def default_lengths(n: int) -> tuple[int, int]:
        """Return the numbers of draws and tuning rounds for ``n`` rows."""
        if n <= 20_000:
            return (500, 250) if n <= 5000 else (250, 50)
        return (200, 40) if n <= 500_000 else (150, 40)

    def lengths(self, draws: int, tune: int) -> tuple[int, int]:
        """Adapt the default lengths to the evidence."""
        return self.evidence.lengths(draws, tune)

    def encode(self, starmap: StarMap, *, for_matching: bool) -> Records:
        """Read the table, and encode it for the evidence that may suit it."""
        return encode(self.read(starmap), for_matching=for_matching)

    def read(self, starmap: StarMap) -> CleanTable:
        """Clean the columns, and give them their roles."""
        given = self.settings
        table = read_columns(starmap, self.table, *given[:3], given.must_agree, given.same_in)
        return table.with_roles(given.shared, given.method)

    @functools.cached_property
    def records(self) -> Records:
        """All rows of the table."""
        records = self._encoded or self.encode(
            on_threads(self.cores, code_field), for_matching=True
        )
        return records.limited(self.settings.one_per_source)

    @functools.cached_property
    def interpretation(self) -> Interpretation:
        """The ways in which the table may be read."""
        return Interpretation(self.records, self.settings.drawn)

    @functools.cached_property
    def answered(self) -> Links:
        """The answers that are sure."""
        return merge_links([self.settings.answers], len(self.table))

    @functools.cached_property
    def setting(self) -> Setting:
        """The records with all their rules."""
        records, links, max_size = self.records, self.answered, self.settings.max_size
        for codes in records.joined.T:
            together = links.together.join(lists_of_equals(codes))
            links = make_links(together, links.apart, self.table.index)
        check_together(links, records, max_size, self.table.index)
        is_free = ~links.is_linked & (records.limits.sources < 0)
        is_free[self.settings.votes[:, :2].astype(np.int64)] = False
        return Setting(records, links, max_size, is_free)

    @functools.cached_property
    def knowledge(self) -> Knowledge:
        """The rules, and the answers of every reliability."""
        votes = self.settings.votes
        unsure = Answers(votes[:, :2].astype(np.int64), votes[:, 2] > 0, votes[:, 3])
        return self.interpretation.knowledge(self.setting, self.answered, unsure)

    @functools.cached_property
    def evidence(self) -> Evidence:
        """What the cells and the answers say."""
        return self.interpretation.weigh(self.setting, self.knowledge)

    @property
    def definition(self) -> dict[str, Any]:
        """What a checkpoint notes of how the table is read."""
        return {"method": self.evidence.method, "shared": list(map(str, self.evidence.shared))}

    def changed(self, **changes: Any) -> "Problem":
        """Return the problem with other answers, without reading the table again."""
        problem = type(self)(self.table, self.settings._replace(**changes), self.records)
        if "drawn" not in changes:
            problem.interpretation = self.interpretation
        return problem

    def told(self, together: Lists, apart: Lists, reliability: float) -> "Problem":
        """Return the problem with more answers, which are rules if they are wholly reliable."""
        if reliability == 1:
            old, index = self.answered, self.table.index
            links = make_links(old.together.join(together), old.apart.join(apart), index)
            return self.changed(answers=links.as_table())
        votes = [self.settings.votes]
        for same, (ids, items) in enumerate((apart, together)):
            pairs = items[pairs_within(ids, len(ids))]
            votes.append(np.column_stack([pairs, np.tile([same, reliability], (len(pairs), 1))]))
        return self.changed(votes=np.vstack(votes))


def legal_start(links: Links, labels: np.ndarray) -> np.ndarray:
    """Return ``labels`` with each entity that breaks a link dissolved into the links' units."""
    broken = np.isin(labels, labels[links.broken_by(labels)])
    broken = np.isin(links.unit, links.unit[broken])
    return np.unique(np.where(broken, -1 - links.unit, labels), return_inverse=True)[1]
