"""The observation that some items share a cluster, and that others do not."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.compile.ops import ViewOp
from pytensor.scalar import Cast, Identity
from pytensor.tensor.shape import SpecifyShape

from pymc_microcluster._pymc._ops import NumpyRV, random_variable
from pymc_microcluster.priors._base import LabelPrior
from pymc_microcluster.samplers.rules._links import RECORDED_AS, check_links, merge_links

__all__ = ["KnownLinks"]


class KnownLinksRV(NumpyRV):
    """Whether the labels meet the links, which are given as by ``Links.as_table``."""

    signature = "(n),(m,c)->()"
    dtype = "int8"
    _print_name = ("KnownLinks", "\\operatorname{KnownLinks}")
    argument_names = ("z",)

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        labels, table = params
        return np.array(not merge_links([table], len(labels)).broken_by(labels).size)


class KnownLinks(pm.Discrete):
    """Observe that some items share a cluster, and that others do not.

    The posterior is the model's own, restricted to the labels that meet the links. Every step of
    this package starts from such labels and moves linked items as one, and :func:`bayes_action`
    finds the links in the trace. The prior's normaliser is untouched, so the links are evidence
    about its parameters, like any other observation.

    Parameters
    ----------
    name : str
        The name of the observed variable, whose value is 1. In prior predictive draws it tells
        whether the drawn labels meet the links.
    z : TensorVariable
        Labels with any prior from this package.
    together : list of lists of int, optional
        Positions of items. The items of each list share a cluster.
    apart : list of lists of int, optional
        Positions of items. The items of each list are all in different clusters.

    Raises
    ------
    ValueError
        If ``together`` joins items that ``apart`` separates. Links that contradict the prior are
        reported by ``pm.sample``, before it draws anything.

    Examples
    --------
    .. code-block:: python

        with pm.Model():
            z = pmc.CRP("z", n=len(x), alpha=1.0)
            pmc.KnownLinks("links", z, together=[[0, 7]], apart=[[1, 2, 3]])
            pmc.CollapsedNormal("x", z, 0, 0.1, 2, 1, observed=x)
            idata = pm.sample()
    """

    rv_type = KnownLinksRV

    def __new__(cls, name: str, z: Any, *, together: Any = None, apart: Any = None) -> Any:
        model = pm.modelcontext(None)
        rv = super().__new__(cls, name, z, together=together, apart=apart, observed=1)
        z, table = rv.owner.op.dist_params(rv.owner)
        if len(table.data):
            key = f"{z.name}_{RECORDED_AS}{rv.name.replace('::', '_')}"
            model.register_data_var(pt.constant(table.data, name=key))
        return rv

    @classmethod
    def dist(cls, z: Any, *, together: Any = None, apart: Any = None, **kwargs: Any) -> Any:
        z = prior_behind(z)
        table = check_links(together, apart, z.owner.op.n).as_table()
        return random_variable(KnownLinksRV(), [z, pt.constant(table, dtype="int64")], **kwargs)


def prior_behind(z: Any) -> Any:
    """Return the random variable of which ``z`` is a copy, if it has a prior over labels."""
    source = z
    while (node := getattr(source, "owner", None)) is not None:
        if isinstance(node.op, LabelPrior) and source.ndim == 1:
            return source
        scalar_op = getattr(node.op, "scalar_op", None)
        widens = isinstance(scalar_op, Cast) and np.can_cast(node.inputs[0].dtype, source.dtype)
        if not (
            widens or isinstance(node.op, ViewOp | SpecifyShape) or isinstance(scalar_op, Identity)
        ):
            break
        source = node.inputs[0]
    raise TypeError(
        f"z must be a whole vector of labels with a prior from pymc_microcluster, but it is {z!r}. "
        "PyMC's own steps cannot move several items together. In place of pm.Categorical, use "
        "SizeConstrainedCategorical without bounds."
    )


@_logprob.register(KnownLinksRV)
def _logp(op: KnownLinksRV, values: Any, rng: Any, size: Any, z: Any, table: Any, **_: Any) -> Any:
    kinds, ids, items = table.data.T
    first, holds = items[np.searchsorted(ids, ids)], pt.as_tensor(np.array(True))
    if (joined := kinds == 0).any():
        holds &= pt.eq(z[items[joined]], z[first[joined]]).all()
    if (parted := kinds == 1).any():
        keys = pt.sort(z[items[parted]].astype("int64") * (ids[-1] + 1) + ids[parted])
        holds &= pt.neq(keys[1:], keys[:-1]).all()
    return pt.switch(pt.eq(values[0], holds), np.float64(0), -np.inf)


@_support_point.register(KnownLinksRV)
def _one(op: KnownLinksRV, rv: Any, *inputs: Any) -> Any:
    return pt.ones_like(rv)
