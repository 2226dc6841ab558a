"""Merging the rows of each entity into one, without making up a combination of values.

Each entity has a leading row. Another row supplies a cell only to fill a gap, to mend a spelling
or for a majority, and never if it contradicts the leader in a column that goes with that one.
"""

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._cleaning import Column, clean_column
from pymc_microcluster.tables._keys import read_keys

#: Two values are spellings of one if this share of their characters needs no edit.
_ALIKE = 0.7


class Merger:
    """A table's cleaned columns, and which of them go together among the entities ``labels``."""

    def __init__(self, table: pd.DataFrame, labels: np.ndarray) -> None:
        self._table, self._labels = table, labels
        self._columns = [clean_column(cells) for _, cells in table.items()]
        self._codes = np.column_stack([column.codes for column in self._columns])

    def __call__(self, labels: np.ndarray, ranks: np.ndarray) -> pd.DataFrame:
        """Merge the entities ``labels``, numbered from zero. Rows of lower ``ranks`` come first."""
        codes, filled = self._codes, self._codes >= 0
        peers = pd.factorize(labels * (ranks.max() + 1) + ranks)[0]
        votes = np.column_stack([_count_equal(peers, column) for column in codes.T]) * filled
        has_majority = 2 * votes > np.column_stack([np.bincount(peers, x)[peers] for x in filled.T])
        commonness, lengths = (
            np.column_stack([np.append(measure(x), 0)[x.codes] for x in self._columns])
            for measure in (Column.counts, Column.lengths)
        )
        merits = lengths, np.log1p(commonness), filled, votes, has_majority
        standing = np.argsort(np.lexsort([*(-merit.sum(axis=1) for merit in merits), ranks]))
        conflicts = self._conflicts(_firsts(labels, standing)[labels])

        merged = []
        for at, (_, cells) in enumerate(self._table.items()):
            may_give = filled[:, at] & ~conflicts[:, self._together[at]].any(axis=1)
            keys = standing, ~(may_give & has_majority[:, at]), ranks, ~may_give
            givers = _firsts(labels, *keys)[labels]
            conflicts[:, at] = _differ(self._columns[at], givers)
            may_spell = may_give & ~conflicts[:, at] & (ranks == ranks[givers])
            spelling = (-x[:, at] * may_spell for x in (lengths, commonness, votes))
            chosen = _firsts(labels, codes[:, at] != codes[givers, at], *spelling)
            merged.append(cells.iloc[chosen].reset_index(drop=True))
        return pd.concat(merged, axis=1).set_axis(self._table.columns, axis=1)

    def _conflicts(self, partners: np.ndarray) -> np.ndarray:
        return np.column_stack([_differ(column, partners) for column in self._columns])

    @functools.cached_property
    def _together(self) -> np.ndarray:
        """Whether two columns change together within entities, or agree together between them."""
        firsts = np.unique(self._labels, return_index=True)[1]
        partners, width = firsts[self._labels], self._codes.shape[1]
        repeats = np.flatnonzero(partners != np.arange(len(partners)))
        changed = self._conflicts(partners)[repeats]
        known = (self._codes[repeats] >= 0) & (self._codes[partners[repeats]] >= 0)
        codes, together = self._codes[firsts], np.zeros((width, width), bool)
        for a, b in itertools.permutations(range(width), 2):
            both = known[:, a] & known[:, b]
            together[a, b] = _foretells(changed[both, a], changed[both, b])
            x, y = codes[(codes[:, [a, b]] >= 0).all(axis=1)][:, [a, b]].T
            order = np.argsort(x, kind="stable")
            # Neighbours in the order of one column, and then unrelated rows to compare them with.
            order = np.append(order, np.random.default_rng(0).permutation(order))
            together[a, b] |= _foretells(np.diff(x[order]) == 0, np.diff(y[order]) == 0)
        return together | together.T


def _differ(column: Column, partners: np.ndarray) -> np.ndarray:
    """Return whether each row's cell differs from its partner's by more than a spelling."""
    from rapidfuzz.distance import OSA
    from rapidfuzz.process import cpdist

    own, other = column.codes, column.codes[partners]
    differs = (own != other) & (own >= 0) & (other >= 0)
    if differs.any():
        values = column.values[own[differs]], column.values[other[differs]]
        differs[differs.copy()] = cpdist(*values, scorer=OSA.normalized_similarity) < _ALIKE
    return differs


def _foretells(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether one event at least halves the chance that another fails to happen."""
    # Two made-up failures keep a few coincidences from counting.
    failing = (np.sum(first & ~second) + 2) / (np.sum(first) + 2)
    return bool(2 * failing * np.sum(~first) < np.sum(~first & ~second))


def _count_equal(groups: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return for each row how many of its group have its code."""
    ballots = pd.factorize(groups * (int(codes.max()) + 2) + codes + 1)[0]
    return np.bincount(ballots)[ballots]


def _firsts(labels: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Return the row of each entity with the least keys, of which the last counts most."""
    order = np.lexsort((*keys, labels))
    return order[np.diff(labels[order], prepend=-1) > 0]


def rank_rows(table: pd.DataFrame, source: Any, prefer: Any) -> np.ndarray:
    """Read the argument ``prefer`` as each row's rank, which is zero for the most preferred."""
    if prefer is None:
        return np.zeros(len(table), np.int64)
    if pd.api.types.is_hashable(prefer) and prefer in table.columns:
        return _rank_by_size(table[prefer])
    if source is None:
        raise ValueError(
            f"prefer is {prefer!r}, but the columns are {list(table.columns)}. Name one of them, "
            "or give deduplicate a source= to name sources here."
        )
    sources = pd.Series(table[source] if pd.api.types.is_hashable(source) else source, dtype=object)
    names = pd.Series(list(prefer) if pd.api.types.is_list_like(prefer) else [prefer], dtype=object)
    own, listed = np.split(read_keys(pd.concat([sources, names]))[0], [len(sources)])
    if len(unknown := names[~np.isin(listed, own)]):
        raise ValueError(
            f"prefer names {unknown.iloc[0]!r}, but the sources are {list(sources.unique()[:20])} "
            f"and the columns {list(table.columns)}. Name one column, or list sources."
        )
    return np.column_stack([own[:, None] == listed, np.ones(len(own), bool)]).argmax(axis=1)


def _rank_by_size(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind not in "biufmM" and not getattr(cells.dtype, "ordered", False):
        column = clean_column(cells)
        if column.form not in ("date", "number"):
            raise ValueError(
                f"prefer names the column {cells.name!r}, which holds neither numbers nor dates. "
                "Convert it, or give a list of sources in order of trust."
            )
        text = pd.Series(column.cells())
        if column.form == "date":
            text = text.where(text.str.len() >= 8).str.ljust(len("yyyymmddhhmmss"), "0")
        cells = pd.to_numeric(text, errors="coerce")
    return cells.rank(method="dense", ascending=False, na_option="bottom").to_numpy(np.int64) - 1
