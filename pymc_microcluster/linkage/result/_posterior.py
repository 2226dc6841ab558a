"""Finding the rows that share an entity with some others, in a trace that may be compact."""

from typing import Any

import numpy as np

from pymc_microcluster.decision._settled import EVERY, settled_labels


def companions(idata: Any, rows: np.ndarray, draws: Any = EVERY) -> np.ndarray:
    """Return ``rows`` and all that share an entity with one of them in some of the ``draws``.

    A compact trace is not written out.
    """
    z = idata.posterior["z"]
    if (settled := settled_labels(z)) is None:
        return np.flatnonzero(_is_with(z[:, draws].to_numpy(), rows))
    found, doubtful = _is_with(settled.base, rows), settled.doubtful
    found[doubtful] = _is_with(settled.draws[:, draws], np.flatnonzero(np.isin(doubtful, rows)))
    return np.flatnonzero(found)


def _is_with(labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    found = np.zeros(labels.shape[-1], bool)
    for draw in labels.reshape(-1, len(found)):
        is_held = np.zeros(len(found), bool)
        is_held[draw[rows]] = True
        found |= is_held[draw]
    return found
