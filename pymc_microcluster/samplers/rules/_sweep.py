"""One sweep of the moves of units."""

import numpy as np

from pymc_microcluster.samplers.partition._chain import Chain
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
#: The most blocks that one visit to a set of clusters redraws.
_BLOCKS = 256
#: The most jobs of one move in a sweep, if each has to be corrected by the model's logp.
CORRECTED_JOBS = 200
NO_GUIDE = np.empty((0, 0))


def sweep_units(
    chain: Chain,
    rules: RuleSet,
    *,
    only_linked: bool,
    guide: np.ndarray = NO_GUIDE,
    effort: float = 1.0,
) -> None:
    """Reseat units, swap chains of them and redraw blocks, leaving the chain's target invariant.

    The chain's scorer must include the links. If ``only_linked``, other moves are trusted with the
    items that have no links. ``guide`` is as in :class:`BlockOptions`.
    """
    rng, units = chain.rng, rules.units
    # A quota can tie any items' moves to each other, which only a block then makes.
    only_linked &= not rules.quotas.names or rules.quotas.if_used
    movers = np.flatnonzero(units.is_linked) if only_linked else np.arange(len(units.load))
    if not len(movers):
        return
    most = len(movers) if chain.correction is None else CORRECTED_JOBS
    count = min(int(np.ceil(effort * len(movers))), most)
    # Among very many labels a reseating scans them all, so only some units get one.
    reseats = min(count, max(64 * chain.n // rules.k, 1))
    chain.run(reseat_units, rng.choice(movers, reseats, replace=False), units)
    chain.run(swap_chains, _chain_seeds(rng, rules, movers, count // 4 + 2), units)

    # Nearly all sets of labels are unused where there is one for each item.
    keep_open = len(rules.log_w) == 1 and rules.k >= rules.n > MAX_CLUSTERS and only_linked
    labels = np.arange(rules.k)
    if keep_open:
        labels, guide = chain.partition.order[: chain.partition.count[0]].copy(), NO_GUIDE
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
