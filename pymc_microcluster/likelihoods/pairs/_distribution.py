"""The PyMC distribution that turns scores of pairs into evidence about a partition."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy

from pymc_microcluster._pymc._ops import call_numpy
from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.likelihoods._base import (
    CollapsedDistribution,
    CollapsedRV,
    Observations,
    check_labels,
    collapsed_rv,
)
from pymc_microcluster.likelihoods._members import BLOCK, HEAD, SOURCE
from pymc_microcluster.likelihoods.pairs._scorer import PairScorer
from pymc_microcluster.likelihoods.pairs._thinning import thin_pairs
from pymc_microcluster.numerics._labels import compact_labels

__all__ = ["PairEvidence"]

#: Pairs whose log odds lie below this are proposed only if they are an item's best.
_HOPELESS = -9.0


class PairObservations(Observations):
    """``(m, 2)`` distinct pairs with their scores, and the sources and blocks that limit links."""

    def __init__(
        self,
        scores: np.ndarray,
        pairs: np.ndarray,
        default: Any,
        sources: np.ndarray,
        blocks: np.ndarray,
    ) -> None:
        self.scores, self.pairs, self.default = scores, pairs.astype(np.int64), float(default)
        self.sources, self.blocks = sources, blocks
        owners = self.pairs.ravel()
        order = np.argsort(owners, kind="stable")
        self._starts = np.append(0, np.bincount(owners, minlength=len(sources)).cumsum())
        self._partners = pairs[:, ::-1].ravel()[order].astype(np.int32)
        self._both_ways = np.repeat(scores, 2)[order].astype(float)

    def take(self, rows: np.ndarray) -> "PairObservations":
        """Return the pairs among some of the items, which are numbered anew in that order."""
        position = np.full(len(self.sources), -1)
        position[rows] = np.arange(len(rows))
        pairs = position[self.pairs]
        kept = (pairs >= 0).all(axis=1)
        limits = self.sources[rows], self.blocks[rows]
        return PairObservations(self.scores[kept], pairs[kept], self.default, *limits)

    def scorer(self, n_labels: int) -> PairScorer:
        n = len(self.sources)
        members, clusters = np.zeros((n, 4), np.int32), np.zeros((n_labels, 2), np.int32)
        members[:, SOURCE], members[:, BLOCK], clusters[:, HEAD] = self.sources, self.blocks, -1
        # An array that has been sent to a worker may be read-only, which Numba types differently.
        lists = self._starts, self._partners, self._both_ways
        fixed = [np.require(array, requirements=["C", "W"]) for array in lists]
        state = np.full(n, -1, np.int32), members, clusters, np.zeros(n_labels)
        return PairScorer._make([*fixed, np.array([self.default]), *state])

    def set_parameters(self, scorer: PairScorer, labels: np.ndarray, *params: np.ndarray) -> None:
        """Do nothing, since the scores are fixed."""

    def similar_pairs(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        n = len(self.sources)
        best = np.full(n, -np.inf)
        np.maximum.at(best, self.pairs.ravel(), np.repeat(self.scores, 2))
        # The prior odds of a link lie between 1/n and one, and a best partner may get the latter.
        is_best = self.scores >= best[self.pairs].min(axis=1)
        log_odds = self.scores - np.log(n) * np.where(is_best, 0.5, 1.0)
        kept = log_odds > _HOPELESS
        return thin_pairs(rng, self.pairs[kept], log_odds[kept], n)

    def log_likelihood(self, z: np.ndarray) -> float:
        """Return the log-likelihood of any integer labels, less that of all singletons."""
        labels, count = compact_labels(z)
        for keys, allowed in ((self.blocks, count), (self.sources, np.sum(self.sources >= 0))):
            if len(np.unique((labels * (int(keys.max()) + 1) + keys)[keys >= 0])) != allowed:
                return -np.inf
        sizes, (left, right) = np.bincount(labels), labels[self.pairs].T
        owners = left[left == right]
        totals = np.bincount(owners, self.scores[left == right], count)
        unlisted = sizes * (sizes - 1) // 2 - np.bincount(owners, minlength=count)
        return float((2 * (totals + unlisted * np.where(unlisted, self.default, 0)) / sizes).sum())


class PairEvidenceRV(CollapsedRV):
    """After the labels come the arguments of :class:`PairObservations`."""

    signature = "(n),(m),(m,t),(),(n),(n)->(m)"
    dtype = "float64"
    small_clusters = True
    _print_name = ("PairEvidence", "\\operatorname{PairEvidence}")

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        return params[1].copy()

    def logp(self, value: Any, z: Any, *params: Any) -> Any:
        return call_numpy(_pair_evidence_logp, [z, value, *params[1:]], [pt.dscalar])[0]

    def observations(self, observed: np.ndarray, *params: np.ndarray) -> PairObservations:
        _check_shape(observed, params[1])
        return PairObservations(observed, *params[1:])


def _pair_evidence_logp(z: np.ndarray, *arguments: np.ndarray) -> tuple[float]:
    _check_shape(*arguments[:2])
    return (PairObservations(*arguments).log_likelihood(z),)


def _check_shape(scores: np.ndarray, pairs: np.ndarray) -> None:
    if scores.shape != (len(pairs),):
        raise ValueError(f"There are {len(pairs)} pairs, but the value has shape {scores.shape}.")


class PairEvidence(CollapsedDistribution):
    r"""Evidence about a partition from scores of pairs, such as Splink's or a classifier's.

    A cluster of :math:`m` items has the log-likelihood

    .. math::

        \frac{2}{m} \sum_{i < j} w_{ij}

    where :math:`w_{ij}` is the log Bayes factor for two items being one entity. That is exact for
    a pair. In a larger cluster it counts each member after the first once, with the mean score,
    where a plain sum would count the same evidence many times.

    This is a generalised posterior: the scores are held fixed and have no distribution of their
    own. A predictive draw repeats them, and the probabilities are only as honest as they are. The
    scores are the observed value, so there is no ``observed`` argument.

    Parameters
    ----------
    z : tensor_like of int
        ``(n,)``: the cluster of each item.
    log_bayes_factors : sparse matrix, table or dict
        Natural logarithms, without the prior odds of a link. Give an ``(n, n)`` matrix, of which
        one triangle is enough and only stored entries count; or a table whose three columns are
        two positions and a score; or ``{(i, j): score}``. Minus infinity keeps a pair apart.
    default : float
        The score of a pair that is not listed. It should be well below zero, such as -10: at zero
        or above, strangers gather in large clusters.
    sources : array_like, optional
        ``(n,)`` labels. Two items with the same label never share a cluster, and an item whose
        label is missing is free.
    blocks : array_like, optional
        ``(n,)`` labels. A cluster lies within one block.

    Examples
    --------
    .. code-block:: python

        with pm.Model():
            z = pmc.ESC("z", 4, [0.7, 0.2, 0.1])
            pmc.PairEvidence("pairs", z, {(0, 1): 6.0, (1, 2): 1.5}, default=-10)
            idata = pm.sample()
    """

    rv_type = PairEvidenceRV

    def __new__(cls, name: str, z: Any, log_bayes_factors: Any, **kwargs: Any) -> Any:
        if "observed" in kwargs:
            raise ValueError("PairEvidence observes its log_bayes_factors. Leave out observed.")
        pairs, scores = _read_scores(log_bayes_factors, check_labels(z)[1])
        listed = pd.DataFrame(pairs).assign(score=scores)
        return super().__new__(cls, name, z, listed, observed=scores, **kwargs)

    @classmethod
    def dist(
        cls,
        z: Any,
        log_bayes_factors: Any,
        *,
        default: float,
        sources: Any = None,
        blocks: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Return the unnamed variable; its value is the scores, sorted by their pairs."""
        z, n = check_labels(z)
        pairs, scores = _read_scores(log_bayes_factors, n)
        unlisted = as_floats("default", default)
        if unlisted.shape or not unlisted < np.inf:
            raise ValueError(f"default must be one number below infinity, but it is {default!r}.")
        limits = _read_labels("sources", sources, n), _read_labels("blocks", blocks, n) + 1
        fixed = [pt.constant(x, dtype=x.dtype) for x in (scores, pairs, unlisted, *limits)]
        return collapsed_rv(PairEvidenceRV(), z, fixed, **kwargs)


def _read_labels(name: str, labels: Any, n: int) -> np.ndarray:
    if labels is None:
        return np.full(n, -1, np.int32)
    if np.shape(labels) != (n,):
        raise ValueError(
            f"{name} must have one label for each of the {n} items, but it has shape "
            f"{np.shape(labels)}."
        )
    return pd.factorize(pd.Series(labels))[0].astype(np.int32)


def _as_triples(given: Any, n: int) -> np.ndarray:
    if scipy.sparse.issparse(given):
        if given.shape != (n, n):
            raise ValueError(
                f"z has {n} labels, but log_bayes_factors has shape {given.shape}. Give it a row "
                "and a column for each item."
            )
        entries = given.tocoo()
        return np.column_stack([entries.row, entries.col, entries.data]).astype(float)
    if isinstance(given, Mapping):
        given = [(*np.ravel(pair), score) for pair, score in given.items()]
    values = as_floats("log_bayes_factors", given)
    is_square = values.shape == (n, n) and not isinstance(given, list | pd.DataFrame)
    if is_square and (n != 3 or np.array_equal(values, values.T)):
        return np.column_stack([*np.triu_indices(n, 1), values[np.triu_indices(n, 1)]])
    if values.size and (values.ndim != 2 or values.shape[1] != 3):
        raise ValueError(
            "log_bayes_factors must be a sparse matrix, a dict of pairs, or a table of three "
            f"columns (two positions and a score), but it has shape {values.shape}."
        )
    return values.reshape(-1, 3)


def _read_scores(given: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return distinct, sorted pairs of different items, and their scores."""
    triples = _as_triples(given, n)
    ends, scores = np.sort(triples[:, :2], axis=1), triples[:, 2]
    if (wrong := ~((ends >= 0) & (ends < n) & (ends == np.floor(ends))).all(axis=1)).any():
        raise ValueError(
            f"log_bayes_factors must name items by their positions, in 0..{n - 1}, but it has the "
            f"pair {ends[wrong.argmax()].tolist()}."
        )
    pairs, scores = ends[ends[:, 0] < ends[:, 1]].astype(np.int64), scores[ends[:, 0] < ends[:, 1]]
    if (wrong := ~(scores < np.inf)).any():
        raise ValueError(
            f"log_bayes_factors is {scores[wrong.argmax()]} for the pair "
            f"{pairs[wrong.argmax()].tolist()}. Leave out unknown scores, and give certain links "
            "to KnownLinks."
        )
    _, first, copy = np.unique(pairs @ [n, 1], return_index=True, return_inverse=True)
    if (wrong := ~np.isclose(scores, scores[first][copy])).any():
        raise ValueError(
            f"log_bayes_factors gives the pair {pairs[wrong.argmax()].tolist()} two different "
            "scores. Keep one of them."
        )
    return pairs[first].astype(np.int32), scores[first]
