"""Fixed groups of items that are more like each other than like the rest, and so move as one.

A few such items hold each other in their cluster, so no move of a single item finds out where else
they could be. The groups are read off the spanning forest of the likeliest pairs.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

#: Larger groups are left to splits and merges.
_LARGEST = 12
#: A group that is tied to another item with higher log odds than this moves only with that.
_FIRM = 12.0
#: A pair with lower log odds than this ties nothing together.
_LOOSE = -2.0
#: The partners of an item that has more than this are not compared with each other.
_BUSIEST = 64

#: The pairs of a spanning forest from the likeliest on, and whether each is firm.
_Ties = list[tuple[int, int, bool]]


class Groups(NamedTuple):
    """Group ``g`` is ``members[starts[g]:starts[g + 1]]``, and the first of them is its leader."""

    starts: np.ndarray
    members: np.ndarray


NO_GROUPS = Groups(np.empty(0, np.int64), np.empty(0, np.int64))


def find_groups(pairs: np.ndarray, log_odds: Callable[[np.ndarray], np.ndarray], n: int) -> Groups:
    """Return the groups that some listed ``pairs`` lead to; ``log_odds`` scores any pairs."""
    # A list is thinned by lot, so an item's best partner is often only a partner's partner.
    likely = pairs[log_odds(pairs) > _LOOSE]
    graph = scipy.sparse.csr_array((np.ones(len(likely), bool), tuple(likely.T)), (n, n))
    graph += graph.T
    quiet = graph[np.diff(graph.indptr) <= _BUSIEST]
    pairs = np.column_stack(scipy.sparse.triu(graph + quiet.T @ quiet, 1).coords).astype(np.int64)
    odds = log_odds(pairs)
    # Older versions of SciPy find a spanning tree only under indices of 32 bits.
    ends = tuple(pairs.T.astype(np.int32))
    costs = scipy.sparse.coo_array((1 + odds.max(initial=0) - odds, ends), (n, n))
    tree = scipy.sparse.csgraph.minimum_spanning_tree(costs).tocoo()
    edges = np.column_stack(tree.coords).astype(np.int64)[np.argsort(tree.data, kind="stable")]
    ties = list(zip(*edges.T.tolist(), (log_odds(edges) > _FIRM).tolist(), strict=True))
    found = {tuple(sorted(group)) for group in (*_branches(ties, n), *_stars(ties))}
    groups = sorted(group for group in found if 1 < len(group) <= _LARGEST)
    members = np.array([item for group in groups for item in group], np.int64)
    return Groups(np.cumsum([0, *map(len, groups)]), members)


def _branches(ties: _Ties, n: int) -> Iterator[list[int]]:
    """Yield the small branches of the single-linkage tree that no firm tie joins to the rest."""
    # A branch that has grown too large is an empty list.
    branches = [[item] for item in range(n)]
    for a, b, is_firm in ties:
        parts = branches[a], branches[b]
        yield from () if is_firm else parts
        joined = parts[0] + parts[1]
        for item in joined:
            branches[item] = joined if all(parts) and len(joined) <= _LARGEST else []
    yield from branches


def _stars(ties: _Ties) -> Iterable[list[int]]:
    """Return each item without a firm tie, together with those whose best partner it is."""
    best: dict[int, tuple[int, bool]] = {}
    for a, b, is_firm in ties:
        best.setdefault(a, (b, is_firm))
        best.setdefault(b, (a, is_firm))
    stars = {item: [item] for item, (_, is_firm) in best.items() if not is_firm}
    for item, (partner, _) in best.items():
        if partner in stars:
            stars[partner].append(item)
    return stars.values()
