"""Results with chosen labels, for tests that need no sampling."""

from types import SimpleNamespace

import numpy as np
import pandas as pd


def result_with(table, labels):
    """Stand in for a model that is sure of these labels, and lists no pair at all."""
    labels = pd.Series(pd.factorize(np.asarray(labels))[0], table.index)
    no_pairs = {"left_row": 0, "right_row": 0, "probability": 0.0, "linked": False}
    return SimpleNamespace(
        labels=labels,
        _numbers=labels.to_numpy(),
        confidence=pd.Series(0.9, table.index),
        n_entities=int(labels.max()) + 1,
        n_entities_interval=lambda: (1, 2),
        comparisons=pd.DataFrame({"kind": "name"}, table.columns),
        convergence=SimpleNamespace(converged=True),
        method="cells",
        doubts=(),
        pairs=lambda: pd.DataFrame([no_pairs])[:0],
    )
