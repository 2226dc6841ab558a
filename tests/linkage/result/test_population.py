"""The size of a population."""

import numpy as np
import pytest
import scipy

import pymc_microcluster as pmc
from pymc_microcluster.linkage.result._population import draw_sizes
from tests.linkage.runs import QUICK


def sizes_for(counts, dependence, draws):
    """Draw sizes for entities whose histories, as bits from one, occur so many times."""
    histories = np.repeat(np.arange(1, len(counts) + 1), counts)
    labels, lists = np.nonzero(histories[:, None] >> np.arange(4) & 1)
    return draw_sizes(np.random.default_rng(0), [labels] * draws, lists, dependence)


def test_two_lists_have_the_posterior_of_direct_integration():
    only_a, only_b, both = 20, 9, 11
    sizes, logits = np.arange(40, 2000), np.linspace(-9, 6, 600)
    log_p = scipy.special.gammaln(sizes) - scipy.special.gammaln(sizes - 40 + 1)
    for listed in (only_a + both, only_b + both):
        terms = listed * logits - sizes[:, None] * np.logaddexp(0, logits) - logits**2 / 18
        log_p += scipy.special.logsumexp(terms, axis=1)
    exact = np.cumsum(scipy.special.softmax(log_p))
    drawn = sizes_for([only_a, only_b, both], False, 4000)
    found = np.mean(drawn[:, None] <= sizes, axis=0)
    # Kolmogorov's limit at one in 100,000, with a tenth more variance from the resampling.
    assert np.abs(found - exact).max() < 2.5 * np.sqrt(1.1 / 4000)


def test_dependence_gives_the_classical_estimate_without_a_three_way_term():
    a, b, ab, c, ac, bc, abc = counts = [900, 700, 800, 500, 600, 400, 1200]
    expected = sum(counts) + abc * a * b * c / (ab * ac * bc)
    assert np.median(sizes_for(counts, True, 400)) == pytest.approx(expected, rel=0.01)
    assert sizes_for(counts, False, 400).max() < 0.9 * expected


def test_lists_that_cannot_tell():
    with pytest.raises(ValueError, match="No entity is on two lists"):
        sizes_for([5, 5, 0], False, 2)
    with pytest.raises(ValueError, match="needs 3 to 12 lists, but there are 2"):
        sizes_for([5, 5, 20], True, 2)
    with pytest.warns(UserWarning, match="Only 1 entities"):
        sizes_for([50, 50, 1], False, 2)


@pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")
def test_a_result_leaves_out_empty_rows_and_those_on_no_list():
    people = pmc.datasets.simulate_records(200, duplicates=0, missing=0, random_seed=0).data
    table = people.loc[np.r_[:100, 50:150, 150:200, :30]].reset_index(drop=True)
    table.loc[250:] = None
    table["list"] = ["a"] * 100 + ["b"] * 100 + [None] * 50 + ["a"] * 30
    result = pmc.deduplicate(table, source="list", method="cells", **QUICK)
    sizes = result.population_size(random_seed=0)
    assert sizes.shape == (120,) and np.median(sizes) == pytest.approx(100 * 100 / 50, rel=0.04)
    with pytest.raises(ValueError, match="source="):
        pmc.deduplicate(people[:9], **QUICK | {"draws": 2, "tune": 0}).population_size()
