"""How much of one row's words another holds, as they are, mistyped or abbreviated."""

from collections.abc import Sequence

import numpy as np
import scipy

from pymc_microcluster.linkage.reading._similarity import one_edit_apart
from pymc_microcluster.numerics.neighbours._vectors import Vectors, cosines

#: A word that is mistyped, cut short, or made of other words or their initials counts as this much.
_VARIANT = 0.8


def stand_ins(texts: Sequence[str], words: np.ndarray) -> scipy.sparse.csr_array:
    """Return how far each text vouches for each of ``words``, among which are all of its own."""
    position = {word: at for at, word in enumerate(words)}
    rows, columns, own = list[int](), list[int](), list[bool]()
    for row, text in enumerate(texts):
        split = text.split()
        initials = "".join(word[0] for word in split)
        formed = [initials[at : at + k] for at in range(len(split)) for k in range(1, 6)]
        formed += map(str.__add__, split, split[1:])
        held = {position[word] for word in split}
        found = held.union(position[word] for word in formed if word in position)
        rows += [row] * len(found)
        columns += found
        own += [at in held for at in found]
    shape, is_own = (len(texts), len(words)), np.array(own, np.float32)
    held, formed = (
        scipy.sparse.csr_array((x, (rows, columns)), shape) for x in (is_own, 1 - is_own)
    )
    variants = (formed + held @ _variants(words, position)).astype(bool)
    return held.maximum(variants * np.float32(_VARIANT))


def _variants(words: np.ndarray, position: dict[str, int]) -> scipy.sparse.csr_array:
    """Tell which words of letters are one edit apart, or one the start of the other."""
    is_plain = np.array([len(word) > 3 and word.isalpha() for word in words], bool)
    plain = np.flatnonzero(is_plain)
    found = [plain[np.column_stack(pairs)] for pairs in one_edit_apart(words[plain])]
    starts = [
        (at, position[words[at][:length]])
        for at in plain.tolist()
        for length in range(3, min(len(words[at]), 12))
        if words[at][:length] in position
    ]
    pairs = np.vstack([np.array(starts, np.int64).reshape(-1, 2), *found])
    entries = np.ones(2 * len(pairs), np.float32), (pairs.ravel(), pairs[:, ::-1].ravel())
    return scipy.sparse.csr_array(entries, shape=(len(words), len(words)))


def held_weights(
    vouched: scipy.sparse.csr_array, weighted: scipy.sparse.csr_array, pairs: np.ndarray
) -> np.ndarray:
    """Return for ``(2, m)`` pairs the weight of each row's words that the other vouches for."""
    n, both = weighted.shape[0], Vectors.of(scipy.sparse.vstack([weighted, vouched], "csr"))
    left, right = pairs
    return np.array([cosines(both, left, n + right), cosines(both, n + left, right)])
