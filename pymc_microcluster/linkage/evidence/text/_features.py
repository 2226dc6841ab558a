"""How alike two rows of free text are, as a whole and in each column, from zero to one."""

from __future__ import annotations

import functools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.reading._cleaning import Column
from pymc_microcluster.linkage.reading._terms import Rarity, count_grams, count_words
from pymc_microcluster.numerics.neighbours._vectors import Vectors, cosines, normalised, tf_idf

#: The features of whole rows. Those of the columns follow.
ROW_FEATURES = ("letters", "words", "model codes", "numbers", "digits")
#: These part two words. Other punctuation is dropped, so that "KDL-40" and "KDL40" are one word.
_BREAKS, _PUNCTUATION = re.compile(r"[,;|]"), re.compile(r"[!-/:-@\[-`{-~\u2010-\u2027«»]")
#: Numbers that differ by this share of their sum have a similarity of 1/e.
_NEARBY = 0.2
#: Longer cells are cut, so that one of them cannot take all the time.
_LONGEST = 5000


class Usage(NamedTuple):
    """What the features take from the whole of a table, so that later rows are measured alike."""

    #: For each set of terms that has been weighed.
    rarities: dict[Hashable, Rarity]
    #: The columns of numbers that count by their size, and not by their digits.
    measured: frozenset[Hashable]


class RowTexts:
    """The words of some rows. Terms are weighed by the ``usage`` of a table, by default theirs."""

    def __init__(self, columns: Mapping[Hashable, Column], usage: Usage | None = None) -> None:
        self._columns = columns
        self.usage = usage or Usage({}, frozenset(n for n, c in columns.items() if _is_measured(c)))
        self._texts = {name: [*_texts(column), ""] for name, column in columns.items()}
        counts, self._words = count_words([t for texts in self._texts.values() for t in texts])
        self._grams, self._gram_keys = count_grams(self._words)
        self._cells, start = {}, 0
        for name, column in columns.items():
            size = len(self._texts[name])
            self._cells[name], start = counts[start + column.codes % size], start + size
        self._rows = self._joined(list(columns))

    def _joined(self, names: Sequence[Hashable]) -> scipy.sparse.csr_array:
        return sum((self._cells[name] for name in names[1:]), self._cells[names[0]])

    def _weigh(self, key: Hashable, counts: scipy.sparse.csr_array, terms: np.ndarray) -> Vectors:
        counts, known = scipy.sparse.csr_array(counts), self.usage.rarities
        if key in known:
            at = known[key].terms.get_indexer(pd.Index(terms, dtype=terms.dtype))
            idf = known[key].weights[at]
        else:
            known[key] = Rarity.of(counts, terms)
            idf = known[key].weights
        return Vectors.of(normalised(tf_idf(counts, idf)))

    @functools.cached_property
    def letters(self) -> Vectors:
        """The 3-grams of whole rows."""
        return self._weigh("letters", self._rows @ self._grams, self._gram_keys)

    def known_letters(self) -> scipy.sparse.csr_array:
        """Return ``letters`` with the 3-grams of the usage's table, in its order."""
        (starts, terms, weights, _), known = self.letters, self.usage.rarities["letters"].terms
        at = known.get_indexer(pd.Index(self._gram_keys))[terms]
        entries = np.where(at < 0, np.float32(0), weights), np.maximum(at, 0), starts.copy()
        matrix = scipy.sparse.csr_array(entries, shape=(len(starts) - 1, max(len(known), 1)))
        matrix.eliminate_zeros()
        return matrix

    def similarity(self, names: Sequence[Hashable], pairs: np.ndarray) -> np.ndarray:
        """Compare ``(2, m)`` pairs by the 3-grams of some columns; NaN if a row has none."""
        counts = self._joined(names) @ self._grams
        return _compare(self._weigh(tuple(names), counts, self._gram_keys), pairs)

    def features(self, pairs: np.ndarray) -> np.ndarray:
        """Return a row for each pair: ``ROW_FEATURES``, then the columns. NaN is no evidence."""
        numeric = [len(word) > 2 and any(map(str.isdigit, word)) for word in self._words]
        numbers = np.flatnonzero(numeric)
        held = self._rows[:, numbers]
        found = [
            cosines(self.letters, *pairs),
            cosines(self._weigh("words", self._rows, self._words), *pairs),
            self._model_codes(numbers, pairs),
            _compare(self._weigh("numbers", held, self._words[numbers]), pairs),
            _compare(self._weigh("digits", held @ self._grams[numbers], self._gram_keys), pairs),
        ]
        for name, column in self._columns.items():
            measured = name in self.usage.measured
            found.append(_nearness(column, pairs) if measured else self.similarity([name], pairs))
        return np.column_stack(found).astype(np.float32)

    def _model_codes(self, numbers: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Return how much of one row's words of letters and digits the other holds anywhere."""
        mixed = numbers[[len(word) > 3 and not word.isdigit() for word in self._words[numbers]]]
        words = self._words[mixed]
        codes = self._weigh("model codes", self._rows[:, mixed], words)
        cells = [(self._texts[name], column.codes) for name, column in self._columns.items()]

        @functools.cache
        def read(row: int) -> tuple[str, list[tuple[str, float]]]:
            own = slice(codes.starts[row], codes.starts[row + 1])
            shares = zip(words[codes.terms[own]], (codes.weights[own] ** 2).tolist(), strict=True)
            return "".join(texts[at[row]] for texts, at in cells).replace(" ", ""), list(shares)

        def held(row: int, other: int) -> float:
            text = read(other)[0]
            return sum(share for word, share in read(row)[1] if word in text)

        found, both = np.full(pairs.shape[1], np.nan), codes.filled[pairs].all(axis=0)
        found[both] = [max(held(a, b), held(b, a)) for a, b in pairs[:, both].T.tolist()]
        return found


def _is_measured(column: Column) -> bool:
    return column.form == "number" and bool(np.mean(["." in v for v in column.values]) > 0.2)


def _texts(column: Column) -> list[str]:
    written = column.values if column.form in ("date", "number") else column.phrases
    return [_PUNCTUATION.sub("", _BREAKS.sub(" ", text[:_LONGEST])) for text in written]


def _compare(vectors: Vectors, pairs: np.ndarray) -> np.ndarray:
    return np.where(vectors.filled[pairs].all(axis=0), cosines(vectors, *pairs), np.nan)


def _nearness(column: Column, pairs: np.ndarray) -> np.ndarray:
    numbers = np.append(pd.to_numeric(column.values, errors="coerce"), np.nan)
    left, right = np.where(np.isfinite(numbers), numbers, np.nan)[column.codes[pairs]]
    return np.exp(-np.abs(left - right) / (_NEARBY * (np.abs(left) + np.abs(right)) + 1e-300))
