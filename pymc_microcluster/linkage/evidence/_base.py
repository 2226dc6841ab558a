"""What the sampler and the result ask of the evidence, whichever kind is in use."""

import abc
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.evidence._size_bands import SizeBands, size_bands
from pymc_microcluster.linkage.reading._encoding import CleanTable
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.numerics.neighbours._inverted_index import Limits
from pymc_microcluster.samplers.rules._links import Links

#: The name of a term, the columns that it is about, and its log Bayes factor.
Term = tuple[Hashable, tuple[Hashable, ...], float]
#: Adds further ``(m, 2)`` pairs of a new row and an old one to the candidates.
Widen = Callable[[np.ndarray], np.ndarray]
#: Given the labels of the old rows in play, distinct (new row, cluster) options, and the option of
#: each pair, it returns the options' log odds against the row being a new entity.
Judge = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Participants(NamedTuple):
    """The ``rows`` that are sampled. Each other row always has the label of its ``leader``."""

    rows: np.ndarray
    #: ``(n,)`` rows of the table. One that is sampled, or that stays alone, leads itself.
    leaders: np.ndarray


class ShardEvidence(Protocol):
    """The evidence about some rows, with nothing of the others, so that it can go to a worker."""

    def take(self, rows: np.ndarray) -> "ShardEvidence":
        """Return that about some of these rows, in that order."""

    def observations(self) -> Any:
        """Index it for the sampler."""

    def keys(self) -> np.ndarray | None:
        """Return ``(rows, k)`` codes on which likely partners agree, if there are any."""

    def pairs(self, rng: np.random.Generator, n_table: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs that are worth proposing, and how often to visit each."""

    def tallies(
        self, rng: np.random.Generator, scorer: Any
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return what the scorer's partition says about the fields' parameters, if any."""


class Evidence(abc.ABC):
    """What a table's cells and the user's answers say about its entities.

    ``records`` and ``links`` are about all rows of the table. Each part is worked out on first use.
    """

    #: Whether rows are compared cell by cell, so that the frequencies of whole values count.
    compares_cells: ClassVar[bool] = True
    #: Whether it expects distinct entities to have several cells in common.
    allows_look_alikes: ClassVar[bool]

    def __init__(
        self, records: Records, participants: Participants, links: Links, max_size: int
    ) -> None:
        self.records, (self.rows, self.leaders), self.links = records, participants, links
        self.max_size = max_size

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides whether to move a task or its data.
        return self.records.__sizeof__()

    @staticmethod
    @abc.abstractmethod
    def encode(table: CleanTable, *, for_matching: bool) -> Records:
        """Encode no more of a table than this evidence needs, here or also for later rows."""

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
    def candidates(self, idata: Any, drawn: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return sorted pairs of rows that one might ask about, their features and log odds.

        ``drawn`` holds the two rows and the probability of each pair that the draws ever join.
        """

    def scored_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of rows whose log odds are fixed before sampling, and those."""
        return np.empty((0, 2), np.int64), np.empty(0)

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


def posterior_mean(idata: Any, name: str) -> np.ndarray:
    """Average a variable over chains and draws."""
    # The order of the sums, and so the last digit, would otherwise depend on the layout in memory.
    return np.ascontiguousarray(idata.posterior[name]).mean(axis=(0, 1))
