"""What the simulators return."""

from typing import Any, NamedTuple

import numpy as np

__all__ = ["Simulation"]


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
