"""The mixture behind ``cluster_documents``, and a step for its three parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import scipy

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.likelihoods.dense._von_mises_fisher import CollapsedVonMisesFisher
from pymc_microcluster.likelihoods.multinomial._distribution import (
    CollapsedMultinomial,
    cluster_counts,
)
from pymc_microcluster.numerics._rising_factorial import log_rising_array
from pymc_microcluster.steps._base import SeededStep
from pymc_microcluster.steps.graph._point_function import Point
from pymc_microcluster.workflows.documents._corpus import Corpus, read_corpus
from pymc_microcluster.workflows.documents._prior import TopicPrior, check_prior, declare_labels

__all__ = ["documents_model"]

PARAMETERS = ("smoothing", "exponent", "evenness")
#: Samplers see the parameters on free scales: log, logit and log. These are their prior means.
PRIOR_MEANS = np.array([np.log(100.0), 0.0, np.log(3.0)])
_SMOOTHING_SD, _EXPONENT_SHAPE, _EVENNESS_SD = 2.5, 2.0, 1.5
#: The width of a slice sampler's first interval, on those scales.
_WIDTH = 2.0
#: The concentration of the vectors. A fitted one is several times larger, because it takes their
#: dimensions for independent evidence, and would drown out the words and the topics' sizes.
KAPPA = 50.0


def documents_model(
    documents: Any,
    k: int,
    *,
    embeddings: Any = None,
    min_size: int | None = None,
    max_size: int | None = None,
) -> pm.Model:
    """Build the model that :func:`cluster_documents` samples when it is given ``k``.

    Each document belongs to one of ``k`` topics, and draws its words from that topic's
    probabilities. These have a Dirichlet prior of total weight ``smoothing``, shared among the
    words in proportion to ``frequency ** exponent``, so that a common word is expected in every
    topic. The topics' shares have a Dirichlet prior with ``evenness`` for each; under size bounds,
    every legal assignment is equally likely instead. Embeddings are centred and reduced to at most
    128 principal components, and then follow :class:`CollapsedVonMisesFisher`.

    Parameters
    ----------
    documents : list or Series of str, a matrix of counts, or None
        As in :func:`cluster_documents`, except that empty documents count towards the bounds.
    k : int
        The number of topics, some of which may stay empty.
    embeddings, min_size, max_size : optional
        As in :func:`cluster_documents`.

    Returns
    -------
    pymc.Model
        With the labels ``z``, the parameters, and the observed ``words`` and ``vectors``.
    """
    corpus = read_corpus(documents, embeddings).corpus
    return build_model(corpus, check_prior(corpus.n, check_count("k", k), min_size, max_size))


def build_model(corpus: Corpus, prior: TopicPrior) -> pm.Model:
    """Build the model of a checked corpus, with only the parameters that it needs."""
    with compiling(), pm.Model() as model:
        evenness = None
        if corpus.counts.nnz:
            smoothing = pm.LogNormal("smoothing", PRIOR_MEANS[0], _SMOOTHING_SD)
            exponent = pm.Beta("exponent", _EXPONENT_SHAPE, _EXPONENT_SHAPE)
        if prior.price is None and not prior.bounded:
            evenness = pm.LogNormal("evenness", PRIOR_MEANS[2], _EVENNESS_SD)
        z = declare_labels(corpus.n, prior, evenness)
        if corpus.counts.nnz:
            weights = pm.math.exp(exponent * np.log(corpus.counts.sum(axis=0).astype(float)))
            alpha = smoothing * weights / weights.sum()
            CollapsedMultinomial("words", z, alpha, observed=corpus.counts)
        if corpus.vectors.size:
            vectors = np.where(corpus.has_vector[:, None], corpus.directions(), np.nan)
            CollapsedVonMisesFisher("vectors", z, KAPPA, observed=vectors)
    return model


def natural(free: np.ndarray) -> tuple[float, float, float]:
    """Return the parameters, from their values on the log, logit and log scales."""
    return np.exp(free[0]), scipy.special.expit(free[1]), np.exp(free[2])


class Frequencies:
    """The words grouped by their count in the corpus, on which alone their α depends."""

    def __init__(self, counts: scipy.sparse.csr_array) -> None:
        totals = counts.sum(axis=0)
        distinct, self.of_word, self._words = np.unique(
            totals, return_inverse=True, return_counts=True
        )
        self._logs = np.log(distinct)

    def alpha(self, smoothing: float, exponent: float) -> np.ndarray:
        """Return the α of each group."""
        weights = np.exp(exponent * self._logs)
        return smoothing * weights / (weights * self._words).sum()

    def of(self, free: np.ndarray) -> np.ndarray:
        """Return the α of each word, given the parameters on their free scales."""
        return self.alpha(*natural(free)[:2])[self.of_word]


class ParameterPosterior:
    """The parameters' density given labels, from a histogram of the clusters' word counts.

    It has a few thousand terms however large the corpus is, where the model's logp reads every
    count for each gradient that NUTS asks for.
    """

    def __init__(
        self,
        frequencies: Frequencies,
        counts: scipy.sparse.csr_array,
        labels: np.ndarray,
        k: int,
        repeats: np.ndarray | None = None,
    ) -> None:
        """A row of ``counts`` may be the sum of as many documents as ``repeats`` says."""
        sums, self._sizes = cluster_counts(counts, labels, k), np.bincount(labels, repeats, k)
        # Unlike sum, a product does not sort the columns first.
        self._frequencies, self._tokens = frequencies, sums @ np.ones(sums.shape[1])
        keys = frequencies.of_word[sums.indices] << 32 | sums.data
        keys, self._repeats = np.unique(keys, return_counts=True)
        self._groups, self._counts = keys >> 32, keys & 0xFFFFFFFF

    def logp(self, free: np.ndarray) -> float:
        """Return the log-density on the free scales, up to a constant."""
        return self._words_logp(free) + self._sizes_logp(free)

    def _words_logp(self, free: np.ndarray) -> float:
        alpha = self._frequencies.alpha(*natural(free)[:2])
        terms = log_rising_array(alpha[self._groups], self._counts)
        logp = (terms * self._repeats).sum() - log_rising_array(
            natural(free)[0], self._tokens
        ).sum()
        logp += _EXPONENT_SHAPE * (
            scipy.special.log_expit(free[1]) + scipy.special.log_expit(-free[1])
        )
        return logp - ((free[0] - PRIOR_MEANS[0]) / _SMOOTHING_SD) ** 2 / 2

    def _sizes_logp(self, free: np.ndarray) -> float:
        evenness, sizes = natural(free)[2], self._sizes
        logp = log_rising_array(evenness, sizes).sum()
        logp -= log_rising_array(len(sizes) * evenness, sizes.sum())
        return logp - ((free[2] - PRIOR_MEANS[2]) / _EVENNESS_SD) ** 2 / 2

    def update(self, rng: np.random.Generator, free: np.ndarray) -> np.ndarray:
        """Slice-sample each parameter, shrinking a randomly placed interval (Neal 2003)."""
        free = free.copy()
        for index, logp in enumerate([self._words_logp, self._words_logp, self._sizes_logp]):
            level, old = logp(free) - rng.standard_exponential(), free[index]
            low = old - _WIDTH * rng.random()
            high = low + _WIDTH
            free[index] = rng.uniform(low, high)
            while free[index] != old and not logp(free) >= level:
                low, high = (free[index], high) if free[index] < old else (low, free[index])
                free[index] = rng.uniform(low, high)
        return free


class SmoothingSlice(SeededStep):
    """Updates the parameters of :func:`documents_model`."""

    name = "smoothing_slice"
    default_blocked = True

    def __init__(self, vars: Any, *, counts: scipy.sparse.csr_array, k: int, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self._counts, self._k, self._frequencies = counts, k, Frequencies(counts)

    def _step(self, point: Point) -> tuple[Point, dict[str, Any]]:
        # A parameter that the model lacks is independent of those that it has.
        places = [PARAMETERS.index(self._model.values_to_rvs[value].name) for value in self.vars]
        free = PRIOR_MEANS.copy()
        free[places] = [point[variable.name] for variable in self.vars]
        posterior = ParameterPosterior(self._frequencies, self._counts, point["z"], self._k)
        values = zip(self.vars, posterior.update(self.rng, free)[places], strict=True)
        return {variable.name: np.array(value, variable.dtype) for variable, value in values}, {}
