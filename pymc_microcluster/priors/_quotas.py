"""The observation that each cluster holds an allowed number of items of each level."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob

from pymc_microcluster._pymc._ops import NumpyRV, random_variable
from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.priors._known_links import prior_behind
from pymc_microcluster.samplers.rules._quotas import RECORDED_AS, LevelQuotas, from_table

__all__ = ["Quotas"]


class QuotasRV(NumpyRV):
    """Whether the labels meet the quotas, which are given as by ``LevelQuotas.as_table``."""

    signature = "(n),(m,l)->()"
    dtype = "int8"
    _print_name = ("Quotas", "\\operatorname{Quotas}")
    argument_names = ("z",)

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        labels, table = params
        return np.array(not from_table(table, len(labels)).broken_by(labels).any())


class Quotas(pm.Discrete):
    """Observe that each cluster holds an allowed number of items of each level.

    The posterior is the model's own, restricted to the labels that meet the quotas. The steps of
    this package start from such labels and keep to them, and so does :func:`bayes_action`. Under a
    :class:`SizeConstrainedCategorical` the quotas hold for all ``k`` clusters. Under any other
    prior they hold for the clusters that have members.

    Parameters
    ----------
    name : str
        The name of the observed variable, whose value is 1. In prior predictive draws it tells
        whether the drawn labels meet the quotas.
    z : TensorVariable
        Labels with any prior from this package.
    members : array_like of bool
        ``(n,)`` for one level, or ``(n, levels)``: whether each item has each level. An item may
        have several, or none. ``pandas.get_dummies`` makes this from a column.
    min_count, max_count : int or array_like, optional
        Bounds on a cluster's number of members: one for all levels, or one for each. Under a
        :class:`SizeConstrainedCategorical` they may also be ``(k, levels)``.
    never_alone : bool or array_like of bool
        Whether a count of exactly one is forbidden, in the same shapes.

    Raises
    ------
    ValueError
        If an argument has the wrong shape. Quotas that cannot be met are reported by
        ``pm.sample``, before it draws anything.

    Examples
    --------
    .. code-block:: python

        with pm.Model():
            z = pmc.SizeConstrainedCategorical("z", n=40, k=10, min_size=4, max_size=4)
            pmc.Quotas("drivers", z, can_drive, min_count=1)
            pmc.Quotas("company", z, pd.get_dummies(language), never_alone=True)
            idata = pm.sample()
    """

    rv_type = QuotasRV

    def __new__(
        cls,
        name: str,
        z: Any,
        members: Any,
        *,
        min_count: Any = None,
        max_count: Any = None,
        never_alone: Any = False,
    ) -> Any:
        bounds = {"min_count": min_count, "max_count": max_count, "never_alone": never_alone}
        rv = super().__new__(cls, name, z, members, **bounds, observed=1)
        z, table = rv.owner.op.dist_params(rv.owner)
        key = f"{z.name}_{RECORDED_AS}{rv.name.replace('::', '_')}"
        pm.modelcontext(None).register_data_var(pt.constant(table.data, name=key))
        return rv

    @classmethod
    def dist(
        cls,
        z: Any,
        members: Any,
        *,
        min_count: Any = None,
        max_count: Any = None,
        never_alone: Any = False,
        **kwargs: Any,
    ) -> Any:
        z = prior_behind(z)
        prior, has = z.owner.op, _booleans("members", members)
        has = has[:, None] if has.ndim == 1 else has
        if has.ndim != 2 or len(has) != prior.n or not has.size:
            raise ValueError(
                f"members has shape {np.shape(members)}, but z has {prior.n} items. Give it a row "
                "for each item and a column for each level."
            )
        shape = prior.n_labels, has.shape[1]
        given = {
            "min_count": _counts("min_count", min_count, 0, prior.n + 1),
            "max_count": _counts("max_count", max_count, prior.n, prior.n),
            "never_alone": _booleans("never_alone", never_alone),
        }
        for argument, value in given.items():
            if value.shape not in ((), shape[1:], *[shape] * (not prior.exchangeable)):
                by_cluster = "" if prior.exchangeable else f", or the shape {shape}"
                raise ValueError(
                    f"{argument} has shape {value.shape}. Give one value, or one for each of the "
                    f"{shape[1]} levels{by_cluster}."
                )
        lower, upper, not_one = (np.broadcast_to(value, shape) for value in given.values())
        if not (lower.any() or not_one.any()) and max_count is None:
            raise ValueError(
                "These quotas bound nothing. Give min_count, max_count or never_alone."
            )
        table = LevelQuotas(has, lower, upper, not_one, (), prior.exchangeable).as_table()
        return random_variable(QuotasRV(), [z, pt.constant(table, dtype="int32")], **kwargs)


def _booleans(name: str, value: Any) -> np.ndarray:
    numbers = as_floats(name, value.astype(float) if isinstance(value, pd.DataFrame) else value)
    if not np.isin(numbers, (0, 1)).all():
        raise ValueError(
            f"{name} must be True or False throughout, but it holds "
            f"{numbers[~np.isin(numbers, (0, 1))].flat[0]:g}."
        )
    return numbers > 0


def _counts(name: str, value: Any, default: int, most: int) -> np.ndarray:
    counts = as_floats(name, default if value is None else value)
    if not ((counts >= 0) & (counts == np.floor(counts))).all():
        raise ValueError(f"{name} must hold whole numbers of at least 0, but it is {value!r}.")
    return np.minimum(counts, most).astype(np.int64)


@_logprob.register(QuotasRV)
def _logp(op: QuotasRV, values: Any, rng: Any, size: Any, z: Any, table: Any, **_: Any) -> Any:
    members, lower, upper, not_one, _names, if_used = from_table(table.data, z.type.shape[0])
    counts = pt.zeros(lower.shape, "int64")[z].inc(members.astype(np.int64))
    fits = ((counts >= lower) & (counts <= upper) & ~(pt.eq(counts, 1) & not_one)).all(axis=1)
    if if_used:
        fits = fits[z]
    return pt.switch(pt.eq(values[0], fits.all()), np.float64(0), -np.inf)


@_support_point.register(QuotasRV)
def _one(op: QuotasRV, rv: Any, *inputs: Any) -> Any:
    return pt.ones_like(rv)
