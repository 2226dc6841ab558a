"""The sizes of entities in bands, so that a few shares describe sizes up to the thousands."""

from typing import NamedTuple

import numpy as np
import scipy


class SizeBands(NamedTuple):
    """For each size from one, its ``band`` and its probability ``within`` that band."""

    band: np.ndarray
    within: np.ndarray
    #: The Dirichlet weights of the prior of the bands' shares.
    prior: np.ndarray
    #: Scores of pairs already allow for how common duplicates are, so under them the shares have
    #: no say. Sizes are then ∝ 1/s, and a row's odds of joining an entity grow with its size.
    is_learned: bool = True

    @property
    def n_bands(self) -> int:
        """The number of bands."""
        return int(self.band[-1]) + 1

    def size_dist(self, shares: np.ndarray) -> np.ndarray:
        """Return the probability of each size from one."""
        inverse = 1 / np.arange(1, len(self.band) + 1)
        return shares[self.band] * self.within if self.is_learned else inverse / inverse.sum()

    def log_weights(self, shares: np.ndarray) -> np.ndarray:
        """Return ESC's ``log W(s) = log(s! μ_s)`` for each size from one."""
        sizes = np.arange(1, len(self.band) + 1)
        return scipy.special.gammaln(sizes + 1) + np.log(self.size_dist(shares))

    def names(self) -> list[str]:
        """Return a label for each band, such as ``"9-11"``."""
        spans = (np.flatnonzero(self.band == each) + 1 for each in range(self.n_bands))
        return [f"{span[0]}" if len(span) == 1 else f"{span[0]}-{span[-1]}" for span in spans]

    def tally(self, labels: np.ndarray) -> np.ndarray:
        """Return the number of clusters in each band."""
        histogram = np.bincount(np.bincount(labels))[1:]
        return np.bincount(self.band[: len(histogram)], histogram, self.n_bands)


def size_bands(largest: int) -> SizeBands:
    """Give the sizes up to four a band each, and then two bands to each doubling."""
    sizes = np.arange(1, max(largest, 2) + 1)
    band = np.where(sizes <= 4, sizes - 1, np.ceil(2 * np.log2(sizes) - 1e-9).astype(int) - 1)
    within = sizes**-2.0 / np.bincount(band, sizes**-2.0)[band]
    return SizeBands(band, within, 1 / np.arange(1, band[-1] + 2))
