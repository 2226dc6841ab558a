"""Lists of items that share a cluster or must not, and the one check of what a user gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster._runtime._checks import name_some

#: A model records its links in ``constant_data``, under this and the names of both variables.
RECORDED_AS = "known_links_"


class Lists(NamedTuple):
    """Lists of items: ``items[j]`` is in the list ``ids[j]``, and ``ids`` rises from zero."""

    ids: np.ndarray
    items: np.ndarray

    @property
    def n_lists(self) -> int:
        """The number of lists."""
        return int(self.ids[-1]) + 1 if len(self.ids) else 0

    def split(self) -> list[np.ndarray]:
        """Return the items of each list."""
        return np.split(self.items, np.flatnonzero(np.diff(self.ids)) + 1)[: self.n_lists]

    def select(self, kept: np.ndarray) -> "Lists":
        """Keep the entries where ``kept`` is true, in the lists that then have two or more."""
        ids, items = self.ids[kept], self.items[kept]
        long = np.bincount(ids)[ids] > 1
        return Lists(np.unique(ids[long], return_inverse=True)[1], items[long])

    def join(self, other: "Lists") -> "Lists":
        """Append the lists of ``other``."""
        ids = np.append(self.ids, other.ids + self.n_lists)
        return Lists(ids, np.append(self.items, other.items))


NO_LISTS = Lists(np.zeros(0, np.int64), np.zeros(0, np.int64))


class Links(NamedTuple):
    """Which items share a cluster, and which do not.

    Attributes
    ----------
    together, apart
        The lists, by the items' positions. Each has two items or more, and none twice.
    unit
        For each item, the number of its *unit*: the items that ``together`` joins to it, directly
        or through others. Units are numbered in the order of their first items.
    """

    together: Lists
    apart: Lists
    unit: np.ndarray

    @property
    def is_empty(self) -> bool:
        """Whether the links rule nothing out."""
        return not (self.together.n_lists or self.apart.n_lists)

    @property
    def is_linked(self) -> np.ndarray:
        """Whether each item is in a list of either kind."""
        listed = np.append(self.together.items, self.apart.items)
        return np.bincount(listed, minlength=len(self.unit)) > 0

    def as_table(self) -> np.ndarray:
        """Return a row for each entry: 0 for together or 1 for apart, its list, and its item."""
        kinds = np.repeat([0, 1], [len(self.together.ids), len(self.apart.ids)])
        return np.column_stack([kinds, *self.together.join(self.apart)])

    def broken_by(self, labels: np.ndarray) -> np.ndarray:
        """Return the items of the lists that ``labels`` breaks, in rising order."""
        ids, items = self.together
        differs = labels[items] != labels[items[np.searchsorted(ids, ids)]]
        split = items[np.isin(ids, ids[differs])]
        return np.union1d(split, self.apart.items[repeats(self.apart, labels)])


def check_links(together: Any, apart: Any, rows: int | pd.Index) -> Links:
    """Check two lists of lists, either of which may be None, and close ``together`` transitively.

    If ``rows`` is a number of items the lists hold positions, and otherwise labels of that index.
    """
    lists = read_lists("together", together, rows), read_lists("apart", apart, rows)
    return make_links(*lists, rows)


def make_links(together: Lists, apart: Lists, rows: int | pd.Index) -> Links:
    """Find the units, or name the items that are asked to be both together and apart."""
    n = len(rows) if isinstance(rows, pd.Index) else rows
    unit = np.arange(n)
    if together.n_lists:
        components = scipy.sparse.csgraph.connected_components(_graph(together, n), directed=False)
        unit = pd.factorize(components[1])[0].astype(np.int64)
    if (clashing := np.flatnonzero(repeats(apart, unit))).size:
        first = apart.items[clashing[0]]
        second = next(item for item in apart.items[clashing[1:]] if unit[item] == unit[first])
        between = _path(together, n, first, second)
        through = f" through {name_rows(rows, between)}" if len(between) else ""
        raise ValueError(
            f"apart separates {name_rows(rows, [first, second])}, but together joins them"
            f"{through}. Drop one of these links."
        )
    return Links(together, apart, unit)


def merge_links(tables: Sequence[np.ndarray], n: int) -> Links:
    """Combine links that were written with :meth:`Links.as_table`."""
    lists = [NO_LISTS, NO_LISTS]
    for table in tables:
        kinds, ids, items = np.asarray(table, np.int64).T
        lists = [
            old.join(Lists(ids, items).select(kinds == kind)) for kind, old in enumerate(lists)
        ]
    return make_links(lists[0], lists[1], n)


def links_among(links: Links, rows: np.ndarray) -> Links:
    """Return the links between some rows, which are numbered anew in that order."""
    position = np.full(len(links.unit), -1)
    position[rows] = np.arange(len(rows))
    moved = (Lists(ids, position[items]) for ids, items in (links.together, links.apart))
    together, apart = (lists.select(lists.items >= 0) for lists in moved)
    return make_links(together, apart, len(rows))


def read_lists(name: str, lists: Any, rows: int | pd.Index) -> Lists:
    """Turn a user's lists into positions. Lists of one item say nothing, and are dropped."""
    if lists is None:
        return NO_LISTS
    lists = lists.to_numpy() if isinstance(lists, pd.DataFrame) else lists
    is_list = pd.api.types.is_list_like
    given = list(lists) if is_list(lists) and not isinstance(lists, dict) else None
    if given is None or not all(map(is_list, given)):
        shown = lists if given is None else next(entry for entry in given if not is_list(entry))
        raise ValueError(
            f"{name} must be a list of lists, such as [[0, 1], [4, 5, 6]], but it "
            f"{'is' if given is None else 'holds'} {shown!r}. Write one list as [[0, 1]]."
        )
    given = [list(entry) for entry in given]
    ids = np.repeat(np.arange(len(given)), [len(entry) for entry in given])
    items = find_rows(name, [value for entry in given for value in entry], rows)
    twice = pd.MultiIndex.from_arrays([ids, items]).duplicated()
    if name == "apart" and twice.any():
        raise ValueError(
            f"A list in apart has {name_rows(rows, items[twice][:1])} twice, but nothing can be "
            "apart from itself."
        )
    return Lists(ids, items).select(~twice)


def lists_of_equals(codes: np.ndarray) -> Lists:
    """Return a list for each code that several items have; negative codes are in none."""
    order = np.argsort(codes, kind="stable")
    return Lists(codes[order].astype(np.int64), order).select(codes[order] >= 0)


def repeats(lists: Lists, values: np.ndarray) -> np.ndarray:
    """Tell for each entry whether another item of its list has the same value."""
    own = values[lists.items]
    order = np.lexsort((own, lists.ids))
    same = (lists.ids[order[1:]] == lists.ids[order[:-1]]) & (own[order[1:]] == own[order[:-1]])
    repeated = np.zeros(len(own), bool)
    repeated[order[1:][same]] = repeated[order[:-1][same]] = True
    return repeated


def index_by(keys: np.ndarray, values: np.ndarray, n_keys: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``starts`` and the values, in which key ``j`` has ``starts[j]:starts[j + 1]``."""
    starts = np.append(0, np.bincount(keys, minlength=n_keys).cumsum())
    return starts, values[np.argsort(keys, kind="stable")]


def name_rows(rows: int | pd.Index, positions: Any) -> str:
    """Name items for a message: by position, or as rows by their labels."""
    if not isinstance(rows, pd.Index):
        return name_some("item", positions)
    return name_some("row", [repr(label) for label in rows[np.asarray(positions)].tolist()])


def find_rows(name: str, values: list[Any], rows: int | pd.Index) -> np.ndarray:
    """Return the positions of the items that the argument ``name`` lists."""
    if any(isinstance(value, bool | np.bool_) for value in values):
        raise ValueError(f"{name} holds True or False. List the items themselves, not a mask.")
    if not all(map(pd.api.types.is_hashable, values)):
        raise ValueError(f"{name} must be a list of lists, but it is nested more deeply.")
    index = rows if isinstance(rows, pd.Index) else pd.RangeIndex(rows)
    ambiguous = index.duplicated(keep=False)
    wanted = pd.Index(values, dtype=object, tupleize_cols=False)
    found = index[~ambiguous].to_flat_index().astype(object).get_indexer(wanted)
    if (found >= 0).all():
        return np.flatnonzero(~ambiguous)[found]
    unknown = wanted[found < 0].unique()
    plain = [value.item() if isinstance(value, np.generic) else value for value in unknown]
    shown = name_some("value", [repr(value) for value in plain])
    if not isinstance(rows, pd.Index):
        raise ValueError(f"{name} must hold positions in 0..{rows - 1}, but it has {shown}.")
    if unknown[0] in index[ambiguous].to_flat_index().astype(object):
        raise ValueError(
            f"{name} names {plain[0]!r}, which is the label of several rows. Give each row, "
            "old or new, an index label of its own."
        )
    raise ValueError(
        f"{name} has {shown}, which the table's index does not. Name rows by their labels in the "
        f"index, such as {index[:1].tolist()[0]!r}."
    )


def _graph(together: Lists, n: int) -> Any:
    """Join each item to the first of its list."""
    ids, items = together
    edges = (items[np.searchsorted(ids, ids)], items)
    return scipy.sparse.csr_matrix((np.ones(len(items)), edges), shape=(n, n))


def _path(together: Lists, n: int, first: int, last: int) -> list[int]:
    """Return the items between two of one unit, along a shortest chain of lists."""
    ids, items = together
    size = n + together.n_lists
    graph = scipy.sparse.csr_matrix((np.ones(len(items)), (items, n + ids)), shape=(size, size))
    before = scipy.sparse.csgraph.breadth_first_order(graph, last, directed=False)[1]
    path = [before[before[first]]]
    while path[-1] != last:
        path.append(before[before[path[-1]]])
    return path[:-1]
