"""What the sampler and the result ask of the evidence, whichever kind is in use."""

import abc
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.evidence._size_bands import SizeBands, size_bands
from pymc_microcluster.linkage.reading._records import Records, first_copies
from pymc_microcluster.numerics.neighbours._inverted_index import Limits
from pymc_microcluster.samplers.moves._groups import Groups
from pymc_microcluster.samplers.rules._links import Links

#: The name of a term, the columns that it is about, and its log Bayes factor.
Term = tuple[Hashable, tuple[Hashable, ...], float]
#: Adds further ``(m, 2)`` pairs of a new row and an old one to the candidates.
Widen = Callable[[np.ndarray], np.ndarray]
#: Given the labels of the old rows in play, distinct (new row, cluster) options, and the option of
#: each pair, it returns the options' log odds against the row being a new entity.
Judge = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


#: Of a row with more exact copies than the first number, the second number are sampled.
_MANY_COPIES, _KEPT_COPIES = 60, 20


class Setting(NamedTuple):
    """The records of a whole table, and the rules that bind them."""

    records: Records
    links: Links
    max_size: int
    #: Whether each row is bound by no rule, and so may follow an exact copy.
    is_free: np.ndarray


class ShardEvidence(Protocol):
    """The evidence about some rows, with nothing of the others, so that it can go to a worker."""

    def take(self, rows: np.ndarray) -> "ShardEvidence":
        """Return that about some of these rows, in that order."""

    def observations(self, draw: int = 0) -> Any:
        """Index it for the sampler, as it stands in a draw. Those of tuning are negative."""

    def restart(self, draw: int, is_first: bool) -> np.ndarray | None:
        """Return the labels from which a draw starts, if it does not go on from the last."""

    def keys(self) -> np.ndarray | None:
        """Return ``(rows, k)`` codes on which likely partners agree, if there are any."""

    def pairs(
        self, rng: np.random.Generator, n_table: int, cores: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs that are worth proposing, and how often to visit each."""

    def groups(self, pairs: np.ndarray, n_table: int) -> Groups:
        """Return the rows that are worth moving together, given the listed pairs."""

    def tallies(
        self, rng: np.random.Generator, scorer: Any
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return what the scorer's partition says about the fields' parameters, if any."""


class Evidence(abc.ABC):
    """What a table's cells and the user's answers say about its entities.

    ``records`` and ``links`` are about all rows of the table. Each part is worked out on first use.
    """

    #: The method, the columns that distinct entities have in common, and those about events.
    method: str = "cells"
    shared: tuple[Hashable, ...] = ()
    events: tuple[Hashable, ...] = ()

    def __init__(self, setting: Setting, copies: np.ndarray | None = None) -> None:
        """``copies`` has the first row that each is sure to be one entity with, if known."""
        self.records, self.links, self.max_size, _ = setting
        #: The rows that are sampled, and for each row of the table the one whose label it takes.
        self.rows, self.leaders = _participants(setting, copies)

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides whether to move a task or its data.
        return self.records.__sizeof__()

    @staticmethod
    def lengths(draws: int, tune: int) -> tuple[int, int]:
        """Adapt the default numbers of draws and tuning rounds."""
        return draws, tune

    @functools.cached_property
    def modelled(self) -> Records:
        """The records that are sampled."""
        return self.records if len(self.rows) == len(self.records) else self.records.take(self.rows)

    @property
    def bands(self) -> SizeBands:
        """The sizes that entities may have, and their prior."""
        largest = min(len(self.rows), self.max_size)
        if self.records.one_per_source is True:
            largest = min(largest, len(self.records.source_shares))
        return size_bands(largest)

    @property
    def graded(self) -> np.ndarray:
        """For each field whose parameters the sampler learns, its grades of similar values."""
        return self.records.vocabulary.graded[:0]

    @property
    def n_readings(self) -> int:
        """The number of readings of the table over which the draws are spread."""
        return 1

    @abc.abstractmethod
    def observe(self, z: Any) -> None:
        """Add the likelihood of the labels ``z`` to the current PyMC model."""

    @abc.abstractmethod
    def shard(self, rows: np.ndarray) -> ShardEvidence:
        """Cut out the evidence about some of the sampled ``rows``."""

    @abc.abstractmethod
    def terms(self, idata: Any, pair: np.ndarray) -> list[Term]:
        """Return the terms of the log Bayes factor of two rows."""

    @abc.abstractmethod
    def match(
        self, idata: Any, new: pd.DataFrame, limits: Limits, widen: Widen
    ) -> tuple[np.ndarray, Callable[[np.ndarray], Judge]]:
        """Return pairs of a new row and an old one, and what judges them among some old rows.

        Old rows are numbered among those that were sampled.
        """

    def joining_odds(self, idata: Any) -> np.ndarray:
        """Return the prior log odds of joining an entity of each size, against staying alone."""
        log_weights = self.bands.log_weights(posterior_mean(idata, "size_shares"))
        n_entities = idata.sample_stats["n_clusters"].to_numpy().mean()
        growth = np.diff(log_weights, append=-np.inf) - log_weights[0] - np.log(n_entities + 1)
        return np.append(0.0, growth)


def _participants(setting: Setting, copies: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Leave out the empty rows, and the surplus copies among the rows that are free of rules.

    Empty rows would pass for singletons, and so lower the odds of every link. Copies by the
    hundred add nothing but time. They follow the first one, or fill entities of their own.
    """
    (records, _, max_size, is_free), n = setting, len(setting.records)
    taking_part, leaders = (records.codes >= 0).any(axis=1), np.arange(n)
    if not taking_part.any():
        return leaders, leaders
    is_sure = copies is not None
    if copies is None:
        copies = first_copies([records.limits.blocks, *records.agreed.T, *records.codes.T])
    copies = np.where(is_free & taking_part, copies, n)
    for copied in np.flatnonzero(np.bincount(copies, minlength=n)[:n] > _MANY_COPIES):
        rows = np.flatnonzero(copies == copied)
        values = records.codes[rows[0]]
        # In a table of a few categories, distinct entities have equal rows too.
        chance = records.vocabulary.table[values[values >= 0], 0].prod()
        if not is_sure and chance * (n - len(rows)) > 0.1:
            continue
        kept = min(_KEPT_COPIES, max_size)
        following = max(kept, max_size - kept)
        rest = rows[following:]
        leaders[rows[kept:following]] = rows[0]
        leaders[rest] = rest[np.arange(len(rest)) // max_size * max_size]
        taking_part[rows[kept:]] = False
    return np.flatnonzero(taking_part), leaders


def posterior_mean(idata: Any, name: str) -> np.ndarray:
    """Average a variable over chains and draws."""
    # The order of the sums, and so the last digit, would otherwise depend on the layout in memory.
    return np.ascontiguousarray(idata.posterior[name]).mean(axis=(0, 1))
