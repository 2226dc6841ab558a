import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from pymc_microcluster.decision._action import bayes_action
from pymc_microcluster.diagnostics._membership import plot_membership, plot_ternary
from pymc_microcluster.diagnostics._plots import (
    plot_coclustering,
    plot_items,
    plot_sizes,
    plot_tradeoff,
)

DRAWS = np.array([[0, 1, 0, 1, 0, 0], [1, 0, 1, 0, 1, 1], [0, 1, 0, 1, 0, 1]])


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def heights(ax):
    return [bar.get_height() for bar in ax.patches]


def test_sizes_against_a_target_with_an_empty_group(ax):
    assert plot_sizes([0, 0, 0, 2], target=[2, 1, 1], min_size=0, ax=ax) is ax
    assert heights(ax) == [3, 0, 1]
    (marks,) = ax.collections
    assert [segment[0, 1] for segment in marks.get_segments()] == [2, 1, 1]


def test_sizes_of_draws_are_ranked_and_many_clusters_are_counted(ax):
    assert heights(plot_sizes(DRAWS, ax=ax)) == pytest.approx([11 / 3, 7 / 3])
    assert heights(plot_sizes(DRAWS, max_size=[4, 5])) == pytest.approx([3, 3])
    assert heights(plot_sizes(np.r_[np.arange(100), np.arange(10)], max_size=2)) == [90, 10]


def test_coclustering_is_ordered_by_group(ax):
    image = plot_coclustering(DRAWS, ax=ax).images[0].get_array()
    items = [int(text.get_text()) for text in ax.get_yticklabels()]
    assert np.array_equal(image, (DRAWS[:, items, None] == DRAWS[:, None, items]).mean(axis=0))
    assert abs(items.index(1) - items.index(3)) == 1


def test_coclustering_of_many_items(ax):
    large = plot_coclustering(
        [np.arange(3000) % 2], labels=np.arange(3000) % 2, max_items=50, ax=ax
    )
    assert large.images[0].get_array().mean() == 0.5
    draws = np.tile(np.arange(3000), (4, 1))
    draws[0, 2999] = 1500
    assert 0.25 in plot_coclustering(draws).images[0].get_array()


@pytest.mark.parametrize("features", [1, 2, 5])
def test_doubtful_items_are_paler(ax, features):
    points = pd.DataFrame(np.random.default_rng(0).random((6, features)))
    dots = plot_items(points, bayes_action(DRAWS), ax=ax).collections[0]
    brightness = dots.get_facecolors().sum(axis=1)
    assert len(dots.get_offsets()) == 6 and brightness.argmax() == 5


def test_tradeoff_runs_from_the_free_action_to_the_target(ax):
    distance, vi = plot_tradeoff(DRAWS, [1, 1], weights=[0, 5], ax=ax).lines[0].get_data()
    assert distance == pytest.approx([np.log(4.1 / 2.1) / np.sqrt(2), 0], abs=1e-8)
    assert vi[0] == pytest.approx(bayes_action(DRAWS).expected_loss) and vi[1] > vi[0]


def test_membership_plots(ax):
    dots = plot_ternary(np.eye(3), ax=ax).collections[0].get_offsets()
    np.testing.assert_allclose(dots, [[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])
    shares = np.random.default_rng(0).dirichlet(np.ones(4), size=(2, 50, 40))
    intervals = plot_membership(shares, probability=0.8, items=[7]).collections
    ends = [lines.get_segments()[0][:, 1] for lines in intervals]
    np.testing.assert_allclose(ends, np.quantile(shares[:, :, 7], [0.1, 0.9], axis=(0, 1)).T)
    assert plot_membership(DRAWS, items=[0]).lines[0].get_ydata() == pytest.approx([2 / 3])


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda: plot_ternary(np.eye(4)), "Use plot_membership"),
        (lambda: plot_membership(np.ones((3, 3))), "add up to 1"),
        (lambda: plot_membership(np.eye(3), items=[3]), "from 0 to 2"),
        (lambda: plot_items(np.zeros((3, 2)), [0, 1]), "each of the 3 items"),
        (lambda: plot_items(np.zeros((2, 2)), [0, 1], confidence=[0, 2]), "from 0 to 1"),
        (lambda: plot_sizes([0, 1, 2], max_size=[1, 2]), "there are 3 groups"),
        (lambda: plot_tradeoff(DRAWS, [1, 1], weight=1), "as weights"),
    ],
)
def test_bad_input(plot, message):
    with pytest.raises(ValueError, match=message):
        plot()
