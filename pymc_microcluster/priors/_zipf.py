"""A power law for cluster sizes."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_microcluster._pymc._ops import NumpyRV, random_variable
from pymc_microcluster.priors._partition import as_parameter

__all__ = ["Zipf"]

_DIRECT_TERMS = 24


class ZipfRV(NumpyRV):
    signature = "()->()"
    dtype = "int64"
    _print_name = ("Zipf", "\\operatorname{Zipf}")

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        return np.asarray(rng.zipf(params[0]))


class Zipf(pm.Discrete):
    r"""The Zipf (zeta) distribution on 1, 2, ..., a heavy-tailed ``size_dist`` for :class:`ESC`.

    .. math:: P(s) = s^{-\alpha} / \zeta(\alpha)

    Parameters
    ----------
    alpha : tensor_like of float
        The exponent, above 1. The mean is finite above 2.
    """

    rv_type = ZipfRV

    @classmethod
    def dist(cls, alpha: Any, **kwargs: Any) -> Any:
        return random_variable(ZipfRV(), [as_parameter("alpha", alpha)], **kwargs)

    def support_point(rv: Any, size: Any, alpha: Any) -> Any:
        return pt.ones_like(rv)

    def logp(value: Any, alpha: Any) -> Any:
        logp = -alpha * pt.log(pt.maximum(value, 1).astype("float64")) - pt.log(_tail(alpha, 1.0))
        return check_parameters(pt.switch(value >= 1, logp, -np.inf), alpha > 1, msg="alpha > 1")

    def logcdf(value: Any, alpha: Any) -> Any:
        above = _tail(alpha, pt.floor(pt.clip(value.astype("float64"), 1, np.float64(1e300))) + 1)
        logcdf = pt.switch(value >= 1, pt.log1p(-above / _tail(alpha, 1.0)), -np.inf)
        return check_parameters(logcdf, alpha > 1, msg="alpha > 1")


def _tail(alpha: Any, start: Any) -> Any:
    """Return ``Σ_(s ≥ start) s^-α`` by the Euler-Maclaurin formula, which has a gradient."""
    start = pt.as_tensor_variable(start).astype("float64")
    direct = ((start[..., None] + np.arange(_DIRECT_TERMS)) ** -alpha[..., None]).sum(axis=-1)
    edge = start + _DIRECT_TERMS
    t = edge**-2
    series = 1 - (alpha + 1) * (alpha + 2) * t / 60 * (1 - (alpha + 3) * (alpha + 4) * t / 42)
    return direct + edge**-alpha * (edge / (alpha - 1) + 0.5 + alpha / edge / 12 * series)
