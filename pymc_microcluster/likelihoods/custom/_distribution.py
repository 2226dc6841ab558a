"""The distribution of statistics that add up over a cluster, under a user's marginal likelihood."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster._pymc._ops import call_numpy
from pymc_microcluster.likelihoods._base import Observations, collapsed_rv, static_shape
from pymc_microcluster.likelihoods.custom._scorer import TapeScorer, empty_scorer, score_alone
from pymc_microcluster.likelihoods.custom._tape import Tape, finish, new_inputs
from pymc_microcluster.likelihoods.custom._translation import translate
from pymc_microcluster.likelihoods.dense._columns import (
    ColumnsDistribution,
    ColumnsRV,
    read_parameter,
    read_shape,
    read_table,
    refuse_cells,
    sum_by_cluster,
)
from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.numerics.neighbours._dense import Pairs, nearest_rows

__all__ = ["Collapsed"]


class Marginal:
    """One cluster's log marginal as a graph and a tape, of its count, its totals and one vector.

    That vector holds each part of the user's expression that depends on the model but not on the
    cluster, so those parts may be any graph, and are worked out once for all clusters.
    """

    def __init__(self, inputs: list[Any], output: Any) -> None:
        self.inputs, self.output = inputs, output
        _, width, length = (sum(variable.type.shape) for variable in inputs)
        terms = new_inputs(1 + width + length)
        values = terms[:1].reshape(()), terms[1 : 1 + width], terms[1 + width :]
        with compiling(cxx=""):
            stable = rewrite_graph(clone_replace(output), include=("canonicalize", "stabilize"))
            [result] = translate([stable], dict(zip(inputs, values, strict=True)), terms[0])
        self.tape = finish(terms[0].as_term(np.asarray(result).item()))


class StatisticsObservations(Observations):
    """``values`` are the ``(n, s)`` statistics."""

    def __init__(self, values: np.ndarray, tape: Tape) -> None:
        self.values, self.tape = values, tape

    def scorer(self, n_labels: int) -> TapeScorer:
        return empty_scorer(self.values, self.tape, n_labels)

    def set_parameters(self, scorer: Any, labels: np.ndarray, *params: np.ndarray) -> None:
        scorer.slots[1 + self.values.shape[1] :][: len(params[0])] = params[0][:, None]
        scorer.marginals[scorer.sizes > 0], scorer.met[:] = np.nan, -1

    def similar_pairs(self, rng: np.random.Generator) -> Pairs:
        return nearest_rows(self.values, rng)

    def log_marginals(self, count: float, parameters: np.ndarray) -> np.ndarray:
        """Return the log marginal of a cluster that holds each row ``count`` times."""
        scorer, logs = self.scorer(1), np.empty(len(self.values))
        self.set_parameters(scorer, logs[:0], parameters)
        score_alone(scorer, count, logs)
        return logs


def _check_statistics(statistics: Any) -> np.ndarray:
    table = read_table(statistics, "statistics")
    refuse_cells(table, ~(np.abs(table) < 1e200), "finite numbers", "statistics")
    return table


def _cluster_totals(table: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    labels, count = compact_labels(z)
    return np.bincount(labels), sum_by_cluster(labels, count, table)


class StatisticsRV(ColumnsRV):
    """Its inputs are the labels and the vector that its :class:`Marginal` reads."""

    inputs = "(n),(p)"
    dtype = "float64"
    can_forbid = True
    _print_name = ("Collapsed", "\\operatorname{Collapsed}")
    argument_names = ("z", "parameters")
    check_data = staticmethod(_check_statistics)
    __props__ = (*ColumnsRV.__props__, "marginal")

    def __init__(self, data_shape: tuple[int, ...], marginal: Marginal, **kwargs: Any) -> None:
        super().__init__(data_shape, **kwargs)
        self.marginal = marginal

    def arguments(self, node: Any) -> dict[str, Any]:
        shown = super().arguments(node)
        return {"z": shown["z"]} if isinstance(shown["parameters"], Constant) else shown

    def draw_given(self, rng: np.random.Generator, observed: Any, *params: np.ndarray) -> Any:
        raise NotImplementedError(
            "Collapsed knows only the marginal likelihood of its data, so it cannot simulate "
            "them. Name the other variables with var_names."
        )

    def draw_parameters(self, rng: np.random.Generator, observed: Any, *params: np.ndarray) -> dict:
        return {"totals": (("statistic",), _cluster_totals(self.table(observed), params[0])[1])}

    def log_alone(self, observed: np.ndarray, *params: np.ndarray) -> np.ndarray:
        values = _check_statistics(self.table(observed))
        return StatisticsObservations(values, self.marginal.tape).log_marginals(1.0, *params)

    def logp(self, value: Any, z: Any, *params: Any) -> Any:
        _, totals, vector = self.marginal.inputs
        kinds = pt.dvector, pt.TensorType("float64", (None, *totals.type.shape))
        clusters = call_numpy(_cluster_totals, [self.table(value), z], kinds)
        given = *clusters, pt.specify_shape(params[0], vector.type.shape)
        inputs = dict(zip(self.marginal.inputs, given, strict=True))
        logp = vectorize_graph(self.marginal.output, inputs).sum()
        return pt.switch(logp < np.inf, logp, -np.inf)

    def observations(self, observed: np.ndarray, *params: np.ndarray) -> Observations:
        rows = StatisticsObservations(_check_statistics(self.table(observed)), self.marginal.tape)
        alone, empty = rows.log_marginals(1.0, *params), rows.log_marginals(0.0, *params)[0]
        if (wrong := np.flatnonzero(~np.isfinite(alone))).size:
            raise ValueError(
                f"log_marginal is {alone[wrong[0]]} for row {wrong[0]} of statistics in a cluster "
                "of its own, but must be finite. Check that row, and the parameters' values."
            )
        if 1e-5 * (1 + np.abs(alone).max()) < abs(empty) < np.inf:
            raise ValueError(
                f"log_marginal is {empty:.6g} for a cluster with no rows, where it must be 0. "
                "Include the normalising constant of the prior, which weighs each cluster."
            )
        return rows


class Collapsed(ColumnsDistribution):
    """Your own likelihood, in which each cluster's parameters are integrated out.

    The logp is the sum of ``log_marginal`` over the clusters that have rows. The same expression
    gives its gradient, and the scores on which the step methods run in compiled code. The
    statistics are the observed value, so there is no ``observed`` argument.

    Parameters
    ----------
    z : tensor_like of shape (n,)
        The cluster of each row.
    statistics : array_like of shape (n, s) or (n,)
        Sufficient statistics, which add up over the rows of a cluster. For densities that can be
        compared between models, include the term of a row's log-likelihood that has no parameter.
    log_marginal : callable
        ``log_marginal(count, totals, *parameters)`` returns a scalar PyTensor expression: the log
        marginal likelihood of ``count`` rows whose statistics add up to the vector ``totals``. It
        must be 0, or undefined, for no rows. A matrix that depends on ``totals`` and is inverted
        or factorised must be positive definite or triangular.
    *parameters : tensor_like
        The parameters that all clusters share. They may be random.

    Examples
    --------
    .. code-block:: python

        def exponential(count, totals, a, b):  # Waiting times, whose rate is Gamma(a, b).
            prior = a * pt.log(b) - pt.gammaln(a)
            return prior + pt.gammaln(a + count) - (a + count) * pt.log(b + totals[0])


        with pm.Model():
            z = pmc.CRP("z", n=len(waits), alpha=1.0)
            pmc.Collapsed("waits", z, waits, exponential, 2.0, pm.Exponential("b", 1.0))
            idata = pm.sample()
    """

    rv_type = StatisticsRV

    def __new__(
        cls, name: str, z: Any, statistics: Any, log_marginal: Any, *parameters: Any, **kwargs: Any
    ) -> Any:
        if "observed" in kwargs:
            raise ValueError("Collapsed observes its statistics argument. Leave out observed.")
        arguments = z, statistics, log_marginal, *parameters
        return super().__new__(cls, name, *arguments, observed=statistics, **kwargs)

    @classmethod
    def dist(
        cls, z: Any, statistics: Any, log_marginal: Any, *parameters: Any, **kwargs: Any
    ) -> Any:
        """Return the unnamed variable, for ``pm.logp``; ``statistics`` gives only its shape."""
        kwargs.pop("shape", None)
        z, shape = read_shape(z, _check_statistics(statistics).shape, ())
        params = [read_parameter("parameters", value, positive=False) for value in parameters]
        marginal, vector = _read_marginal(log_marginal, shape[1:] or (1,), params)
        return collapsed_rv(StatisticsRV(shape, marginal), z, [vector], **kwargs)


def _read_marginal(function: Callable, shape: tuple, params: Sequence[Any]) -> tuple[Marginal, Any]:
    """Call the user's function, and cut its graph off from the model."""
    if not callable(function):
        raise TypeError(f"log_marginal must be a function, but it is {function!r}.")
    count, totals = pt.dscalar("count"), pt.tensor("totals", dtype="float64", shape=shape)
    output = function(count, totals, *params)
    if not isinstance(output, Variable) or output.type.shape not in ((), (1,)):
        raise ValueError(
            f"log_marginal must return one number as a PyTensor expression, but it gave {output!r} "
            f"of type {getattr(output, 'type', type(output))}. Add up its terms with .sum()."
        )
    output = output.sum().astype("float64") if output.ndim else output.astype("float64")
    own, shared = {count, totals}, dict[Any, None]()
    for node in toposort([output]):
        if not own.isdisjoint(node.inputs):
            shared |= {x: None for x in node.inputs if x not in own and not isinstance(x, Constant)}
            own.update(node.outputs)
    if output not in own:
        raise ValueError("log_marginal must depend on count or totals.")
    with compiling(cxx=""):
        folded = dict(
            zip(shared, constant_fold(list(shared), raise_not_constant=False), strict=True)
        )
    random = [x for x, value in folded.items() if isinstance(value, Variable)]
    stand_ins = {x: x.type.make_constant(folded[x]) for x in shared if x not in random}
    shapes = [static_shape(x) for x in random]
    ends = np.cumsum([1, *(np.prod(shape, dtype=int) for shape in shapes)]).tolist()
    vector = pt.tensor("parameters", dtype="float64", shape=(ends[-1],))
    for x, shape, start, end in zip(random, shapes, ends, ends[1:], strict=False):
        stand_ins[x] = x.type.filter_variable(vector[start:end].reshape(shape).astype(x.dtype))
    # The vector starts with a zero, so that it is never empty.
    parts = pt.concatenate([np.zeros(1), *(x.astype("float64").ravel() for x in random)])
    return Marginal([count, totals, vector], clone_replace(output, stand_ins)), parts
