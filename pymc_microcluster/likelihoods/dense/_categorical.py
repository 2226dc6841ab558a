"""Codes that are categorical within a cluster, with Dirichlet probabilities integrated out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Constant, Variable

from pymc_microcluster._pymc._ops import call_with_gradient
from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.likelihoods._base import (
    Observations,
    collapsed_rv,
    draw_dirichlet,
    static_shape,
)
from pymc_microcluster.likelihoods.dense._categorical_scorer import (
    LISTED,
    SMALLEST_ALPHA,
    CategoricalScorer,
)
from pymc_microcluster.likelihoods.dense._columns import (
    ColumnsDistribution,
    ColumnsRV,
    broadcast,
    read_parameter,
    read_shape,
    read_table,
    refuse_cells,
)
from pymc_microcluster.likelihoods.multinomial._word_counts import empty_counts
from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.numerics._rising_factorial import log_rising_array
from pymc_microcluster.numerics.neighbours._dense import Pairs, agreeing_rows

__all__ = ["CollapsedCategorical"]

#: ``alpha`` has an entry for every level, which takes 800 MB for this many.
_MAX_LEVELS = 10**8


class CategoricalObservations(Observations):
    """``values`` are the ``(n, fields)`` codes, with -1 for missing."""

    def __init__(self, values: np.ndarray, n_levels: tuple[int, ...]) -> None:
        self.values, self.n_levels = values, np.array(n_levels)
        self._starts = np.cumsum(n_levels) - n_levels
        known = values >= 0
        levels = (values + self._starts)[known]
        rows = np.bincount(levels)
        self._used = np.flatnonzero(rows)
        self._rows = rows[self._used]
        self._words = np.full(values.shape, -1, np.int32)
        self._words[known] = (np.cumsum(rows > 0) - 1)[levels]

    def scorer(self, n_labels: int) -> CategoricalScorer:
        fields = len(self.n_levels)
        return CategoricalScorer(
            self._words,
            np.zeros((n_labels, LISTED + 2), np.int32),
            empty_counts(self._rows, n_labels),
            np.zeros((n_labels, fields), np.int32),
            np.ones(len(self._used)),
            np.ones(fields),
        )

    def set_parameters(self, scorer: Any, labels: np.ndarray, *params: np.ndarray) -> None:
        alpha = np.maximum(params[0], SMALLEST_ALPHA)
        scorer.inverse_alpha[:] = 1 / alpha[self._used]
        scorer.inverse_sum[:] = 1 / np.add.reduceat(alpha, self._starts)

    def similar_pairs(self, rng: np.random.Generator) -> Pairs:
        return agreeing_rows(self.values, rng)


def _log_marginal(alpha: np.ndarray, codes: np.ndarray, z: np.ndarray, n_levels: tuple) -> tuple:
    """Return the logp and its gradient in ``alpha``, which holds every field's levels in a row."""
    gradient = np.zeros_like(alpha)
    if ((codes < -1) | (codes >= n_levels) | (codes != np.floor(codes))).any():
        return -np.inf, gradient
    (labels, count), logp, start = compact_labels(z), 0.0, 0
    for column, levels in zip(codes.T.astype(np.int64), n_levels, strict=True):
        field, start, known = slice(start, start + levels), start + levels, column >= 0
        cells, repeats = _tally(labels[known] * levels + column[known], count * levels)
        # Clusters of one size have the same denominator.
        sizes, clusters = _tally(np.bincount(labels[known]), len(labels) + 1)
        base, total = alpha[field][cells % levels], alpha[field].sum()
        with np.errstate(all="ignore"):
            terms, slopes = np.log(base), 1 / base
            more = np.flatnonzero(repeats > 1)
            low, high = base[more], base[more] + repeats[more]
            terms[more], slopes[more] = (
                log_rising_array(low, repeats[more]),
                scipy.special.digamma(high) - scipy.special.digamma(low),
            )
            logp += terms.sum() - clusters @ log_rising_array(total, sizes)
            gradient[field] = np.bincount(cells % levels, slopes, levels)
            gradient[field] -= clusters @ (
                scipy.special.digamma(total + sizes) - scipy.special.digamma(total)
            )
    return logp, gradient


def _tally(keys: np.ndarray, span: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct keys, all below ``span``, and how often each occurs."""
    if span > 8 * len(keys):
        return np.unique(keys, return_counts=True)
    counts = np.bincount(keys)
    return np.flatnonzero(counts), counts[counts > 0]


def _check_codes(observed: Any, n_levels: Any = _MAX_LEVELS) -> np.ndarray:
    table = read_table(observed)
    if isinstance(observed, Variable):
        refuse_cells(table, np.isnan(table), "-1 for a missing code when it is pm.Data")
    table[np.isnan(table)] = -1
    wrong = (table < -1) | (table != np.floor(table))
    refuse_cells(table, wrong, "codes 0, 1, ..., as from pandas.factorize, or -1 for missing")
    refuse_cells(table, table >= n_levels, f"codes below n_levels, which is {n_levels}")
    return table.astype(np.int64)


class CollapsedCategoricalRV(ColumnsRV):
    """Its inputs are the labels and ``alpha``, with every field's levels in one vector."""

    inputs = "(n),(v)"
    dtype = "int64"
    _print_name = ("CollapsedCategorical", "\\operatorname{CollapsedCategorical}")
    argument_names = ("z", "alpha")
    check_data = staticmethod(_check_codes)
    __props__ = (*ColumnsRV.__props__, "n_levels")

    def __init__(self, data_shape: tuple[int, ...], n_levels: tuple, **kwargs: Any) -> None:
        super().__init__(data_shape, **kwargs)
        self.n_levels = n_levels

    def draw_parameters(self, rng: np.random.Generator, observed: Any, *params: np.ndarray) -> dict:
        (labels, count), codes = compact_labels(params[0]), self.table(observed).astype(np.int64)
        is_level = np.arange(max(self.n_levels)) < np.array(self.n_levels)[:, None]
        weights, (items, fields) = np.zeros((count, *is_level.shape)), np.nonzero(codes >= 0)
        weights[:, is_level] = params[1]
        np.add.at(weights, (labels[items], fields, codes[items, fields]), 1)
        return {"p": (("column", "level"), draw_dirichlet(rng, weights))}

    def draw_given(
        self, rng: np.random.Generator, observed: Any, *params: np.ndarray
    ) -> np.ndarray:
        """Draw from Pólya urns: a row copies an earlier one of its cluster, or draws afresh."""
        z, alpha = params
        codes = np.empty((len(z), len(self.n_levels)), np.int64)
        given = codes[:0] if observed is None else self.table(observed)
        for field, weights in enumerate(np.split(alpha, np.cumsum(self.n_levels)[:-1])):
            # The observed cells are the first balls in their clusters' urns.
            known = np.flatnonzero(given[:, field] >= 0)
            labels = np.append(z[known], z)
            order, n = np.argsort(labels, kind="stable"), len(labels)
            first, is_new = np.searchsorted(labels[order], labels[order]), order >= len(known)
            earlier = np.arange(n) - first
            ball = rng.random(n) * (earlier + weights.sum())
            source = np.where(is_new & (ball < earlier), first + np.floor(ball), np.arange(n))
            source = source.astype(np.int64)
            while (source[source] != source).any():
                source = source[source]
            balls = rng.choice(len(weights), n, p=weights / weights.sum())
            balls[~is_new] = given[known[order[~is_new]], field]
            codes[order[is_new] - len(known), field] = balls[source[is_new]]
        return codes.reshape(self.data_shape)

    def log_alone(self, observed: np.ndarray, *params: np.ndarray) -> np.ndarray:
        values = self.table(observed).astype(np.int64)
        starts = np.cumsum(self.n_levels) - self.n_levels
        [alpha] = params
        shares = alpha[np.maximum(values, 0) + starts] / np.add.reduceat(alpha, starts)
        return np.where(values >= 0, np.log(shares), 0.0).sum(axis=1)

    def logp(self, value: Any, z: Any, *params: Any) -> Any:
        data = [self.table(value), z]
        logp = call_with_gradient(_log_marginal, params, data, n_levels=self.n_levels)
        return check_parameters(logp, params[0] > 0, msg="alpha > 0")

    def observations(self, observed: np.ndarray, *params: np.ndarray) -> Observations:
        codes = _check_codes(self.table(observed), self.n_levels)
        return CategoricalObservations(codes, self.n_levels)


class CollapsedCategorical(ColumnsDistribution):
    r"""Codes whose probabilities, for each cluster and field, are integrated out.

    .. math:: θ_{cj} \sim \text{Dirichlet}(α_j), \qquad x_{ij} \sim \text{Categorical}(θ_{z_i j})

    Parameters
    ----------
    z : tensor_like of shape (n,)
        The cluster of each row.
    alpha : tensor_like
        The Dirichlet's weight for each level, not their total; it may be random. It broadcasts to
        ``(fields, levels)``, so one value for each field has shape ``(fields, 1)``. Fields with
        different levels may instead have a list of one vector each.
    n_levels : int or array_like of shape (fields,), optional
        By default as many as ``alpha`` has, or else each field's largest code plus one.
    observed : array_like of shape (n,) or (n, fields)
        Codes from 0. Missing cells are -1 or NaN, and are integrated out too.
    """

    rv_type = CollapsedCategoricalRV

    def __new__(cls, name: str, z: Any, alpha: Any, n_levels: Any = None, **kwargs: Any) -> Any:
        if kwargs.get("observed") is not None:
            codes = _check_codes(kwargs["observed"])
            seen = np.maximum(codes.reshape(len(codes), -1).max(axis=0), 0) + 1
            n_levels = _read_levels(n_levels, _read_alpha(alpha), len(seen), seen)
            _check_codes(codes, n_levels)
        return super().__new__(cls, name, z, alpha, n_levels, **kwargs)

    @classmethod
    def dist(
        cls, z: Any, alpha: Any, n_levels: Any = None, *, shape: Any = None, **kwargs: Any
    ) -> Any:
        alpha = _read_alpha(alpha)
        rows = (len(alpha),) if isinstance(alpha, list) else static_shape(alpha)[:-1]
        z, shape = read_shape(z, shape, np.shape(n_levels)[:1] or rows[:1])
        n_levels = _read_levels(n_levels, alpha, shape[1] if len(shape) == 2 else 1)
        op = CollapsedCategoricalRV(shape, n_levels)
        return collapsed_rv(op, z, [_flatten(alpha, n_levels)], **kwargs)


def _read_alpha(alpha: Any) -> Any:
    """Return one graph, or a list of vectors if the fields' lengths differ."""
    if isinstance(alpha, list | tuple) and all(np.ndim(part) == 1 for part in alpha):
        parts = [read_parameter("alpha", part) for part in alpha]
        if len({static_shape(part) for part in parts}) > 1:
            return parts
    return read_parameter("alpha", alpha)


def _read_levels(n_levels: Any, alpha: Any, fields: int, seen: Any = None) -> tuple[int, ...]:
    """Return each field's number of levels, checked against ``alpha``."""
    ragged = isinstance(alpha, list)
    shape = (len(alpha), 1) if ragged else (1, 1, *static_shape(alpha))[-max(alpha.ndim, 2) :]
    implied = [static_shape(part)[0] for part in alpha] if ragged else shape[-1]
    if n_levels is None and implied == 1 and seen is None:
        raise ValueError("Give n_levels, an alpha for each level, or observed.")
    default = seen if implied == 1 else implied
    levels = as_floats("n_levels", default if n_levels is None else n_levels)
    if len(shape) > 2 or shape[0] not in (1, fields):
        raise ValueError(f"alpha is for {shape[:-1]} fields, but the data have {fields}.")
    whole = (levels >= 1) & (levels <= _MAX_LEVELS) & (levels == np.floor(levels))
    if levels.shape not in ((), (fields,)) or not whole.all():
        raise ValueError(
            f"n_levels must be one positive whole number, or {fields}, but it is {n_levels!r}."
        )
    levels = np.broadcast_to(levels, fields).astype(int).tolist()
    if implied not in (1, levels if ragged else max(levels)):
        raise ValueError(
            f"alpha has weights for {implied} levels, but n_levels is {levels}. "
            f"For one value in each field, give alpha the shape ({fields}, 1)."
        )
    return tuple(levels)


def _flatten(alpha: Any, n_levels: tuple[int, ...]) -> Any:
    """Put the weights of every field's levels into one vector."""
    if isinstance(alpha, list):
        return pt.concatenate(alpha)
    rows, columns = (1, 1, *static_shape(alpha))[-2:]
    field = np.repeat(np.arange(len(n_levels)), n_levels)
    level = np.concatenate([np.arange(levels) for levels in n_levels])
    index = field % rows * columns + level % columns
    table = broadcast(alpha, (rows, columns))
    return (
        pt.constant(table.data.ravel()[index])
        if isinstance(table, Constant)
        else table.ravel()[index]
    )
