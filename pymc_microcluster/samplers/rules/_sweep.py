"""One sweep of the moves of units, and a sampler that runs it under a table."""

from collections.abc import Callable

import numpy as np

from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._state import make_weights
from pymc_microcluster.samplers.rules._balance import (
    WINDOW,
    Balance,
    Swaps,
    balance_scorer,
    swap_units,
)
from pymc_microcluster.samplers.rules._link_scorer import link_scorer
from pymc_microcluster.samplers.rules._rule_set import RuleSet
from pymc_microcluster.samplers.rules._unit_blocks import (
    MAX_ARRANGEMENTS,
    BlockOptions,
    redraw_blocks,
)
from pymc_microcluster.samplers.rules._unit_moves import reseat_units, swap_chains

#: A block is shared out among at most this many clusters.
MAX_CLUSTERS = 8
#: The arrangements of a usual block, and of one under bounds so tight that few of them are legal.
_ARRANGEMENTS, _TIGHT_ARRANGEMENTS = 32, 512
#: Up to this many units, finding the contested ones costs more than it saves.
_FEW_UNITS = 24
#: The most blocks that one visit to a set of clusters redraws.
_BLOCKS = 256
#: The most jobs of one move in a sweep, if each has to be corrected by the model's logp.
_CORRECTED_JOBS = 200
#: Under a balance term single moves only even out the sizes, so a sweep needs no more than these.
_BALANCED_RESEATS = 2000
_NO_GUIDE = np.empty((0, 0))


def sweep_units(
    chain: Chain,
    rules: RuleSet,
    *,
    only_linked: bool,
    guide: np.ndarray = _NO_GUIDE,
    effort: float = 1.0,
) -> None:
    """Reseat units, swap chains of them and redraw blocks, leaving the chain's target invariant.

    The chain's scorer must include the links. If ``only_linked``, other moves are trusted with the
    items that have no links. ``guide`` is as in :class:`BlockOptions`.
    """
    rng, units = chain.rng, rules.units
    movers = np.flatnonzero(units.is_linked) if only_linked else np.arange(len(units.load))
    most = len(movers) if chain.correction is None else _CORRECTED_JOBS
    count = min(int(np.ceil(effort * len(movers))), most)
    # Among very many labels a reseating scans them all, so only some units get one.
    reseats = min(count, max(64 * chain.n // rules.k, 1))
    chain.run(reseat_units, rng.choice(movers, reseats, replace=False), units)
    chain.run(swap_chains, _chain_seeds(rng, rules, movers, count // 4 + 2), units)

    # Nearly all sets of labels are unused where there is one for each item.
    keep_open = len(rules.log_w) == 1 and rules.k >= rules.n > MAX_CLUSTERS and only_linked
    labels = np.arange(rules.k)
    if keep_open:
        labels, guide = chain.partition.order[: chain.partition.count[0]].copy(), _NO_GUIDE
    if len(labels) > 1:
        n_jobs = int(np.ceil(effort * min(2 * len(labels), 4 * len(movers))))
        blocks = int(np.ceil(effort * _BLOCKS))
        if chain.correction is not None:
            n_jobs, blocks = max(count // 2, 2), 1
        jobs = _block_jobs(rng, rules, labels, guide, n_jobs)
        chain.run(redraw_blocks, jobs, units, BlockOptions(guide, blocks, only_linked, keep_open))


def _chain_seeds(
    rng: np.random.Generator, rules: RuleSet, movers: np.ndarray, count: int
) -> np.ndarray:
    """Pair movers with any unit or with no unit, and pair the units of ``apart`` lists."""
    units, ids = rules.units, rules.links.apart.ids
    others = rng.integers(-len(units.load) // 2, len(units.load), size=count)
    pairs = np.column_stack([rng.choice(movers, count), np.maximum(others, -1)])
    if len(ids):
        lists = rng.choice(ids, (min(count, len(ids)), 1))
        first, end = units.apart_starts[lists], units.apart_starts[lists + 1]
        pairs = np.vstack([pairs, units.apart_units[rng.integers(first, end, (len(lists), 2))]])
    return pairs


def _block_jobs(
    rng: np.random.Generator, rules: RuleSet, labels: np.ndarray, guide: np.ndarray, count: int
) -> np.ndarray:
    """Draw jobs for :func:`redraw_blocks`: mostly two clusters, and now and then more."""
    width = min(len(labels), MAX_CLUSTERS)
    n_clusters = np.where(rng.random(count) < 0.1, rng.integers(2, width + 1, count), 2)
    n_clusters[rng.random(count) < 0.2] = min(3, width)
    slack = np.median(rules.loads.upper - rules.loads.lower) / max(rules.units.load.mean(), 1)
    usual = _TIGHT_ARRANGEMENTS if rules.is_weighted and slack < 1 else _ARRANGEMENTS
    # The largest blocks are rare where there would be many of them.
    large = rng.random(count) < min(0.25, 4 / len(rules.leaders))
    arrangements = np.where(large, MAX_ARRANGEMENTS, usual * (n_clusters - 1))
    lengths = np.log(np.minimum(arrangements, MAX_ARRANGEMENTS) + 0.5) // np.log(n_clusters)
    clusters = labels[draw_clusters(rng, len(labels), guide, count, width)]
    return np.column_stack([lengths.astype(np.int64), n_clusters, clusters])


def draw_clusters(
    rng: np.random.Generator, k: int, guide: np.ndarray, count: int, width: int
) -> np.ndarray:
    """Draw ``count`` rows of ``width`` different clusters, mostly ones that compete for a unit."""
    drawn = rng.integers(k - np.arange(width), size=(count, width))
    for column in range(width - 2, -1, -1):
        drawn[:, column + 1 :] += drawn[:, column + 1 :] >= drawn[:, column, None]
    if len(guide):
        rows = guide[rng.integers(len(guide), size=4 * count)]
        rows = rows + rng.gumbel(size=rows.shape)
        ranked = np.argsort(-rows, axis=1)[:, :width]
        best, second = np.take_along_axis(rows, ranked[:, :2], axis=1).T
        closest = np.argsort(best - second)[:count]
        drawn = np.where(rng.random((count, 1)) < 0.85, ranked[closest], drawn)
    return drawn


class RuleSampler:
    """Markov kernels for a table, size weights and a balance term, among the labels that are legal.

    Attributes
    ----------
    only_linked
        Whether its sweeps attend only to the linked items. Without weights or balance they can
        alternate with sweeps of a faster sampler on :meth:`pinned`.
    """

    def __init__(
        self, rules: RuleSet, balance: Balance | None = None, *, only_linked: bool = False
    ) -> None:
        self.rules, self.balance = rules, balance
        self.only_linked = only_linked
        self._balance = balance_scorer(balance, rules)
        scorers = link_scorer(rules.links), self._balance
        self._chain = Chain(np.random.default_rng(0), rules.n, rules.k, scorers)

    def warm_up(self) -> None:
        """Compile the kernels, by giving each no jobs."""
        self._chain.idle = True
        self.update(self._chain.rng, None, np.zeros(self.rules.n, np.int64))
        self._chain.idle = False

    def pinned(self, table: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the table of the unlinked items' conditional distribution, given the others."""
        linked = np.flatnonzero(self.rules.links.is_linked)
        table = table.copy()
        table[linked] = -np.inf
        table[linked, labels[linked]] = 0.0
        return table

    def update(
        self,
        rng: np.random.Generator,
        table: np.ndarray | None,
        labels: np.ndarray,
        *,
        log_w: np.ndarray | None = None,
        correction: Callable[[np.ndarray], float] | None = None,
        strictness: float = 1.0,
    ) -> None:
        """Sweep once over legal ``labels``, in place.

        ``log_w`` replaces the rules' size weights, and ``strictness`` multiplies the balance's log.
        """
        rules, chain = self.rules, self._chain
        log_w = rules.log_w if log_w is None else log_w
        log_w = np.broadcast_to(log_w, (rules.k, log_w.shape[1]))
        weights = make_weights(np.zeros(min(rules.n, rules.k) + 1), log_w, table, False)
        chain.rng, chain.weights, chain.correction = (
            rng,
            weights._replace(symmetric=False),
            correction,
        )
        chain.assign(labels, legal=True)
        guide, count = _NO_GUIDE, len(rules.leaders)
        if table is not None and count > _FEW_UNITS and rules.k > 1:
            guide = rules.priced(rules.by_unit(table))
        effort = 1.0
        if self.balance is not None:
            self._balance.precision[:] = strictness * self.balance.precision
            self._swap(guide, self.balance.tries)
            effort = min(_BALANCED_RESEATS / count, 1.0 if rules.is_weighted else 0.1)
        sweep_units(chain, rules, only_linked=self.only_linked, guide=guide, effort=effort)
        labels[:] = chain.labels

    def _swap(self, guide: np.ndarray, wanted: float) -> None:
        """Try about ``wanted`` swaps for each contested unit, in as few pools as can take them."""
        chain, k, count = self._chain, self.rules.k, len(self.rules.leaders)
        pool = 2 * count / k if len(guide) else 2 * min(count, WINDOW)
        tries = min(wanted, pool / 2)
        visits = int(np.ceil(wanted * count / (tries * pool)))
        tries = wanted * count / (visits * pool)
        if chain.correction is not None:
            tries, visits = 1 / pool, min(int(wanted * count) + 1, _CORRECTED_JOBS)
        if len(guide):
            jobs = draw_clusters(chain.rng, k, guide, visits, 2)
        else:
            jobs = chain.rng.integers(count, size=(visits, 2))
        chain.run(swap_units, jobs, self.rules.units, Swaps(self._balance, guide, float(tries)))
