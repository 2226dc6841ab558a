"""Seeded results that pass through each kind of compiled code."""

import numpy as np

import pymc_microcluster as pmc
from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.numerics import _simd
from pymc_microcluster.samplers.partition._scorer import add_item, scan_clusters, score_item
from pymc_microcluster.samplers.partition._scorer_pointers import BoundScorer
from tests.likelihoods.one_per_source import SourceScorer


@kernel
def vector_operations(masks, weights, left, right, tiles):
    sums, distances = np.ones(64, np.float32), np.ones(2 * _simd.TILE, np.int32)
    _simd.prefetch(masks, 1)
    _simd.sum_where_set(masks, weights, sums)
    _simd.tile_distances(tiles, 1, masks, distances)
    return sums, distances, _simd.popcount(masks[0]), _simd.pack_greater(left, right, 3)


@kernel
def scores(scorer, clusters, scanned):
    add_item(scorer, 0, 1)
    scan_clusters(scorer, 1, clusters, 2, scanned)
    return scanned, score_item(scorer, 1, 1), score_item(scorer, 2, 1)


def results():
    rng = np.random.default_rng(0)
    masks, tiles = (rng.integers(2**64, size=size, dtype="u8") for size in (3, (2, 3, _simd.TILE)))
    left, right = (rng.integers(-9, 9, 70, kind) for kind in (np.int32, np.int8))
    found = vector_operations(masks, rng.random(3, np.float32), left, right, tiles)
    parts = [SourceScorer(np.array(s), np.zeros((2, 3), bool)) for s in ([0, 1, 2], [0, 0, 1])]
    bound = BoundScorer(tuple(parts))
    found += scores(bound.handle, np.arange(2), np.ones(2))
    labels = pmc.sample_assignment(rng.random((12, 3)), 1, 9, method="rejection", random_seed=0)
    return [np.asarray(x).tolist() for x in (*found, labels)]
