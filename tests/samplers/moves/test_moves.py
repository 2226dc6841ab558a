"""Each move on its own: applied to exact draws, it must return exact draws."""

import copy
import functools
import math
import pickle
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_microcluster.likelihoods.dense._poisson import PoissonObservations
from pymc_microcluster.samplers.moves._chaperones import redraw_unions
from pymc_microcluster.samplers.moves._ejection import eject_items
from pymc_microcluster.samplers.moves._exchanges import rotate_items, trade_labels
from pymc_microcluster.samplers.moves._groups import Groups, find_groups
from pymc_microcluster.samplers.moves._neighbours import (
    index_groups,
    index_pairs,
    reseat_nearby,
    swap_nearby,
)
from pymc_microcluster.samplers.moves._repartition import repartition_unions
from pymc_microcluster.samplers.moves._reseating import reseat_items
from pymc_microcluster.samplers.moves._schedule import IN_COMPANY, VisitRates
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._state import NONE, make_weights
from tests.enumeration import (
    FALSE_ALARM,
    all_assignments,
    all_partitions,
    assert_frequencies,
    canonical,
)
from tests.likelihoods.dense import oracle
from tests.likelihoods.one_per_source import Sources, source_logp

COUNTS = np.array([[0], [1], [4], [2], [0], [5], [1]])
PAIRS = np.array([[0, 1], [0, 2], [0, 3], [1, 3], [2, 3]])
GROUPS = Groups(np.array([0, 2, 4, 7, 9, 11]), np.array([0, 1, 2, 3, 1, 2, 3, 1, 3, 0, 2]))
KEYS = np.array([[0, 3], [1, -1], [0, 4], [2, 4], [0, 3], [1, 4], [0, -1]])


class Case(NamedTuple):
    """``sizes`` lists the possible sizes, for all clusters alike or for each label."""

    n: int
    n_labels: int
    sizes: tuple
    table: bool = False
    sources: tuple = (0, 1, 2, 3, 4, 5, 6)
    #: The log of a factor for each cluster.
    slope: float = 0.0


CASES = {
    "free": Case(5, 5, (range(6),)),
    "large": Case(7, 7, (range(8),), slope=-2.5),
    "few labels": Case(6, 3, (range(7),)),
    "sources": Case(6, 6, (range(7),), sources=(0, 0, 1, 1, 2, 3), slope=-1.0),
    "table": Case(4, 4, (range(5),), table=True),
    "2 or 3": Case(6, 6, ((0, 2, 3),)),
    "1 or 3": Case(6, 6, ((0, 1, 3),), sources=(0, 0, 1, 2, 3, 4)),
    "1 or 3, table": Case(4, 4, ((0, 1, 3),), table=True),
    "bounds": Case(5, 3, (range(3), range(1, 5), range(2, 4)), table=True),
    "loose": Case(6, 3, (range(7), range(7), range(5))),
    "exact": Case(6, 3, ((1,), (2,), (3,)), table=True, sources=(0, 0, 1, 2, 3, 4)),
}


@functools.cache
def target(name):
    """Return random tables, and the states with their exact log-weights."""
    case, rng = CASES[name], np.random.default_rng(1)
    n, n_labels, exchangeable = case.n, case.n_labels, len(case.sizes) == 1
    log_v = rng.normal(0, 0.5, n_labels + 1) + case.slope * np.arange(n_labels + 1)
    log_w = np.full((len(case.sizes), max(map(max, case.sizes)) + 1), -np.inf)
    for row, sizes in zip(log_w, case.sizes, strict=True):
        row[list(sizes)] = rng.normal(0, 0.5, len(sizes)) + special.gammaln(np.maximum(sizes, 1))
    if exchangeable:
        log_w[0, 0] = 0.0
    table = rng.normal(size=(n, n_labels)) if case.table else None
    if case.table:
        table[0, 1] = -np.inf
    counts = oracle.by_cluster(oracle.poisson, COUNTS[:n], [(2.0, 1.0)])
    sources = source_logp(case.sources[:n])
    labelled = case.table or not exchangeable

    def logp(z):
        sizes = np.bincount(z, minlength=n_labels)
        count = np.count_nonzero(sizes)
        if count > n_labels or sizes.max() >= log_w.shape[1]:
            return -np.inf
        total = log_v[count] + log_w[np.arange(n_labels) % len(log_w), sizes].sum()
        if labelled and exchangeable:
            total -= math.log(math.perm(n_labels, count))
        return total + counts(z) + sources(z) + (table[range(n), z].sum() if case.table else 0)

    states = all_assignments(n, n_labels) if labelled else all_partitions(n)
    weights = make_weights(log_v, log_w, table, exchangeable)
    return weights, states, np.array([logp(z) for z in states]), labelled


def new_chain(name, seed=0):
    case = CASES[name]
    counts = PoissonObservations(COUNTS[: case.n].copy())
    scorer = counts.scorer(case.n_labels + 1)
    counts.set_parameters(scorer, None, np.array([2.0]), np.array([1.0]))
    scorers = scorer, Sources(case.sources[: case.n]).scorer(case.n_labels + 1)
    chain = Chain(np.random.default_rng(seed), case.n, case.n_labels, scorers)
    chain.weights = target(name)[0]
    return chain, scorer


def move_and_jobs(name, chain, count):
    """Return a move, ``count`` random jobs for it, and its further arguments."""
    items, pairs = chain.random_items(count), chain.random_pairs(count)
    neighbours, tilt = index_pairs(PAIRS, chain.n), np.linspace(-1, 1, chain.n_labels)
    rates = np.resize([0.15, 0.4, 0.05, 1.0, 0.2], 20)
    by_pair = VisitRates(rates, np.resize(np.int32([1, 0, 1, 0, -1, 0]), 20))
    by_item = VisitRates(rates, np.int32([0, 3, -1, 1, 0, 5, 2]))
    rarely = neighbours._replace(key_index=neighbours.key_index._replace(uniform_rate=0.3))
    keyed = index_pairs(PAIRS[:1], chain.n, KEYS[: chain.n])
    keyed.key_index.unlisted[:] = np.resize([0.0, 0.002, 0.01], chain.n)
    by_lot = index_pairs(PAIRS, chain.n, KEYS[: chain.n])
    by_lot.shares[:] = np.resize([0.0, 0.1, 0.02], len(by_lot.shares))
    grouped = index_groups(by_lot, GROUPS)
    grouped.shares[:] = np.resize([0.0, 0.1, 1.0], len(grouped.shares))
    grouped.key_index.unlisted[:] = [0.0, 0.03, 0.01, 0.1, 0.0]
    chosen = np.random.default_rng(count).integers(5, size=count)
    by_group = VisitRates(rates, np.int32([0, 1, 0, 1, 3]))
    by_company = VisitRates(rates, np.full(chain.n, IN_COMPANY, np.int32))
    return {
        "by lot": (reseat_nearby, items, by_lot),
        "groups": (reseat_nearby, chosen, grouped),
        "groups, scheduled": (reseat_nearby, chosen, grouped, by_group),
        "in company, scheduled": (reseat_nearby, items, keyed, by_company),
        "auxiliary": (reseat_nearby, items, keyed),
        "auxiliary, scheduled": (reseat_nearby, items, keyed, by_item),
        "enumerate, scheduled": (redraw_unions, pairs, 7, by_pair),
        "split and merge, scheduled": (redraw_unions, pairs, 2, by_pair),
        "nearby, scheduled": (reseat_nearby, items, rarely, by_item),
        "reseat": (reseat_items, items),
        "eject": (eject_items, items, tilt, 50),
        "eject, cut short": (eject_items, items, tilt, 3),
        "enumerate": (redraw_unions, pairs, 7),
        "split and merge": (redraw_unions, pairs, 2),
        "nearby": (reseat_nearby, items, neighbours),
        "swap": (swap_nearby, items, neighbours),
        "rotate": (rotate_items, items),
        "trade": (trade_labels, items),
        "repartition": (repartition_unions, items, neighbours, 5),
    }[name]


def transitions(case, move, draws, jobs):
    """Return exact draws, and what ``jobs`` updates make of each."""
    chain, _ = new_chain(case)
    _, states, log_weights, labelled = target(case)
    before = states[chain.rng.choice(len(states), draws, p=special.softmax(log_weights))]
    kernel, all_jobs, *args = move_and_jobs(move, chain, draws * jobs)
    after = np.empty_like(before)
    for draw, batch in enumerate(np.split(all_jobs, draws)):
        assert chain.assign(before[draw])
        chain.run(kernel, batch, *args)
        after[draw] = chain.labels
    return before, after if labelled else canonical(after)


USES = {
    "reseat": ["free", "few labels", "sources", "table", "bounds", "loose"],
    "eject": ["table", "2 or 3", "1 or 3", "1 or 3, table", "bounds", "loose", "exact"],
    "eject, cut short": ["bounds", "exact"],
    "enumerate": ["free", "few labels", "sources", "table", "2 or 3", "bounds", "exact"],
    "split and merge": ["free", "large", "few labels", "sources", "table", "bounds", "loose"],
    "nearby": ["free", "few labels", "sources", "table", "bounds", "loose"],
    "auxiliary": ["free", "sources", "loose"],
    "auxiliary, scheduled": ["free", "table"],
    "by lot": ["free", "loose"],
    "groups": ["free", "few labels", "sources", "table", "bounds"],
    "groups, scheduled": ["free", "loose"],
    "in company, scheduled": ["free", "large"],
    "enumerate, scheduled": ["free", "table"],
    "split and merge, scheduled": ["large", "loose"],
    "nearby, scheduled": ["free", "table"],
    "swap": ["free", "sources", "2 or 3", "exact"],
    "rotate": ["sources", "table", "exact"],
    "trade": ["table", "bounds", "loose"],
    "repartition": ["2 or 3", "1 or 3", "1 or 3, table", "free"],
}


@pytest.mark.parametrize(("move", "case"), [(m, c) for m, cases in USES.items() for c in cases])
def test_move_keeps_the_target(move, case):
    before, after = transitions(case, move, draws=8000, jobs=20)
    assert (before != after).any(axis=1).mean() > 0.1, "the move hardly ran"
    assert_frequencies(after, *target(case)[1:3])


@pytest.mark.parametrize("move", [m for m in USES if "scheduled" not in m])
def test_one_update_is_reversible(move):
    """The correction for other terms of a model needs more than invariance."""
    case = {"repartition": "1 or 3, table"}.get(move, "bounds")
    before, after = transitions(case, move, draws=20_000, jobs=1)
    index = np.unique(np.vstack([before, after]), axis=0, return_inverse=True)[1].reshape(2, -1)
    flow = np.zeros((index.max() + 1,) * 2)
    np.add.at(flow, tuple(index), 1)
    busy = np.triu(flow + flow.T >= 10, 1)
    bowker = ((flow - flow.T)[busy] ** 2 / (flow + flow.T)[busy]).sum()
    assert busy.sum() > 3
    assert stats.chi2.sf(bowker, busy.sum()) > FALSE_ALARM


@given(
    st.sampled_from(list(CASES)),
    st.lists(st.sampled_from([move for move in USES if move != "repartition"]), max_size=6),
    st.integers(0, 2**32),
)
def test_state_equals_one_recomputed_from_the_labels(case, moves, seed):
    chain, scorer = new_chain(case, seed)
    _, states, log_weights, _ = target(case)
    chain.assign(states[log_weights.argmax()])
    for move in moves:
        chain.run(*move_and_jobs(move, chain, 20))
    partition, labels = chain.partition, chain.labels
    sizes = np.bincount(labels, minlength=chain.n_labels)
    assert partition.sizes.tolist() == sizes.tolist() == scorer.sizes[:-1].tolist()
    totals = np.bincount(labels, COUNTS[: chain.n, 0], chain.n_labels + 1)
    assert scorer.totals[:, 0].tolist() == totals.tolist()
    assert set(partition.order[: partition.count[0]]) == set(labels)
    assert partition.rank[partition.order].tolist() == list(range(chain.n_labels))
    for cluster, item in enumerate(partition.first):
        assert sizes[cluster] in CASES[case].sizes[cluster % len(CASES[case].sizes)]
        members = []
        while item != NONE:
            members, item = [*members, item], partition.after[item]
        assert sorted(members) == np.flatnonzero(labels == cluster).tolist()


def test_groups_are_the_items_that_hold_each_other():
    odds = np.full((9, 9), -20.0)
    # A firm core, two twins beside it, an item that brings another along, and a stray item.
    odds[:4, :4], odds[4, 5], odds[0, 4:6], odds[1, 6], odds[6, 7] = 30, 9, 4, 3, 1
    odds[2, 8] = -5
    # The twins' own pair is not listed.
    listed = np.array([[0, 1], [1, 2], [2, 3], [0, 4], [0, 5], [1, 6], [6, 7], [2, 8]])
    starts, members = find_groups(listed, lambda pairs: odds[tuple(pairs.T)], 9)
    found = [group.tolist() for group in np.split(members, starts[1:-1])]
    assert found == [[*range(size)] for size in (4, 6, 7, 8)] + [[4, 5], [6, 7]]
    assert find_groups(listed[:0], lambda pairs: odds[tuple(pairs.T)], 9).starts.tolist() == [0]


def test_a_group_moves_where_no_item_can_move_alone():
    chain, _ = new_chain("1 or 3")
    neighbours = index_groups(index_pairs(PAIRS, chain.n), GROUPS)
    # Items 2 and 3 leave a single item behind only if both go, and then they join item 0.
    start, seen = np.array([0, 1, 2, 2, 2, 3]), set()
    for _ in range(200):
        chain.assign(start)
        chain.run(reseat_nearby, np.array([1]), neighbours)
        seen.add(tuple(canonical(chain.labels[None])[0]))
    assert {(0, 1, 2, 2, 2, 3), (0, 1, 0, 0, 2, 3)} <= seen


def test_forbidden_labels_are_not_taken_on():
    chain, _ = new_chain("sources")
    assert not chain.assign(np.zeros(6, np.int64))
    assert chain.assign(np.arange(6))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda chain: pickle.loads(pickle.dumps(chain))])
def test_a_copied_chain_has_its_own_scorer(clone):
    chain, scorer = new_chain("free")
    chain.assign(np.arange(5))
    twin = clone(chain)
    twin.run(reseat_items, np.arange(5))
    assert scorer.sizes.tolist() == [1, 1, 1, 1, 1, 0]
    chain.run(reseat_items, np.arange(5))
    assert twin.labels.tolist() == chain.labels.tolist() != list(range(5))


def test_an_unlikely_link_ends_at_once_though_its_pair_is_seldom_visited():
    chain, _ = new_chain("free")
    log_v = 10.0 * np.arange(6)
    chain.weights = make_weights(log_v, np.zeros((1, 6)), None, True)
    visits, pair = VisitRates(np.array([0.01]), np.int32([0])), np.array([[0, 1]])
    for _ in range(20):
        chain.assign(np.array([0, 0, 1, 2, 3]))
        chain.run(redraw_unions, pair, 4, visits)
        assert chain.labels[0] != chain.labels[1]
    visited = [chain.run(redraw_unions, pair, 4, visits)[0] >= 0 for _ in range(500)]
    assert sum(visited) < 25
