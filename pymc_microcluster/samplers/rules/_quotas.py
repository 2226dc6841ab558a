"""The allowed counts of each level in each cluster, and the scorer that enforces them.

A least count cannot be judged while items are lifted, so the scorer never forbids a placement.
It charges ``_PENALTY`` for each item by which a count is off. Those charges cancel between legal
labels, and leave illegal ones a weight that is exactly zero in floating point.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.samplers.partition._scorer import register_scorer
from pymc_microcluster.samplers.rules._swap_scores import NOBODY, register_swap

#: A model records its quotas in ``constant_data``, under this and the names of both variables.
RECORDED_AS = "quotas_"
#: It outweighs any likelihood, and still rounds a sum of scores by no more than 1e-7.
_PENALTY = 2.0**30


class LevelQuotas(NamedTuple):
    """Bounds on how many items of each level a cluster holds.

    Attributes
    ----------
    members
        ``(item, level)`` booleans. An item may have any number of levels.
    lower, upper, not_one
        ``(cluster, level)``: the bounds on each count, and whether it must differ from one.
    names
        What a message calls each level.
    if_used
        Whether an empty cluster is exempt, as under a prior over partitions.
    """

    members: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    not_one: np.ndarray
    names: tuple[str, ...]
    if_used: bool = False

    def counts(self, labels: np.ndarray) -> np.ndarray:
        """Return the ``(cluster, level)`` counts."""
        (k, width), (items, levels) = self.lower.shape, np.nonzero(self.members)
        cells = labels[items].astype(np.int64) * width + levels
        return np.bincount(cells, minlength=k * width).reshape(k, width)

    def broken_by(self, labels: np.ndarray) -> np.ndarray:
        """Tell for each cluster and level whether its count is not allowed."""
        counts = self.counts(labels)
        broken = (counts < self.lower) | (counts > self.upper) | (self.not_one & (counts == 1))
        if self.if_used:
            broken[np.bincount(labels, minlength=len(broken)) == 0] = False
        return broken

    def as_table(self) -> np.ndarray:
        """Stack the four tables, and below them a row that holds ``if_used``."""
        return np.vstack([*self[:4], np.full(self.lower.shape[1], self.if_used)]).astype(np.int32)

    def select(self, levels: np.ndarray) -> "LevelQuotas":
        """Keep the levels of a mask."""
        members, lower, upper, not_one = (table[:, levels] for table in self[:4])
        names = tuple(name for name, kept in zip(self.names, levels, strict=True) if kept)
        return LevelQuotas(members, lower, upper, not_one, names, self.if_used)

    def for_clusters(self, clusters: np.ndarray) -> "LevelQuotas":
        """Keep the bounds of these clusters, which are numbered anew in that order."""
        lower, upper, not_one = (table[clusters] for table in self[1:4])
        return self._replace(lower=lower, upper=upper, not_one=not_one)

    def join(self, other: "LevelQuotas") -> "LevelQuotas":
        """Append the levels of ``other``."""
        members, lower, upper, not_one = map(np.hstack, zip(self[:4], other[:4], strict=True))
        return LevelQuotas(members, lower, upper, not_one, self.names + other.names, self.if_used)

    def beside(self, held: np.ndarray, members: np.ndarray) -> "LevelQuotas":
        """Return the quotas for ``members``, if other items have these counts and stay."""
        lower = np.maximum(self.lower - held, self.not_one & (held == 1))
        return self._replace(
            members=members,
            lower=lower,
            upper=self.upper - held,
            not_one=self.not_one & (held == 0),
        )


def from_table(table: np.ndarray, n: int, name: str = "the quotas") -> LevelQuotas:
    """Undo :meth:`LevelQuotas.as_table`, for ``n`` items."""
    lower, upper, not_one = np.split(np.asarray(table[n:-1], np.int64), 3)
    names = tuple(f"level {level} of {name}" for level in range(table.shape[1]))
    return LevelQuotas(table[:n] > 0, lower, upper, not_one > 0, names, bool(table[-1].all()))


def no_quotas(n: int, k: int) -> LevelQuotas:
    """Return quotas without levels, which any labels meet."""
    bounds = np.zeros((k, 0), np.int64)
    return LevelQuotas(np.zeros((n, 0), bool), bounds, bounds, bounds > 0, ())


class QuotaScorer(NamedTuple):
    """The quotas for kernels, with the ``counts`` and ``sizes`` of the seated items."""

    members: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    not_one: np.ndarray
    if_used: bool
    counts: np.ndarray
    sizes: np.ndarray


def quota_scorer(quotas: LevelQuotas, members: np.ndarray | None = None) -> QuotaScorer:
    """Return a scorer in which no item is seated; ``members`` may count the levels of units."""
    members = np.array(quotas.members if members is None else members, np.int32, order="C")
    # A chain's scorer has one more cluster, which stands for any empty one.
    lower, upper, not_one = (
        np.array(np.vstack([table, table[:1]]), np.int64, order="C") for table in quotas[1:4]
    )
    state = np.zeros(lower.shape, np.int64), np.zeros(len(lower), np.int64)
    return QuotaScorer(members, lower, upper, not_one, bool(quotas.if_used), *state)


@hot
def count_off(state: QuotaScorer, cluster: int, joining: int, leaving: int) -> int:
    """Return by how many items the cluster's counts are off, once one has come and one gone."""
    size = state.sizes[cluster] + int(joining != NOBODY) - int(leaving != NOBODY)
    total = 0
    for level in range(0 if state.if_used and size == 0 else state.counts.shape[1]):
        count = state.counts[cluster, level]
        count += state.members[joining, level] if joining != NOBODY else 0
        count -= state.members[leaving, level] if leaving != NOBODY else 0
        off = max(state.lower[cluster, level] - count, count - state.upper[cluster, level])
        total += max(off, state.not_one[cluster, level] if count == 1 else 0)
    return total


@hot
def count_item(state: QuotaScorer, item: int, cluster: int, change: int) -> None:
    """Note that the item has joined the cluster (1) or has left it (-1)."""
    state.sizes[cluster] += change
    for level in range(state.counts.shape[1]):
        state.counts[cluster, level] += change * state.members[item, level]


@hot
def _add(state: QuotaScorer, item: int, cluster: int) -> None:
    count_item(state, item, cluster, 1)


@hot
def _remove(state: QuotaScorer, item: int, cluster: int) -> None:
    count_item(state, item, cluster, -1)


@hot
def _score(state: QuotaScorer, item: int, cluster: int) -> float:
    before = count_off(state, cluster, NOBODY, NOBODY)
    return _PENALTY * (before - count_off(state, cluster, item, NOBODY))


@hot
def _swap(state: QuotaScorer, first: int, second: int, a: int, b: int) -> float:
    """A swap is tried between whole, legal labels, so its result can be forbidden outright."""
    is_off = count_off(state, a, second, first) or count_off(state, b, first, second)
    return -np.inf if is_off else 0.0


register_scorer(QuotaScorer, add=_add, remove=_remove, score=_score)
register_swap(QuotaScorer, _swap)
