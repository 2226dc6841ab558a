import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from pymc_microcluster.samplers.assignment import _prepared_table, _sampler, _shortlist
from pymc_microcluster.samplers.assignment._assignment import sample_assignment
from pymc_microcluster.samplers.assignment._bounds import check_sizes
from pymc_microcluster.samplers.assignment._cycles import (
    bridge_gaps,
    cross_gaps,
    new_walk,
    run_cycles,
)
from pymc_microcluster.samplers.assignment._dynamic_program import _too_many_states, build_lattice
from pymc_microcluster.samplers.assignment._feasibility import legal_assignment
from pymc_microcluster.samplers.assignment._pair_gibbs import PairTarget, redraw_pairs
from pymc_microcluster.samplers.assignment._prices import tilt_rows
from pymc_microcluster.samplers.assignment._sampler import METHOD_NAMES, AssignmentSampler
from tests.enumeration import assert_frequencies, assert_mean
from tests.samplers.assignment.oracle import enumerate_assignments, only_sizes

DRAWS = 4000


def noise(n, k):
    return np.random.default_rng(n * k).normal(size=(n, k))


def ring(k):
    """Item i may join clusters i and i + 1, so with one item each the only move turns them all."""
    allowed = np.eye(k, dtype=bool) | np.roll(np.eye(k, dtype=bool), 1, axis=1)
    return np.where(allowed, noise(k, k) / k, -np.inf)


def forbid(table, rows, columns):
    table[rows, columns] = -np.inf
    return table


CASES = {
    "exact": (noise(6, 3), 2, 2, None),
    "uneven": (noise(7, 3), [0, 2, 1], [2, 4, 3], None),
    "columns far apart": (noise(6, 3) + np.array([1000, 0, -1000]), 1, 3, None),
    "rows far apart": (noise(6, 3) + 1000 * np.eye(3)[[0, 0, 0, 0, 1, 1]], 2, 2, None),
    "forbidden": (forbid(noise(7, 3), [0, 1, 1, 4, 6], [0, 1, 2, 2, 0]), 2, 3, None),
    "three-cycle": (ring(3), 1, 1, None),
    "chain through a full cluster": (ring(4)[:3], [0, 1, 1, 0], 1, None),
    "two parts": (np.where(np.tile(np.eye(2), (3, 2)), noise(6, 4), -np.inf), 1, 2, None),
    "size weights": (noise(6, 3), 0, 5, noise(3, 7)),
    "sizes 0 or 4": (noise(8, 3), 0, 8, only_sizes(8, [0, 4])),
    "sizes 0, 2 or 3": (noise(6, 3), 0, 6, only_sizes(6, [0, 2, 3])),
}
WITH_GAPS = ["sizes 0 or 4", "sizes 0, 2 or 3"]


def check_chain(case, move, draws=DRAWS):
    """Compare with enumeration a chain of ``move(rng, table, sizes, labels)``."""
    table, *bounds = CASES[case]
    sizes, rng = check_sizes(*table.shape, *bounds), np.random.default_rng(1)
    labels, chain = legal_assignment(table, sizes), []
    for _ in range(draws):
        move(rng, table, sizes, labels)
        chain.append(labels.copy())
    assert_frequencies(chain, *enumerate_assignments(*CASES[case]))


@pytest.fixture
def no_rejection(monkeypatch):
    monkeypatch.setattr(_prepared_table, "guess_acceptance", lambda *_: 0.0)


def check_method(case, **settings):
    table, lower, upper, weights = CASES[case]
    draws = sample_assignment(
        table, lower, upper, size_log_weights=weights, draws=DRAWS, random_seed=1, **settings
    )
    assert_frequencies(draws, *enumerate_assignments(*CASES[case]))


@pytest.mark.parametrize("method", ["dp", "rejection", "auto"])
@pytest.mark.parametrize("case", CASES)
def test_methods_match_enumeration(case, method):
    check_method(case, method=method)


@pytest.mark.parametrize("case", [case for case in CASES if case not in WITH_GAPS])
def test_the_hybrid_matches_enumeration_when_it_must_split(case):
    check_method(case, method="hybrid", max_tries=1, max_difficulty=3)


@pytest.mark.parametrize("case", ["uneven", "rows far apart", "three-cycle", "size weights"])
def test_blocks_match_enumeration_with_every_shortcut_for_large_tables(
    case, no_rejection, monkeypatch
):
    small = {"WHOLE_UNION": 4, "CYCLE_DEPTH": 1, "SEGMENT_ROWS": 3, "CONTESTED": 0, "RUN": 1}
    for name, value in small.items():
        monkeypatch.setattr(_sampler, name, value)
    monkeypatch.setattr(
        AssignmentSampler,
        "plan",
        lambda self, table: _prepared_table.PreparedTable(table, self.sizes, self._envelope, 3),
    )
    check_method(case)


@pytest.mark.parametrize("case", ["exact", "uneven", "forbidden", "size weights"])
def test_pairs_from_shortlists_alone_are_exact(case):
    table, *bounds = CASES[case]
    sampler = AssignmentSampler(check_sizes(*table.shape, *bounds), changing=True)
    plan = sampler.plan(table)
    plan.shortlist = _shortlist.find_shortlist(table, plan.envelope)
    with mock.patch.object(_sampler, "FULL_SWEEPS", 0.0):
        check_chain(case, lambda rng, table, sizes, labels: sampler.sweep(rng, plan, labels))
    assert "tilt" not in vars(plan)


@pytest.mark.parametrize("case", ["uneven", "three-cycle"])
def test_short_sweeps_under_a_kept_table_are_exact(case, no_rejection):
    table, *bounds = CASES[case]
    sampler = AssignmentSampler(check_sizes(*table.shape, *bounds), short_sweeps=True)
    check_chain(case, lambda rng, table, sizes, labels: sampler.update(rng, table, labels))


def test_a_table_that_changes_in_place_is_noticed():
    table, rng = 50 * np.eye(3)[[0, 0, 1, 1, 2, 2]], np.random.default_rng(0)
    sampler, labels = AssignmentSampler(check_sizes(6, 3, 2, 2)), np.arange(6) // 2
    for _ in range(3):
        sampler.update(rng, table, labels)
    table[2:] = table[:1:-1].copy()
    sampler.update(rng, table, labels)
    assert labels.tolist() == [0, 0, 2, 2, 1, 1]


def test_placements_that_a_shortlist_omits_keep_their_probability():
    table = CASES["exact"][0] + np.array([0, 0, -2 * _shortlist.MARGIN])
    sampler = AssignmentSampler(check_sizes(6, 3, 2, 2), changing=True)
    plan = sampler.plan(table)
    plan.shortlist = found = _shortlist.find_shortlist(table, plan.envelope)
    assert 2 not in found.clusters[: found.starts[-1]]
    with mock.patch.object(_sampler, "FULL_SWEEPS", 0.3):
        check_chain("exact", lambda rng, table, sizes, labels: sampler.sweep(rng, plan, labels))


def test_only_soft_tables_of_many_tight_clusters_use_shortlists():
    grid = (np.indices((7, 7)).reshape(2, 49).T + 0.5) / 7
    points = np.random.default_rng(0).normal(np.repeat(grid, 2, axis=0), 0.05)
    table = -40 * ((points[:, None] - grid) ** 2).sum(axis=2)

    def shortlist(table, lower, upper):
        return AssignmentSampler(check_sizes(*table.shape, lower, upper)).plan(table).shortlist

    np.testing.assert_allclose(shortlist(table, 2, 2).expected, 2, atol=0.3)
    assert shortlist(table, 0, 98) is None
    assert shortlist(1000 * table, 2, 2) is None
    assert shortlist(ring(49), 1, 1) is None


@pytest.mark.parametrize("changing", [False, True])
def test_a_few_clusters_use_shortlists_only_if_the_table_keeps_changing(changing):
    sampler = AssignmentSampler(check_sizes(48, 12, 4, 4), changing=changing)
    plan = sampler.plan(noise(48, 12))
    with mock.patch.object(_sampler, "FULL_SWEEPS", 0.0):
        sampler.sweep(np.random.default_rng(0), plan, np.arange(48) % 12)
    assert ("tilt" in vars(plan)) != changing


@pytest.mark.parametrize("case", WITH_GAPS)
def test_a_chain_over_gaps_is_right_and_says_so(case, no_rejection, monkeypatch):
    monkeypatch.setattr(_sampler, "GAP_STATES", 2)
    with pytest.warns(UserWarning, match="has gaps"):
        check_method(case)


@pytest.mark.parametrize("prices", [[0.3, -0.5, 0.0], [0.0, 900.0, -900.0]], ids=["near", "wild"])
@pytest.mark.parametrize("case", ["exact", "uneven", "forbidden", "size weights", "sizes 0 or 4"])
def test_pairs_alone_are_exact_at_any_prices(case, prices):
    def move(rng, table, sizes, labels):
        pairs, counts = np.array([1, 2, 5]), np.bincount(labels, minlength=3)
        redraw_pairs(rng, PairTarget(table, np.array(prices), sizes), pairs, labels, counts, 8, 4)

    check_chain(case, move)


@pytest.mark.parametrize("prices", [[0.3, -0.5, 0.0], [0.0, 900.0, -900.0]], ids=["near", "wild"])
@pytest.mark.parametrize("case", ["exact", "uneven", "size weights"])
def test_chunks_of_pairs_alone_are_exact(case, prices):
    def move(rng, table, sizes, labels):
        pairs, counts = np.tile([1, 2, 5], 8), np.bincount(labels, minlength=3)
        redraw_pairs(rng, PairTarget(table, np.array(prices), sizes), pairs, labels, counts, 3, 3)

    check_chain(case, move)


@pytest.mark.parametrize("case", [case for case in CASES if "far" not in case])
def test_cycles_alone_are_exact(case):
    bridged, _ = bridge_gaps(check_sizes(*CASES[case][0].shape, *CASES[case][1:]))

    def move(rng, table, sizes, labels):
        k = table.shape[1]
        prices, counts = np.linspace(-0.5, 0.5, k), np.bincount(labels, minlength=k)
        walk = new_walk(tilt_rows(table, prices), prices, bridged, labels, counts)
        if case in WITH_GAPS:
            cross_gaps(rng, walk, sizes.log_weights, 50)
        else:
            run_cycles(rng, walk, 50)

    check_chain(case, move)


def test_cycles_correct_for_the_floor_on_their_rates():
    table = np.array([[0.0, -100.0], [0.0, -101.0]])
    rng, labels, chain = np.random.default_rng(0), np.array([0, 1]), []
    weights = check_sizes(2, 2, 1, 1).log_weights
    walk = new_walk(tilt_rows(table, np.zeros(2)), np.zeros(2), weights, labels, np.ones(2, int))
    for _ in range(DRAWS):
        run_cycles(rng, walk, 10)
        chain.append(labels.copy())
    assert_frequencies(chain, *enumerate_assignments(table, 1, 1))


@pytest.mark.parametrize("case", ["uneven", "three-cycle", "sizes 0, 2 or 3"])
def test_proposals_suit_a_metropolis_correction(case):
    table, *bounds = CASES[case]
    sampler, rng = AssignmentSampler(check_sizes(*table.shape, *bounds)), np.random.default_rng(2)
    labels, chain = legal_assignment(table, sampler.sizes), []

    def extra(z):
        return 1.5 * (z[..., 0] == z[..., 1]) - 0.7 * z[..., 2]

    for _ in range(3 * DRAWS):
        proposal = labels.copy()
        sampler.propose(rng, table, proposal)
        if np.log(rng.random()) < extra(proposal) - extra(labels):
            labels = proposal
        chain.append(labels)
    states, logp = enumerate_assignments(*CASES[case])
    assert_frequencies(chain, states, logp + extra(states))


def test_updates_are_exact_under_a_table_that_depends_on_the_labels(no_rejection):
    tables = np.stack([noise(6, 3), noise(6, 3)[::-1] + np.array([1, 0, -1])])
    sampler, rng = AssignmentSampler(check_sizes(6, 3, 1, 3)), np.random.default_rng(3)
    labels, chain = np.arange(6) % 3, []
    for _ in range(DRAWS):
        which = rng.choice(2, p=special.softmax(tables[:, np.arange(6), labels].sum(axis=1)))
        info = sampler.update(rng, tables[which], labels)
        chain.append(labels.copy())
    assert METHOD_NAMES[info.method] == "blocks"
    (states, first), (_, second) = (enumerate_assignments(table, 1, 3) for table in tables)
    assert_frequencies(chain, states, np.logaddexp(first, second))


def test_large_clusters_match_the_lattice():
    table = 3 * noise(400, 2) + [5, 0]
    exact = sample_assignment(table, 195, 205, method="dp", draws=20_000, random_seed=0)
    chain = sample_assignment(table, 195, 205, method="auto", draws=1000, random_seed=0)
    weights = np.column_stack([np.ones(400), table, np.abs(table[:, 0] - table[:, 1] - 5) < 1])
    assert_mean(chain @ weights, (exact @ weights).mean(axis=0))


@pytest.mark.parametrize("method", ["dp", "hybrid", "auto"])
def test_a_long_cycle_turns(method):
    table = ring(24)
    draws = sample_assignment(table, 1, 1, method=method, draws=800, random_seed=0)
    states = np.array([np.arange(24), np.roll(np.arange(24), -1)])
    assert_frequencies(draws, states, table[np.arange(24), states].sum(axis=1))


@pytest.mark.parametrize(("lower", "upper", "count"), [(0, 4, 23_940), (2, 4, 266)])
def test_the_lattice_ends_in_the_papers_number_of_size_vectors(lower, upper, count):
    sizes = check_sizes(20, 8, lower, upper)
    problem = np.zeros((20, 8)), sizes, np.arange(20), np.zeros(8, int)
    starts = build_lattice(*problem, 400_000).layer_start
    assert starts[-1] - starts[-2] == count
    assert _too_many_states(sizes, np.zeros(8, int), 20, int(starts[-1]) - 1)
    assert not _too_many_states(sizes, np.zeros(8, int), 20, int(starts[-1]))


def test_independent_parts_cost_their_sum():
    rng = np.random.default_rng(0)
    part = rng.permutation(np.repeat(np.arange(50), 6))
    table = np.where(part[:, None] == np.arange(150) % 50, 0.0, -np.inf)
    draws = sample_assignment(table, 2, 2, method="dp", draws=800, random_seed=0)
    assert (draws % 50 == part).all()
    assert_mean(draws[:, :20] // 50, np.ones(20))


def test_hopeless_problems_are_refused(monkeypatch):
    monkeypatch.setattr(_sampler, "DP_STATES", 10_000)
    monkeypatch.setattr(_sampler, "REJECTION_WORK", 1_000_000)
    for method in ("dp", "rejection"):
        with pytest.raises(ValueError, match=f'method="{method}".*225 items.*method="auto"'):
            sample_assignment(np.zeros((225, 15)), 15, 15, method=method)
    with pytest.raises(ValueError, match="rules out 19 sizes in a row"):
        sample_assignment(np.zeros((100, 9)), size_log_weights=only_sizes(100, [0, 20]))


@given(
    st.integers(1, 150),
    st.integers(1, 9),
    st.integers(0, 3),
    st.sampled_from([0, 1, 40, 1e4, 1e300]),
    st.sampled_from(["auto", "hybrid"]),
)
def test_bounds_and_forbidden_entries_always_hold(n, k, slack, scale, method):
    rng = np.random.default_rng(n)
    legal = rng.integers(k, size=n)
    allowed = (rng.random((n, k)) < 0.7) | (legal[:, None] == np.arange(k))
    table = np.where(allowed, scale * rng.normal(size=(n, k)), -np.inf)
    middle = np.bincount(legal, minlength=k)
    lower, upper = np.maximum(middle - slack, 0), middle + slack
    draws = sample_assignment(
        table, lower, upper, draws=4, method=method, start=legal, random_seed=0
    )
    counts = (draws[:, :, None] == np.arange(k)).sum(axis=1)
    assert ((lower <= counts) & (counts <= upper)).all()
    assert allowed[np.arange(n), draws].all()


def test_a_sampler_keeps_no_history_and_pickles():
    used = AssignmentSampler(check_sizes(60, 6, 10, 10))
    fresh = pickle.loads(pickle.dumps(used))
    used.update(np.random.default_rng(5), 9 * noise(60, 6)[::-1], np.arange(60) % 6)
    results = [np.arange(60) % 6, np.arange(60) % 6]
    for sampler, labels in zip((used, fresh), results, strict=True):
        sampler.update(np.random.default_rng(0), noise(60, 6), labels, sweeps=2)
    assert (results[0] == results[1]).all() and (results[0] != np.arange(60) % 6).any()


def test_the_start_is_left_unchanged():
    start = pd.Series([0, 0, 1, 1, 2, 2])
    draws = sample_assignment(noise(6, 3), 2, 2, draws=20, start=start, random_seed=0)
    assert start.tolist() == [0, 0, 1, 1, 2, 2] and len(np.unique(draws, axis=0)) > 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "gibbs"}, "method must be one of"),
        ({"draws": 0}, "draws must be at least 1"),
        ({"max_tries": -1}, "max_tries must be at least 0"),
        ({"start": [0, 1]}, r"start has shape \(2,\), but there are 3 items"),
        ({"start": [0, 1.5, 3]}, "from 0 to 2 for items 1 and 2"),
        ({"start": [2, 1, 0]}, "forbidden cluster for item 0"),
        ({"start": [1, 1, 2]}, r"cluster 0 the size 0, which its bounds \(1 to 1\)"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        sample_assignment(ring(3), 1, 1, **arguments)
