"""What every prior over a label vector tells the step methods."""

from typing import Any, NamedTuple


class LabelTables(NamedTuple):
    """A prior's weights, as PyTensor variables or, once evaluated, as arrays.

    Up to a constant, a label vector ``z`` with sizes ``s`` and ``K`` non-empty clusters has the
    log-probability ``log_v[K] + Σ_c log_w[c, s_c] + Σ_i log_item[i, z_i]``. Under an exchangeable
    prior that is the log-probability of its *partition*, whose clusters then take distinct labels
    uniformly, which adds ``log((n_labels - K)! / n_labels!)``.

    Attributes
    ----------
    log_v
        ``(min(n, n_labels) + 1,)``.
    log_w
        ``(1, width)`` under an exchangeable prior, with zero in column 0, and otherwise
        ``(n_labels, width)``. Sizes of ``width`` and above are impossible.
    log_item
        ``(n, n_labels)``, or None where the prior treats all items alike.
    """

    log_v: Any
    log_w: Any
    log_item: Any = None


class LabelPrior:
    """Mixin for the Op of a random vector of ``n`` labels in ``0..n_labels-1``."""

    n: int
    n_labels: int
    #: Whether renaming the clusters leaves the probability unchanged.
    exchangeable: bool

    def tables(self, node: Any) -> LabelTables:
        """Return the prior's weights as a graph over the inputs of this Op's ``node``."""
        raise NotImplementedError
