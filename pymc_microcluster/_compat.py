"""Every difference between PyMC 5 and 6, and between ArviZ 0.x and 1.x."""

import numpy as np


class ChainHooks:
    """Routes the start of a chain to ``_begin_chain``, whichever way PyMC announces it."""

    def _begin_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        """Begin a chain under PyMC 5."""
        self._begin_chain(np.random.default_rng(rng))

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Begin a chain under PyMC 6."""
        self._begin_chain(np.random.default_rng(rng))
