"""Comparing a few new rows with a large encoded table, without encoding that again.

An inverted index gives each new row the old ones that hold its rarer values, or values like them.
Only those are then encoded together with the new rows, under the frequencies of the whole table.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.reading._cleaning import column_from
from pymc_microcluster.linkage.reading._readers import find_values
from pymc_microcluster.linkage.reading._records import Records, spans, without_unused_values
from pymc_microcluster.linkage.reading._vocabulary import Vocabulary, code_field, join_fields
from pymc_microcluster.numerics.neighbours._inverted_index import Limits, invert, look_up

#: A new row keeps so many candidates.
_CANDIDATES = 16
#: The holders of a new row's own value are always read if they are at most the first number, and
#: those of a similar value only if they are at most the second.
_FEW_HOLDERS, _FEW_SIMILAR = 2000, 200
#: An unseen value is tried against so many on either side in each order, and keeps those of them
#: that are this similar.
_WINDOW, _RESEMBLES = 16, 0.6
#: In the search, a similar value counts as this share of an agreement.
_SIMILAR_WEIGHT = 0.6
#: Unseen values are graded against all the values of a field that has at most so many.
_FEW_VALUES = 3000
#: Where no value of a field is repeated, two rows with one value count as this much of an entity.
_UNREPEATED = 0.03


class NewCells(NamedTuple):
    """One field of the new rows.

    Attributes
    ----------
    codes
        Each row's code in the fitted vocabulary, or -1 if its cell is missing or unseen.
    unseen, which
        The sorted values that the field lacks, and each row's position among them or -1.
    nearby
        For each unseen value, the positions among the field's values of those that sort near it.
        The first is the next one up.
    """

    codes: np.ndarray
    unseen: np.ndarray
    which: np.ndarray
    nearby: np.ndarray


class ValueIndex:
    """The rows of ``records`` by their values."""

    def __init__(self, records: Records) -> None:
        self.records, self._fields = records, list(records.columns.values())
        self._orders: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        filled, n = records.codes >= 0, len(records)
        starts = np.append(0, np.cumsum(filled.sum(axis=1)))
        entries = np.ones(starts[-1], bool), records.codes[filled], starts
        held = scipy.sparse.csr_array(entries, shape=(n, len(records.vocabulary.table)))
        self._index = invert(held, np.arange(n), n)
        self._counts, self._limits = np.diff(self._index.starts), records.limits

    def read(self, table: pd.DataFrame) -> list[NewCells]:
        """Clean the rows of a table that has all the fitted columns, and look up their values."""
        cells, offsets = [], self.records.vocabulary.offsets
        for position, field in enumerate(self._fields):
            column = field.reader(table)
            known = find_values(field.column.values, column.values)
            codes = np.append(np.where(known < 0, -1, known + offsets[position]), -1)
            which = np.append(np.where(known < 0, np.cumsum(known < 0) - 1, -1), -1)
            unseen = column.values[known < 0]
            nearby = self._nearby(position, unseen)
            cells.append(NewCells(codes[column.codes], unseen, which[column.codes], nearby))
        return cells

    def _nearby(self, position: int, unseen: np.ndarray) -> np.ndarray:
        """A slip leaves the start or the end of a value as it is, so both orders are searched."""
        values, kind = self._fields[position].column.values, self._fields[position].kind
        if kind == "category" or not len(values) or not len(unseen):
            return np.empty((len(unseen), 0), np.int64)
        key = _sizes if kind == "number" else _endings
        if position not in self._orders:
            order = np.argsort(keys := key(values))
            self._orders[position] = order, keys[order]
        (order, keys), steps = self._orders[position], np.r_[:_WINDOW, -_WINDOW:0]
        by_start, by_key = (
            np.clip(at[:, None] + steps, 0, len(values) - 1)
            for at in (np.searchsorted(values, unseen), np.searchsorted(keys, key(unseen)))
        )
        return order[by_key] if kind == "number" else np.hstack([by_start, order[by_key]])

    def candidates(
        self, cells: list[NewCells], limits: Limits, used: np.ndarray | None = None
    ) -> np.ndarray:
        """Return ``(m, 2)`` pairs of a new row and an old one that agree in the fields ``used``."""
        table, n_new = self.records.vocabulary.table, len(cells[0].codes)
        positions = np.arange(len(cells)) if used is None else np.flatnonzero(used)
        codes = np.column_stack([cells[position].codes for position in positions])
        surprise = np.where(codes < 0, 0.0, -np.log(table[codes, 0]))
        # A row's commonest values are passed over as long as they could not single out a match.
        order = np.argsort(surprise, axis=1)
        totals = np.cumsum(np.take_along_axis(surprise, order, 1), axis=1)
        is_needed = np.take_along_axis(totals, np.argsort(order), 1) >= np.log(len(self.records))
        rows, slots = np.nonzero((codes >= 0) & (is_needed | (self._counts[codes] <= _FEW_HOLDERS)))
        entries = np.maximum(surprise[rows, slots], 1e-3), (rows, codes[rows, slots])
        queries = scipy.sparse.csr_array(entries, shape=(n_new, len(table)))
        for position in positions.tolist():
            rows, values, shares = self._resembled(position, cells[position])
            few = self._counts[values] <= _FEW_SIMILAR
            weights = -_SIMILAR_WEIGHT * shares * np.log(table[values, 0])
            queries += scipy.sparse.csr_array(
                (weights[few], (rows[few], values[few])), queries.shape
            )
        everything = len(self._index.terms)
        return look_up(queries, limits, self._index, self._limits, everything, _CANDIDATES)

    def _resembled(self, position: int, cells: NewCells) -> tuple[np.ndarray, ...]:
        """Return rows, fitted values that their cells resemble, and how much."""
        from rapidfuzz.distance import OSA
        from rapidfuzz.process import cpdist

        offsets, _, starts, similar, _ = self.records.vocabulary
        seen = np.flatnonzero(cells.codes >= 0)
        owners, at = spans(starts[cells.codes[seen]], starts[cells.codes[seen] + 1])
        close = similar[at] & 3 < 2
        entries = similar[at[close]]
        found = [(seen[owners[close]], entries >> 2, 1 - 0.2 * (entries & 3))]
        if cells.nearby.size:
            nearby, values = np.sort(cells.nearby), self._fields[position].column.values
            own, scorer = np.repeat(cells.unseen, nearby.shape[1]), OSA.normalized_similarity
            shares = cpdist(own, values[nearby.ravel()], scorer=scorer).reshape(nearby.shape)
            is_kept = (shares >= _RESEMBLES) & (np.diff(nearby, prepend=-1) > 0)
            rows, slots = np.nonzero(is_kept[cells.which] & (cells.which >= 0)[:, None])
            chosen = cells.which[rows], slots
            found.append((rows, nearby[chosen] + offsets[position], shares[chosen]))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def encode(self, cells: list[NewCells], rows: np.ndarray, pairs: np.ndarray) -> Records:
        """Encode the old ``rows`` and then the new ones, without sources or blocks.

        An unseen value is graded against those of the old rows that ``pairs`` gives its row. The
        unseen values come after all others in the vocabulary, and so outside its ``offsets``.
        """
        records, known = self.records, np.column_stack([each.codes for each in cells])
        codes = np.vstack([records.codes[rows], known]).astype(np.int32)
        used = np.unique(codes[codes >= 0])
        joint = without_unused_values(
            dataclasses.replace(records, codes=codes, sources=None, blocks=None, columns={})
        )
        offsets, table, starts, similar, graded = joint.vocabulary
        ends = np.cumsum([len(used), *(len(each.unseen) for each in cells)])
        table, graded = np.pad(table, ((0, ends[-1] - len(used)), (0, 0))), graded.copy()
        bins, edges = [joint.dependence.bins[:-1]], []
        for position, each in enumerate(cells):
            first, (low, high) = ends[position], records.vocabulary.offsets[position:][:2]
            joint.codes[len(rows) :, position][each.which >= 0] = (
                first + each.which[each.which >= 0]
            )
            shares = records.vocabulary.table[low : high - 1, 0]
            single, pair = rarest(self._fields[position].kind, self._counts[low : high - 1], shares)
            table[first : ends[position + 1], 0] = single
            agreed = each.codes[(each.codes >= 0) & (self._counts[each.codes] == 1)]
            table[np.searchsorted(used, agreed), 0] = pair
            is_ordered = self._fields[position].kind in ("date", "number") and each.nearby.size
            like = low + each.nearby[:, 0] if is_ordered else np.full(len(each.unseen), high - 1)
            bins.append(records.dependence.bins[like])

            own, other, grades, chances = self._grade(position, each, pairs)
            kept = np.isin(other, used)
            own, other, grades = first + own[kept], np.searchsorted(used, other[kept]), grades[kept]
            # Only a part of the values was searched, and similar values have about as many more.
            theirs = np.where(table[other, 1 + grades] > 0, table[other, 1 + grades], 1.0)
            table[other, 1 + grades], table[own, 1 + grades] = theirs, 1.0
            np.minimum.at(table, (own, 1 + grades), np.minimum(chances[kept], theirs))
            graded[position, grades] = 1
            edges += [(own, other, grades + 1), (other, own, grades + 1)]

        owners, others, levels = map(np.concatenate, zip(*edges, strict=True))
        shape, starts = (ends[-1], ends[-1]), np.pad(starts, (0, ends[-1] - len(used)), "edge")
        graph = scipy.sparse.csr_array(((similar & 3) + 1, similar >> 2, starts), shape)
        graph = (graph + scipy.sparse.csr_array((levels, (owners, others)), shape)).sorted_indices()
        similar = (4 * graph.indices + graph.data - 1).astype(np.int32)
        bins.append(joint.dependence.bins[-1:])
        return dataclasses.replace(
            joint,
            vocabulary=Vocabulary(offsets, table, graph.indptr.astype(np.int64), similar, graded),
            dependence=joint.dependence._replace(bins=np.concatenate(bins)),
        )

    def _grade(self, position: int, cells: NewCells, pairs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return unseen values, similar fitted ones, their grades, and one over their number."""
        field, low = self._fields[position], self.records.vocabulary.offsets[position]
        if not cells.nearby.size:
            return (np.empty(0, np.int64),) * 4
        old = np.arange(len(field.column.values))
        if len(old) > _FEW_VALUES:
            held = self.records.codes[pairs[cells.which[pairs[:, 0]] >= 0, 1], position]
            # A number's grade depends on how many others lie between.
            between = cells.nearby.ravel() if field.kind == "number" else old[:0]
            old = np.union1d(held[held >= 0] - low, between)
        pool = column_from(np.append(cells.unseen, field.column.values[old]), field.column.form)
        coded = code_field(field._replace(column=pool), True, len(self._fields) == 1)
        _, found = join_fields([coded], by_row=True)
        unseen, origin = pool.codes[: len(cells.unseen)], np.full(len(pool.values), -1)
        origin[pool.codes[len(unseen) :]] = low + old
        own, at = spans(found.starts[unseen], found.starts[unseen + 1])
        other, grades = origin[found.similar[at] >> 2], found.similar[at] & 3
        return own, other, grades, found.table[unseen[own], 1 + grades]


def rarest(kind: str, counts: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """Return the frequency of a value that one row holds, and of one that two rows hold."""
    single = shares[counts == 1].max() if (counts == 1).any() else 1 / (counts.sum() + 2)
    if kind in ("category", "number"):
        return single, 2 * single
    return single, shares.min() if (counts > 1).any() else _UNREPEATED * single


def _sizes(values: np.ndarray) -> np.ndarray:
    return pd.to_numeric(values, errors="coerce").astype(float)


def _endings(values: np.ndarray) -> np.ndarray:
    """Return keys that sort values by their last twelve characters, from the end."""
    lengths = np.fromiter(map(len, values), np.int64, len(values))
    text = np.frombuffer("".join(values).encode("utf-32-le", "surrogatepass"), np.uint32)
    ends, keys = np.cumsum(lengths), np.zeros(len(values), np.int64)
    for back in range(1, 13):
        keys = keys << 5 | (text.take(ends - back, mode="clip") & 31) * (lengths >= back)
    return keys
