"""A term of a model that favours some pairs of items sharing a cluster, and disfavours others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.logprob.abstract import _logprob

from pymc_microcluster._pymc._ops import NumpyRV, random_variable
from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.priors._known_links import prior_behind
from pymc_microcluster.samplers.rules._ties import Ties

__all__ = ["PairScores"]


class PairScoresRV(NumpyRV):
    """After the labels come the fields of :class:`Ties`. The value only holds a place."""

    signature = "(n),(m,t),(m)->()"
    dtype = "float64"
    _print_name = ("PairScores", "\\operatorname{PairScores}")
    argument_names = ("z",)

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        return np.array(Ties(*params[1:]).logp(params[0]))


class PairScores(pm.Continuous):
    """Add a score to the model's logp for each listed pair of items that shares a cluster.

    This is the soft form of :class:`KnownLinks`, for wishes and aversions. It does the same as a
    ``pm.Potential`` of the sum, but the steps of this package weigh it at full speed. Unlike in
    :class:`PairEvidence`, a pair counts the same in a cluster of any size.

    Parameters
    ----------
    name : str
        The name of the variable. A predictive draw of it is the total score of the drawn labels.
    z : TensorVariable
        Labels with any prior from this package.
    scores : array_like, dict or sparse matrix
        Rows of two positions and a score; or ``{(i, j): score}``; or an ``(n, n)`` sparse matrix.
        The scores are finite constants. Those of a pair that is listed twice, in either order, add
        up.

    Examples
    --------
    .. code-block:: python

        with pm.Model():
            z = pmc.SizeConstrainedCategorical("z", n=12, k=3, min_size=4, max_size=4)
            pmc.PairScores("wishes", z, {(0, 5): 3.0, (5, 0): 3.0, (2, 7): -4.0})
            idata = pm.sample()
    """

    rv_type = PairScoresRV

    def __new__(cls, name: str, z: Any, scores: Any) -> Any:
        return super().__new__(cls, name, z, scores, observed=0.0)

    @classmethod
    def dist(cls, z: Any, scores: Any, **kwargs: Any) -> Any:
        z = prior_behind(z)
        pairs, values = _read_ties(scores, z.owner.op.n)
        params = [z, pt.constant(pairs, dtype="int64"), pt.constant(values, dtype="float64")]
        return random_variable(PairScoresRV(), params, **kwargs)


def _read_ties(scores: Any, n: int) -> Ties:
    if scipy.sparse.issparse(scores):
        entries = scores.tocoo()
        scores = np.column_stack([entries.row, entries.col, entries.data])
    elif isinstance(scores, Mapping):
        scores = [(*np.ravel(pair), score) for pair, score in scores.items()]
    triples = as_floats("scores", scores)
    if triples.size and (triples.ndim != 2 or triples.shape[1] != 3):
        raise ValueError(
            "scores must be a dict of pairs, a sparse matrix, or rows of two positions and a "
            f"score, but it has shape {triples.shape}."
        )
    ends, values = triples.reshape(-1, 3)[:, :2], triples.reshape(-1, 3)[:, 2]
    is_item = (ends >= 0) & (ends < n) & (ends == np.floor(ends))
    if (wrong := ~(is_item.all(axis=1) & np.isfinite(values))).any():
        raise ValueError(
            f"scores must hold positions in 0..{n - 1} and finite scores, but it has "
            f"{triples[wrong.argmax()].tolist()}. Give hard rules to KnownLinks."
        )
    differ = ends[:, 0] != ends[:, 1]
    return Ties(ends[differ].astype(np.int64), values[differ])


@_logprob.register(PairScoresRV)
def _logp(op: PairScoresRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any) -> Any:
    z, pairs, scores = params
    return (scores * pt.eq(z[pairs[:, 0]], z[pairs[:, 1]])).sum()
