"""A simulated table with groups of equal size."""

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import (
    RandomSeed,
    as_floats,
    check_count,
    check_seed,
    check_share,
)
from pymc_microcluster.datasets._simulation import Simulation

__all__ = ["simulate_groups"]

LEVELS = ("a", "b", "c", "d")
#: The chance that an item has its group's favourite level rather than a random one.
FAVOURED = 0.7


def simulate_groups(
    n: int = 120,
    k: int = 4,
    *,
    n_numeric: int = 2,
    n_categorical: int = 0,
    separation: float = 4.0,
    missing: float = 0.0,
    random_seed: RandomSeed = None,
) -> Simulation:
    """Simulate a table whose rows come from ``k`` groups that are as equal as ``n`` allows.

    Parameters
    ----------
    n, k : int
        The numbers of rows and of groups.
    n_numeric : int
        Columns ``x0, x1, …``, normal with unit variance around the group's centre.
    n_categorical : int
        Columns ``c0, c1, …`` with four levels, of which each group favours one.
    separation : float
        The median distance from a centre to the nearest other one.
    missing : float
        The chance that a cell is missing.
    random_seed : int or numpy.random.Generator, optional
        Makes the table reproducible.

    Returns
    -------
    Simulation
        The table, and each row's group.
    """
    from scipy.spatial import KDTree

    k = check_count("k", k)
    n = check_count("n", n, minimum=k)
    n_numeric = check_count("n_numeric", n_numeric, minimum=0)
    n_categorical = check_count("n_categorical", n_categorical, minimum=int(n_numeric == 0))
    missing = check_share("missing", missing)
    if as_floats("separation", separation).ndim or not 0 <= separation < np.inf:
        raise ValueError(f"separation must be finite and at least 0, but it is {separation}.")
    rng = check_seed(random_seed)
    labels = rng.permutation(np.arange(n) % k)
    centres = rng.normal(size=(k, n_numeric))
    if k > 1 and n_numeric:
        centres *= separation / np.median(KDTree(centres).query(centres, k=2)[0][:, 1])
    numbers = centres[labels] + rng.normal(size=(n, n_numeric))
    data = pd.DataFrame(numbers, columns=[f"x{column}" for column in range(n_numeric)])
    for column in range(n_categorical):
        favourite = rng.permutation(max(k, len(LEVELS)))[labels] % len(LEVELS)
        codes = np.where(rng.random(n) < FAVOURED, favourite, rng.integers(len(LEVELS), size=n))
        data[f"c{column}"] = pd.Categorical.from_codes(codes, LEVELS)
    return Simulation(data.mask(rng.random(data.shape) < missing), labels)
