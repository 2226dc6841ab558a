"""What the result's methods read of the trace: posterior means, and the draws of a few rows."""

from typing import Any

import numpy as np

from pymc_microcluster.decision._settled import EVERY, settled_labels
from pymc_microcluster.linkage._problem import Problem
from pymc_microcluster.linkage.evidence.cells._scorer import field_rates
from pymc_microcluster.linkage.reading._encoding import EncodedRecords


def posterior_mean(idata: Any, name: str) -> np.ndarray:
    """Average a variable over chains and draws."""
    # The order of the sums, and so the last digit, would otherwise depend on the layout in memory.
    return np.ascontiguousarray(idata.posterior[name]).mean(axis=(0, 1))


def mean_rates(records: EncodedRecords, idata: Any) -> np.ndarray:
    """Return the fields' rates, as the scorer of ``NoisyRecords`` lays them out."""
    distortion, slips, concentration = (
        posterior_mean(idata, name) for name in ("distortion", "slip_shares", "concentration")
    )
    return field_rates(records._vocabulary.graded, distortion, slips[:, :-1], concentration)


def joining_odds(problem: Problem, idata: Any) -> np.ndarray:
    """Return the prior log odds that a row joins an entity of each size, against staying alone."""
    log_weights = problem.bands.log_weights(posterior_mean(idata, "size_shares"))
    n_entities = idata.sample_stats["n_clusters"].to_numpy().mean()
    growth = np.diff(log_weights, append=-np.inf) - log_weights[0] - np.log(n_entities + 1)
    return np.append(0.0, growth)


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
