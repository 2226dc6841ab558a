"""The observation that the clusters resemble each other, which ``form_groups`` makes."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob

from pymc_microcluster._pymc._ops import NumpyRV, random_variable
from pymc_microcluster.samplers.rules._balance import Balance


class ImbalanceRV(NumpyRV):
    """Each cluster's sum of features less its target, with normal noise.

    Its parameters are the labels and then the fields of a :class:`Balance`.
    """

    signature = "(n),(n,d),(k,d),(k),()->(k,d)"
    dtype = "float64"
    _print_name = ("Imbalance", "\\operatorname{Imbalance}")

    def draw(self, rng: np.random.Generator, *params: Any) -> np.ndarray:
        balance = Balance(*params[1:])
        return rng.normal(balance.excess(params[0]), balance.precision[:, None] ** -0.5)


def observe_balance(name: str, z: Any, balance: Balance) -> Any:
    """Add the term to the model on the stack, as an imbalance that was observed to be zero."""
    params = [pt.constant(np.asarray(field, float), dtype="float64") for field in balance]
    rv = random_variable(ImbalanceRV(), [z, *params])
    return pm.modelcontext(None).register_rv(rv, name, observed=np.zeros(balance.targets.shape))


@_logprob.register(ImbalanceRV)
def _logp(op: ImbalanceRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any) -> Any:
    z, features, targets, precision, _tries = params
    excess = (-targets)[z].inc(features)
    return pm.logp(pm.Normal.dist(excess, tau=precision[:, None]), values[0]).sum()
