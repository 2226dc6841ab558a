import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pymc_microcluster.decision._losses import (
    aitchison_distance,
    expected_loss,
    variation_of_information,
)
from tests.decision import oracle

EVEN, UNEVEN = "21112323332122213311", "21112123231131232132"


@pytest.mark.parametrize(
    ("truth", "action", "bits"),
    [
        (EVEN, "21112323332122233111", 0.804),
        (EVEN, "1" * 20, 1.581),
        (UNEVEN, "21112123131331332332", 1.453),
        (UNEVEN, "21113123131131232332", 1.239),
        (UNEVEN, "1" * 20, 1.559),
    ],
)
def test_table_1_of_the_sorting_hat(truth, action, bits):
    assert variation_of_information(list(truth), list(action)) == pytest.approx(bits, abs=5e-4)


@given(arrays(np.int64, (5, 9), elements=st.integers(0, 4)), st.integers(0, 1000))
def test_losses_follow_their_definitions_and_ignore_labels(table, seed):
    labels, draws = table[0], table[1:]
    names = np.random.default_rng(seed).integers(-(10**15), 10**15, size=(5, 5))
    renamed = np.take_along_axis(names, table, axis=1)
    for options in ({}, {"loss": "binder", "false_link_cost": 3, "missed_link_cost": 0.5}):
        exact = oracle.loss_of(labels, draws, **options)[0]
        assert expected_loss(renamed[0], renamed[1:], **options) == pytest.approx(exact, abs=1e-12)
    assert variation_of_information(labels, renamed[0]) == 0


def test_aitchison_distance():
    x, y = np.array([1.0, 5, 2, 9]), np.array([0.3, 0.1, 0.4, 0.2])
    assert aitchison_distance(7 * x, y) == pytest.approx(oracle.aitchison(x, y))
    with pytest.raises(ValueError, match="x has 4 parts and y has 3"):
        aitchison_distance(x, y[:3])
    with pytest.raises(ValueError, match="y must be positive"):
        aitchison_distance(x, 0 * y)


def test_target_follows_either_numbering():
    draws, options = np.array([[1, 1, 1, 2]]), {"target": [3, 1], "pseudocount": 0}
    assert expected_loss([1, 1, 1, 2], draws, **options) == pytest.approx(0)
    assert expected_loss([0, 0, 0, 1], draws, **options) == pytest.approx(0)
    assert expected_loss([2, 2, 2, 1], draws, **options) == pytest.approx(np.sqrt(2) * np.log(3))
    assert expected_loss([1, 1, 1, 1], draws, **options) == np.inf
    with pytest.raises(ValueError, match="unclear which share"):
        expected_loss([7, 7, 7, 9], draws, **options)
    with pytest.raises(ValueError, match="labels has 3 groups, but target describes 2"):
        expected_loss([0, 1, 2, 2], draws, **options)
    with pytest.raises(ValueError, match="each of the 4 items"):
        expected_loss([0, 1], draws)
