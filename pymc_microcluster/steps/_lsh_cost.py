"""Whether hashing beats a full scan, and with what settings, from the shape of the data alone.

Costs are nanoseconds for one item, rounded from ``benchmarks/hashing.py``. Only ratios matter.
"""

from collections.abc import Sequence

import numpy as np

from pymc_microcluster.likelihoods._base import Reader

#: A scan's cost for each cluster, and for each of an item's entries in each cluster.
_SCAN_CLUSTER = 8.0
_SCAN_ENTRY = {
    "CollapsedMultinomial": 0.15,
    "CollapsedVonMisesFisher": 0.07,
    "CollapsedCategorical": 0.5,
    "CollapsedNormal": 1.0,
    "CollapsedPoisson": 2.0,
}
#: Hashing's cost for each item, and for each bit of each cluster.
_HASH_ITEM, _HASH_BIT = 1500.0, 0.0015
#: The share of items that are expected to need a full scan anyway.
_SCANNED = 0.25
#: A hashed update moves an item less readily than a Gibbs update, so it must be this much cheaper.
_ADVANTAGE = 2.0
#: Shorter vectors seldom point clearly at one cluster.
_FEWEST_ENTRIES = 32
_MOST_BITS, _FEWEST_BITS = 1024, 256
_PROJECTION_BYTES = 2**30


def default_bits(n: int, n_labels: int) -> int:
    """Return the usual number of bits, or fewer if their projections would exceed a gigabyte."""
    bits = _MOST_BITS
    while bits > _FEWEST_BITS and bits * (n + 4 * min(n, n_labels)) > _PROJECTION_BYTES:
        bits //= 2
    return bits


def default_shortlist(n_labels: int) -> int:
    """Return a length that grows as slowly as the largest of that many random similarities."""
    return max(n_labels.bit_length(), 2)


def hashing_is_cheaper(readers: Sequence[Reader], n_clusters: int) -> bool:
    """Compare the two costs for the collapsed likelihoods that read one vector of labels."""
    if any(reader.op.name not in _SCAN_ENTRY for reader in readers):
        return False
    entries = [_entries_per_item(reader) for reader in readers]
    rates = [_SCAN_ENTRY[reader.op.name] for reader in readers]
    scan = n_clusters * (_SCAN_CLUSTER + float(np.dot(entries, rates)))
    hashing = _HASH_ITEM + _HASH_BIT * _MOST_BITS * n_clusters + _SCANNED * scan
    return sum(entries) >= _FEWEST_ENTRIES and _ADVANTAGE * hashing < scan


def _entries_per_item(reader: Reader) -> float:
    observed = reader.observed
    if reader.op.name != "CollapsedMultinomial":
        return observed.size / len(observed)
    if reader.op.entries:
        return len(observed) / (observed[:, 0].max(initial=0) + 1.0)
    return float(np.count_nonzero(observed)) / len(observed)
