"""The prior of the documents' labels, which depends on what the user knows about the topics."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy
from pymc.distributions.distribution import _support_point

from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.priors._dirichlet_categorical import DirichletCategorical
from pymc_microcluster.priors._mfm import MFM, MFMRV
from pymc_microcluster.priors._partition import partition_rv
from pymc_microcluster.priors._size_constrained import SizeConstrainedCategorical

#: Each topic's pseudo-count where it is not learned. It keeps a few from swallowing the rest.
EVENNESS = 20.0
#: By default a chain weighs about this many placements of a document in a cluster.
_PLACEMENTS, _MOST_DRAWS = 1e7, 200
FEWEST_DRAWS = 12


class TopicPrior(NamedTuple):
    """At most ``k`` topics, within bounds that are None where the user gave none."""

    k: int
    min_size: int | None = None
    max_size: int | None = None
    #: If the number of topics is learned, the log of the prior odds against one more component.
    price: float | None = None

    @property
    def bounded(self) -> bool:
        """Whether the sizes have a bound."""
        return self.min_size is not None or self.max_size is not None

    def counts(self, n: int) -> tuple[int, int]:
        """Return the fewest and the most topics into which the bounds let ``n`` documents fall."""
        return -(-n // (self.max_size or n)), n // (self.min_size or 1)


def check_prior(n: int, k: Any, min_size: Any, max_size: Any) -> TopicPrior:
    """Check the user's arguments, and drop bounds that bind nothing. A ``k`` of None becomes 0."""
    k = 0 if k is None else check_count("k", k)
    low = 0 if min_size is None else check_count("min_size", min_size, minimum=0)
    high = n if max_size is None else check_count("max_size", max_size)
    if k > n:
        raise ValueError(f"k is {k}, but there are only {n} documents. Use k={n} or fewer.")
    if low > min(high, n):
        what = f"max_size is {high}" if high < n else f"there are only {n} documents to place"
        raise ValueError(f"min_size is {low}, but {what}. Lower min_size.")
    prior = TopicPrior(k, low or None, high if high < n else None)
    fewest, most = prior.counts(n)
    if fewest > most:
        raise ValueError(
            f"No number of topics of {low} to {high} documents holds exactly {n}. "
            "Lower min_size or raise max_size."
        )
    if k and not fewest <= k <= most:
        raise ValueError(
            f"{k} topics of {low} to {high} documents cannot hold {n}. "
            f"Use a k from {fewest} to {most}, or widen min_size and max_size."
        )
    return prior


def default_draws(n: int, count: int) -> int:
    """Return the length of a chain over ``n`` documents in ``count`` topics."""
    return int(np.clip(_PLACEMENTS / (n * count), FEWEST_DRAWS, _MOST_DRAWS))


def declare_labels(n: int, prior: TopicPrior, evenness: Any) -> Any:
    """Add ``z`` to the current model; only a known ``k`` without bounds uses ``evenness``."""
    options: dict[str, Any] = {"dtype": "int16" if prior.k < 2**15 else "int32"}
    if prior.price is not None:
        return PricedMFM("z", n, prior, **options)
    if prior.bounded:
        low, high = prior.min_size or 0, prior.max_size
        return SizeConstrainedCategorical("z", n, prior.k, low, high, **options)
    return DirichletCategorical("z", n=n, k=prior.k, alpha=evenness, **options)


class BoundedMFMRV(MFMRV):
    """An MFM given that all sizes lie within bounds. Its logp leaves out the chance of that."""

    __props__ = (*MFMRV.__props__, "smallest", "largest")

    def __init__(self, *args: Any, smallest: int, largest: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.smallest, self.largest = smallest, largest

    def log_w(self, sizes: Any, log_p: Any, gamma: Any) -> Any:
        inside = (sizes >= self.smallest) & (sizes <= self.largest)
        return pt.switch(inside, super().log_w(sizes, log_p, gamma), -np.inf)

    def sample(self, rng: np.random.Generator, *params: Any) -> np.ndarray:
        raise NotImplementedError("There are no prior draws of topics with k=None and bounds.")


@_support_point.register(BoundedMFMRV)
def _even_topics(op: BoundedMFMRV, rv: Any, *inputs: Any) -> Any:
    # This leaves ``rv`` out of the graph, since PyMC 5 would draw it to learn its shape.
    return pt.constant((np.arange(op.n) % -(-op.n // op.largest)).astype(op.dtype))


class PricedMFM(MFM):
    """:class:`MFM` with a geometric number of components, whose ratio is given as a logarithm.

    The ratio of a real corpus is far below the smallest float, so no ``k_dist`` can state it. There
    are only ``prior.k`` labels, which keeps the counts and the trace small.
    """

    @classmethod
    def dist(cls, n: int, prior: TopicPrior, **kwargs: Any) -> Any:  # type: ignore[override]
        log_p = scipy.special.log_softmax(-np.arange(prior.k) * (prior.price or 0.0))
        params = [pt.constant(log_p), pt.constant(np.float64(EVENNESS))]

        def bounded(*args: Any, **options: Any) -> BoundedMFMRV:
            smallest, largest = prior.min_size or 1, prior.max_size or n
            return BoundedMFMRV(*args, smallest=smallest, largest=largest, **options)

        kind: Any = bounded if prior.bounded else MFMRV
        return partition_rv(kind, n, params, n_labels=prior.k, **kwargs)
