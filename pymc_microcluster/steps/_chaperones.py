"""The step for many small clusters."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.samplers.moves._chaperones_sweep import (
    MAX_ENUMERATED,
    first_visits,
    seat_from_singletons,
    sweep_pairs,
)
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.steps._item_moves import MovingStep, mean_chance

__all__ = ["Chaperones"]

_MOST_ENUMERATED = 16


class Chaperones(MovingStep):
    """Redraw the clusters of pairs of similar items, in time linear in the number of items.

    Two items, the chaperones, are chosen without regard to the current labels. The union of their
    clusters is redrawn so that every other member stays with one of them (Miller et al. 2015).
    Small unions are enumerated, and large ones get a split-merge proposal. Items are also reseated
    among the clusters of their partners, and swapped with their members. Some partners are always
    drawn uniformly, so the list of pairs affects how fast the chain mixes and never its target.

    During tuning the step learns which pairs and items are in doubt, and afterwards visits the
    others less often.

    Parameters
    ----------
    vars : list of variables
        The labels to update.
    sweeps : int, default 1
        Passes over the pairs for each recorded draw.
    pairs : array_like of shape (m, 2) or "uniform", optional
        Positions of items that may belong together. By default the collapsed likelihoods find them
        in their data. With ``"uniform"`` there is no list, and a sweep draws ``n`` pairs.
    pair_weights : array_like of shape (m,), optional
        How often each of ``pairs`` is visited at first, relative to the others.
    max_enumerated : int, default 4
        The largest union whose arrangements are all scored, from 2 to 16.

    Notes
    -----
    The sampler stats are ``moved`` (the share of items whose label changed), ``n_clusters``,
    ``n_pairs`` (the pairs visited in a sweep) and ``pair_accept`` (the mean probability that a
    visit changed the partition).
    """

    name = "chaperones"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = MovingStep.stats_dtypes_shapes | {
        "n_pairs": (np.float64, []),
        "pair_accept": (np.float64, []),
    }

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        sweeps: int = 1,
        pairs: Any = None,
        pair_weights: Any = None,
        max_enumerated: int = MAX_ENUMERATED,
        **kwargs: Any,
    ) -> None:
        self._max_enumerated = check_count("max_enumerated", max_enumerated, minimum=2)
        if self._max_enumerated > _MOST_ENUMERATED:
            raise ValueError(
                f"max_enumerated must be at most {_MOST_ENUMERATED}, but it is {max_enumerated}. "
                "The work doubles with each item."
            )
        super().__init__(vars, sweeps=sweeps, pairs=pairs, pair_weights=pair_weights, **kwargs)

    def _begin(self, chain: Chain) -> None:
        super()._begin(chain)
        self._visits = first_visits(self._pair_weights, chain.n)

    def _allocate(self, chain: Chain) -> None:
        if self._support.singletons and chain.weights.symmetric:
            seat_from_singletons(chain, self._neighbours)
        else:
            super()._allocate(chain)

    def _sweep(self, chain: Chain) -> dict[str, float]:
        self._visits, chances = sweep_pairs(
            chain,
            self._pairs,
            self._neighbours,
            self._visits,
            tune=self.tune,
            max_enumerated=self._max_enumerated,
        )
        if self._support.bounded and not self._prior.exchangeable:
            self._eject(chain, min(chain.n, 20 * chain.n / chain.n_labels))
        return {"n_pairs": len(chances), "pair_accept": mean_chance(chances)}
