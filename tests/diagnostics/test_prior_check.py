import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

from pymc_microcluster.diagnostics._prior_check import plot_prior_check, prior_check
from pymc_microcluster.priors._crp import CRP
from pymc_microcluster.priors._esc import ESC

SIZES = np.array([1, 1, 1, 2, 2, 3, 4, 6])
LABELS = np.repeat(list("abcdefgh"), SIZES)


def test_statistics_and_tails():
    priors = {"pairs": ESC.dist(20, [0, 1]), "random": CRP.dist(20, pm.Gamma.dist(5, 1))}
    table = prior_check(LABELS, priors, draws=100, random_seed=1)
    pairs = table.loc["pairs"]
    np.testing.assert_allclose(pairs["observed"], [3, 6, 2.5, np.quantile(SIZES, 0.9)])
    np.testing.assert_allclose(pairs["mean"], [0, 2, 2, 2])
    assert (pairs["tail"] == 0).all() and (table.loc["random", "tail"] > 0.05).all()
    assert table.equals(prior_check(LABELS, priors, draws=100, random_seed=1))


def test_plot_fits_families_and_keeps_every_prior():
    axes = plot_prior_check(LABELS, [CRP, CRP.dist(20, 1.0)], draws=20, random_seed=1)
    assert [label.get_text() for label in axes[0].get_yticklabels()] == ["CRP", "CRP (2)"]
    assert [panel.lines[-1].get_xdata()[0] for panel in axes[:3]] == [3, 6, 2.5]
    plt.close(axes[0].figure)


def test_bad_input():
    with pytest.raises(ValueError, match="n=5, but labels has 20"):
        prior_check(LABELS, [CRP.dist(5, 1.0)])
    with pytest.raises(ValueError, match="priors is empty"):
        prior_check(LABELS, [])
    with pytest.raises(TypeError, match=r"priors\[0\] must be"):
        prior_check(LABELS, ["CRP"])
