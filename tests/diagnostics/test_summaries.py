import arviz as az
import numpy as np
import pytest
from scipy import stats

from pymc_microcluster.diagnostics import _coclustering
from pymc_microcluster.diagnostics._coclustering import coclustering
from pymc_microcluster.diagnostics._convergence import check_convergence
from pymc_microcluster.diagnostics._credible_ball import credible_ball
from pymc_microcluster.diagnostics._scores import pairwise_scores
from pymc_microcluster.diagnostics._stats import partition_stats
from tests.decision import oracle


def exact_size_chain(rng, centre, length=300):
    """Independent draws that trade a few labels and then switch all of them."""
    draws = np.tile(centre, (length, 1))
    for draw in draws:
        some = rng.choice(len(centre), 6, replace=False)
        draw[some] = draw[rng.permutation(some)]
        draw[:] = rng.permutation(centre.max() + 1)[draw]
    return draws


def test_partition_stats_follow_their_definitions():
    rng = np.random.default_rng(0)
    draws = rng.integers(rng.integers(1, 30, size=(2, 20, 1)), size=(2, 20, 25)) * 1000
    found = partition_stats(draws)
    for chain, draw in np.ndindex(2, 20):
        sizes = np.unique(draws[chain, draw], return_counts=True)[1]
        expected = {
            "n_clusters": len(sizes),
            "n_singletons": (sizes == 1).sum(),
            "max_size": sizes.max(),
            "mean_size": sizes.mean(),
            "size_q90": np.quantile(sizes, 0.9),
            "entropy": stats.entropy(sizes, base=2),
            "vi_to_reference": oracle.vi(draws[0, -1], [draws[chain, draw]])[0],
        }
        values = {name: found[name].item(chain, draw) for name in found}
        assert values == pytest.approx(expected, abs=1e-9)
    assert list(az.summary(found).index) == list(expected)
    assert az.plot_trace(found, var_names=["n_clusters", "entropy"]) is not None


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_label_switching_and_fixed_sizes_do_not_fool_the_check():
    rng = np.random.default_rng(1)
    report = check_convergence([exact_size_chain(rng, np.arange(30) % 3) for _ in range(2)])
    assert report.converged and report.table["r_hat"].notna().sum() == 2
    assert str(report).startswith("Converged")
    certain = check_convergence(np.tile([[0, 0, 1], [1, 1, 0]], (2, 10, 1)))
    assert certain.converged and "same partition" in certain.notes[0]


@pytest.mark.parametrize("odd_one", range(3))
def test_a_chain_in_another_partition_of_the_same_sizes_is_caught(odd_one):
    rng = np.random.default_rng(2)
    centres = [np.arange(30) // 10 if chain == odd_one else np.arange(30) % 3 for chain in range(3)]
    moving = check_convergence([exact_size_chain(rng, centre) for centre in centres])
    frozen = check_convergence([np.tile(centre, (50, 1)) for centre in centres])
    for report in (moving, frozen):
        assert not report and "stuck in different partitions" in report.problems[0]


def test_too_little_information_is_a_problem():
    rng = np.random.default_rng(3)
    chain = exact_size_chain(rng, np.arange(30) % 3)
    assert check_convergence(chain).converged
    assert "effective sample size" in check_convergence(chain[:20].repeat(15, 0)).problems[-1]
    assert "too few" in check_convergence(chain[:1]).problems[0]
    assert "never moves" in check_convergence(chain[:1].repeat(50, 0)).problems[0]
    with pytest.raises(ValueError, match="max_r_hat"):
        check_convergence(chain, max_r_hat=0.5)


@pytest.mark.parametrize("batch", [200, 10**7])
@pytest.mark.parametrize("k", [1, 3, 60, 10**9])
def test_coclustering(k, batch, monkeypatch):
    monkeypatch.setattr(_coclustering, "BATCH", batch)
    draws = np.random.default_rng(4).integers(k, size=(10, 70))
    exact = oracle.together(draws).mean(axis=0)
    for least in (0, 0.3):
        found, expected = coclustering(draws, min_probability=least), exact * (exact >= least)
        assert np.array_equal(found.toarray(), expected) and found.nnz == np.count_nonzero(expected)


def test_coclustering_declines_what_cannot_fit():
    with pytest.raises(ValueError, match="400,000,000 entries"):
        coclustering(np.zeros((2, 20_000), dtype=int))


def test_credible_ball():
    draws = oracle.noisy_draws(np.random.default_rng(5), 12, 5, count=100)
    distances = oracle.vi(draws, draws[:1])
    ball = credible_ball(draws[0], draws, probability=0.8)
    assert ball.radius == pytest.approx(np.sort(distances)[79])
    inside = distances <= ball.radius + 1e-9
    counts = np.array([len(set(draw)) for draw in draws])
    assert ball.coverage == inside.mean()
    assert oracle.vi(ball.farthest, draws[:1])[0] == pytest.approx(ball.radius)
    for bound, count in (
        (ball.coarsest, counts[inside].min()),
        (ball.finest, counts[inside].max()),
    ):
        assert len(set(bound)) == count
        farthest = distances[inside & (counts == count)].max()
        assert oracle.vi(bound, draws[:1])[0] == pytest.approx(farthest)
    with pytest.raises(ValueError, match="probability"):
        credible_ball(draws[0], draws, probability=95)


def test_pairwise_scores():
    assert pairwise_scores([7, 7, 7, 2, 2], list("aabbc")) == pytest.approx((1 / 4, 1 / 2, 1 / 3))
    assert pairwise_scores([0, 1], [0, 0]) == (1, 0, 0)
    assert pairwise_scores([0, 1], [1, 0]) == (1, 1, 1)
    with pytest.raises(ValueError, match="truth needs one label for each of the 2 items"):
        pairwise_scores([0, 1], [0, 1, 2])
    with pytest.raises(ValueError, match="missing"):
        pairwise_scores([0, 1], ["a", None])
