import numpy as np
import pytest
from scipy import sparse, special

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.datasets._corpus import simulate_corpus
from pymc_microcluster.likelihoods.multinomial._distribution import MultinomialObservations
from pymc_microcluster.numerics.neighbours import _projections
from pymc_microcluster.numerics.neighbours._projections import project
from pymc_microcluster.numerics.neighbours._vectors import tf_idf
from pymc_microcluster.samplers.moves._lsh import (
    ACCEPTED,
    REJECTED,
    SCANNED,
    Proposal,
    hashed_updates,
    make_proposal,
)
from pymc_microcluster.samplers.moves._lsh_signatures import (
    FAR,
    empty_signatures,
    hamming_distances,
)
from pymc_microcluster.samplers.moves._reseating import reseat_items
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._state import make_weights
from pymc_microcluster.tables._counts import as_count_matrix
from tests.enumeration import all_assignments, all_partitions, assert_frequencies, canonical
from tests.likelihoods.multinomial.oracle import log_crp, log_dirichlet_categorical, log_marginal

COUNTS = np.array(
    [[3, 1, 0, 0], [2, 0, 1, 0], [0, 2, 2, 0], [0, 1, 0, 2], [1, 0, 0, 2], [0, 0, 2, 1]]
)
PROPOSALS = {
    "one bit, one cluster": (1, Proposal(1, 0, False, 0.0, 0.2, 0.2)),
    "three bits, two clusters": (3, Proposal(2, 2, False, 0.0, 0.1, 0.1)),
    "many near ones are scanned": (4, Proposal(2, 1, True, 0.05, 0.1, 0.1)),
    "several words": (130, Proposal(2, 20, False, 0.0, 0.2, 0.1)),
}


def make_chain(counts, n_labels, bits, alpha=0.6):
    counts, rng = as_count_matrix("counts", counts), np.random.default_rng(5)
    data = MultinomialObservations(counts)
    scorer = data.scorer(n_labels + 1)
    data.set_parameters(scorer, None, np.array(alpha))
    chain = Chain(rng, counts.shape[0], n_labels, (scorer,))
    chain.assign(rng.integers(n_labels, size=chain.n))
    return chain, empty_signatures(project(tf_idf(counts), bits), n_labels)


def crp_weights(n, alpha):
    log_w = np.append(0, special.gammaln(np.arange(1, n + 1)))[None]
    return make_weights(np.arange(n + 1) * np.log(alpha), log_w, None, True)


def run(chain, signatures, proposal, draws=10_000):
    jobs, labels, outcomes = np.tile(np.arange(chain.n), 4), [], set()
    for _ in range(draws):
        outcomes.update(chain.run(hashed_updates, jobs, signatures, proposal).tolist())
        labels.append(chain.labels.copy())
    assert {ACCEPTED, REJECTED} <= outcomes and (SCANNED in outcomes) == proposal.scan_if_many
    return np.array(labels)


@pytest.mark.parametrize(("bits", "proposal"), PROPOSALS.values(), ids=PROPOSALS)
def test_clusters_that_open_and_close_match_enumeration(bits, proposal):
    chain, signatures = make_chain(COUNTS, 6, bits)
    chain.weights = crp_weights(6, 2.0)
    states = all_partitions(6)
    exact = [log_crp(z, 2.0) + log_marginal(COUNTS, z, 0.6) for z in states]
    assert_frequencies(canonical(run(chain, signatures, proposal)), states, exact)


@pytest.mark.parametrize(("bits", "proposal"), PROPOSALS.values(), ids=PROPOSALS)
def test_labels_that_matter_match_enumeration(bits, proposal):
    alpha, log_item = np.array([0.5, 1.0, 2.0, 4.0]), np.random.default_rng(0).normal(size=(5, 4))
    log_item[0, 1] = log_item[3, 2] = -np.inf
    chain, signatures = make_chain(COUNTS[:5], 4, bits)
    chain.assign(np.zeros(5, np.int64))
    log_w = special.gammaln(alpha[:, None] + np.arange(6))
    chain.weights = make_weights(np.zeros(5), log_w, log_item, False)
    states = all_assignments(5, 4)
    exact = log_item[np.arange(5), states].sum(axis=1)
    exact += [
        log_dirichlet_categorical(z, 4, alpha) + log_marginal(COUNTS[:5], z, 0.6) for z in states
    ]
    assert_frequencies(run(chain, signatures, proposal), states, exact)


@kernel
def compiled_distances(signatures, item, distances):
    hamming_distances(signatures, item, distances)


def test_cached_signatures_equal_recomputed_ones_after_a_long_run():
    counts, _ = simulate_corpus(150, 10, n_words=200, length=6, random_seed=0)
    chain, signatures = make_chain(counts, 150, bits=200)
    chain.weights = crp_weights(150, 400.0)
    items, proposal, start = np.arange(150), make_proposal(200, 3, False), chain.labels.copy()
    for _ in range(100):
        chain.run(reseat_items, chain.random_items(10))
        chain.run(hashed_updates, np.tile(items, 10), signatures, proposal)
    assert np.mean(chain.labels != start) > 0.9

    labels, projections = chain.labels, signatures.projections.astype(int)
    occupied = signatures.label_at[: signatures.count[0]]
    assert sorted(occupied) == np.unique(labels).tolist() and len(occupied) > 32
    members = labels == occupied[:, None]
    sums = members @ projections
    assert (signatures.sums[: len(occupied)] == sums).all()
    packed = np.packbits(sums > 0, axis=1, bitorder="little").view(np.uint64)
    assert (np.concatenate(signatures.tiles.swapaxes(1, 2))[: len(occupied)] == packed).all()
    for item, measure in zip(items, [hamming_distances, compiled_distances] * 75, strict=True):
        others = members & (items != item)
        expected = ((others @ projections > 0) != (projections[item] > 0)).sum(axis=1)
        distances = np.zeros(160, np.int32)
        measure(signatures, item, distances)
        assert (distances[: len(occupied)] == np.where(others.any(axis=1), expected, FAR)).all()


def test_differing_bits_measure_the_angle_between_centred_rows():
    rows = np.random.default_rng(1).normal(3, 1, (6, 400))
    rows[1] = rows[0] + 0.3 * rows[2]
    signs = project(sparse.csr_array(rows), 8192) > 0
    centred = rows - rows.mean(axis=0)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True)
    angles = np.arccos(np.clip(centred @ centred.T, -1, 1)) / np.pi
    assert (signs[:, None] != signs).mean(axis=2) == pytest.approx(angles, abs=5 * 0.5 / 8192**0.5)


def test_threads_do_not_change_the_projections(monkeypatch):
    monkeypatch.setattr(_projections, "_ENTRIES_PER_THREAD", 10)
    features = tf_idf(simulate_corpus(50, 5, random_seed=0).data)
    assert (project(features, 70, cores=3) == project(features, 70)).all()
    assert not project(features, 70)[:, 70:].any()
