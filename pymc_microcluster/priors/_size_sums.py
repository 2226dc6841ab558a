"""The size-constrained prior on arrays: its normaliser, draws and start, stratum by stratum."""

import numpy as np
import scipy

from pymc_microcluster.priors._strata import Strata
from pymc_microcluster.priors.kernels._item_normaliser import ItemNormaliser, item_normaliser
from pymc_microcluster.priors.kernels._size_normaliser import SizeDistribution
from pymc_microcluster.samplers.assignment._assignment import sample_assignment
from pymc_microcluster.samplers.assignment._bounds import Sizes, sizes_from_table
from pymc_microcluster.samplers.assignment._feasibility import check_table, legal_assignment
from pymc_microcluster.samplers.assignment._sampler import AssignmentSampler

#: Above this many items, a prior draw first tries rejection if it is expected to need so few tries.
_FEW_ITEMS, _FEW_TRIES = 30, 10_000


def sum_over_sizes(log_weights: np.ndarray, *, strata: Strata) -> tuple[float, np.ndarray]:
    """Return the log normaliser where all items are alike, and its gradient."""
    parts = strata.each(lambda items, rows: SizeDistribution(rows, len(items)), log_weights)
    return sum(x.log_normaliser for x in parts), np.concatenate([x.marginals() for x in parts])


def sum_over_items(
    log_item: np.ndarray, size_table: np.ndarray, *, strata: Strata
) -> tuple[float, np.ndarray]:
    """Return the log normaliser where items have weights of their own, and its gradient."""
    parts = strata.each(lambda items, rows: _normaliser(items, rows)(log_item[items]), size_table)
    return sum(part[0] for part in parts), strata.by_item([part[1] for part in parts])


def in_reach(size_table: np.ndarray, strata: Strata, *, required: bool) -> bool:
    """Tell whether :func:`sum_over_items` works, or raise if it is ``required`` and does not."""
    try:
        strata.each(_normaliser, size_table)
    except ValueError:
        if required:
            raise
        return False
    return True


def _normaliser(items: np.ndarray, log_weights: np.ndarray) -> ItemNormaliser:
    if not (normaliser := item_normaliser(log_weights, len(items))).in_reach:
        raise ValueError(
            f"The normaliser of weights for each item is out of reach for {len(items):,} items in "
            f"{len(log_weights)} clusters of these sizes, and without it the posterior of random "
            "weights would be wrong. Bound fewer clusters, leave out size_log_weights that are not "
            "concave, bound the sizes within smaller strata, or make the weights constant."
        )
    return normaliser


def legal_labels(
    p: np.ndarray,
    size_table: np.ndarray,
    log_item: np.ndarray,
    *,
    strata: Strata,
    rng: np.random.Generator | None = None,
) -> tuple[np.ndarray]:
    """Draw from the prior; without a generator, return probable labels."""
    # Shuffled, so that the order of the rows does not decide where sampling starts.
    shuffler = rng or np.random.default_rng(0)

    def place(items: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        if not len(log_item):
            sizes = _size_distribution(p, log_weights, len(items)).draw(rng)
            return shuffler.permutation(np.repeat(np.arange(len(sizes)), sizes))
        table = log_item[items]
        if (
            rng is None
        ):  # A start is only a guess, and the logp will say if the weights are invalid.
            table = np.where(table < np.inf, table, 0.0)
            return legal_assignment(table, sizes_from_table(log_weights))
        if not (table < np.inf).all():
            raise ValueError("p is negative or NaN, or logit_p is NaN or +inf. Keep them valid.")
        return _draw_per_item(rng, check_table(table), sizes_from_table(log_weights))

    return (strata.by_item(strata.each(place, size_table)),)


def _size_distribution(p: np.ndarray, size_table: np.ndarray, n: int) -> SizeDistribution:
    sizes = SizeDistribution(
        size_table + scipy.special.xlogy(np.arange(size_table.shape[1]), p[:, None]), n
    )
    if sizes.log_normaliser == -np.inf:
        raise ValueError(
            f"With p = {p}, no sizes that the bounds allow add up to n = {n}. Every p must be at "
            "least 0, and a cluster whose p is 0 stays empty: change p or the bounds."
        )
    return sizes


def _draw_per_item(rng: np.random.Generator, log_item: np.ndarray, sizes: Sizes) -> np.ndarray:
    if len(log_item) > _FEW_ITEMS:
        labels = legal_assignment(log_item, sizes)
        plan = AssignmentSampler(sizes, "rejection").plan(log_item)
        if plan.acceptance * _FEW_TRIES > 1 and plan.reject(rng, labels, 10 * _FEW_TRIES):
            return labels
    weights = np.full((len(sizes.lower), len(log_item) + 1), -np.inf)
    weights[:, : sizes.log_weights.shape[1]] = sizes.log_weights
    reasons = []
    for method in ("dp", "rejection"):
        try:
            return sample_assignment(
                log_item, 0, None, method=method, size_log_weights=weights, random_seed=rng
            )[0]
        except ValueError as error:
            reasons.append(str(error))
    raise ValueError(
        "An exact prior draw with weights for each item is out of reach for this problem. Call "
        f"pm.sample() on the model without its likelihood instead. {' '.join(reasons)}"
    )
