"""Where the similarity of a duplicate parts from that of the nearest distinct entities.

The similarities of a table's close pairs are a mixture. Those of distinct entities thin out
exponentially and vanish at equality, and those of duplicates form a hump near the top. The cut is
where the two densities cross, and its posterior comes from their histogram on a grid.
"""

import numpy as np
import scipy

#: The priors of the cut and of the log of the rate at which distinct pairs thin out: a mean and
#: a standard deviation. Then the hump's possible centres and widths.
_CUT, _LOG_RATE = (0.65, 0.15), (np.log(12), 0.3)
_CENTRES, _WIDTHS = (0.8, 0.9, 1.0), (0.1, 0.15, 0.22, 0.33)
#: Neither curve is exact, so the counts are negative binomial with this shape.
_SHAPE, _BINS = 8.0, 16
#: A hump this many times as high as its upper end is as likely one of look-alikes as not.
_DIES_OUT = 15


def estimate_cut(similarities: np.ndarray) -> tuple[float, float]:
    """Return the posterior mean and standard deviation of the cut."""
    if not len(similarities):
        return _CUT
    edges = np.linspace(min(np.median(similarities), 0.5), 1, _BINS + 1)
    counts, x = np.histogram(np.minimum(similarities, 1), edges)[0], (edges[1:] + edges[:-1]) / 2
    grid = np.meshgrid(np.geomspace(5, 40, 10), np.linspace(0.3, 1.05, 31), _CENTRES, _WIDTHS)
    rate, cut, centre, width = (each.reshape(-1, 1) for each in grid)
    distinct = rate * (cut - x) + np.log((1.06 - x) / (1.06 - cut))
    shape = np.logaddexp(distinct, ((cut - centre) ** 2 - (x - centre) ** 2) / (2 * width**2))
    # The height is fitted for each point of the grid, starting from least squares in logarithms.
    precision = 1 / (1 / _SHAPE + 1 / (counts + 0.5))
    means = np.exp(shape + ((np.log(counts + 0.5) - shape) @ precision / precision.sum())[:, None])
    for _ in range(3):
        shares = 1 / (means + _SHAPE)
        means *= (shares @ counts / np.sum(means * shares, axis=1))[:, None]
    fit = np.log(means / (means + _SHAPE)) @ counts - _SHAPE * np.log(means + _SHAPE).sum(axis=1)
    priors = ((cut - _CUT[0]) / _CUT[1]) ** 2 + ((np.log(rate) - _LOG_RATE[0]) / _LOG_RATE[1]) ** 2
    posterior, cuts = scipy.special.softmax(fit - priors.ravel() / 2), cut.ravel()
    return float(posterior @ cuts), float(np.sqrt(posterior @ (cuts - posterior @ cuts) ** 2))


def possible_cuts(
    similarities: np.ndarray, is_held: np.ndarray
) -> list[tuple[float, float, float]]:
    """Return the probability, mean and deviation of each place where the cut may lie.

    Some duplicates are nearly equal, or one ``is_held`` whole by the other. A hump with hardly any
    such pairs is more likely one of look-alikes, such as namesakes, and then the cut lies above it.
    """
    cut, deviation = estimate_cut(similarities)
    edges = np.linspace(0, 1, 21)
    counts = np.histogram(np.clip(similarities, 0, 1), edges)[0] * (edges[:-1] >= cut)
    top = float(counts[-2:].mean() + np.sum(is_held & (similarities > cut)) / 2 + 0.5)
    chance = 1 / (1 + (_DIES_OUT * top / max(float(counts.max()), 1)) ** 3)
    above = edges[1:][counts > 2 * top].max(initial=cut)
    return [(1 - chance, cut, deviation), (chance, above, deviation)]
