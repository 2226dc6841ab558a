"""The size-constrained prior, written plainly. Nothing here uses the package."""

import numpy as np


def log_prior(states, k, min_size=0, max_size=np.inf, p=None, size_log_weights=None):
    """The unnormalised log-probability of each row of labels."""
    n = states.shape[1]
    sizes = (states[:, :, None] == np.arange(k)).sum(axis=1)
    total = np.where(((sizes >= min_size) & (sizes <= max_size)).all(axis=1), 0.0, -np.inf)
    if p is not None:
        with np.errstate(divide="ignore"):
            total += np.log(np.broadcast_to(p, (n, k)))[np.arange(n), states].sum(axis=1)
    if size_log_weights is not None:
        total += np.broadcast_to(size_log_weights, (k, n + 1))[np.arange(k), sizes].sum(axis=1)
    return total
