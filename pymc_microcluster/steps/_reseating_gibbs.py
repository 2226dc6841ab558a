"""The step that scores every cluster for every item."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from pymc_microcluster.samplers.moves._reseating import reseat_items
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.steps._threads import ThreadedStep

__all__ = ["ReseatingGibbs"]


class ReseatingGibbs(ThreadedStep):
    """Redraw one item at a time from its exact conditional distribution over all clusters.

    It serves every prior with every likelihood, and a sweep scores ``n × K`` placements. Where
    sizes are bounded, an item may enter a full cluster by ejecting a member, which is then reseated
    in turn, so that swaps and longer cycles follow the likelihood. Each sweep also proposes some
    splits and merges of whole clusters. A term of the model that is neither collapsed nor a sum
    over items is handled by Metropolis-Hastings on its own logp.

    Parameters
    ----------
    vars : list of variables
        The labels to update.
    sweeps : int, default 1
        Passes over the items for each recorded draw.
    pairs : array_like of shape (m, 2) or "uniform", optional
        Positions of items that may belong together, on which half of the splits and merges are
        tried. By default the collapsed likelihoods find them in their data.
    threads : int, default 1
        Threads for each chain's sweep. The clusters are dealt to them anew in every sweep, and an
        item moves only among its thread's clusters, which keeps the chain exact. Each thread holds
        a copy of the clusters' counts. The draws depend on this number. Under size bounds one
        thread is used.

    Notes
    -----
    The sampler stats are ``moved`` (the share of items whose label changed), ``n_clusters`` and
    ``split_merge_accept`` (the mean probability that a split or merge was accepted).
    """

    name = "reseating_gibbs"
    _takes_strata = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = ThreadedStep.stats_dtypes_shapes | {
        "split_merge_accept": (np.float64, [])
    }

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        sweeps: int = 1,
        pairs: Any = None,
        threads: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(vars, sweeps=sweeps, pairs=pairs, threads=threads, **kwargs)

    def _sweep(self, chain: Chain) -> dict[str, float]:
        if self._support.bounded:
            self._eject(chain, 3 * chain.n)
        else:
            self._update_all(chain, lambda part, items: part.run(reseat_items, items))
        # A split takes an empty cell for an empty cluster, which other strata may have filled.
        return {"split_merge_accept": 0.0 if self._cells else self._split_and_merge(chain)}
