import numpy as np
import pytest

from pymc_microcluster.numerics.neighbours._pairs import first_of_each, stable_order


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64, np.uint64])
@pytest.mark.parametrize(("n", "distinct"), [(0, 1), (50, 9), (4096, 1), (5000, 700)])
def test_the_order_is_that_of_a_stable_sort(dtype, n, distinct):
    rng, limits = np.random.default_rng(0), np.iinfo(dtype)
    keys = rng.choice(rng.integers(limits.min, limits.max, distinct, dtype, endpoint=True), n)
    assert np.array_equal(stable_order(keys), np.argsort(keys, kind="stable"))
    assert np.array_equal(first_of_each(keys), np.unique(keys, return_index=True)[1])
