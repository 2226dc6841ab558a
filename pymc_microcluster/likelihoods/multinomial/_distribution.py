"""Word counts whose clusters' word probabilities are integrated out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from pymc.distributions.dist_math import check_parameters
from pymc.pytensorf import extract_obs_data
from pytensor.graph.basic import Variable

from pymc_microcluster._pymc._ops import call_with_gradient
from pymc_microcluster._runtime._checks import as_floats, check_count
from pymc_microcluster.likelihoods._base import (
    CollapsedDistribution,
    CollapsedRV,
    Observations,
    check_labels,
    collapsed_rv,
    draw_dirichlet,
    static_shape,
)
from pymc_microcluster.likelihoods.multinomial._scorer import (
    MultinomialScorer,
    empty_scorer,
    index_documents,
    set_alpha,
)
from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.numerics._rising_factorial import log_rising_array
from pymc_microcluster.numerics.neighbours._min_hash import similar_rows
from pymc_microcluster.tables._counts import as_count_matrix

__all__ = ["CollapsedMultinomial"]

_ENTRIES_AT_A_TIME = 2**22


class MultinomialObservations(Observations):
    """A count matrix, indexed for :class:`MultinomialScorer`."""

    def __init__(self, counts: scipy.sparse.csr_array) -> None:
        self.n_words = counts.shape[1]
        self.documents, self.vocabulary = index_documents(counts)

    def shared_counts(self) -> scipy.sparse.csr_array:
        """Return the columns that several documents hold."""
        starts, words, repeats, lengths = self.documents
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts  # Or SciPy copies all.
        shape = (len(lengths), max(len(self.vocabulary.columns), 1))
        return scipy.sparse.csr_array((repeats, words, starts), shape=shape)

    def scorer(self, n_labels: int) -> MultinomialScorer:
        return empty_scorer(self.documents, self.vocabulary, n_labels)

    def set_parameters(self, scorer: Any, labels: np.ndarray, *params: np.ndarray) -> None:
        alpha = np.asarray(params[0], float)
        if not (alpha >= 0).all():
            raise ValueError(f"alpha must be positive, but it reached {alpha.min()}.")
        set_alpha(scorer, self.vocabulary, np.broadcast_to(alpha, self.n_words))

    def similar_pairs(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return similar_rows(self.shared_counts(), rng)


class MultinomialRV(CollapsedRV):
    """Its value is the ``(n, n_words)`` counts or, if ``entries``, rows of (item, word, count)."""

    __props__ = (*CollapsedRV.__props__, "n_words", "entries")
    signature = "(n),(a),(n)->(r,c)"
    dtype = "int64"
    can_forbid = False
    describes_rows = True
    argument_names = ("z", "alpha")
    _print_name = ("CollapsedMultinomial", "\\operatorname{CollapsedMultinomial}")

    def __init__(self, *args: Any, n_words: int, entries: bool, **kwargs: Any) -> None:
        self.n_words, self.entries = n_words, entries
        super().__init__(*args, **kwargs)

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple:
        z, _, lengths = dist_params
        if self.entries:
            return pt.minimum(lengths, self.n_words).sum(axis=-1).max(), 3
        return z.shape[-1], self.n_words

    def make_node(self, *inputs: Any) -> Any:
        node = super().make_node(*inputs)
        if not self.entries:
            return node
        # The observed entries are fewer than a draw's, so the type must leave their number open.
        rng, draws = node.outputs
        kind = draws.type.clone(shape=(*draws.type.shape[:-2], None, 3))
        return type(node)(self, node.inputs, [rng.type(), kind()])

    def matrix(self, value: np.ndarray, n: int) -> scipy.sparse.csr_array:
        """Return a value of this variable as a sparse matrix."""
        return _matrix(value, n, self.n_words, self.entries)

    def log_alone(self, observed: np.ndarray, *params: np.ndarray) -> np.ndarray:
        alpha, lengths = np.broadcast_to(params[0], self.n_words), params[1]
        counts = self.matrix(observed, len(lengths))
        terms = log_rising_array(alpha[counts.indices], counts.data)
        terms -= scipy.special.gammaln(counts.data + 1.0)
        words = scipy.sparse.csr_array((terms, counts.indices, counts.indptr), counts.shape)
        orders = scipy.special.gammaln(lengths + 1.0)
        return words.sum(axis=1) + orders - log_rising_array(alpha.sum(), lengths)

    def draw_given(
        self, rng: np.random.Generator, observed: Any, *params: np.ndarray
    ) -> np.ndarray:
        z, alpha, lengths = params
        alpha = np.broadcast_to(alpha, self.n_words)
        if not (alpha > 0).all() or lengths.min() < 0:
            raise ValueError("CollapsedMultinomial needs alpha > 0 and lengths >= 0.")
        labels, k = compact_labels(z)
        seen = scipy.sparse.csr_array((k, self.n_words), dtype=np.int64)
        if observed is not None:
            seen = cluster_counts(self.matrix(observed, len(z)).astype(np.int64), labels, k)
        counts = _draw_counts(rng, labels, alpha, lengths, seen)
        if not self.entries:
            return counts.toarray()
        padded = np.zeros((np.minimum(lengths, self.n_words).sum(), 3), self.dtype)
        padded[: counts.nnz] = _entries(counts)
        return padded

    def draw_parameters(self, rng: np.random.Generator, observed: Any, *params: np.ndarray) -> dict:
        z, alpha, _ = params
        seen = cluster_counts(self.matrix(observed, len(z)).astype(float), *compact_labels(z))
        return {"p": (("column",), draw_dirichlet(rng, alpha + seen.toarray()))}

    def with_rows(self, observed: np.ndarray, new: Any, *params: np.ndarray) -> tuple:
        rows = as_count_matrix("it", new)
        if rows.shape[1] != self.n_words:
            raise ValueError(f"it needs {self.n_words} columns, but has shape {rows.shape}.")
        counts = scipy.sparse.vstack([self.matrix(observed, len(params[1])), rows], "csr", np.int64)
        op = MultinomialRV(n_words=self.n_words, entries=True)
        return op, _entries(counts), [counts.sum(axis=1)]

    def logp(self, value: Any, z: Any, *params: Any) -> Any:
        alpha, lengths = params
        logp = call_with_gradient(
            _logp, [alpha], [value, z, lengths], n_words=self.n_words, entries=self.entries
        )
        return check_parameters(logp, alpha > 0, msg="alpha > 0")

    def observations(self, observed: np.ndarray, *params: np.ndarray) -> MultinomialObservations:
        counts = self.matrix(observed, len(params[1])) if self.entries else observed
        return MultinomialObservations(as_count_matrix("observed", counts))


class CollapsedMultinomial(CollapsedDistribution):
    """Counts from a mixture of multinomials, with each cluster's probabilities integrated out.

    Each cluster has word probabilities ``θ ~ Dirichlet(alpha)``, and each of its items has counts
    ``Multinomial(length, θ)``. The lengths are taken as given.

    Parameters
    ----------
    name : str
    z : tensor_like of int
        ``(n,)`` cluster labels.
    alpha : tensor_like of float
        The Dirichlet parameter for each word, not their total: a scalar or ``(n_words,)``. It may
        be random.
    observed : array_like, DataFrame or SciPy sparse matrix
        ``(n, n_words)`` counts. Sparse counts are never made dense: the variable then holds one
        row of (item, word, count) for each non-zero entry. Its predictive draws have the same
        layout, padded to a fixed number of rows with counts of zero.
    lengths : array_like of int, optional
        The total count of each item, or one for all. Needed only without ``observed``.
    n_words : int, optional
        Needed only without ``observed``, and when ``alpha`` is a scalar.

    Examples
    --------
    >>> with pm.Model():  # doctest: +SKIP
    ...     z = pmc.DirichletCategorical("z", n=counts.shape[0], k=20, alpha=1)
    ...     pmc.CollapsedMultinomial("words", z, pm.Exponential("alpha", 10), observed=counts)
    ...     idata = pm.sample()
    """

    def __new__(cls, name: str, z: Any, alpha: Any, *, observed: Any = None, **kwargs: Any) -> Any:
        if observed is not None:
            if {"lengths", "n_words"} & set(kwargs):
                raise ValueError("observed already gives lengths and n_words. Leave them out.")
            symbolic = isinstance(observed, Variable)
            counts = as_count_matrix(
                "observed", extract_obs_data(observed) if symbolic else observed
            )
            check_labels(z, counts.shape[0])
            lengths = observed.sum(axis=1).astype("int64") if symbolic else counts.sum(axis=1)
            kwargs |= {"lengths": lengths, "n_words": counts.shape[1]}
            if scipy.sparse.issparse(observed) or hasattr(observed, "sparse"):
                if kwargs.get("dims") is not None or kwargs.get("shape") is not None:
                    raise ValueError(
                        "Sparse counts are stored as rows of (item, word, count), which dims and "
                        "shape cannot describe. Leave them out."
                    )
                observed, kwargs["_entries"] = _entries(counts), True
            elif not symbolic:
                observed = counts.toarray()
            kwargs.setdefault("shape", None)
        return super().__new__(cls, name, z, alpha, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls, z: Any, alpha: Any, *, lengths: Any = None, n_words: int | None = None, **kwargs: Any
    ) -> Any:
        """Return the distribution outside a model; the arguments are those of the class."""
        z, n = check_labels(z)
        alpha, n_words = _check_alpha(alpha, n_words)
        entries = kwargs.pop("_entries", False)
        if entries:
            kwargs.pop("shape", None)  # PyMC takes it from the observed entries.
        op = MultinomialRV(n_words=n_words, entries=entries, dtype="int32" if entries else "int64")
        return collapsed_rv(op, z, [alpha, _check_lengths(lengths, n)], **kwargs)


def _check_alpha(alpha: Any, n_words: int | None) -> tuple[Any, int]:
    """Return ``alpha`` as a vector of one or ``n_words`` values, and ``n_words``."""
    if not isinstance(alpha, Variable):
        alpha = as_floats("alpha", alpha).copy()
        if (wrong := ~(np.isfinite(alpha) & (alpha > 0))).any():
            raise ValueError(f"alpha must be positive and finite, but it holds {alpha[wrong][0]}.")
    alpha = pt.as_tensor_variable(alpha).astype("float64")
    shape = static_shape(alpha)
    if n_words is None and len(shape) != 1:
        raise ValueError("Give observed, n_words, or a vector alpha with a value for each word.")
    n_words = check_count("n_words", shape[0] if n_words is None else n_words)
    if shape not in ((), (1,), (n_words,)):
        raise ValueError(
            f"alpha must be a scalar or have a value for each of the {n_words} words, "
            f"but its shape is {shape}."
        )
    return pt.atleast_1d(alpha), n_words


def _check_lengths(lengths: Any, n: int) -> Any:
    if lengths is None:
        raise ValueError("Without observed, give lengths: the total count of each item.")
    if not isinstance(lengths, Variable):
        values = as_floats("lengths", lengths)
        if not (np.isfinite(values) & (values >= 0) & (values == np.floor(values))).all():
            raise ValueError(f"lengths must be whole and not negative, but they are {values}.")
        lengths = pt.as_tensor_variable(values.astype(np.int64))
    if (shape := static_shape(lengths)) not in ((), (n,)):
        raise ValueError(f"lengths must be a scalar or have shape ({n},), but it has {shape}.")
    return (
        pt.broadcast_to(lengths, (n,)).astype("int64") if shape == () else lengths.astype("int64")
    )


def _entries(counts: scipy.sparse.csr_array) -> np.ndarray:
    items = np.repeat(np.arange(counts.shape[0], dtype=np.int32), np.diff(counts.indptr))
    return np.column_stack([items, counts.indices, counts.data])


def _matrix(value: np.ndarray, n: int, n_words: int, entries: bool) -> scipy.sparse.csr_array:
    if entries:
        return scipy.sparse.csr_array((value[:, 2], (value[:, 0], value[:, 1])), shape=(n, n_words))
    if value.shape != (n, n_words):
        raise ValueError(f"The counts must have shape {(n, n_words)}, but they have {value.shape}.")
    return scipy.sparse.csr_array(value)


def cluster_counts(counts: Any, labels: np.ndarray, k: int) -> Any:
    """Add up the dense or sparse rows of each of ``k`` clusters; sparse columns are not sorted."""
    n = len(labels)
    entries = np.ones(n, counts.dtype), labels.astype(np.int32), np.arange(n + 1, dtype=np.int32)
    members = scipy.sparse.csc_array(entries, shape=(k, n))
    members.check_format()  # The product would not check that the labels are below k.
    return (members.tocsr() if scipy.sparse.issparse(counts) else members) @ counts


def _logp(
    alpha: np.ndarray,
    value: np.ndarray,
    z: np.ndarray,
    lengths: np.ndarray,
    *,
    n_words: int,
    entries: bool,
) -> tuple[float, np.ndarray]:
    """Return the log-probability of the counts, and its gradient in ``alpha``."""
    counts = _matrix(value, len(z), n_words, entries)
    possible = (counts.data >= 0).all() and np.array_equal(counts.sum(axis=1), lengths)
    if counts.dtype.kind == "f":
        possible = possible and (counts.data == np.floor(counts.data)).all()
    if not possible or not (np.isfinite(alpha) & (alpha > 0)).all():
        return -np.inf, np.zeros(alpha.shape)

    labels, k = compact_labels(z)
    each = np.broadcast_to(alpha, n_words)
    total, tokens = each.sum(), np.bincount(labels, lengths)
    tokens = tokens[tokens > 0]
    logp = scipy.special.gammaln(lengths + 1).sum() - log_rising_array(total, tokens).sum()
    logp -= scipy.special.gammaln(counts.data[counts.data > 1] + 1.0).sum()
    gradient = np.full(
        n_words, (scipy.special.digamma(total) - scipy.special.digamma(total + tokens)).sum()
    )
    sums = cluster_counts(counts, labels, k)
    for first in range(0, sums.nnz, _ENTRIES_AT_A_TIME):
        words = sums.indices[first : first + _ENTRIES_AT_A_TIME]
        seen = sums.data[first : first + _ENTRIES_AT_A_TIME]
        base = each[words]
        # Most counts are one, which needs no gamma function.
        terms, slopes, more = np.log(base), 1 / base, np.flatnonzero(seen > 1)
        base, seen = base[more], seen[more]
        terms[more] = log_rising_array(base, seen)
        slopes[more] = scipy.special.digamma(base + seen) - scipy.special.digamma(base)
        logp += terms.sum()
        gradient += np.bincount(words, slopes, n_words)
    return logp, gradient if len(alpha) == n_words else gradient.sum(keepdims=True)


def _draw_counts(
    rng: np.random.Generator,
    labels: np.ndarray,
    alpha: np.ndarray,
    lengths: np.ndarray,
    seen: scipy.sparse.csr_array,
) -> scipy.sparse.csr_array:
    """Draw every item's counts, given the counts that each cluster has ``seen`` already.

    The cost follows the smaller of the numbers of tokens and of cells.
    """
    n, n_words = len(labels), len(alpha)
    order = np.argsort(labels, kind="stable")
    if lengths.sum() > n * n_words:
        blocks = [
            scipy.sparse.csr_array(rng.multinomial(members, rng.dirichlet(alpha + row)))
            for members, row in zip(
                np.split(lengths[order], np.cumsum(np.bincount(labels))[:-1]),
                seen.toarray(),
                strict=True,
            )
        ]
        return scipy.sparse.vstack(blocks, format="csr")[np.argsort(order)]

    # A Pólya urn: each token is new, or copies an earlier token of its cluster.
    items = np.repeat(order, lengths[order])
    tokens = np.bincount(labels, lengths).astype(np.int64)
    first = np.repeat(np.cumsum(tokens) - tokens, tokens)
    position, running = np.arange(len(items)), np.append(0, seen.data.cumsum())
    start, before = (np.repeat(x, tokens) for x in (running[seen.indptr[:-1]], seen.sum(axis=1)))
    pick = rng.random(len(items)) * (position - first + before + alpha.sum())
    source = np.where(pick < position - first, first + np.minimum(pick, position), position)
    source = source.astype(np.int64)
    while not np.array_equal(further := source[source], source):
        source = further
    words, pick = rng.choice(n_words, len(items), p=alpha / alpha.sum()), pick - (position - first)
    old = (pick >= 0) & (pick < before)
    words[old] = seen.indices[
        np.searchsorted(running, start[old] + pick[old].astype(int), "right") - 1
    ]
    return scipy.sparse.csr_array(
        (np.ones(len(items), np.int64), (items, words[source])), shape=(n, n_words)
    )
