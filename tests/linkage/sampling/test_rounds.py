import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_microcluster as pmc
from pymc_microcluster.linkage.evidence.cells._distribution import RecordObservations
from pymc_microcluster.linkage.evidence.cells._scorer import place_all
from pymc_microcluster.linkage.evidence.cells._tallies import sample_tallies
from pymc_microcluster.linkage.reading._records import from_public
from pymc_microcluster.linkage.sampling import _shards
from pymc_microcluster.linkage.sampling._executors import ThreadExecutor
from pymc_microcluster.linkage.sampling._parameters import (
    ShardSummary,
    first_parameters,
    reflect_shares,
    update_parameters,
)
from pymc_microcluster.linkage.sampling._rounds import RunSpec, run_rounds
from pymc_microcluster.linkage.sampling._shards import pack_blocks
from pymc_microcluster.linkage.sampling._trace import build_trace
from pymc_microcluster.samplers.moves import _crowded, _schedule
from pymc_microcluster.workflows._progress import Phases
from tests.enumeration import all_partitions, assert_frequencies, assert_mean, canonical
from tests.linkage.evidence import oracle
from tests.linkage.runs import cell_evidence


def prior_points():
    """Quasi-random points, whose error is far below that of the chains."""
    cube = stats.qmc.Sobol(6, seed=0).random(2**14).T
    gammas = -np.log(cube[2:].T)
    shares = (gammas / gammas.sum(axis=1, keepdims=True))[:, :3]
    return stats.beta.ppf(cube[0], 1, 9), shares, np.exp(stats.norm.ppf(cube[1], 2, 1))


def exact_posterior(records, states, bands, one_per_source):
    """Return each partition's log weight, and its posterior means of the parameters."""
    points, sizes = prior_points(), np.arange(1, len(bands) + 1)
    summaries = np.column_stack([points[0], points[1], np.log(points[2])])
    within, alpha = sizes**-2.0 / np.bincount(bands, sizes**-2.0)[bands], 1 / (np.unique(bands) + 1)
    likelihood = functools.cache(lambda f, rows: oracle.field_likelihood(records, f, rows, *points))
    weights, means = np.zeros(len(states)), np.zeros((len(states), 15 + len(alpha)))
    for state, labels in enumerate(states):
        clusters, counts = oracle.clusters_of(labels), np.bincount(labels)
        weight = np.prod(
            [oracle.cluster_factor(records, rows, one_per_source) for rows in clusters]
        )
        if not weight:
            continue
        after = alpha + np.bincount(bands[counts - 1], minlength=len(alpha))
        weight *= special.factorial(len(counts)) * np.prod(
            special.factorial(counts) * within[counts - 1]
        )
        weight *= special.gamma(after).prod() / special.gamma(after.sum())
        for field in range(3):
            product = functools.reduce(np.multiply, (likelihood(field, rows) for rows in clusters))
            product = np.broadcast_to(product, len(summaries))
            means[state, 5 * field : 5 * field + 5] = product @ summaries / product.sum()
            weight *= product.mean()
        weights[state], means[state, 15:] = weight, after / after.sum()
    with np.errstate(divide="ignore"):
        return np.log(weights), means


def from_simplex(values):
    return special.softmax(np.concatenate([values, -values.sum(-1, keepdims=True)], -1), axis=-1)


def columns(size_shares, distortion, slip_shares, concentration):
    """Lay out draws of the parameters as ``exact_posterior`` does their means."""
    by_field = [distortion[..., None], slip_shares[..., :3], np.log(concentration)[..., None]]
    return np.column_stack([np.concatenate(by_field, -1).reshape(len(distortion), -1), size_shares])


@pytest.mark.parametrize("labels", [[0, 0, 0, 0, 0, 0], [0, 0, 1, 1, 2, 2]])
def test_parameters_given_the_labels(labels):
    records, labels, rng = oracle.six_records(), np.array(labels), np.random.default_rng(0)
    observations = RecordObservations.of(from_public(records))
    scorer, bands = observations.scorer(6), cell_evidence(records, 6).bands
    place_all(scorer, labels)
    draws = [first_parameters(rng, 6, bands, 3)]
    for _ in range(12_100):
        observations.set_parameters(scorer, labels, *draws[-1].of_fields())
        counts = ShardSummary(*sample_tallies(rng, scorer), bands.tally(labels), 0, 0)
        draws.append(
            update_parameters(rng, draws[-1], counts, observations.vocabulary.graded, bands)
        )
    _, means = exact_posterior(records, [labels], np.arange(6), False)
    trace = [np.array(values) for values in zip(*draws[101:], strict=True)]
    assert_mean(columns(*trace[:4]), means[0])
    # The auxiliary t is Gamma(K + 1), which is what integrates to the prior's K!.
    assert_mean(np.exp(trace[4]), labels.max() + 2)


@pytest.mark.parametrize(
    ("one_per_source", "blocks", "n_shards"),
    [
        (False, None, 1),
        (True, None, 1),
        (False, [0, 0, 1, 0, 1, 1], 2),
        (True, [0, 0, 0, 1, 0, 1], 2),
        (False, [0, 1, 0, 1, 2, 2], 2),
    ],
    ids=["crowded", "one per source", "two blocks", "blocks and sources", "packed blocks"],
)
def test_the_whole_model_matches_enumeration(one_per_source, blocks, n_shards, monkeypatch):
    if one_per_source and blocks is None:
        # As in a large table: few visits, and the fields' parameters in few rounds.
        monkeypatch.setattr(_schedule, "_FREE_VISITS", 0)
        monkeypatch.setattr(_schedule, "_RATE_FACTOR", 0.3)
        monkeypatch.setattr(_shards, "_MANY_ROWS", 6)
    elif blocks is None:
        # As where few records are single: groups, and the shares of sizes between further passes.
        monkeypatch.setattr(_crowded, "_FEW_ALONE", np.inf)
        monkeypatch.setattr(_crowded, "_PASSES", 1)
    records, states = oracle.six_records(blocks=blocks), all_partitions(6)
    evidence, spec = cell_evidence(records, 6, one_per_source), RunSpec(6000, 100, 1, 1, seed=0)
    snapshot = run_rounds(evidence, spec, ThreadExecutor(1, 1), None, Phases(False))
    assert len(snapshot.layouts) == n_shards
    assert bool(snapshot.states[0][0].visits.groups) == (blocks is None and not one_per_source)
    model = pmc.deduplication_model(records, one_per_source=one_per_source)
    posterior = build_trace(snapshot, np.arange(6), 6000, model).posterior
    names = "z", "size_shares", "distortion", "slip_shares", "concentration"
    labels, *parameters = (posterior[name].to_numpy()[0] for name in names)

    sizes = np.arange(3 if one_per_source else 6)
    log_weights, means = exact_posterior(records, states, sizes, one_per_source)
    assert_frequencies(canonical(labels), states, log_weights)
    assert_mean(columns(*parameters), special.softmax(log_weights) @ means)


def test_the_reflected_shares_keep_their_distribution():
    bands, rng = cell_evidence(oracle.six_records(), 6).bands, np.random.default_rng(0)
    counts, first = np.array([2.0, 9, 4, 0, 0, 1]), first_parameters(rng, 6, bands, 3)
    old = rng.dirichlet(weights := bands.prior + counts, 4000)
    new = [reflect_shares(first._replace(size_shares=x), bands, counts).size_shares for x in old]
    assert_mean(np.log(new), special.digamma(weights) - special.digamma(weights.sum()))
    assert stats.spearmanr(old[:, 0], np.array(new)[:, 0])[0] < -0.99


def test_small_blocks_are_packed_evenly_and_never_split():
    blocks = np.random.default_rng(0).zipf(1.1, 40_000) % 9001
    rows = np.arange(1, 40_000)
    shards = [layout.rows for layout in pack_blocks(rows, blocks)]
    assert np.array_equal(np.sort(np.concatenate(shards)), rows)
    assert sum(len(set(blocks[shard])) for shard in shards) == len(set(blocks[rows]))
    assert len(shards) == 8 and np.ptp([len(shard) for shard in shards]) <= 1


def test_the_graph_has_the_posterior_that_the_step_assumes():
    records, labels = oracle.six_records(), np.array([0, 0, 0, 3, 4, 4], np.int32)
    model = pmc.deduplication_model(records)
    logp, point, rng = model.compile_logp(), model.initial_point(), np.random.default_rng(0)
    rests = []
    for _ in range(3):
        point["size_shares_simplex__"] = rng.normal(size=5)
        shares = from_simplex(point["size_shares_simplex__"])
        conjugate = (1 / np.arange(1, 7) + [1, 1, 1, 0, 0, 0]) @ np.log(shares)
        rests.append(logp({**point, "z": labels}) - conjugate)
    assert np.ptp(rests) < 1e-9


def test_a_row_that_fits_many_entities_equally_wanders_among_all_of_them():
    table = pmc.datasets.simulate_records(1000, duplicates=0.0, missing=0.0, random_seed=0).data
    table.loc[:59, "town"] = "Ely"
    whole = pd.concat([table] * 4 + [pd.DataFrame({"town": ["Ely"]})], ignore_index=True)
    records = pmc.encode_records(whole)
    evidence, spec = cell_evidence(records, 9), RunSpec(400, 40, 1, 1, seed=0)
    snapshot = run_rounds(evidence, spec, ThreadExecutor(1, 1), None, Phases(False))
    model = pmc.deduplication_model(records, max_size=9)
    z = build_trace(snapshot, np.arange(4001), 400, model).posterior["z"].to_numpy()[0]
    assert (z[:, :60] == z[:, -1:]).any(axis=0).sum() >= 55
