"""The PyMC model behind ``form_groups``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster.priors._balance import observe_balance
from pymc_microcluster.priors._known_links import KnownLinks
from pymc_microcluster.priors._pair_scores import PairScores
from pymc_microcluster.priors._quotas import Quotas
from pymc_microcluster.priors._size_constrained import SizeConstrainedCategorical
from pymc_microcluster.tables._columns import Fields
from pymc_microcluster.workflows.groups import _mixture as prior
from pymc_microcluster.workflows.groups._mixture import Mixture
from pymc_microcluster.workflows.groups._problem import GroupsProblem, read_problem
from pymc_microcluster.workflows.groups._weighing import with_stake

__all__ = ["groups_model"]


def groups_model(
    data: Any,
    k: int | Sequence[Any],
    *,
    fields: Fields = None,
    min_size: Any = None,
    max_size: Any = None,
    covariance: str = "spherical",
    allowed: Any = None,
    together: Any = None,
    apart: Any = None,
    weights: Any = None,
    balance: Any = None,
    choices: Any = None,
    wishes: Any = None,
    met_before: Any = None,
    quotas: Any = None,
    never_alone: Any = None,
    previous: Any = None,
    importance: Any = None,
    coordinates: Any = None,
    standardize: bool = True,
) -> pm.Model:
    """Build the model that :func:`form_groups` samples, to inspect, extend or sample yourself.

    The labels ``z`` are a :class:`SizeConstrainedCategorical`. Within a group the numeric columns,
    centred and scaled, are normal around ``mu``, and the j-th categorical column has the level
    probabilities ``shares_j``. Missing values are integrated out. The spread is ``variance``, or
    under a tied covariance the Cholesky factor of a Wishart precision, which is held as its squared
    diagonal ``root_squares`` and the entries ``root_lower`` below it.

    ``together`` and ``apart`` become the :class:`KnownLinks` ``links``, and ``weights`` the prior's
    ``item_weights``. ``balance`` becomes the observation ``imbalance``: each group's sums of the
    balanced features equal its share of the whole's, up to normal noise. ``quotas`` and
    ``never_alone`` become the :class:`Quotas` ``quotas``, ``wishes`` and ``met_before`` the
    :class:`PairScores` ``pairs``, and ``choices`` and ``previous`` the potential ``placements``.

    Parameters
    ----------
    data, k, fields, min_size, max_size, covariance, allowed, standardize
        As in :func:`form_groups`.
    together, apart, weights, balance, quotas, never_alone
        As in :func:`form_groups`.
    choices, wishes, met_before, previous, importance, coordinates
        As in :func:`form_groups`.

    Returns
    -------
    pymc.Model
    """
    problem = read_problem(
        data,
        k,
        min_size,
        max_size,
        covariance,
        allowed,
        standardize,
        fields=fields,
        together=together,
        apart=apart,
        weights=weights,
        balance=balance,
        choices=choices,
        wishes=wishes,
        met_before=met_before,
        quotas=quotas,
        never_alone=never_alone,
        previous=previous,
        importance=importance,
        coordinates=coordinates,
    )
    return build_model(with_stake(problem))


@compiling()
def build_model(problem: GroupsProblem) -> pm.Model:
    """Write the problem as a PyMC model."""
    mixture, rules, encoding = problem.mixture, problem.rules, problem.encoding
    min_size, max_size = rules.load_bounds or rules.envelope[:2]
    weights = problem.weights
    if rules.loads is not None and weights is not None:
        # A row that fills a group by itself counts for less than it weighs.
        counted = rules.loads.weights * rules.loads.step
        weights = np.where(counted < weights - rules.loads.step, counted, weights)
    with pm.Model(coords={"group": _coordinate(rules.names)}) as model:
        z = SizeConstrainedCategorical(
            "z",
            n=len(rules.rows),
            k=mixture.k,
            min_size=min_size,
            max_size=max_size,
            item_weights=None if rules.loads is None else weights,
            p=rules.allowed,
            dtype=np.min_scalar_type(-mixture.k - 1).name,
        )
        if (links := rules.links) is not None:
            KnownLinks("links", z, together=links.together.split(), apart=links.apart.split())
        if (balance := problem.balance()) is not None:
            observe_balance("imbalance", z, balance)
        if (quotas := rules.quotas) is not None:
            bounds = {"min_count": quotas.lower, "max_count": quotas.upper}
            Quotas("quotas", z, quotas.members, **bounds, never_alone=quotas.not_one)
        if len((ties := problem.goals.ties(mixture.k)).scores):
            PairScores("pairs", z, np.column_stack(ties))
        z = z.astype("int64")
        if (scores := problem.goals.scores(mixture.k)) is not None:
            pm.Potential("placements", pt.constant(scores)[np.arange(len(scores)), z])
        if encoding.numeric:
            model.add_coord("column", _coordinate(encoding.axes))
            mu = pm.Normal("mu", 0, prior.MEAN_SCALE, dims=("group", "column"))
            (_observe_tied if mixture.covariance == "tied" else _observe_apart)(mixture, z, mu)
        for j, levels in enumerate(encoding.levels.values()):
            model.add_coord(f"level_{j}", _coordinate(levels))
            even = np.full(len(levels), mixture.level_weights[j])
            shares = pm.Dirichlet(f"shares_{j}", even, dims=("group", f"level_{j}"))
            rows = np.flatnonzero(mixture.codes[:, j] >= 0)
            pm.Categorical(f"category_{j}", shares[z[rows]], observed=mixture.codes[rows, j])
    return model


def _observe_apart(mixture: Mixture, z: Any, mu: Any) -> None:
    """Observe numeric columns that are independent within a group."""
    dims = ("group", "column") if mixture.covariance == "diag" else None
    scale = prior.VARIANCE_SCALE[mixture.covariance]
    sigma = pt.sqrt(pm.InverseGamma("variance", prior.VARIANCE_SHAPE, scale, dims=dims))
    if mixture.complete:
        cells, values = z, mixture.numbers
    else:
        rows, columns = np.nonzero(~np.isnan(mixture.numbers))
        cells, values = (z[rows], columns), mixture.numbers[rows, columns]
    pm.Normal("x", mu[cells], sigma[cells] if dims else sigma, observed=values)


def _observe_tied(mixture: Mixture, z: Any, mu: Any) -> None:
    """Observe numeric columns that share one covariance, with Bartlett's form of a Wishart."""
    d = mixture.numbers.shape[1]
    degrees = d + prior.EXTRA_DEGREES - np.arange(d)
    squares = pm.Gamma("root_squares", degrees / 2, prior.TIED_SCALE / 2, dims="column")
    lower = pm.Normal("root_lower", 0, prior.TIED_SCALE**-0.5, shape=d * (d - 1) // 2)
    root = pt.diag(pt.sqrt(squares))[np.tril_indices(d, -1)].set(lower)
    inverse = pt.linalg.solve_triangular(root, np.eye(d), lower=True)
    covariance = inverse.T @ inverse
    present = ~np.isnan(mixture.numbers)
    if (rows := np.flatnonzero(present.all(axis=1))).size:
        pm.MvNormal("x", mu[z[rows]], cov=covariance, observed=mixture.numbers[rows])
    if (rows := np.flatnonzero(~present.all(axis=1))).size:
        # A missing cell becomes a standard normal observed at zero, which is a constant factor.
        mask = pt.constant(present[rows].astype(float))
        masked = covariance * mask[:, :, None] * mask[:, None, :] + np.eye(d) * (1 - mask[:, None])
        pm.MvNormal("x_incomplete", mu[z[rows]] * mask, cov=masked, observed=mixture.filled[rows])


def _coordinate(values: Any) -> list[Any]:
    """Return labels that a trace can be saved with."""
    values = list(values)
    whole = all(isinstance(value, int | np.integer) and type(value) is not bool for value in values)
    return values if whole else [str(value) for value in values]
