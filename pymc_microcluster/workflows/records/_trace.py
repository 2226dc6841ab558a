"""From the shards' draws to one ArviZ trace."""

from typing import Any

import numpy as np

from pymc_microcluster._compat import make_trace
from pymc_microcluster.workflows.records._checkpoint import Snapshot

_STATS = "n_clusters", "moved", "n_pairs"


def build_trace(snapshot: Snapshot, n: int, draws: int, model: Any) -> Any:
    """Return the first ``draws`` draws of all ``n`` rows, with the model's dimensions.

    A label is the position of one of the entity's records. Rows that are in no shard stay alone.
    """
    z = np.empty((len(snapshot.parameters), draws, n), np.int32)
    for chain, drawn in enumerate(z):
        labels = np.arange(n, dtype=np.int32)
        for draw in range(draws):
            for layout, states in zip(snapshot.layouts, snapshot.states, strict=True):
                changed, firsts = layout.rows[states[chain].changes[draw]]
                labels[changed] = firsts
            drawn[draw] = labels
    posterior = {name: values[:, :draws] for name, values in snapshot.kept.items()}
    stats = {name: posterior.pop(name) for name in _STATS}
    stats["n_clusters"] = stats["n_clusters"] + n - sum(len(x.rows) for x in snapshot.layouts)
    dims = {name: list(model.named_vars_to_dims[name]) for name in posterior}
    coords = {name: list(values) for name, values in model.coords.items()}
    return make_trace({"posterior": {"z": z, **posterior}, "sample_stats": stats}, coords, dims)
