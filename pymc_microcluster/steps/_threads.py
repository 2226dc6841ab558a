"""The base of the steps whose sweep over the items can use several threads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._parallel import Update, sweep_in_parallel
from pymc_microcluster.samplers.partition._scorer import Scorer
from pymc_microcluster.steps._item_moves import MovingStep

#: Threads neither open nor close clusters, so one item in so many also gets an ordinary update.
_ITEMS_PER_SERIAL_UPDATE = 200


class ThreadedStep(MovingStep):
    """Keeps a copy of the chain for each further thread, from the first sweep that needs them."""

    def __init__(self, vars: Sequence[Any], *, threads: int = 1, **kwargs: Any) -> None:
        self.threads = check_count("threads", threads)
        super().__init__(vars, **kwargs)

    def _begin(self, chain: Chain) -> None:
        super()._begin(chain)
        self._copies: list[tuple[Chain, tuple[Scorer, ...]]] = []

    def _update_all(self, chain: Chain, update: Update) -> np.ndarray:
        """Run ``update`` on every item, and return its results."""
        if self.threads == 1 or chain.idle or chain.correction is not None:
            return update(chain, np.arange(chain.n))
        terms = self._target.collapsed
        while len(self._copies) < min(self.threads, chain.partition.count[0] + 1) - 1:
            scorers = tuple(term.observations.scorer(chain.n_labels + 1) for term in terms)
            linked = (*scorers, *self._rules.scorers(linked=True))
            self._copies.append((Chain(chain.rng, chain.n, chain.n_labels, linked), scorers))
        for copy, scorers in self._copies:
            for term, scorer in zip(terms, scorers, strict=True):
                term.observations.set_parameters(scorer, copy.labels, *term.parameters)
        update(chain, chain.random_items(chain.n // _ITEMS_PER_SERIAL_UPDATE + 1))
        return sweep_in_parallel(chain, [copy for copy, _ in self._copies], update)
