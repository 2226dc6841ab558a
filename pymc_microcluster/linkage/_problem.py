"""A table with the user's settings, and all that follows from them before sampling."""

import copy
import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage._model import check_together
from pymc_microcluster.linkage.evidence._base import Evidence, Participants
from pymc_microcluster.linkage.evidence._kinds import evidence_kind
from pymc_microcluster.linkage.reading._calls import StarMap
from pymc_microcluster.linkage.reading._encoding import read_columns
from pymc_microcluster.linkage.reading._records import Records, copies_of_rows
from pymc_microcluster.samplers.rules._links import Links, merge_links

#: Of a row with more exact copies than the first number, the second number take part.
_MANY_COPIES, _KEPT_COPIES = 60, 20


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
    #: Read only by ``_format_1``.
    format_1: bool = False


def own_copy(argument: Any) -> Any:
    """Return an argument as plain data, which the caller cannot change afterwards."""
    if isinstance(argument, Mapping):
        return dict(argument)
    if isinstance(argument, pd.Series | np.ndarray | tuple):
        return copy.copy(argument)
    return list(argument) if pd.api.types.is_list_like(argument) else argument


class Problem:
    """Each part is worked out on first use, so a loaded result pays only for what it needs."""

    def __init__(self, table: Any, settings: Settings, records: Records | None = None) -> None:
        self.table, self.settings, self._encoded = table, settings, records

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides whether to move a task or its data.
        return self._encoded.__sizeof__()

    @staticmethod
    def default_lengths(n: int) -> tuple[int, int]:
        """Return the numbers of draws and tuning rounds for ``n`` rows."""
        return (500, 250) if n <= 5000 else (250, 50) if n <= 20_000 else (200, 40)

    def encode(self, starmap: StarMap, *, for_matching: bool) -> Records:
        """Read the table, and encode it for the evidence that suits it."""
        fields, source, block_on, shared, *_ = self.settings
        table = read_columns(starmap, self.table, fields, source, block_on).with_roles(shared)
        return evidence_kind(table.roles).encode(table, for_matching=for_matching)

    @functools.cached_property
    def records(self) -> Records:
        """All rows of the table."""
        records = self._encoded or self.encode(itertools.starmap, for_matching=True)
        return records.limited(self.settings.one_per_source)

    @property
    def method(self) -> str:
        """What a checkpoint calls the way in which rows are compared."""
        return self.records.roles.method

    @property
    def may_restart(self) -> bool:
        """Whether the run should start again with other shared columns if entities run away."""
        return self.settings.shared is None and not self.evidence.allows_look_alikes

    @functools.cached_property
    def evidence(self) -> Evidence:
        """What the cells and the answers say."""
        records, max_size = self.records, self.settings.max_size
        links = merge_links([self.settings.answers], len(records))
        check_together(links, records, max_size, self.table.index)
        kind, is_free = evidence_kind(records.roles), self.free_rows(links)
        return kind(records, _participants(kind, records, is_free, max_size), links, max_size)

    def free_rows(self, links: Links) -> np.ndarray:
        """Tell which rows are bound by no rule, and so may follow an exact copy."""
        return ~links.is_linked & (self.records.limits.sources < 0)

    def with_answers(self, links: Links) -> "Problem":
        """Return the problem with other answers, without reading the table again."""
        settings = self.settings._replace(answers=links.as_table())
        return type(self)(self.table, settings, self.records)


def _participants(
    kind: type[Evidence], records: Records, is_free: np.ndarray, max_size: int
) -> Participants:
    """Leave out the empty rows, and the surplus copies among the rows that are free of rules.

    Empty rows would pass for singletons, and so lower the odds of every link. Copies by the
    hundred add nothing but time. They follow the first one, or fill entities of their own.
    """
    n = len(records)
    taking_part, leaders = (records.codes >= 0).any(axis=1), np.arange(n)
    if not taking_part.any():
        return Participants(leaders, leaders)
    copies = np.where(is_free & taking_part, copies_of_rows(records), n)
    for copied in np.flatnonzero(np.bincount(copies, minlength=n)[:n] > _MANY_COPIES):
        rows = np.flatnonzero(copies == copied)
        values = records.codes[rows[0]]
        # In a table of a few categories, distinct entities have equal rows too.
        chance = records.vocabulary.table[values[values >= 0], 0].prod()
        if kind.compares_cells and chance * (n - len(rows)) > 0.1:
            continue
        kept = min(_KEPT_COPIES, max_size)
        following = max(kept, max_size - kept)
        rest = rows[following:]
        leaders[rows[kept:following]] = rows[0]
        leaders[rest] = rest[np.arange(len(rest)) // max_size * max_size]
        taking_part[rows[kept:]] = False
    return Participants(np.flatnonzero(taking_part), leaders)


def legal_start(links: Links, labels: np.ndarray) -> np.ndarray:
    """Return ``labels`` with each entity that breaks a link dissolved into the links' units."""
    broken = np.isin(labels, labels[links.broken_by(labels)])
    broken = np.isin(links.unit, links.unit[broken])
    return np.unique(np.where(broken, -1 - links.unit, labels), return_inverse=True)[1]
