"""Turning a draw into a starting point that meets the bounds."""

import numpy as np

from pymc_microcluster.decision._constraints import Constraints
from pymc_microcluster.decision._draws import positions_in
from pymc_microcluster.numerics._labels import match_labels
from pymc_microcluster.samplers.assignment._assignment import best_assignment
from pymc_microcluster.samplers.rules._links import NO_LISTS, Links, repeats
from pymc_microcluster.samplers.rules._solve import legal_labels

#: Clusters are matched to groups optimally up to this many groups.
MAX_MATCHED = 2000


def start_from(draw: np.ndarray, rules: Constraints, rng: np.random.Generator) -> np.ndarray:
    """Return groups close to the labels ``draw``; without bounds, -1 leaves a choice open."""
    n_items, n_groups = len(draw), len(rules.lower)
    as_named = 1.0 if rules.loads else 0.5 + n_items / 200
    if rules.names is not None and not rules.interchangeable and rng.random() < as_named:
        groups = positions_in(rules.names, draw)
        if _is_legal(groups, rules):
            return groups
    _, clusters, sizes = np.unique(draw, return_inverse=True, return_counts=True)
    by_size = np.argsort(-sizes, kind="stable")
    clusters, sizes = np.argsort(by_size)[clusters], sizes[by_size]
    if not rules.is_bounded(n_items):
        groups = np.where(clusters < rules.max_clusters, clusters, -1)
        return groups if rules.links is None else _unseat_broken(groups, rules.links)
    if rules.names is None:
        least, most = rules.lower[0], rules.upper[0]
        wanted = np.maximum(-(-sizes // most), 1)[2 * sizes >= least].sum()
        count = int(np.clip(wanted, -(-n_items // most), n_groups))
        groups = np.where(clusters < count, clusters, -1)
        return _resize(groups, clusters, rules.lower[:count], rules.upper[:count])

    groups = _match(clusters, sizes, rules, rng)[clusters]
    if _is_legal(groups, rules):
        return groups
    if rules.allowed is None:
        used = np.bincount(groups[groups >= 0], minlength=n_groups)
        return _resize(groups, clusters, rules.lower, next(rules.capped_uppers(n_items, used)))
    return best_legal((groups[:, None] == np.arange(n_groups)).astype(float), rules)


def meet_rules(groups: np.ndarray, rules: Constraints, rng: np.random.Generator) -> np.ndarray:
    """Change a start that meets the bounds as little as its links and weights require."""
    if rules.rule_set is None or groups.min() < 0 or rules.rule_set.holds(groups):
        return groups
    table = None if rules.allowed is None else rules.forbid(np.zeros(rules.allowed.shape))
    return legal_labels(rng, rules.rule_set, table, groups)


def best_legal(scores: np.ndarray, rules: Constraints) -> np.ndarray:
    """Return the best assignment to the first choice of groups that can hold all items."""
    for upper in rules.capped_uppers(len(scores), scores.sum(axis=0)):
        try:
            return best_assignment(rules.forbid(scores), rules.lower, upper)
        except ValueError:
            if rules.max_clusters >= len(rules.upper):
                raise
    raise ValueError(
        f"Found no {rules.max_clusters} groups that hold all {len(scores)} items within allowed "
        "and the size bounds. Raise max_clusters, or allow more placements."
    )


def _is_legal(groups: np.ndarray, rules: Constraints) -> bool:
    if groups.min() < 0:
        return False
    sizes = np.bincount(groups, minlength=len(rules.lower))
    return bool(
        ((rules.lower <= sizes) & (sizes <= rules.upper)).all()
        and np.count_nonzero(sizes) <= rules.max_clusters
        and (rules.loads is None or not rules.loads.broken_by(groups).size)
        and (rules.allowed is None or rules.allowed[np.arange(len(groups)), groups].all())
    )


def _match(
    clusters: np.ndarray, sizes: np.ndarray, rules: Constraints, rng: np.random.Generator
) -> np.ndarray:
    """Give the largest clusters the groups whose constraints they break least, and the rest -1."""
    n_groups = len(rules.lower)
    count = min(len(sizes), n_groups)
    group_of = np.full(len(sizes), -1)
    if rules.interchangeable or n_groups > MAX_MATCHED:
        group_of[:count] = np.argsort(-rules.upper, kind="stable")[:count]
        return group_of
    size = sizes[:count, None]
    broken = np.maximum(size - rules.upper, 0) - np.minimum(size, rules.lower)
    broken = broken + 2 * rng.random(broken.shape)
    if rules.allowed is not None:
        for group, column in enumerate(rules.allowed.T):
            broken[:, group] += np.bincount(clusters[~column], minlength=count)[:count]
    group_of[:count] = match_labels(-broken)
    return group_of


def _resize(
    groups: np.ndarray, clusters: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Meet the bounds by moving few items, keeping those of one cluster together where possible."""
    sizes = np.bincount(groups[groups >= 0], minlength=len(lower))
    goal = np.clip(sizes, lower, upper)
    gap = len(groups) - goal.sum()
    slack = (upper - goal if gap > 0 else goal - lower)[::-1]
    goal += np.sign(gap) * np.diff(np.minimum(np.cumsum(slack), abs(gap)), prepend=0)[::-1]
    order = np.lexsort((clusters, groups))
    ordered = groups[order]
    rank = np.arange(len(groups)) - np.searchsorted(ordered, ordered)
    moved = order[(ordered < 0) | (rank >= goal[ordered])]
    groups = groups.copy()
    groups[moved] = np.repeat(np.arange(len(goal)), np.maximum(goal - sizes, 0))
    return groups


def _unseat_broken(groups: np.ndarray, links: Links) -> np.ndarray:
    """Unseat the units that are split, or that share a group against ``apart``."""
    split = links._replace(apart=NO_LISTS).broken_by(groups)
    broken = np.append(split, links.apart.items[repeats(links.apart, groups)])
    return np.where(np.isin(links.unit, links.unit[broken]), -1, groups)
