"""Each move of units on its own, from exact draws, so that no other move can hide its errors."""

import math

import numpy as np
import pytest

from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._state import make_weights
from pymc_microcluster.samplers.rules import _balance, _sampler, _sweep
from pymc_microcluster.samplers.rules._balance import Balance
from pymc_microcluster.samplers.rules._link_scorer import link_scorer
from pymc_microcluster.samplers.rules._links import check_links
from pymc_microcluster.samplers.rules._loads import check_loads
from pymc_microcluster.samplers.rules._quotas import LevelQuotas
from pymc_microcluster.samplers.rules._rule_set import RuleSet
from pymc_microcluster.samplers.rules._ties import Ties
from tests.enumeration import all_assignments, assert_kept
from tests.samplers.rules.oracle import linked, within

MOVES = ["reseat_units", "swap_chains", "redraw_blocks", "swap_units"]
LINKS = {"together": [[0, 3]], "apart": [[1, 2]]}


def only(monkeypatch, kept):
    for move in set(MOVES) - {kept}:
        monkeypatch.setattr(_sampler if move == "swap_units" else _sweep, move, lambda *args: None)


@pytest.mark.parametrize(
    ("move", "keep_open"), [*((move, False) for move in MOVES[:3]), ("redraw_blocks", True)]
)
def test_clusters_that_open_and_close(monkeypatch, move, keep_open):
    only(monkeypatch, move)
    monkeypatch.setattr(_sweep, "MAX_CLUSTERS", 3)
    n, table = 5, np.random.default_rng(0).normal(size=(5, 5))
    table[[0, 3]] = np.linspace(-1, 1, n)
    log_v, log_w = np.array([0, 0, 1.5, 0.5, -1, 0]), np.array([[0, 0.8, -0.4, 1, -0.5, 0]])
    states = np.array([z for z in all_assignments(n, n) if linked(z, **LINKS)])
    logp = table[np.arange(n), states].sum(axis=1)
    for state, z in enumerate(states):
        used = len(set(z))
        logp[state] += log_v[used] - math.log(math.perm(n, used)) + log_w[0, np.bincount(z)].sum()
    rules = RuleSet(check_links(LINKS["together"], LINKS["apart"], n), n, log_w)
    chain = Chain(None, n, n, (link_scorer(rules.links),))
    chain.weights = make_weights(log_v, log_w, table, True)

    def sweep(rng, labels):
        chain.rng = rng
        assert chain.assign(labels)
        _sweep.sweep_units(chain, rules, only_linked=keep_open)
        labels[:] = chain.labels

    assert_kept(sweep, states, logp)


@pytest.mark.parametrize(
    ("move", "guided"), [*((move, True) for move in MOVES), ("swap_units", False)]
)
def test_weights_of_sizes_with_loads_and_balance(monkeypatch, move, guided):
    only(monkeypatch, move)
    # Blocks are then smaller than the unions that they are drawn from.
    small = {"_ARRANGEMENTS": 4, "_TIGHT_ARRANGEMENTS": 4, "MAX_ARRANGEMENTS": 9}
    for name, value in small.items():
        monkeypatch.setattr(_sweep, name, value)
    monkeypatch.setattr(_sampler, "_FEW_UNITS", 0 if guided else 24)
    n, k, rng = 6, 3, np.random.default_rng(1)
    table, log_w = rng.normal(size=(n, k)), rng.normal(size=(k, n + 1))
    weights = np.array([1, 1, 2, 1, 3, 1])
    targets, precision = 4 * np.eye(k, 2), np.array([0.1, 0.5, 0.25])
    balance = Balance(rng.normal(size=(n, 2)), targets, precision, 3.0)
    states = all_assignments(n, k)
    states = states[[linked(z, **LINKS) and within(z, k, 1, 5, weights) for z in states]]
    members = states[:, :, None] == np.arange(k)
    excess = np.einsum("sik,id->skd", members, balance.features) - balance.targets
    logp = table[np.arange(n), states].sum(axis=1) + log_w[np.arange(k), members.sum(1)].sum(1)
    logp -= (excess**2).sum(axis=2) @ balance.precision / 2
    links = check_links(LINKS["together"], LINKS["apart"], n)
    sampler = _sampler.RuleSampler(RuleSet(links, k, loads=check_loads(weights, k, 1, 5)), balance)
    assert_kept(lambda rng, labels: sampler.update(rng, table, labels, log_w=log_w), states, logp)


@pytest.mark.parametrize(
    ("move", "shares"),
    [
        *((move, None) for move in MOVES[:3]),
        ("swap_units", (0.0, 0.0, 0.0)),
        ("swap_units", (1.0, 1.0, 1.0)),
        ("swap_units", (0.0, 1.0, 1.0)),
        ("swap_units", (0.0, 0.0, 1.0)),
    ],
    ids=[*MOVES[:3], "any two", "companions", "friends", "nearby"],
)
def test_ties_and_quotas(monkeypatch, move, shares):
    only(monkeypatch, move)
    n, k, rng = 7, 3, np.random.default_rng(3)
    table, log_w = rng.normal(0, 0.5, (n, k)), rng.normal(0, 0.5, (k, n + 1))
    pairs, scores = np.array([[1, 4], [4, 1], [0, 5], [2, 6], [6, 5]]), [0.4, 0.5, 0.8, -1, 1]
    members = np.array([[1, 1, 0, 0, 1, 0, 1], [0, 0, 1, 1, 0, 1, 1]], bool).T
    lower, upper = np.array([[0, 0], [0, 1], [0, 0]]), np.array([[4, 2], [4, 3], [2, 3]])
    quotas = LevelQuotas(members, lower, upper, np.tile([True, False], (k, 1)), ("a", "b"))
    states = all_assignments(n, k)
    counts = np.einsum("sik,il->skl", states[:, :, None] == np.arange(k), members * 1)
    legal = ((counts >= lower) & (counts <= upper)).all((1, 2)) & (counts[..., 0] != 1).all(1)
    states = states[legal & [linked(z, together=[[0, 3]]) for z in states]]
    sizes = (states[:, :, None] == np.arange(k)).sum(1)
    logp = table[np.arange(n), states].sum(1) + log_w[np.arange(k), sizes].sum(1)
    logp += (states[:, pairs[:, 0]] == states[:, pairs[:, 1]]) @ scores
    rules = RuleSet(check_links([[0, 3]], None, n), k, quotas=quotas)
    nearby = np.column_stack([np.roll(np.arange(n), 1), [2, 2, 5, 4, 1, 2, 1]])
    sampler = _sampler.RuleSampler(rules, ties=Ties(pairs, np.array(scores)), nearby=nearby)
    if shares:
        sampler._swaps = sampler._swaps._replace(shares=shares)
    else:
        sampler._swaps = sampler._swaps._replace(tries=0.0)
    # The sampler would undo a sweep that broke a quota, and so hide the fault.
    monkeypatch.setattr(LevelQuotas, "broken_by", lambda *_: np.zeros(1, bool))
    assert_kept(lambda rng, labels: sampler.update(rng, table, labels, log_w=log_w), states, logp)


def test_blocks_are_chosen_blind_to_the_labels(monkeypatch):
    only(monkeypatch, "redraw_blocks")
    for name in ("_ARRANGEMENTS", "MAX_ARRANGEMENTS"):
        monkeypatch.setattr(_sweep, name, 2)
    monkeypatch.setattr(_sweep, "_BLOCKS", 1)
    states, table = all_assignments(4, 2), np.array([[0, 2.0], [0, 1], [0, 0], [1, 0]])
    sampler = _sampler.RuleSampler(RuleSet(check_links(None, None, 4), 2))
    logp = table[np.arange(4), states].sum(axis=1)
    assert_kept(lambda rng, labels: sampler.update(rng, table, labels), states, logp)


def test_the_balance_scores_are_changes_in_its_term():
    rng, labels = np.random.default_rng(0), np.array([0, 1, 2, 1, 0])
    balance = Balance(rng.normal(size=(5, 2)), rng.normal(size=(3, 2)), np.array([0.3, 2, 1]))

    def term(z):
        excess = np.equal.outer(range(3), z) @ balance.features - balance.targets
        return -(excess**2).sum(axis=1) @ balance.precision / 2

    scorer = _balance.balance_scorer(balance, 5, 3)
    for item, cluster in enumerate(labels):
        _balance._add(scorer, item, cluster)
    swap = _balance._swap_score(scorer, 0, 1, 0, 1)
    assert swap == pytest.approx(term([1, 0, 2, 1, 0]) - term(labels))
    _balance._remove(scorer, 4, 0)
    gain = term([0, 1, 2, 1, 1]) - term([0, 1, 2, 1, -1])
    assert _balance._score(scorer, 4, 1) == pytest.approx(gain)


@pytest.mark.parametrize(
    ("k", "sizes", "shares"),
    [(3, (2, 2), (0.0, 1.0, 1.0)), (2, (1, 5), (1.0, 1.0, 1.0))],
    ids=["friends", "companions"],
)
def test_swaps_allow_for_their_proposals(monkeypatch, k, sizes, shares):
    """With one pair of friends and no table, nothing hides an error in the ratio."""
    only(monkeypatch, "swap_units")
    states = np.array([z for z in all_assignments(6, k) if within(z, k, *sizes)])
    log_w = np.where((sizes[0] <= np.arange(7)) & (np.arange(7) <= sizes[1]), 0.0, -np.inf)
    rules = RuleSet(check_links(None, None, 6), k, log_w[None])
    sampler = _sampler.RuleSampler(rules, ties=Ties(np.array([[0, 1]]), np.array([0.1])))
    sampler._swaps = sampler._swaps._replace(shares=shares)
    logp = 0.1 * (states[:, 0] == states[:, 1])
    assert_kept(lambda rng, labels: sampler.update(rng, None, labels), states, logp, starts=3000)
