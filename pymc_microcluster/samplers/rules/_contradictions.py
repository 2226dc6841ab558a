"""Finding the rows whose rules cannot all be met."""

import time

import numpy as np
import scipy

from pymc_microcluster.samplers.rules._links import Lists, make_links, name_rows
from pymc_microcluster.samplers.rules._program import solve_program
from pymc_microcluster.samplers.rules._rule_set import RuleSet

#: The seconds for one proof, and for all attempts to narrow a contradiction down.
PROOF_SECONDS = 2.0
NARROWING_SECONDS = 4.0


def check_plain_faults(rules: RuleSet, allowed: np.ndarray | None) -> None:
    """Raise if one unit or one list cannot be placed, whatever the others do."""
    units, rows, k = rules.units, rules.rows, rules.k
    cluster = "cluster" if rules.names is None else "group"
    room = [
        (rules.unit_sizes, rules.size_bounds[1], "{}".format, "count for"),
        (units.load, units.max_load, rules.loads.show, "have a weight of"),
    ]
    if allowed is not None:
        allowed = rules.by_unit(1.0 - allowed) == 0
        if (barred := np.flatnonzero(~allowed.any(axis=1))).size:
            items = np.flatnonzero(units.of_item == barred[0])
            who = "together joins {}, but no {} is allowed for all of them"
            who = who if len(items) > 1 else "For {}, no {} is allowed"
            raise ValueError(f"{who.format(name_rows(rows, items), cluster)}. Allow one.")
    for amount, upper, show, verb in room:
        most = upper.max() if allowed is None else np.where(allowed, upper, 0).max(axis=1)
        if (large := np.flatnonzero(amount > most)).size:
            unit = large[0]
            items = np.flatnonzero(units.of_item == unit)
            who = f"together joins {name_rows(rows, items)}, which {verb}"
            who = who if len(items) > 1 else f"The size of {name_rows(rows, items)} is"
            raise ValueError(
                f"{who} {show(amount[unit])}, but no {cluster} that is open to them holds more "
                f"than {show(most if allowed is None else most[unit])}. Allow larger {cluster}s."
            )
    apart = rules.links.apart
    if (long := np.flatnonzero(np.bincount(apart.ids) > k)).size:
        items = apart.items[apart.ids == long[0]]
        raise ValueError(
            f"apart separates {name_rows(rows, items)}, which takes {len(items)} {cluster}s, but "
            f"there can be only {k}. Shorten the list or allow more {cluster}s."
        )
    _check_totals(rules)


def _check_totals(rules: RuleSet) -> None:
    """Raise if a level has too few items for its quota, or too many."""
    members, lower, upper, not_one, names, if_used = rules.quotas
    groups = f"{rules.k} {'clusters' if rules.names is None else 'groups'}"
    least = np.where(not_one & (lower == 1), 2, lower)
    least = least.min(axis=0) if if_used else least.sum(axis=0)
    most = np.where(not_one & (upper == 1), 0, upper).sum(axis=0)
    for level, name in enumerate(names):
        items = np.flatnonzero(members[:, level])
        if len(items) == 1 and not_one[:, level].all():
            raise ValueError(
                f"Only {name_rows(rules.rows, items)} has {name}, and so cannot help being alone. "
                "Leave that level out of never_alone."
            )
        if not least[level] <= len(items) <= most[level]:
            few = len(items) < least[level]
            limit = f"need at least {least[level]}" if few else f"take at most {most[level]}"
            raise ValueError(
                f"The quota on {name} cannot be met: {groups} {limit}, but there are "
                f"{len(items)}. Change the quota, or use {'fewer' if few else 'more'} of them."
            )


def check_contradictions(rules: RuleSet, allowed: np.ndarray | None, attempt: np.ndarray) -> None:
    """Raise if the linked and restricted items alone cannot be placed.

    ``attempt`` holds the labels at which a search gave up. The links that it breaks, and those
    connected to them, are suspected first.
    """
    suspects = _Suspects(rules, allowed, whole=False)
    everything = np.ones(suspects.count, bool)
    for kept in (suspects.around(rules.links.broken_by(attempt)), everything):
        if suspects.contradict(kept, PROOF_SECONDS):
            raise ValueError(suspects.explain(kept))


def explain_impossible(rules: RuleSet, allowed: np.ndarray | None) -> str:
    """Say which rules are at fault, once the program of all units has proved impossible."""
    suspects = _Suspects(rules, allowed, whole=True)
    return suspects.explain(np.ones(suspects.count, bool))


class _Suspects:
    """The rules that could be dropped: each list, each item's forbidden placements, each quota.

    A mask over them stands for a problem. It is about all items if ``whole``, and otherwise about
    the items that the mask mentions.
    """

    def __init__(self, rules: RuleSet, allowed: np.ndarray | None, *, whole: bool) -> None:
        self.rules, self.allowed, self.whole = rules, allowed, whole
        together, apart, _ = rules.links
        barred = np.flatnonzero(False if allowed is None else ~allowed.all(axis=1))
        self.lists = together.join(apart).join(Lists(np.arange(len(barred)), barred))
        counts = [together.n_lists, apart.n_lists, len(barred), len(rules.quotas.names)]
        self.lists = self.lists.join(Lists(*np.nonzero(rules.quotas.members.T)))
        self.count, self.kind = sum(counts), np.repeat([0, 1, 2, 3], counts)

    def around(self, items: np.ndarray) -> np.ndarray:
        """Return the mask of the rules that are connected to ``items`` through shared items."""
        n, (ids, members) = self.rules.n, self.lists
        edges = np.ones(len(ids)), (members, n + ids)
        graph = scipy.sparse.csr_matrix(edges, shape=(n + self.count,) * 2)
        component = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        return np.isin(component[n:], component[items])

    def contradict(self, kept: np.ndarray, seconds: float) -> bool:
        """Tell whether the kept rules and the bounds are proved impossible in this time."""
        entries = [(kept & (self.kind == kind))[self.lists.ids] for kind in range(3)]
        together, apart = (self.lists.select(entry) for entry in entries[:2])
        quotas = self.rules.quotas.select(kept[self.kind == 3])
        rules = self.rules.replace(make_links(together, apart, self.rules.rows), quotas)
        table, barred = None, self.lists.items[entries[2]]
        if self.allowed is not None:
            table = np.zeros(self.allowed.shape)
            table[barred] = np.where(self.allowed[barred], 0.0, -np.inf)
            table = rules.by_unit(table)
        items = slice(None) if self.whole else self.lists.items[kept[self.lists.ids]]
        free = np.unique(rules.links.unit[items])
        return solve_program(rules, table, free, time_limit=seconds).impossible

    def explain(self, kept: np.ndarray) -> str:
        """Drop ever smaller runs of rules while the rest contradict, and describe what is left."""
        deadline, length = time.monotonic() + NARROWING_SECONDS, int(kept.sum())
        while length:
            candidates = np.flatnonzero(kept)
            for first in range(0, len(candidates), length):
                fewer = kept.copy()
                fewer[candidates[first : first + length]] = False
                left = deadline - time.monotonic()
                if left > 0 and self.contradict(fewer, min(left, PROOF_SECONDS / 4)):
                    kept = fewer
            length = (length + 1) // 2 if length > 1 and time.monotonic() < deadline else 0
        return self._describe(kept)

    def _describe(self, kept: np.ndarray) -> str:
        rules, (ids, items) = self.rules, self.lists
        groups = f"{rules.k} {'clusters' if rules.names is None else 'groups'}"
        if not kept.any():
            heaviest = np.argsort(-rules.loads.weights, kind="stable")[: min(rules.k + 1, 8)]
            return (
                f"The weights cannot be shared out among {groups} within min_size and max_size. "
                f"The heaviest are those of {name_rows(rules.rows, heaviest)}. Widen the bounds."
            )
        parts = [
            f"{name} for {name_rows(rules.rows, np.unique(items[entries]))}"
            for kind, name in enumerate(("together", "apart", "the allowed placements"))
            if (entries := (kept & (self.kind == kind))[ids]).any()
        ]
        parts += [
            f"the quota on {name}" for name in rules.quotas.select(kept[self.kind == 3]).names
        ]
        return (
            f"These rules cannot all be met in {groups} within the bounds: {'; '.join(parts)}. "
            "Drop one of them, or widen the bounds."
        )
