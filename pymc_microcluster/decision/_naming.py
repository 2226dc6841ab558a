"""Naming the groups of an action after the posterior's labels."""

import numpy as np

from pymc_microcluster.decision._constraints import Constraints
from pymc_microcluster.decision._draws import Draws
from pymc_microcluster.decision._losses import Loss
from pymc_microcluster.numerics._labels import match_labels, number_clusters

#: The most cells of a table of groups against labels.
MAX_TABLE = 4_500_000


def name_free_clusters(groups: np.ndarray, draws: Draws) -> np.ndarray:
    """Return the posterior's labels where they are identified, and else 0, 1, … in order."""
    groups = number_clusters(groups)
    n_groups = groups.max() + 1
    if n_groups * draws.width > MAX_TABLE:
        return groups
    names = draws.labels
    agreement = draws.label_shares(groups, n_groups, names)
    half = 0.0 if len(names) == n_groups else draws.n_items / 2
    if agreement.max(axis=1).sum() <= half:
        return groups
    columns = match_labels(agreement)
    matched = columns >= 0
    if agreement[matched, columns[matched]].sum() <= half:
        return groups
    return np.where(matched, names[columns], names[-1] + np.cumsum(~matched))[groups]


def rename_groups(groups: np.ndarray, draws: Draws, loss: Loss, rules: Constraints) -> np.ndarray:
    """Permute the groups to agree most with the draws, at the least loss that the rules permit."""
    assert rules.names is not None
    n_groups = len(rules.names)
    sizes = np.bincount(groups, minlength=n_groups)
    target = loss.target if loss.weight > 0 and not loss.label_invariant else None
    if n_groups**2 > MAX_TABLE:
        if target is None or not rules.interchangeable:
            return groups
        return np.argsort(target)[np.argsort(np.argsort(sizes))][groups]

    cost = -draws.label_shares(groups, n_groups, rules.names) / draws.n_items
    if target is not None:
        # The distance falls as the product of log-sizes and log-targets rises. Its least change
        # is scaled to outweigh all agreement, as far as floating point can hold both.
        logs = np.log(sizes + loss.pseudocount), np.log(target)
        steps = [np.diff(np.unique(values)).min(initial=np.inf) for values in logs]
        product = np.outer(*(values - values.mean() for values in logs))
        if np.isfinite(steps).all():
            cost -= product * min(1e4 / (steps[0] * steps[1]), 1e11 / np.abs(product).max())
    cost[(sizes[:, None] < rules.lower) | (sizes[:, None] > rules.upper)] = np.inf
    if rules.loads is not None:
        loads = rules.loads.of(groups)[:, None]
        cost[(loads < rules.loads.lower) | (loads > rules.loads.upper)] = np.inf
    if rules.strata is not None:
        for stratum, (lower, upper) in enumerate(zip(*rules.strata[1:], strict=True)):
            own = np.bincount(groups[rules.strata[0] == stratum], minlength=n_groups)[:, None]
            cost[(own < lower) | (own > upper)] = np.inf
    if rules.allowed is not None:
        for name, column in enumerate(rules.allowed.T):
            cost[groups[~column], name] = np.inf
    return match_labels(-cost)[groups]
