import dataclasses
import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_microcluster as pmc
from pymc_microcluster.linkage.evidence.cells._distribution import RecordObservations
from pymc_microcluster.linkage.reading._records import from_public, without_unused_values
from pymc_microcluster.samplers.partition._scorer import add_item, remove_item, score_item
from tests.enumeration import FALSE_ALARM, all_partitions, assert_frequencies, canonical
from tests.linkage.evidence import oracle
from tests.linkage.evidence.oracle import PARAMS, six_records


def test_the_small_table_uses_every_part_of_the_model():
    records = six_records()
    assert from_public(records).vocabulary.graded.tolist() == [[1, 1, 1], [0, 0, 0], [0, 0, 0]]
    assert records.comparisons.loc["sector", "note"] == "depends on job"


@pytest.mark.parametrize(
    ("one_per_source", "table"),
    [(False, {}), (True, {}), (True, {"blank": True}), (False, {"blocks": [0, 0, 1, 0, 1, 0]})],
)
def test_logp_of_every_partition(one_per_source, table):
    records, z = six_records(**table), pt.vector(shape=(6,), dtype="int64")
    dist = pmc.NoisyRecords.dist(z, records, *PARAMS, one_per_source=one_per_source)
    logp = pytensor.function([z], pm.logp(dist, records.codes))
    for labels in all_partitions(6):
        expected = oracle.log_likelihood(records, labels, *PARAMS, one_per_source)
        assert logp(100 * labels - 7) == pytest.approx(expected)


def test_dropping_unused_values_keeps_the_likelihood():
    table, truth = pmc.datasets.simulate_records(400, distortion=0.5, random_seed=0)
    rows = np.flatnonzero(truth < 100)
    records = pmc.encode_records(table).take(rows)
    shrunk = without_unused_values(from_public(records))
    assert 0 < len(shrunk.vocabulary.similar) < len(from_public(records).vocabulary.similar) / 2
    params = np.full(5, 0.3), np.full((5, 3), 0.2), np.full(5, 4.0)
    before, after = (
        RecordObservations.of(each).log_likelihood(truth[rows], *params)[0]
        for each in (from_public(records), shrunk)
    )
    assert after == before


def test_gradient():
    records, labels = six_records(), np.array([0, 0, 0, 1, 0, 1])
    params = [pt.as_tensor(param).type() for param in PARAMS]
    logp = pm.logp(pmc.NoisyRecords.dist(labels, records, *params), records.codes)
    gradients = pytensor.function(params, pt.grad(logp, params))(*PARAMS)
    for which, gradient in enumerate(gradients):
        for entry in np.ndindex(gradient.shape):
            ends = []
            for shift in (-1e-6, 1e-6):
                moved = [param.copy() for param in PARAMS]
                moved[which][entry] += shift
                ends.append(oracle.log_likelihood(records, labels, *moved))
            assert gradient[entry] == pytest.approx((ends[1] - ends[0]) / 2e-6, abs=1e-6)


@pytest.mark.parametrize(
    "cells", [[(0, 0), (1, 0), (2, 0), (3, 0)], [(0, 1), (0, 2), (1, 1), (1, 2), (2, 2), (3, 0)]]
)
def test_probabilities_add_up_to_one_and_match_the_draws(cells):
    records, (rows, fields) = six_records(), np.transpose(cells)
    offsets, outcomes, logps = from_public(records).vocabulary.offsets, [], []
    for values in itertools.product(*(range(offsets[f], offsets[f + 1]) for f in fields)):
        codes = np.full((4, 3), -1, np.int32)
        codes[rows, fields] = values
        four = dataclasses.replace(records, codes=codes)
        observations = RecordObservations.of(from_public(four))
        outcomes.append(values)
        logps.append(observations.log_likelihood(np.zeros(4, int), *PARAMS)[0])
    assert special.logsumexp(logps) == pytest.approx(0, abs=1e-10)

    count = 50_000
    many = dataclasses.replace(records, codes=np.tile(codes, (count, 1)))
    dist = pmc.NoisyRecords.dist(np.arange(4 * count) // 4, many, *PARAMS)
    drawn = pm.draw(dist, random_seed=1).reshape(count, 4, 3)
    assert np.array_equal(drawn < 0, np.broadcast_to(codes < 0, drawn.shape))
    seen = pd.DataFrame(drawn[:, rows, fields]).value_counts().reindex(outcomes, fill_value=0)
    expected = count * np.exp(logps)
    pools = np.where(expected > 10, 1 + np.arange(len(expected)), 0)
    seen, expected = np.bincount(pools, seen.to_numpy()), np.bincount(pools, expected)
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > FALSE_ALARM


def test_scores_follow_any_history_of_moves():
    rng = np.random.default_rng(0)
    records = six_records().take(rng.integers(6, size=24))
    observations = RecordObservations.of(from_public(records))
    scorer, labels, params = observations.scorer(3), np.full(24, -1), PARAMS

    def logp(rows):
        return oracle.log_likelihood(records.take(rows), np.zeros(len(rows)), *params)

    for move, item in enumerate(rng.integers(24, size=150)):
        if move % 50 == 0:
            params = (params[0] / 2, params[1], params[2] * 3)
            observations.set_parameters(scorer, labels, *params)
        if labels[item] >= 0:
            remove_item(scorer, item, labels[item])
        labels[item], cluster = -1, rng.choice(3, p=[0.7, 0.2, 0.1])
        members = np.flatnonzero(labels == cluster).tolist()
        expected = logp([*members, item]) - logp(members) - logp([item])
        assert score_item(scorer, item, cluster) == pytest.approx(expected, abs=1e-9)
        add_item(scorer, item, cluster)
        labels[item] = cluster


@pytest.mark.parametrize("one_per_source", [False, True])
@pytest.mark.parametrize(
    ("step", "options"),
    [("ReseatingGibbs", {}), ("Chaperones", {}), ("Chaperones", {"max_enumerated": 2})],
    ids=["reseating", "chaperones", "split-merge"],
)
def test_steps_match_enumeration(step, options, one_per_source):
    records, sizes = six_records(blank=one_per_source), np.array([4, 3, 3, 2, 2, 2]) / 16
    with pm.Model() as model:
        z = pmc.ESC("z", 6, sizes)
        pmc.NoisyRecords("records", z, records, *PARAMS, one_per_source=one_per_source)
        stepper = getattr(pmc, step)([z], rng=0, **options)
    point, draws = model.initial_point(), []
    for count in range(6100):
        stepper.tune = count < 100
        point, _ = stepper.step(point)
        draws.append(point["z"])
    states, weights = all_partitions(6), []
    for labels in states:
        counts = np.bincount(labels)
        prior = special.factorial(len(counts)) * np.prod(
            special.factorial(counts) * sizes[counts - 1]
        )
        weights.append(
            np.log(prior) + oracle.log_likelihood(records, labels, *PARAMS, one_per_source)
        )
    assert_frequencies(canonical(draws[100:]), states, weights)


@pytest.mark.compiled
def test_plain_sampling_with_a_random_parameter():
    records = six_records()
    with pm.Model():
        z = pmc.ESC("z", 6, [0.6, 0.3, 0.1])
        distortion = pm.Beta("distortion", 1, 9, shape=3)
        pmc.NoisyRecords("records", z, records, distortion, 0.5, 10)
        idata = pm.sample(20, tune=20, chains=1, random_seed=0, compute_convergence_checks=False)
    assert {"n_pairs", "tree_depth"} <= set(idata.sample_stats.data_vars)
    assert np.ptp(idata.posterior["distortion"].to_numpy(), axis=1).all()


def test_a_code_of_another_field_is_impossible():
    records = six_records()
    dist = pmc.NoisyRecords.dist(np.arange(6), records)
    for wrong in (records.codes[:, ::-1], records.codes + 1000, records.codes - 1000):
        assert pm.logp(dist, wrong).eval() == -np.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"records": pd.DataFrame({"a": range(6)})}, "encode_records"),
        ({"z": np.arange(5)}, "5 labels"),
        ({"distortion": 1.2}, "distortion must lie"),
        ({"distortion": np.nan}, "distortion must lie"),
        ({"distortion": [0.1, 0.2]}, "one entry for each of the fields"),
        ({"typo_share": np.full((3, 3), 0.5)}, "typo_share must lie"),
        ({"concentration": 0}, "concentration must be positive"),
        ({"observed": np.zeros((6, 3))}, "Leave out observed"),
    ],
)
def test_bad_arguments(change, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pmc.NoisyRecords("records", **{"z": np.arange(6), "records": six_records(), **change})


def test_one_per_source_needs_sources():
    records = pmc.encode_records({"name": ["ann", "anne"]})
    with pytest.raises(ValueError, match="source="):
        pmc.NoisyRecords.dist([0, 1], records, one_per_source=True)
