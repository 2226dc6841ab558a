"""What a collapsed likelihood is to PyMC, and what it hands to the step methods."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.utils import MissingInputError

from pymc_microcluster._pymc._ops import NumpyRV, call_numpy, random_variable
from pymc_microcluster.samplers.partition._scorer import Scorer


class Observations:
    """One likelihood's data, checked and indexed once for all chains. It is pickled to workers."""

    def scorer(self, n_labels: int) -> Scorer:
        """Return a new scorer with ``n_labels`` empty clusters, whose parameters are set next."""
        raise NotImplementedError

    def set_parameters(self, scorer: Any, labels: np.ndarray, *params: np.ndarray) -> None:
        """Write the parameters into the arrays of ``scorer``, and renew what depends on them.

        ``labels`` says where the scorer has each item, with -1 for nowhere.
        """
        raise NotImplementedError

    def similar_pairs(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(m, 2)`` items that may belong together, and ``(m,)`` weights in (0, 1].

        A weight is the share of sweeps that visit the pair, until tuning has found a better one.
        Order and repeats do not matter.
        """
        return np.empty((0, 2), np.int64), np.empty(0)


class CollapsedRV(NumpyRV):
    """The Op of data whose clusters' parameters are integrated out.

    Its inputs are the labels, then the parameters. A subclass also supplies ``draw(rng, z,
    *params)`` or a ``draw_given`` that takes None for no data, and what :class:`NumpyRV` asks for.
    """

    #: Whether such data come in many small clusters, whatever the prior expects.
    small_clusters = False
    #: Whether a score can be minus infinity, so that items may have to swap to get anywhere.
    can_forbid = True
    #: Whether the data are a row for each label, with ``draw_given`` and ``log_alone``.
    describes_rows = False

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        return self.draw_given(rng, None, *params)

    def logp(self, value: Any, z: Any, *params: Any) -> Any:
        """Return the graph of the scalar log-probability, for any integer labels ``z``."""
        raise NotImplementedError

    def log_alone(self, observed: np.ndarray, *params: np.ndarray) -> np.ndarray:
        """Return the log-probability of each item's data in a cluster of its own.

        It supplies the term that scores leave out.
        """
        raise NotImplementedError

    def draw_given(
        self, rng: np.random.Generator, observed: Any, *params: np.ndarray
    ) -> np.ndarray:
        """Draw like ``draw``, but with the clusters' parameters from their posterior."""
        raise NotImplementedError

    def draw_parameters(self, rng: np.random.Generator, observed: Any, *params: np.ndarray) -> dict:
        """Draw the parameters of the clusters in use, in the order of their labels.

        Each is given by name, as the names of its axes after the first, and its array.
        """
        raise ValueError(
            "var_name must have parameters for each cluster. For the true values of NoisyRecords, "
            "use deduplicate and its result's entities()."
        )

    def with_rows(self, observed: np.ndarray, new: Any, *params: np.ndarray) -> tuple:
        """Check ``new`` rows, and return an Op and its data that have them after the observed.

        Also returns what stands in for the last parameters, if those depend on the rows.
        """
        raise ValueError(
            "records are encoded as a whole table. Use deduplicate and its result's match()."
        )

    def observations(self, observed: np.ndarray, *params: np.ndarray) -> Observations:
        """Check and index the data; ``params`` are the values at the model's starting point."""
        raise NotImplementedError


class Reader(NamedTuple):
    """A collapsed likelihood and its data, as the choice of a step sees them."""

    op: CollapsedRV
    observed: np.ndarray


class CollapsedDistribution(pm.Distribution):
    """A distribution whose ``dist`` ends in :func:`collapsed_rv`.

    A subclass's ``__new__`` turns ``observed`` into a dense array, a constant or ``pm.Data``.
    """

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        if isinstance(observed, Variable) and not isinstance(observed, Constant):
            kwargs["mutable_data"] = observed
        return super().__new__(cls, name, *args, observed=observed, **kwargs)


def collapsed_rv(op: CollapsedRV, z: Any, params: Sequence[Any], **kwargs: Any) -> Any:
    """Apply ``op`` to checked labels and its parameters; ``kwargs`` are those of ``dist``."""
    data = kwargs.pop("mutable_data", None)
    rv = random_variable(op, [z, *params], **kwargs)
    if rv.ndim != op.ndim_supp:
        raise ValueError(
            f"{op.name} describes one data set of {op.ndim_supp} dimensions, but shape or size "
            f"ask for {rv.ndim}. Make a separate variable for each data set."
        )
    if data is None or None in rv.type.shape[:1]:
        return rv
    # An empty size is the one input that only draws evaluate, and it leaves their shape alone.
    [size] = call_numpy(
        _check_shape, [data.shape], [pt.TensorType("int64", (0,))], built=static_shape(data)
    )
    rng, _, *inputs = rv.owner.inputs
    return rv.owner.op.make_node(rng, size, *inputs).outputs[1]


def _check_shape(shape: np.ndarray, built: tuple[int, ...]) -> tuple[np.ndarray]:
    if tuple(shape) != built:
        raise ValueError(
            f"The data of a collapsed likelihood had shape {built}, and now have shape "
            f"{tuple(shape.tolist())}. Its draws describe the items that the labels belong to. For "
            "new rows, restore the data and call pmc.predict_clusters, or build a new model."
        )
    return (np.empty(0, np.int64),)


def check_labels(z: Any, n: int | None = None) -> tuple[Any, int]:
    """Return ``z`` as a vector of integer labels and its length, which must equal ``n``."""
    z = z if isinstance(z, Variable) else np.array(z)
    if z.ndim != 1 or np.dtype(z.dtype).kind not in "iub":
        raise ValueError(
            f"z must be a vector of integer labels, but it has {z.ndim} dimensions "
            f"and dtype {z.dtype}."
        )
    z = pt.as_tensor_variable(z)
    try:
        length = static_shape(z)[0]
    except MissingInputError:
        if n is None:
            raise ValueError("The length of z is unknown. Give shape or observed.") from None
        return pt.specify_shape(z, n), n
    if n is not None and n != length:
        raise ValueError(
            f"z has {length} labels, but the data have {n} rows. Give one label for each row."
        )
    return z, length


def draw_dirichlet(rng: np.random.Generator, alpha: np.ndarray) -> np.ndarray:
    """Draw along the last axis, in logs since a tiny weight's gamma underflows; 0 stays 0."""
    with np.errstate(divide="ignore"):
        logs = np.log(rng.gamma(alpha + 1)) - rng.exponential(size=alpha.shape) / alpha
    return scipy.special.softmax(logs, axis=-1)


def static_shape(variable: Any) -> tuple[int, ...]:
    """Return the shape of a variable, evaluating it if its type does not say."""
    if None not in variable.type.shape:
        return variable.type.shape
    return tuple(variable.shape.eval(mode="FAST_COMPILE").tolist())


@_logprob.register(CollapsedRV)
def _logp(op: CollapsedRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any) -> Any:
    [value] = values
    if value.ndim != op.ndim_supp or params[0].ndim != 1:
        raise NotImplementedError(f"The logp of {op.name} takes one data set and one z at a time.")
    return op.logp(value, *params)


@_support_point.register(CollapsedRV)
def _zeros(op: CollapsedRV, rv: Any, *inputs: Any) -> Any:
    return pt.zeros(rv.shape, rv.dtype)
