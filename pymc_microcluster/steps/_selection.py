"""Which step ``pm.sample`` picks for a vector of labels.

``ReseatingGibbs``, ``Chaperones`` and ``LSHMetropolis`` are each exact for every model that they
accept, so the choice affects speed alone. It rests on the prior and on the shapes of the data,
never on a clock, which keeps a seeded run reproducible.
"""

import contextlib
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import extract_obs_data
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_microcluster._pymc._compat import model_of
from pymc_microcluster._pymc._ops import NumpyOp
from pymc_microcluster.likelihoods._base import Reader
from pymc_microcluster.priors._base import LabelPrior, check_not_resized
from pymc_microcluster.priors._size_constrained import SizeConstrainedRV
from pymc_microcluster.steps._lsh_cost import hashing_is_cheaper
from pymc_microcluster.steps.graph._collapsed_terms import collapsed_terms

#: Clusters of up to this mean size are small.
_SMALL_SIZE = 20
#: A scan of fewer clusters than this costs about as much as visiting an item's pairs.
_MANY_CLUSTERS = 100
#: Under these priors the number of clusters grows in proportion to the number of items.
_MICROCLUSTERING = ("NBNB", "PERPS", "ESC")
_PRIORS = "pymc_microcluster.priors."


def best_step(var: Any) -> str | None:
    """Return the ``name`` of the step for a random variable, or None if it is not labels."""
    prior = var.owner.op
    if not isinstance(prior, LabelPrior) or var.ndim != 1:
        _refuse_wrapped_prior(var)
        return None
    model = model_of(var)
    check_not_resized(model, var)
    terms = collapsed_terms(model, var)
    if not terms:
        return "joint_assignment" if isinstance(prior, SizeConstrainedRV) else "reseating_gibbs"
    opens_clusters = prior.exchangeable and prior.n_labels >= prior.n
    if opens_clusters and any(term.owner.op.small_clusters for term in terms):
        return "chaperones"
    n_clusters = _typical_clusters(var) if opens_clusters else min(prior.n_labels, prior.n)
    many = n_clusters >= _MANY_CLUSTERS or var.owner.op.name in _MICROCLUSTERING
    if opens_clusters and many and prior.n <= _SMALL_SIZE * n_clusters:
        return "chaperones"
    rows_are_items = all(items is None for items in terms.values())
    hashable = rows_are_items and not isinstance(prior, SizeConstrainedRV)
    if hashable and hashing_is_cheaper(readers(model, var), n_clusters):
        return "lsh_metropolis"
    return "reseating_gibbs"


def readers(model: pm.Model, labels: Any) -> list[Reader]:
    """Return the collapsed likelihoods of ``labels``, with their data."""
    return [
        Reader(term.owner.op, extract_obs_data(model.rvs_to_values[term]))
        for term in collapsed_terms(model, labels)
    ]


def _refuse_wrapped_prior(var: Any) -> None:
    """Raise if ``var`` hides a prior over labels, which Metropolis would take on and never move."""
    op = var.owner.op
    if not var.ndim or "int" not in var.dtype:
        return
    hidden = not isinstance(op, LabelPrior) and _draws_labels(op)
    if isinstance(op, CustomDistRV | CustomSymbolicDistRV) and not hidden:
        # Some logps exist only within their model, and such a model is none of our business.
        with contextlib.suppress(Exception):
            logp = pm.logp(var, var.type(), warn_rvs=False)
            hidden = any(
                isinstance(node.op, NumpyOp) and node.op.function.__module__.startswith(_PRIORS)
                for node in toposort([logp], blockers=var.owner.inputs)
            )
    if hidden:
        raise NotImplementedError(
            f"{var.name} wraps a prior from pymc_microcluster in pm.CustomDist or the like, where "
            "no step for labels can reach it. Put the prior in the model itself, as in "
            f'pmc.CRP("{var.name}", ...), and add any further weight with pm.Potential.'
        )


def _draws_labels(op: Any) -> bool:
    inner = toposort(op.fgraph.outputs) if isinstance(op, OpFromGraph) else ()
    return isinstance(op, LabelPrior) or any(_draws_labels(node.op) for node in inner)


def _typical_clusters(var: Any) -> int:
    """Count the clusters of one seeded prior draw, at the parameters' support points."""
    if not hasattr(var.tag, "typical_clusters"):
        op = var.owner.op
        try:
            params = [_at_support(x).eval(mode="FAST_COMPILE") for x in op.dist_params(var.owner)]
            labels = op.draw(np.random.default_rng(0), *params)
        except (NotImplementedError, ParameterValueError):
            return 1  # The model can only start from its initvals, which are out of sight here.
        var.tag.typical_clusters = len(np.unique(labels))
    return var.tag.typical_clusters


def _at_support(graph: Any) -> Any:
    """Replace the random variables in a graph by their support points."""

    def is_random(variable: Any) -> bool:
        drawn = variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)
        return drawn and hasattr(variable.type, "ndim")

    if is_random(graph):
        return _at_support(support_point(graph))
    random = [variable for variable in ancestors([graph]) if is_random(variable)]
    nearest = set(ancestors([graph], blockers=random)).intersection(random)
    return graph_replace(graph, {rv: _at_support(rv) for rv in nearest}) if nearest else graph
