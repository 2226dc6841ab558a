"""The priors as their generative stories, summed by brute force. Nothing here uses the package."""

import itertools
import math

import numpy as np
from scipy import stats

#: The paper's simulated partition: 4,100 singletons, 300 pairs and 100 triples.
SIMULATED = np.repeat(np.arange(4500), np.repeat([1, 2, 3], [4100, 300, 100]))


def rising(base, count):
    return math.prod(base + i for i in range(count))


def random_sizes(sizes, k_pmf, size_pmf):
    """Weight of drawing k clusters and their sizes, some empty, and dealing the items to them."""
    k = np.arange(len(sizes), 600.0)
    places = math.prod(k - i for i in range(len(sizes)))
    occupied = math.prod(size_pmf(s) * math.factorial(s) for s in sizes)
    return occupied * (k_pmf(k) * places * size_pmf(0) ** (k - len(sizes))).sum()


def nbnb(sizes, a, q, r, p):
    return random_sizes(
        sizes, lambda k: stats.nbinom.pmf(k, a, 1 - q), lambda s: stats.nbinom.pmf(s, r, 1 - p)
    )


def perps(sizes, alpha, lam):
    return random_sizes(
        sizes, lambda k: stats.poisson.pmf(k, alpha), lambda s: stats.poisson.pmf(s, lam)
    )


def esc(sizes, pmf):
    return math.factorial(len(sizes)) * math.prod(pmf(s) * math.factorial(s) for s in sizes)


def crp(sizes, alpha, discount):
    """Seat the items cluster by cluster."""
    probability, seated = 1.0, 0
    for opened, size in enumerate(sizes):
        for present in range(size):
            weight = present - discount if present else alpha + discount * opened
            probability *= weight / (alpha + seated) if seated else 1.0
            seated += 1
    return probability


def mfm(sizes, k_pmf, gamma):
    k = np.arange(1.0, 600.0)
    places = math.prod(k - i for i in range(len(sizes)))
    weights = math.prod(rising(gamma, s) for s in sizes) / rising(gamma * k, sum(sizes))
    return (k_pmf(k) * places * weights).sum()


def dirichlet_categorical(sizes, alpha):
    return sum(
        math.prod(rising(alpha[label], s) for label, s in zip(labels, sizes, strict=True))
        for labels in itertools.permutations(range(len(alpha)), len(sizes))
    )


def probabilities(weight, partitions):
    """Normalise a weight of the sizes over all partitions."""
    shapes = [tuple(sorted(np.bincount(labels).tolist())) for labels in partitions]
    weights = {shape: weight(shape) for shape in set(shapes)}
    values = np.array([weights[shape] for shape in shapes], dtype=float)
    return values / values.sum()
