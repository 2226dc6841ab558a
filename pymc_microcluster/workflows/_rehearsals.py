"""Tiny calls that compile the kernels of the workflows' later stages. None imports PyMC."""

import numpy as np

from pymc_microcluster.decision._action import bayes_action
from pymc_microcluster.samplers.moves._chaperones import redraw_unions
from pymc_microcluster.samplers.moves._chaperones_sweep import MAX_ENUMERATED
from pymc_microcluster.samplers.moves._neighbours import index_pairs, reseat_nearby, swap_nearby
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._state import make_weights


def pair_moves() -> None:
    """Give no jobs to the moves on pairs, which are the same under every likelihood."""
    chain = Chain(np.random.default_rng(0), 2, 2, ())
    chain.weights = make_weights(np.zeros(3), np.zeros((1, 3)), None, True)
    neighbours = index_pairs(chain.random_pairs(0), 2)
    chain.call(reseat_nearby, chain.random_items(0), neighbours)
    chain.call(redraw_unions, chain.random_pairs(0), MAX_ENUMERATED)
    chain.call(swap_nearby, chain.random_items(0), neighbours)


def search() -> None:
    """Search for a Bayes action."""
    draws = np.random.default_rng(0).integers(3, size=(2, 4, 8), dtype=np.int32)
    bayes_action(draws, loss="binder", cores=1, random_seed=0)
