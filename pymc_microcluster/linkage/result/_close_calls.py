"""Leaving earlier entities as they were where the posterior hardly prefers a change.

A pair near even odds falls either way by chance, so ids would change in every run. Here each pair
that is decided otherwise than before costs a little, on top of Binder's loss.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.decision._comparison import compare
from pymc_microcluster.decision._draws import read_draws
from pymc_microcluster.diagnostics._coclustering import coclustering
from pymc_microcluster.linkage.result._posterior import ever_linked

#: A change is made if its pairs are on average so far from even odds, or one of them the second.
_MARGIN, _DECISIVE = 0.1, 0.45


def undo_close_calls(result: Any, earlier: np.ndarray) -> dict[str, Any]:
    """Return the fields of the result that change if its ``earlier`` ids, or -1, get that say.

    Entities that exchanged rows are restored all together or not at all. That breaks no rule about
    two rows, since a pair that a rule decides has the probability zero or one.
    """
    numbers, n = result._numbers, len(earlier)
    known = np.flatnonzero(earlier >= 0)
    before = np.full(n, -1)
    before[known] = pd.factorize(earlier[known])[0]
    # A new row stays with the first old row of its entity.
    followed = n + np.arange(n)
    followed[numbers[known[::-1]]] = before[known[::-1]]
    before = np.where(before < 0, followed[numbers], before)
    graph = scipy.sparse.coo_array((np.ones(n, bool), (before, 2 * n + numbers)), (3 * n, 3 * n))
    parts = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    part = parts[before]
    rows = np.flatnonzero(np.bincount(parts)[part] > 2)
    if not len(rows) or np.bincount(before).max() > result._settings["max_size"]:
        return {}

    z = result.idata.posterior["z"]
    changed = (_links(numbers[rows]) - _links(before[rows])).tocoo()
    shares = coclustering(z[..., rows].to_numpy())[changed.row, changed.col]
    gains = pd.Series((shares - 0.5) * changed.data).groupby(part[rows[changed.row]])
    is_close = (gains.mean() < _MARGIN) & (gains.max() < _DECISIVE)
    if not (is_undone := np.isin(part, is_close.index[is_close])).any():
        return {}
    numbers = pd.factorize(np.where(is_undone, n + before, numbers))[0]
    near = ever_linked(result.idata, is_undone)
    near = np.flatnonzero(np.isin(numbers, numbers[near]))
    draws, confidence = read_draws(z[..., near].to_numpy(), None), result.confidence.copy()
    table = np.zeros(len(near) + 1)
    confidence.iloc[near] = compare(numbers[near], draws, table, confidence=True).confidence
    loss = result.expected_loss + 2 * gains.sum()[is_close].sum() / n**2
    return {"_numbers": numbers, "confidence": confidence, "expected_loss": float(loss)}


def _links(labels: np.ndarray) -> Any:
    members = scipy.sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
    return members @ members.T
