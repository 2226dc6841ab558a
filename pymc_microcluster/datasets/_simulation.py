"""What the simulators return, and what those of records are given."""

from typing import Any, NamedTuple

import numpy as np

__all__ = ["Simulation"]


Columns = dict[str, np.ndarray]


class Plan(NamedTuple):
    """What a table of records is to hold. Its first ``n_entities`` rows are the originals."""

    labels: np.ndarray
    n_entities: int
    distortion: float
    missing: float


class Simulation(NamedTuple):
    """Simulated data and the truth behind it; it unpacks as ``data, labels``.

    Attributes
    ----------
    data : pandas.DataFrame or scipy.sparse.csr_array
        One row for each item.
    labels : numpy.ndarray of shape (item,)
        The cluster that each item was drawn from.
    """

    data: Any
    labels: np.ndarray
