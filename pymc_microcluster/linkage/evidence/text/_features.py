"""How alike two rows of free text are, as a whole and in each column, from zero to one."""

from __future__ import annotations

import functools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.evidence.text._overlap import held_weights, stand_ins
from pymc_microcluster.linkage.reading._cleaning import Column
from pymc_microcluster.linkage.reading._terms import Rarity, count_grams, count_words
from pymc_microcluster.numerics.neighbours._vectors import Vectors, cosines, normalised, tf_idf

#: The features of whole rows. Those of the columns follow.
ROW_FEATURES = ("overlap", "model codes", "numbers", "digits")
#: Further measures of whole rows, which count only once answers have given them a weight.
DETAILS = ("letters", "words", "shorter held", "longer held", "weight shared", "weight exchanged")
#: These part two words. Other punctuation is dropped, so that "KDL-40" and "KDL40" are one word.
_BREAKS, _PUNCTUATION = re.compile(r"[,;|]"), re.compile(r"[!-/:-@\[-`{-~\u2010-\u2027«»]")
#: Thai, Japanese and Chinese put no spaces between words, so every two characters count as one.
_UNSPACED = re.compile("[\u0e00-\u0e7f\u3040-\u9fff]{2,}")
#: Numbers that differ by this share of their sum have a similarity of 1/e.
_NEARBY = 0.2
#: A model code is rare if it is less than this many times as common as one that a single row has.
_RARE = 4
#: Longer cells are cut, so that one of them cannot take all the time.
_LONGEST = 5000


class Usage(NamedTuple):
    """What the features take from the whole of a table, so that later rows are measured alike."""

    #: For each set of terms that has been weighed.
    rarities: dict[Hashable, Rarity]
    #: The columns of numbers that count by their size, and not by their digits.
    measured: frozenset[Hashable]
    #: Like those, the categories are no part of a whole row's text, which long labels would swamp.
    categories: frozenset[Hashable]

    @classmethod
    def of(cls, columns: Mapping[Hashable, Column], categories: frozenset[Hashable]) -> Usage:
        """Return the usage of a table whose terms are yet to be weighed."""
        return cls({}, frozenset(x for x in columns if _is_measured(columns[x])), categories)


class RowTexts:
    """The words of some rows. Terms are weighed by the ``usage`` of a table, by default theirs."""

    def __init__(self, columns: Mapping[Hashable, Column], usage: Usage | None = None) -> None:
        self.columns = columns
        self.usage = usage or Usage.of(columns, frozenset())
        apart = self.usage.categories | self.usage.measured
        self._worded = {x: c for x, c in columns.items() if x not in apart} or columns
        self._texts = {name: [*_texts(column), ""] for name, column in columns.items()}
        counts, self._words = count_words([t for texts in self._texts.values() for t in texts])
        self._grams, self._gram_keys = count_grams(self._words)
        self._cells, start = {}, 0
        for name, column in columns.items():
            size = len(self._texts[name])
            self._cells[name], start = counts[start + column.codes % size], start + size
        self._rows = self._joined(list(self._worded))

    def _joined(self, names: Sequence[Hashable]) -> scipy.sparse.csr_array:
        return sum((self._cells[name] for name in names[1:]), self._cells[names[0]])

    def _rarity(self, key: Hashable, counts: scipy.sparse.csr_array, terms: np.ndarray) -> Any:
        known = self.usage.rarities
        if key not in known:
            known[key] = Rarity.of(counts, terms)
            return known[key].weights[:-1]
        return known[key].weights[known[key].terms.get_indexer(pd.Index(terms, dtype=terms.dtype))]

    def _weigh(self, key: Hashable, counts: scipy.sparse.csr_array, terms: np.ndarray) -> Vectors:
        counts = scipy.sparse.csr_array(counts)
        return Vectors.of(normalised(tf_idf(counts, self._rarity(key, counts, terms))))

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

    def features(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for each pair ``ROW_FEATURES`` and then several columns, and the ``DETAILS``."""
        numeric = [len(word) > 2 and any(map(str.isdigit, word)) for word in self._words]
        numbers = np.flatnonzero(numeric)
        held, details = self._rows[:, numbers], self._details(pairs)
        # Numbers that all differ, as the years of a series do, outweigh any but a rare model code.
        whole = np.flatnonzero([word.isdigit() for word in self._words])
        shared = _compare(self._weigh("whole", self._rows[:, whole], self._words[whole]), pairs)
        codes = self._model_codes(numbers, pairs)
        codes[shared == 0] = np.nan_to_num(
            self._model_codes(numbers, pairs[:, shared == 0], rare=True)
        )
        found = [
            (details[:, 0] + details[:, 2]) / 2,
            codes,
            _compare(self._weigh("numbers", held, self._words[numbers]), pairs),
            _compare(self._weigh("digits", held @ self._grams[numbers], self._gram_keys), pairs),
        ]
        for name, column in self.columns.items() if len(self.columns) > 1 else ():
            measured = name in self.usage.measured
            found.append(_nearness(column, pairs) if measured else self.similarity([name], pairs))
        # A feature that a pair lacks says the same as its overlap.
        x = np.column_stack(found).astype(np.float32)
        return np.where(np.isnan(x), x[:, :1], x), details

    def _details(self, pairs: np.ndarray) -> np.ndarray:
        cells = (np.array(self._texts[name], object)[x.codes] for name, x in self._worded.items())
        vouched = stand_ins(list(map(" ".join, zip(*cells, strict=True))), self._words)
        present = scipy.sparse.csr_array(self._rows.astype(bool), dtype=np.float32)
        weighted = scipy.sparse.csr_array(present * self._rarity("words", present, self._words))
        held, totals = held_weights(vouched, weighted, pairs), weighted.sum(axis=1)[pairs]
        shares = held / np.maximum(totals, 1e-9)
        found = [
            cosines(self.letters, *pairs),
            cosines(self._weigh("words", self._rows, self._words), *pairs),
            *np.sort(shares, axis=0)[::-1],
            *np.log(3 + np.array([held, np.maximum(totals - held, 0)]).min(axis=1)) / 3,
        ]
        return np.column_stack(found).astype(np.float32)

    def _model_codes(
        self, numbers: np.ndarray, pairs: np.ndarray, rare: bool = False
    ) -> np.ndarray:
        """Return how much of one row's words of letters and digits the other holds anywhere."""
        mixed = numbers[[len(word) > 3 and not word.isdigit() for word in self._words[numbers]]]
        words = self._words[mixed]
        codes = self._weigh("model codes", self._rows[:, mixed], words)
        if rare:
            rarity = self._rarity("model codes", self._rows, words)
            is_rare = rarity > self.usage.rarities["model codes"].weights[-1] - np.log(_RARE)
            codes = codes._replace(weights=codes.weights * is_rare[codes.terms])
        cells = [(self._texts[name], column.codes) for name, column in self._worded.items()]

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
    plain = (_PUNCTUATION.sub("", _BREAKS.sub(" ", text[:_LONGEST])) for text in written)
    return [text if text.isascii() else _UNSPACED.sub(_in_twos, text) for text in plain]


def _in_twos(run: re.Match[str]) -> str:
    return f" {' '.join(map(str.__add__, run[0], run[0][1:]))} "


def _compare(vectors: Vectors, pairs: np.ndarray) -> np.ndarray:
    return np.where(vectors.filled[pairs].all(axis=0), cosines(vectors, *pairs), np.nan)


def _nearness(column: Column, pairs: np.ndarray) -> np.ndarray:
    numbers = np.append(pd.to_numeric(column.values, errors="coerce"), np.nan)
    left, right = np.where(np.isfinite(numbers), numbers, np.nan)[column.codes[pairs]]
    return np.exp(-np.abs(left - right) / (_NEARBY * (np.abs(left) + np.abs(right)) + 1e-300))
