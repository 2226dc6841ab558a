"""Each move of units, alone and together, against enumeration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_microcluster.samplers.rules import _sampler, _sweep
from pymc_microcluster.samplers.rules._balance import Balance
from pymc_microcluster.samplers.rules._links import check_links
from pymc_microcluster.samplers.rules._loads import check_loads
from pymc_microcluster.samplers.rules._rule_set import RuleSet, size_table
from pymc_microcluster.samplers.rules._sampler import RuleSampler
from pymc_microcluster.samplers.rules._tally import change_tally, count_clashes, empty_tally
from tests.enumeration import all_assignments, assert_frequencies
from tests.samplers.rules.oracle import linked, within

N, K = 7, 3
STATES = all_assignments(N, K)
TABLE = np.random.default_rng(0).normal(0, 0.7, (N, K))
WEIGHTS = np.array([0.3, 0.1, 0.2, 0.1, 0.2, 0.4, 0.2])
LINKS = {"together": [[0, 3]], "apart": [[1, 2, 4], [3, 5]]}
BALANCE = Balance(
    np.random.default_rng(1).normal(size=(N, 2)), np.eye(K, 2), np.array([0.3, 0.6, 0.2]), 3.0
)


def check(lower, upper, links, weights=None, balance=None, correction=None, draws=1600):
    checked = check_links(links.get("together"), links.get("apart"), N)
    if weights is None:
        rules = RuleSet(checked, K, size_table(np.array(lower), np.array(upper)))
    else:
        rules = RuleSet(checked, K, loads=check_loads(weights, K, lower, upper))
    states = np.array(
        [z for z in STATES if linked(z, **links) and within(z, K, lower, upper, weights)]
    )
    logp = TABLE[np.arange(N), states].sum(axis=1)
    if balance is not None:
        sums = np.einsum("sik,id->skd", states[:, :, None] == np.arange(K), balance.features)
        logp -= ((sums - balance.targets) ** 2).sum(axis=2) @ balance.precision / 2
    if correction is not None:
        logp += [correction(z) for z in states]
    sampler, rng, labels = (
        RuleSampler(rules, balance),
        np.random.default_rng(2),
        states[0].copy(),
    )
    chain = []
    for _ in range(draws):
        sampler.update(rng, TABLE, labels, correction=correction)
        chain.append(labels.copy())
    assert_frequencies(chain, states, logp)


def only(monkeypatch, *kept):
    for move in {"reseat_units", "swap_chains", "redraw_blocks"} - set(kept):
        monkeypatch.setattr(_sweep, move, lambda *args: None)


@pytest.mark.parametrize("move", ["reseat_units", "swap_chains", "redraw_blocks"])
def test_each_move_is_exact(monkeypatch, move):
    only(monkeypatch, move)
    check([0.1, 0, 0], [1, 1.2, 0.9], {"together": [[0, 3]], "apart": [[1, 2], [2, 5]]}, WEIGHTS)


def test_small_guided_blocks_are_exact_with_no_slack(monkeypatch):
    monkeypatch.setattr(_sampler, "_FEW_UNITS", 0)
    monkeypatch.setattr(_sweep, "_TIGHT_ARRANGEMENTS", 16)
    monkeypatch.setattr(_sweep, "MAX_ARRANGEMENTS", 81)
    check(0.5, 0.5, {}, WEIGHTS)


def test_links_under_exact_sizes():
    check([2, 2, 3], [2, 2, 3], LINKS)


def test_balance_with_every_other_rule(monkeypatch):
    monkeypatch.setattr(_sampler, "_FEW_UNITS", 0)
    only(monkeypatch, "reseat_units")
    check(0.2, 0.8, LINKS, WEIGHTS, BALANCE)


def test_a_correction_is_honoured():
    check([1] * 3, [3] * 3, LINKS, None, BALANCE, lambda z: 1.5 * (z[1] == z[6]), draws=800)


@pytest.mark.filterwarnings("ignore:overflow")
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 40)), max_size=60))
def test_the_tally_counts_through_insertions_and_deletions(toggles):
    tally, present = empty_tally(7), set()
    for key in toggles:
        key = min(present) if len(present) == 7 else key
        change_tally(tally, key[:1], key[1], -1 if key in present else 1)
        present ^= {key}
        assert all(count_clashes(tally, [a], b) == ((a, b) in present) for a, b in toggles)
