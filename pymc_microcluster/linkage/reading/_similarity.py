"""Which values of a field resemble each other, found by sorting and never from all pairs.

A pair of similar values gets a grade, 0 for the closest. How often a duplicate differs by each
grade is learned, so a grade that means nothing in some file does no harm there.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._special_cells import BETWEEN_MEMBERS
from pymc_microcluster.linkage.reading._terms import count_grams
from pymc_microcluster.numerics.neighbours._min_hash import min_hashes
from pymc_microcluster.numerics.neighbours._pairs import pack, same_key, stable_order
from pymc_microcluster.numerics.neighbours._vectors import Vectors, cosines, normalised, tf_idf

N_GRADES = 3
#: The least cosine between two values' TF-IDF vectors of 3-grams, for each grade.
_COSINES = {"code": (2.0, 2.0, 0.7), "name": (2.0, 0.75, 0.45), "text": (0.9, 0.7, 0.4)}
#: Longer values are compared by their 3-grams alone.
_LONGEST_EDITED = 40
#: Among values with the same key, each is paired with this many on either side.
_WINDOW = 32
_MINHASH_ROUNDS = 16
#: Three min-hashes of so many bits make one key to sort by.
_GRAM_BITS = 21
_PAIRS_AT_A_TIME = 500_000
_BASE, _MIXER = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)

Pairs = tuple[np.ndarray, np.ndarray]


def similar_values(values: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ``first < second`` and the grade of each pair of similar values, in sorted order.

    ``values`` are sorted, distinct, non-empty strings.
    """
    count = len(values)
    packed = [np.empty(0, np.int64)]
    if count > 1 and kind != "category":
        search = {"date": _similar_dates, "list": _similar_lists, "number": _similar_numbers}.get(
            kind
        )
        for (first, second), grade in search(values) if search else _similar_strings(values, kind):
            packed.append(pack(first, second, count) * N_GRADES + grade)
    pairs, grades = np.divmod(np.sort(np.concatenate(packed)), N_GRADES)
    closest = np.diff(pairs, prepend=-1) > 0
    first, second = np.divmod(pairs[closest], max(count, 1))
    return first.astype(np.int32), second.astype(np.int32), grades[closest].astype(np.int8)


def _similar_dates(values: np.ndarray) -> Iterator[tuple[Pairs, int]]:
    """Within a week; one wrong digit, or day and month exchanged; one wrong part."""
    days = pd.to_datetime([value[:8] for value in values], format="%Y%m%d", errors="coerce")
    for gap in range(1, min(_WINDOW, len(values))):
        at = np.flatnonzero(days[gap:] - days[:-gap] <= pd.Timedelta(days=7))
        yield (at, at + gap), 0
    yield from ((pairs, 1) for pairs in one_edit_apart(values))
    year, month, day = zip(*((v[:4], v[4:6], v[6:8]) for v in values), strict=True)
    unordered = [y + min(m + d, d + m) for y, m, d in zip(year, month, day, strict=True)]
    yield same_key(pd.factorize(np.array(unordered))[0], _WINDOW), 1
    for one, other in ((year, month), (year, day), (month, day)):
        yield same_key(pd.factorize(np.char.add(one, other))[0], _WINDOW), 2


def _similar_lists(values: np.ndarray) -> Iterator[tuple[Pairs, int]]:
    """Lists with a member in common: all of the shorter list, half of it, or less."""
    lists = [value.split(BETWEEN_MEMBERS) for value in values]
    lengths = np.array([len(members) for members in lists])
    owners = np.repeat(np.arange(len(lists)), lengths)
    first, second = same_key(
        pd.factorize(np.array([m for ms in lists for m in ms], object))[0], _WINDOW
    )
    packed = pack(owners[first], owners[second], len(lists))
    packed, common = np.unique(packed, return_counts=True)
    first, second = np.divmod(packed, len(lists))
    share = common / np.minimum(lengths[first], lengths[second])
    for grade, least in enumerate((1.0, 0.5, 0.0)):
        yield (first[share >= least], second[share >= least]), grade


def _similar_numbers(values: np.ndarray) -> Iterator[tuple[Pairs, int]]:
    """The next value up or down; one wrong digit; a value nearby."""
    numbers = pd.to_numeric(values, errors="coerce").astype(float)
    order = np.argsort(numbers, kind="stable")[: np.count_nonzero(~np.isnan(numbers))]
    widest = np.clip(_PAIRS_AT_A_TIME // max(len(order), 1), _WINDOW // 2, 2 * _WINDOW)
    for gap in range(1, int(np.clip(len(order) // 20, 1, widest)) + 1):
        yield (order[:-gap], order[gap:]), 0 if gap == 1 else 2
    yield from ((pairs, 1) for pairs in one_edit_apart(values))


def _similar_strings(values: np.ndarray, kind: str) -> Iterator[tuple[Pairs, int]]:
    """One edit; two edits; a shortened form; and in each grade, enough shared 3-grams."""
    from rapidfuzz.distance import OSA, Prefix
    from rapidfuzz.process import cpdist

    yield from ((pairs, 0) for pairs in one_edit_apart(values))
    lengths = np.fromiter(map(len, values), np.int64, len(values))
    if kind == "name":
        # An initial stands for more values than any window holds.
        initials = np.searchsorted(values, np.array([value[0] for value in values], object))
        longer = np.flatnonzero((lengths[initials] == 1) & (lengths > 1))
        yield (initials[longer], longer), N_GRADES - 1
    vectors = _gram_vectors(values)
    candidates = _sharing_rare_grams(vectors)
    characters = np.frombuffer("".join(values).encode("utf-32-le"), np.uint32)
    masks = np.bitwise_or.reduceat(
        np.uint64(1) << characters % np.uint32(61), np.cumsum(lengths) - lengths
    )
    for start in range(0, len(candidates), _PAIRS_AT_A_TIME):
        first, second = np.divmod(candidates[start : start + _PAIRS_AT_A_TIME], len(values))
        alike = cosines(vectors, first, second)
        found = [alike >= least for least in _COSINES[kind]]
        shorter = np.minimum(lengths[first], lengths[second])
        # Comparing strings is slow, and the lengths and characters rule most pairs out.
        gaps, apart = np.abs(lengths[first] - lengths[second]), masks[first] ^ masks[second]
        at = np.flatnonzero((gaps <= 2) & (np.bitwise_count(apart) + gaps <= 4))
        edits = cpdist(values[first[at]], values[second[at]], scorer=OSA.distance, score_cutoff=2)
        found[0][at] |= edits == 1
        if kind != "code":
            # Two edits turn most short words into each other.
            found[1][at] |= (edits == 2) & (shorter[at] >= 5)
            # A value sorts before the longer ones that begin with it.
            at = np.flatnonzero((lengths[first] < lengths[second]) & (masks[first] & apart == 0))
            shared = cpdist(values[first[at]], values[second[at]], scorer=Prefix.similarity)
            found[2][at] |= shared == shorter[at]
        for grade, chosen in enumerate(found):
            yield (first[chosen], second[chosen]), grade


def one_edit_apart(values: np.ndarray) -> Iterator[Pairs]:
    """Pair values that differ by a changed, added or dropped character, or an adjacent swap.

    Two such values agree on what precedes some position and on what follows the edit there, so at
    each position they meet under a hash of those two parts.
    """
    lengths = np.fromiter(map(len, values), np.int64, len(values))
    owners = np.flatnonzero(lengths <= _LONGEST_EDITED)
    if len(owners) < 2:
        return
    lengths = lengths[owners]
    width = int(lengths.max())
    characters = values[owners].astype(f"U{width + 2}").view(np.uint32).reshape(len(owners), -1)
    powers = _BASE ** np.arange(width + 1, dtype=np.uint64)
    before, rest = np.zeros((2, len(owners)), np.uint64)
    for position in range(width):
        rest += characters[:, position] * powers[lengths - position - 1]
    for position in range(width):
        live = np.flatnonzero(lengths >= position)
        left = lengths[live] - position
        this, following = characters[live, position], characters[live, position + 1]
        head = before[live] * _MIXER
        after = rest[live] - this * powers[left - 1]
        holders = owners[np.concatenate([live, live[left > 0]])]
        first, second = same_key(
            np.concatenate([head + rest[live], (head + after)[left > 0]]), _WINDOW
        )
        yield holders[first], holders[second]

        both = np.minimum(this, following) * _MIXER + np.maximum(this, following)
        keys = (head * _MIXER + both) * _MIXER + after - following * powers[left - 2]
        holders = owners[live[left > 1]]
        first, second = same_key(keys[left > 1], _WINDOW)
        yield holders[first], holders[second]
        before[live], rest[live] = before[live] * _BASE + this, after


def _gram_vectors(values: np.ndarray) -> Vectors:
    """Return each value's unit TF-IDF vector, in which a repeated 3-gram counts once."""
    counts = count_grams(values)[0]
    counts.data[:] = 1
    # Pseudo-counts keep a tiny table from concluding that whatever two values share is common.
    idf = np.log((len(values) + 100) / (np.bincount(counts.indices) + 1))
    return Vectors.of(normalised(tf_idf(counts, idf)))


def _sharing_rare_grams(vectors: Vectors) -> np.ndarray:
    """Return packed pairs that lie close in the alphabet, or in an order by weighted min-hashes.

    The second and third hashes order the values that share the first, so a short window still
    finds the closest of them however many there are.
    """
    count = len(vectors.starts) - 1
    window = int(np.clip(200_000 // count, 1, _WINDOW // 2))
    hashes = min_hashes(vectors, _MINHASH_ROUNDS, np.random.default_rng(0))
    packed = [pack(*same_key(np.zeros(count), window), count)]
    for turn in range(_MINHASH_ROUNDS):
        keys = (hashes[turn] << _GRAM_BITS | hashes[turn - 1]) << _GRAM_BITS | hashes[turn - 2]
        order = stable_order(keys)
        first, second = same_key(hashes[turn][order], window)
        packed.append(pack(order[first], order[second], count))
    pairs = np.sort(np.concatenate(packed))
    return pairs[np.diff(pairs, prepend=-1) > 0]
