import numpy as np
import pandas as pd
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.linkage.evidence.cells import _pairs
from pymc_microcluster.linkage.evidence.cells._distribution import RecordObservations
from pymc_microcluster.linkage.evidence.cells._scorer import KEEP
from pymc_microcluster.linkage.evidence.cells._unmatched import unmatched_pairs
from pymc_microcluster.linkage.reading._records import from_public


def pairs_of(table, **options):
    records = pmc.encode_records(table, **options)
    observations = RecordObservations.of(from_public(records, bool(options)))
    return observations.similar_pairs(np.random.default_rng(0))


def test_nearly_all_true_pairs_are_listed_and_none_within_a_source():
    table, truth = pmc.datasets.simulate_records(3000, n_sources=2, random_seed=0)
    pairs, weights = pairs_of(table, source="source")
    assert np.sum(truth[pairs[:, 0]] == truth[pairs[:, 1]]) >= 0.98 * 600
    assert np.all(table["source"].to_numpy()[pairs].sum(axis=1) == 1)
    assert np.all((weights > 0) & (weights <= 1))


@pytest.mark.parametrize("distortion", [0.02, 0.45])
def test_pairs_are_listed_under_the_rates_of_the_table_itself(distortion):
    options = {"duplicates": 0.4, "missing": 0.0, "random_seed": 0}
    table = pmc.datasets.simulate_records(2000, distortion=distortion, **options).data
    records = from_public(pmc.encode_records(table))
    guessed = RecordObservations.of(records).scorer(0)
    fitted = _pairs._with_fitted_rates(np.random.default_rng(0), guessed, records.vocabulary, 2000)
    errors = (np.abs(1 - x.rates[:, KEEP] - distortion).mean() for x in (fitted, guessed))
    assert next(errors) < next(errors) / 3


def test_the_search_in_parts_finds_the_same_on_any_cores(monkeypatch):
    monkeypatch.setattr(_pairs, "_MANY", 0)
    records = from_public(pmc.encode_records(pmc.datasets.simulate_records(2000, random_seed=0)[0]))
    given = RecordObservations.of(records).scorer(0), records.vocabulary, 2000
    whole, _ = _pairs.candidate_pairs(np.random.default_rng(0), *given)
    monkeypatch.setattr(_pairs, "_PART", 300)
    one, three = (_pairs.candidate_pairs(np.random.default_rng(0), *given, x) for x in (1, 3))
    assert all(map(np.array_equal, one, three))
    assert len(set(map(tuple, whole)) - set(map(tuple, one[0]))) < 0.02 * len(whole)


def test_thousands_of_equal_rows_give_a_short_list_that_ignores_row_order():
    table = pd.DataFrame(
        {"name": ["ann", "bob"] * 2500, "town": ["ely", "rye"] * 2500}
    ).sort_values("name")
    pairs, _ = pairs_of(table)
    assert 5000 <= len(pairs) <= 16 * 5000
    assert np.median(pairs[:, 1] - pairs[:, 0]) > 500


def test_a_nearly_empty_row_is_paired_with_each_entity_that_it_could_join():
    table = pmc.datasets.simulate_records(200, distortion=0.0, random_seed=0).data.drop_duplicates()
    table = table.reset_index(drop=True).assign(town=lambda t: t["town"].mask(t.index < 22, "Ely"))
    whole = pd.concat([table] * 4 + [pd.DataFrame({"town": ["Ely"]})], ignore_index=True)
    pairs, _ = pairs_of(whole)
    assert set(pairs[pairs[:, 1] == len(whole) - 1, 0] % len(table)) >= set(range(22))


def test_an_unmatched_record_is_paired_with_the_entity_that_only_resembles_it():
    table = pmc.datasets.simulate_records(400, duplicates=0.0, missing=0.0, random_seed=0).data
    damaged = {"surname": table["surname"][7] + "e", "town": table["town"][7] + "s"}
    whole = pd.concat([table] * 4 + [pd.DataFrame([damaged])], ignore_index=True)
    observations = RecordObservations.of(from_public(pmc.encode_records(whole)))
    matches = np.column_stack([np.arange(1200), np.arange(400, 1600)])
    assert 7 in unmatched_pairs(observations.scorer(0), matches)[:, 1] % 400


def test_a_large_table_lists_rows_with_a_typo_in_all_fields_but_one():
    table = pmc.datasets.simulate_records(30_000, duplicates=0.0, missing=0.0, random_seed=0).data
    table = table[["given_name", "surname", "address"]]
    originals = table[table["given_name"] == table["given_name"].mode()[0]][:100]
    # A typo in the first letter parts two rows in every sorted order.
    typed = originals.assign(**{name: "x" + originals[name] for name in ("surname", "address")})
    pairs, _ = pairs_of(pd.concat([table, typed], ignore_index=True))
    wanted = zip(originals.index, range(30_000, 30_100), strict=True)
    assert set(wanted) <= set(map(tuple, pairs.tolist()))
