"""``deduplicate`` without settings, on simulated tables that are no tidy registers."""

import warnings

import pytest

import pymc_microcluster as pmc


@pytest.mark.parametrize(
    ("kind", "duplicates", "precision", "recall"),
    [
        ("wages", 0.3, 0.95, 0.85),
        ("migrants", 0.3, 0.95, 0.9),
        ("organisations", 0.3, 0.7, 0.85),
        ("payments", 0.3, 0.7, 0.75),
        ("filings", 0.8, 0.95, 0.5),
    ],
)
def test_most_links_are_found_and_true(kind, duplicates, precision, recall):
    table, truth = pmc.datasets.simulate_records(
        600, kind=kind, duplicates=duplicates, random_seed=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        result = pmc.deduplicate(table, random_seed=0, progressbar=False)
    scores, (low, high) = pmc.pairwise_scores(result.labels, truth), result.n_entities_interval()
    assert scores.precision > precision and scores.recall > recall
    assert low <= len(set(truth)) <= high or result.doubts
