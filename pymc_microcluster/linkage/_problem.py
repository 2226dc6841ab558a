"""A table with the user's settings, and all that follows from them before sampling."""

import copy
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_microcluster.linkage._model import build_model, check_together, entity_bands
from pymc_microcluster.linkage.evidence._scores import PairScores, score_pairs
from pymc_microcluster.linkage.evidence._size_bands import SizeBands
from pymc_microcluster.linkage.reading._encoding import (
    EncodedRecords,
    EncodingOptions,
    copies_of_rows,
    encode_at,
)
from pymc_microcluster.linkage.sampling._sites import HERE, Held, Site
from pymc_microcluster.samplers.rules._links import Links, links_among, merge_links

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
    #: Whether the run goes on from a checkpoint of format 1, under the comparisons of that time.
    format_1: bool


def own_copy(argument: Any) -> Any:
    """Return an argument as plain data, which the caller cannot change afterwards."""
    if isinstance(argument, Mapping):
        return dict(argument)
    if isinstance(argument, pd.Series | np.ndarray | tuple):
        return copy.copy(argument)
    return list(argument) if pd.api.types.is_list_like(argument) else argument


class Problem:
    """Each part is worked out on first use, so a loaded result pays only for what it needs.

    If another ``site`` holds the table's columns, the parts are those of :meth:`held`.
    """

    def __init__(self, table: Any, settings: Settings, site: Site = HERE) -> None:
        self.table, self.settings, self.site = table, settings, site

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides whether to move a task or its data.
        return vars(self).get("records").__sizeof__()

    def held(self) -> Held:
        """Return the problem as the site holds it: encoded, and on a cluster without its cells."""
        return self if self.site is HERE else self._elsewhere

    @functools.cached_property
    def _elsewhere(self) -> Held:
        settings = self.settings._replace(source=None, block_on=None)
        return self.site.submit(_encoded_problem, self.table.held_index, settings, self._encode())

    def _encode(self) -> Held:
        reading = EncodingOptions(*self.settings[:4], self.settings.format_1, for_any_model=False)
        return encode_at(self.site, self.table, reading)

    @functools.cached_property
    def records(self) -> EncodedRecords:
        """All rows of the table."""
        return self._encode()

    @functools.cached_property
    def one_per_source(self) -> bool | tuple[str, ...]:
        """The sources that are free of duplicates."""
        return self.records._exclusive(self.settings.one_per_source)

    @functools.cached_property
    def links(self) -> Links:
        """The answers about all rows."""
        links = merge_links([self.settings.answers], len(self.table))
        check_together(
            links, self.records, self.one_per_source, self.settings.max_size, self.table.index
        )
        return links

    @functools.cached_property
    def participants(self) -> "Participants":
        """The rows that the model describes."""
        is_free = ~self.links.is_linked & (self.records._seats(self.one_per_source) < 0)
        may_follow = None if self.settings.format_1 else is_free
        return choose_participants(self.records, may_follow, self.settings.max_size)

    @functools.cached_property
    def modelled(self) -> EncodedRecords:
        """The records of those rows."""
        rows = self.participants.rows
        return self.records if len(rows) == len(self.records) else self.records.take(rows)

    @functools.cached_property
    def scores(self) -> PairScores | None:
        """The scores of pairs of those rows, unless ``NoisyRecords`` describes them."""
        links = links_among(self.links, self.participants.rows)
        return score_pairs(self.modelled, self.one_per_source, links, self.plain_bands)

    @property
    def bands(self) -> SizeBands:
        """The sizes that entities may have, and their prior."""
        return self.scores.bands if self.scores else self.plain_bands

    @property
    def plain_bands(self) -> SizeBands:
        """The same, before any scores have changed the prior."""
        return entity_bands(self.modelled, self.one_per_source, self.settings.max_size)

    def model(self) -> pm.Model:
        """Build the PyMC model."""
        links = links_among(self.links, self.participants.rows)
        return build_model(self.modelled, self.one_per_source, self.bands, links, self.scores)

    def with_answers(self, links: Links) -> "Problem":
        """Return the problem with other answers, without reading the table again."""
        problem = Problem(self.table, self.settings._replace(answers=links.as_table()))
        problem.records = self.records
        return problem


def _encoded_problem(index: pd.Index, settings: Settings, records: EncodedRecords) -> Problem:
    problem = Problem(pd.DataFrame(index=index), settings)
    problem.records = records
    # This works out every part, so that a worker that gets a copy need not.
    _ = problem.bands
    return problem


class Participants(NamedTuple):
    """The ``rows`` that are sampled. Each other row always has the label of its ``leader``."""

    rows: np.ndarray
    #: ``(n,)`` rows of the table. One that is sampled, or that stays alone, leads itself.
    leaders: np.ndarray


def choose_participants(
    records: EncodedRecords, is_free: np.ndarray | None, max_size: int
) -> Participants:
    """Leave out the empty rows, and the surplus copies among the rows that are free of rules.

    Empty rows would pass for singletons, and so lower the odds of every link. Copies by the
    hundred add nothing but time. They follow the first one, or fill entities of their own.
    """
    n = len(records)
    taking_part, leaders = (records.codes >= 0).any(axis=1), np.arange(n)
    if not taking_part.any():
        return Participants(leaders, leaders)
    if is_free is not None:
        copies = np.where(is_free & taking_part, copies_of_rows(records), n)
        for copied in np.flatnonzero(np.bincount(copies, minlength=n)[:n] > _MANY_COPIES):
            rows = np.flatnonzero(copies == copied)
            values = records.codes[rows[0]]
            # In a table of a few categories, strangers have equal rows too.
            chance = records._vocabulary.table[values[values >= 0], 0].prod()
            if records._roles.method != "words" and chance * (n - len(rows)) > 0.1:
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
