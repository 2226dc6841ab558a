import numpy as np
import pytest

from pymc_microcluster.datasets._groups import simulate_groups


def test_groups_are_even_and_the_table_is_as_asked():
    data, labels = simulate_groups(1001, 4, n_categorical=1, missing=0.2, random_seed=0)
    assert sorted(np.bincount(labels)) == [250, 250, 250, 251]
    assert list(data.columns) == ["x0", "x1", "c0"] and data["c0"].dtype == "category"
    assert data.isna().to_numpy().mean() == pytest.approx(0.2, abs=5 * (0.16 / 3003) ** 0.5)
    assert data.equals(simulate_groups(1001, 4, n_categorical=1, missing=0.2, random_seed=0).data)


@pytest.mark.parametrize("arguments", [{"n": 3}, {"missing": 1.5}, {"separation": -1}])
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be"):
        simulate_groups(**arguments)
