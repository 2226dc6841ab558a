"""Average linkage over a sparse list of pairs, which gives the scoring its provisional entities."""

from typing import NamedTuple

import numpy as np

from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.numerics._random import golden_sequence
from pymc_microcluster.numerics.neighbours._pairs import pack


class Groups(NamedTuple):
    """Where the merging starts: each row's group, and ``(m, 2)`` rows that never merge."""

    labels: np.ndarray
    barred: np.ndarray


def average_linkage(
    pairs: np.ndarray, scores: np.ndarray, floor: float, start: Groups
) -> np.ndarray:
    """Merge groups while their mean score is positive; an unlisted pair scores ``floor`` < 0.

    Each pass merges all groups that are each other's best partner, which gives the same result as
    merging the best two at a time.
    """
    labels, n = start.labels, len(start.labels)
    left, right = labels[np.concatenate([pairs, start.barred])].T
    totals = np.append(scores - floor, np.full(len(start.barred), -np.inf))
    while True:
        # Only groups with a partner above zero can still merge.
        between = left != right
        keys = pack(left, right, n)[between]
        keys, position = np.unique(keys, return_inverse=True)
        totals, (left, right) = np.bincount(position, totals[between]), np.divmod(keys, n)
        sizes = np.bincount(labels, minlength=n)
        means = totals / (sizes[left] * sizes[right]) + floor
        if not (good := np.flatnonzero(means > 0)).size:
            return compact_labels(labels)[0]
        good = good[np.lexsort((golden_sequence(keys[good]), -means[good]))]
        best, rank = np.full(n, len(good)), np.arange(len(good))
        np.minimum.at(best, left[good], rank)
        np.minimum.at(best, right[good], rank)
        mutual = good[(best[left[good]] == rank) & (best[right[good]] == rank)]
        renamed = np.arange(n)
        renamed[right[mutual]] = left[mutual]
        live = (best[left] < len(good)) & (best[right] < len(good))
        labels, totals = renamed[labels], totals[live]
        left, right = renamed[left[live]], renamed[right[live]]
