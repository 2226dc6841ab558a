import numpy as np
import scipy

from pymc_microcluster.numerics.neighbours._min_hash import min_hashes
from pymc_microcluster.numerics.neighbours._pairs import pack, same_key
from pymc_microcluster.numerics.neighbours._vectors import Vectors, cosines, normalised, tf_idf


def test_cosines_of_tf_idf_vectors_match_the_dense_formula():
    rng = np.random.default_rng(0)
    counts, idf = rng.poisson(0.5, (20, 12)), rng.random(12)
    counts[3] = 0
    dense = np.log1p(counts) * idf
    dense /= np.maximum(np.linalg.norm(dense, axis=1, keepdims=True), 1e-9)
    vectors = Vectors.of(normalised(tf_idf(scipy.sparse.csr_array(counts), idf)))
    left, right = rng.integers(20, size=(2, 200))
    expected = (dense @ dense.T)[left, right]
    np.testing.assert_allclose(cosines(vectors, left, right), expected, atol=1e-6)


def test_a_min_hash_takes_each_term_in_proportion_to_its_squared_weight():
    rows = scipy.sparse.csr_array(np.array([[1.0, 2.0, 0.0], [3.0, 6.0, 0.0], [0.0, 0.0, 0.0]]))
    hashes = min_hashes(Vectors.of(rows), 10_000, np.random.default_rng(0))
    assert abs(hashes[:, 0].mean() - 0.8) < 4 * np.sqrt(0.8 * 0.2 / 10_000)
    assert (hashes[:, 0] == hashes[:, 1]).all() and (hashes[:, 2] == -1).all()


def test_equal_keys_are_paired_within_the_window():
    packed = pack(*same_key(np.array([7, 1, 7, 7, 2, 7]), 2), 10)
    assert sorted(packed) == [2, 3, 23, 25, 35]
