"""The Bayes action: the one partition with the least posterior expected loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_microcluster._runtime._checks import RandomSeed, check_cores, check_count, check_seed
from pymc_microcluster.decision._comparison import compare
from pymc_microcluster.decision._constraints import Constraints, add_links, check_constraints
from pymc_microcluster.decision._draws import CHUNK, Draws, read_draws
from pymc_microcluster.decision._losses import Loss, check_loss
from pymc_microcluster.decision._naming import name_free_clusters, rename_groups
from pymc_microcluster.decision._quotas import within_quotas
from pymc_microcluster.decision._search import MAX_TABLE, search
from pymc_microcluster.samplers.rules._agreement import disagreeing
from pymc_microcluster.samplers.rules._links import read_lists

__all__ = ["BayesAction", "bayes_action"]


@dataclass(frozen=True, eq=False, repr=False)
class BayesAction:
    """A partition chosen by :func:`bayes_action`.

    Attributes
    ----------
    labels : numpy.ndarray of shape (item,)
        Each item's group.
    expected_loss : float
        The posterior expected loss of ``labels``, size term included.
    groups : numpy.ndarray of shape (group,)
        The groups' labels, in rising order. Where the number of groups is fixed, an empty group
        is listed too.
    sizes : numpy.ndarray of shape (group,)
        The size of each of ``groups``.
    confidence : numpy.ndarray of shape (item,)
        The share of draws that agree with the item's group. A draw does so if the item's cluster
        and the item's group are each other's largest overlap and share another item, or if the
        item is alone in both; ``m`` overlaps that tie count ``1/m`` each. Under the log and
        misclassification losses it is the posterior probability of the item's label.
    """

    labels: np.ndarray
    expected_loss: float
    groups: np.ndarray
    sizes: np.ndarray
    confidence: np.ndarray

    def __repr__(self) -> str:
        sizes = self.sizes.tolist()
        shown = f"sizes {sizes}" if len(sizes) <= 10 else f"sizes {min(sizes):,} to {max(sizes):,}"
        return (
            f"<BayesAction: {len(self.labels):,} items in {len(sizes):,} groups, {shown}; "
            f"expected loss {self.expected_loss:.4g}; mean confidence {self.confidence.mean():.2f}>"
        )


def bayes_action(
    samples: Any,
    *,
    loss: str = "vi",
    target: Any = None,
    weight: float = 1.0,
    pseudocount: float = 0.1,
    label_invariant: bool = False,
    min_size: Any = None,
    max_size: Any = None,
    max_clusters: int | None = None,
    allowed: Any = None,
    item_weights: Any = None,
    together: Any = None,
    apart: Any = None,
    keep_apart: Any = None,
    false_link_cost: float = 1.0,
    missed_link_cost: float = 1.0,
    var_name: str | None = None,
    restarts: int | None = None,
    random_seed: RandomSeed = 0,
    cores: int | None = None,
) -> BayesAction:
    """Choose one partition from posterior draws, with soft or hard control of its sizes.

    Minimises ``mean_t loss(labels, draw_t) + weight * d(target, sizes + pseudocount)``, where ``d``
    is the Aitchison distance (Silverman and Silverman, *The Bayesian Sorting Hat*), by local search
    from several starts. The result always meets the hard constraints.

    Parameters
    ----------
    samples : array_like or trace
        Any integer labels of shape ``(draw, item)`` or ``(chain, draw, item)``, or what
        ``pm.sample`` returns. The bounds of a size-constrained model apply unless one of
        ``target``, ``min_size``, ``max_size`` and ``max_clusters`` is given, and its forbidden
        placements apply unless ``allowed`` is given. Its :class:`KnownLinks` always apply, and
        so do all the rules of :func:`deduplicate`.
    loss : {"vi", "binder", "misclassification", "log"}
        The variation of information in bits; ``2 / n**2`` times the cost of the pairs that are
        wrongly together or apart; the share of items whose label differs from the draw's; or the
        mean over items of minus the natural log of their label's posterior probability. The last
        two are for labels that mean the same in every draw. The log loss gives an item a label
        that it has in no draw only if the constraints force that, and is then infinite.
    target : array_like of shape (group,), optional
        The wanted shares of the groups, on any scale. The action has at most this many groups,
        which may be fewer than the model has.
    weight : float
        How much the distance from ``target`` counts.
    pseudocount : float
        Added to each size, so that an empty group is at a finite distance.
    label_invariant : bool
        Let any group take any of the target's shares, instead of group ``j`` taking ``target[j]``.
    min_size, max_size : int or array_like of shape (group,), optional
        Hard bounds. If the number of groups is fixed (by ``target``, ``allowed``, a bound for each
        group, weights or a loss by label), they hold for every group. Otherwise they hold for
        however many non-empty clusters the action has.
    max_clusters : int, optional
        The most non-empty clusters.
    allowed : array_like of bool, shape (item, group), optional
        Which groups each item may join.
    item_weights : array_like of shape (item,), optional
        Makes ``min_size`` and ``max_size`` bound each group's total weight. By default these are
        the model's ``item_weights``, if it has any.
    together, apart : list of lists of int, optional
        Positions of items that must share a cluster, or must all be in different ones.
    keep_apart : array_like of shape (item,), optional
        Items with the same value, such as records from one source, never share a cluster. Missing
        values are exempt.
    false_link_cost, missed_link_cost : float
        Under Binder's loss, the cost of a pair that is wrongly together and wrongly apart. A lone
        pair is linked if its probability exceeds the first cost's share of their sum.
    var_name : str, optional
        The label variable, if the trace has several vectors of integers.
    restarts : int, optional
        The number of starts: by default 16, falling to 1 for very large problems.
    random_seed : int, numpy.random.Generator or None
        Seeds the search. The default gives the same answer on every call.
    cores : int, optional
        Threads for the restarts, by default one for each core. It does not change the answer.

    Returns
    -------
    BayesAction
        Groups are named to match the posterior's labels, as far as the loss and the constraints
        leave a choice.

    Examples
    --------
    >>> draws = [[0, 0, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]]
    >>> bayes_action(draws).labels
    array([0, 0, 0, 1])
    >>> bayes_action(draws, target=[1, 1]).labels
    array([0, 0, 1, 1])
    """
    checked = check_loss(
        loss, false_link_cost, missed_link_cost, target, weight, pseudocount, label_invariant
    )
    restarts = None if restarts is None else check_count("restarts", restarts)
    cores, rng = check_cores(cores), check_seed(random_seed)
    draws = read_draws(samples, var_name)
    rules = check_constraints(
        draws,
        checked,
        min_size=min_size,
        max_size=max_size,
        max_clusters=max_clusters,
        allowed=allowed,
        item_weights=item_weights,
    )
    apart = [*read_lists("apart", apart, draws.n_items).split()]
    agreed = draws.model_rules.get("must_agree", np.empty((draws.n_items, 0), int))
    # An action seldom breaks these rules of a trace, and they slow the search, so each is added
    # only where it was broken.
    while True:
        linked = add_links(rules, draws, together, apart, keep_apart)
        action = find_action(draws, checked, linked, restarts, rng, cores)
        [largest] = draws.model_rules.get("largest", [draws.n_items])
        if max_size is None and action.sizes.max() > largest:
            rules = rules._replace(upper=np.minimum(rules.upper, max_size := largest))
        elif broken := _disagreements(action.labels, agreed):
            apart += broken
        elif draws.model_quotas is None:
            return action
        else:
            legal = within_quotas(rng, action.labels, draws, linked)
            actions = (_describe(labels, draws, checked, linked) for labels in legal)
            return min(actions, key=lambda action: action.expected_loss)


def _disagreements(labels: np.ndarray, codes: np.ndarray) -> list[np.ndarray]:
    """Return the pairs of items that share a cluster but have different values in a column."""
    found: list[np.ndarray] = []
    for item, column in np.argwhere(disagreeing(labels, codes)):
        higher = (labels == labels[item]) & (codes[:, column] > codes[item, column])
        found += [np.array([item, other]) for other in np.flatnonzero(higher)]
    return found


def find_action(
    draws: Draws,
    loss: Loss,
    rules: Constraints,
    restarts: int | None,
    rng: np.random.Generator,
    cores: int,
) -> BayesAction:
    """Do the work of :func:`bayes_action`, on arguments that have been checked."""
    by_label = loss.by_label
    is_free = rules.names is None and rules.links is None and rules.rule_set is None
    is_free &= rules.max_clusters >= draws.n_items and not rules.is_bounded(draws.n_items)
    if draws.settled and is_free and not by_label:
        return _act_on_doubtful(draws, loss, restarts, rng, cores)
    if by_label and draws.n_items * len(rules.lower) > MAX_TABLE:
        return _describe(_most_frequent_labels(draws, loss, rules), draws, loss, rules)

    violations, _, groups = search(draws, loss, rules, restarts, rng, cores)
    if violations:
        raise ValueError(
            "The search found no partition that meets together, apart, keep_apart and the other "
            "constraints at once. Loosen the size bounds, max_clusters or allowed."
        )
    if rules.names is None:
        labels = name_free_clusters(groups, draws)
    else:
        labels = rules.names[groups if by_label else rename_groups(groups, draws, loss, rules)]
    return _describe(labels, draws, loss, rules)


def _act_on_doubtful(
    draws: Draws, loss: Loss, restarts: int | None, rng: np.random.Generator, cores: int
) -> BayesAction:
    """Keep the clusters that all draws have, which add nothing to the VI or Binder's loss."""
    assert draws.settled is not None
    doubtful, part = draws.settled.doubtful, Draws(draws.settled.draws)
    action = find_action(part, loss, check_constraints(part, loss), restarts, rng, cores)
    groups, confidence = draws.settled.base.astype(np.int64), np.ones(draws.n_items)
    groups[doubtful], confidence[doubtful] = draws.n_items + action.labels, action.confidence
    labels = name_free_clusters(groups, draws)
    total = action.expected_loss * loss.scale(part.n_items) / loss.scale(draws.n_items)
    return BayesAction(labels, total, *np.unique(labels, return_counts=True), confidence)


def _most_frequent_labels(draws: Draws, loss: Loss, rules: Constraints) -> np.ndarray:
    """Minimise a loss by label where there are too many labels for a table of probabilities."""
    from scipy.stats import mode

    n_items, n_groups = draws.n_items, len(rules.lower)
    capped = rules.max_clusters < min(n_groups, n_items) or n_groups < len(draws.labels)
    if capped or rules.is_bounded(n_items) or loss.weight > 0 or rules.links is not None:
        raise ValueError(
            f'Under constraints, loss="{loss.kind}" needs a table of {n_items:,} items by '
            f'{n_groups:,} labels, above the limit of {MAX_TABLE:,} cells. Use loss="vi".'
        )
    step = max(1, CHUNK // draws.count)
    parts = (draws.values[:, :, first : first + step] for first in range(0, n_items, step))
    return np.concatenate([mode(p.astype(np.int64).reshape(draws.count, -1)).mode for p in parts])


def _describe(labels: np.ndarray, draws: Draws, loss: Loss, rules: Constraints) -> BayesAction:
    names = np.unique(labels) if rules.names is None else rules.names
    sizes = np.bincount(np.searchsorted(names, labels), minlength=len(names))
    if loss.by_label:
        confidence = draws.agreement(labels)
        mean_loss = loss.of_shares(confidence).mean()
    else:
        sums = compare(labels, draws, loss.table(draws.n_items), confidence=True)
        confidence, mean_loss = sums.confidence, loss.of_comparison(sums, draws.n_items).mean()
    total = float(mean_loss) + loss.of_sizes(sizes)
    return BayesAction(labels, total, names, sizes, np.asarray(confidence))
