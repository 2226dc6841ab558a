"""The PyMC distribution that turns scores of pairs into evidence about a partition."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Variable

from pymc_microcluster._pymc._ops import call_with_gradient
from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.likelihoods._base import (
    CollapsedDistribution,
    CollapsedRV,
    Observations,
    check_labels,
    collapsed_rv,
    static_shape,
)
from pymc_microcluster.likelihoods._members import BLOCK, HEAD, SOURCE
from pymc_microcluster.likelihoods.pairs._scorer import PairScorer
from pymc_microcluster.likelihoods.pairs._thinning import thin_pairs
from pymc_microcluster.numerics._labels import compact_labels

__all__ = ["PairEvidence"]

#: Pairs whose log odds lie below this are proposed only if they are an item's best.
_HOPELESS = -9.0
#: Under scores that change, so many of each item's best pairs at the start are proposed.
_CANDIDATES = 10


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
        return _logp(self.scores, self.default, z, self.pairs, self.sources, self.blocks)[0]


class _VaryingPairs(PairObservations):
    """Pairs whose scores are parameters. It is made from their values at the start."""

    def scorer(self, n_labels: int) -> PairScorer:
        return super().scorer(n_labels)._replace(scores=self._both_ways.copy())

    @functools.cached_property
    def _pair_of_entry(self) -> np.ndarray:
        return np.argsort(self.pairs.ravel(), kind="stable") // 2

    def set_parameters(self, scorer: PairScorer, labels: np.ndarray, *params: np.ndarray) -> None:
        scores, _, default, *_ = params
        scorer.scores[:], scorer.default[0] = scores[self._pair_of_entry], default
        scorer.totals[:] = _totals(scores, default, labels, self.pairs, len(scorer.totals))[0]

    def similar_pairs(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Go by rank alone, since the scores at the start may be far off their later scale."""
        owners, ranks = self.pairs.ravel(), np.empty(self.pairs.size)
        order = np.lexsort((rng.random(len(owners)), -np.repeat(self.scores, 2), owners))
        ranks[order] = np.arange(len(owners)) - self._starts[owners[order]]
        best = ranks.reshape(-1, 2).min(axis=1)
        return self.pairs[best < _CANDIDATES], 1 / (1 + best[best < _CANDIDATES])


def _totals(
    scores: np.ndarray, default: Any, labels: np.ndarray, pairs: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each cluster's total score, size and unlisted pairs, and which pairs are linked."""
    sizes, (left, right) = np.bincount(labels[labels >= 0], minlength=count), labels[pairs].T
    linked = (left == right) & (left >= 0)
    unlisted = sizes * (sizes - 1) // 2 - np.bincount(left[linked], minlength=count)
    totals = np.bincount(left[linked], scores[linked], count)
    return totals + unlisted * np.where(unlisted, default, 0.0), sizes, unlisted, linked


def _logp(
    scores: np.ndarray, default: Any, z: np.ndarray, pairs: np.ndarray, *limits: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """Return the log-likelihood, and its gradients in the scores and in the default."""
    _check_shape(scores, pairs)
    (labels, count), (sources, blocks) = compact_labels(z), limits
    totals, sizes, unlisted, linked = _totals(scores, default, labels, pairs, count)
    # No pair may be NaN or certain, linked or not, since a step would go on to link it.
    is_legal = scores.max(initial=default) < np.inf
    for keys, allowed in ((blocks, count), (sources, np.sum(sources >= 0))):
        is_legal &= len(pd.unique((labels * (int(keys.max()) + 1) + keys)[keys >= 0])) == allowed
    value = float((2 * totals / sizes).sum()) if is_legal else -np.inf
    return value, 2 * linked / sizes[labels[pairs[:, 0]]], (2 * unlisted / sizes).sum()


class PairEvidenceRV(CollapsedRV):
    """After the labels come the arguments of :class:`PairObservations`. The value is the scores."""

    signature = "(n),(m),(m,t),(),(n),(n)->(m)"
    dtype = "float64"
    small_clusters = True
    _print_name = ("PairEvidence", "\\operatorname{PairEvidence}")

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        return params[1].copy()

    def logp(self, value: Any, z: Any, *params: Any) -> Any:
        _, pairs, default, *limits = params
        return call_with_gradient(_logp, [value, default], [z, pairs, *limits])

    def observations(self, observed: np.ndarray, *params: np.ndarray) -> PairObservations:
        _check_shape(observed, params[1])
        return PairObservations(observed, *params[1:])


class VaryingPairEvidenceRV(PairEvidenceRV):
    """The scores or the default are graphs, so the value only holds a place."""

    def logp(self, value: Any, z: Any, *params: Any) -> Any:
        return super().logp(params[0], z, *params)

    def observations(self, observed: np.ndarray, *params: np.ndarray) -> PairObservations:
        return _VaryingPairs(*params)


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

    With constant scores this is a generalised posterior: they have no distribution of their own. A
    predictive draw repeats them, and the probabilities are only as honest as they are. The scores
    are the observed value, so there is no ``observed`` argument.

    The scores may also depend on parameters, and the observed value is then all zeros. The result
    is a proper joint model if clusters hold at most two items, each score is the log of the ratio
    of two normalised densities of the pair's data, linked over unlinked, and the model also holds
    the density of every item's data as if unlinked. A free factor on given scores is no such model:
    the links that it favours would drive it up.

    Parameters
    ----------
    z : tensor_like of int
        ``(n,)``: the cluster of each item.
    log_bayes_factors : sparse matrix, table, dict or tuple
        Natural logarithms, without the prior odds of a link. Give an ``(n, n)`` matrix, of which
        one triangle is enough and only stored entries count; or a table whose three columns are
        two positions and a score; or ``{(i, j): score}``; or ``(pairs, scores)``, of shapes
        ``(m, 2)`` and ``(m,)``. Minus infinity keeps a pair apart. In the last two forms the scores
        may be tensors. So may a dense ``(n, n)`` matrix, whose part above the diagonal counts.
    default : tensor_like of float
        The score of a pair that is not listed. It should be well below zero, such as -10: at zero
        or above, unrelated items gather in large clusters.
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
        varies = isinstance(scores, Variable) or isinstance(kwargs.get("default"), Variable)
        observed = np.zeros(len(pairs)) if varies else scores
        return super().__new__(cls, name, z, (pairs, scores), observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        z: Any,
        log_bayes_factors: Any,
        *,
        default: Any,
        sources: Any = None,
        blocks: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Return the unnamed variable; its value is the scores, sorted by their pairs."""
        z, n = check_labels(z)
        pairs, scores = _read_scores(log_bayes_factors, n)
        unlisted = default if isinstance(default, Variable) else as_floats("default", default)
        if unlisted.ndim or not (isinstance(unlisted, Variable) or unlisted < np.inf):
            raise ValueError(f"default must be one number below infinity, but it is {default!r}.")
        limits = _read_labels("sources", sources, n), _read_labels("blocks", blocks, n) + 1
        varies = isinstance(scores, Variable) or isinstance(unlisted, Variable)
        params = [
            x.astype("float64") if isinstance(x, Variable) else pt.constant(x, dtype=x.dtype)
            for x in (scores, pairs, unlisted, *limits)
        ]
        op = VaryingPairEvidenceRV() if varies else PairEvidenceRV()
        return collapsed_rv(op, z, params, **kwargs)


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


def _read_scores(given: Any, n: int) -> tuple[np.ndarray, Any]:
    """Return distinct, sorted pairs of different items, and their scores, which may be a graph."""
    if isinstance(given, Variable):
        if static_shape(given) != (n, n):
            raise ValueError(
                f"z has {n} labels, but log_bayes_factors has shape {static_shape(given)}. Give a "
                "tensor a row and a column for each item, or give (pairs, scores)."
            )
        pairs = np.column_stack(np.triu_indices(n, 1)).astype(np.int32)
        return pairs, given[pairs[:, 0], pairs[:, 1]]
    if isinstance(given, Mapping) and not scipy.sparse.issparse(given):
        given = [(*np.ravel(pair), score) for pair, score in given.items()]
    if isinstance(given, list) and any(isinstance(x, Variable) for x in _last_entries(given)):
        given = [row[:-1] for row in given], pt.stack(_last_entries(given))
    if not (isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2):
        return _distinct(_as_triples(given, n), n)
    ends, scores = as_floats("The pairs of log_bayes_factors", given[0]), given[1]
    is_graph = isinstance(scores, Variable)
    shape = static_shape(scores) if is_graph else np.shape(scores)
    if ends.shape[1] != 2 or shape != (len(ends),):
        raise ValueError(
            "As (pairs, scores), log_bayes_factors must have the shapes (m, 2) and (m,), but it "
            f"has {ends.shape} and {shape}."
        )
    # A graph's entries cannot be compared, so their positions are sorted in their place.
    column = np.arange(len(ends)) if is_graph else as_floats("log_bayes_factors", scores)
    pairs, column = _distinct(np.column_stack([ends, column]), n)
    return pairs, scores[column.astype(np.int64)] if is_graph else column


def _last_entries(rows: list[Any]) -> list[Any]:
    return [row[-1] for row in rows if isinstance(row, list | tuple) and row]


def _distinct(triples: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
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
