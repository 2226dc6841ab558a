"""The hard constraints on a Bayes action."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.decision._draws import Draws
from pymc_microcluster.decision._losses import Loss, group_names
from pymc_microcluster.samplers.assignment._bounds import check_bounds
from pymc_microcluster.samplers.rules._contradictions import check_plain_faults
from pymc_microcluster.samplers.rules._links import (
    Links,
    check_links,
    lists_of_equals,
    make_links,
    merge_links,
)
from pymc_microcluster.samplers.rules._loads import Loads, check_loads, check_weights
from pymc_microcluster.samplers.rules._rule_set import RuleSet, size_table

#: How many choices of which groups to use are tried, under ``max_clusters`` with ``allowed``.
MAX_SUBSETS = 1000


class Constraints(NamedTuple):
    """Where items may go, among ``len(lower)`` groups.

    Attributes
    ----------
    names
        The label of each group. None when the number of clusters is free: the groups are then
        slots that are all alike, and an empty one breaks no bound.
    allowed
        ``(item, group)`` Booleans, or None.
    links
        The items that share a cluster or do not, ``keep_apart`` included; or None.
    loads
        The items' weights and the bounds on the groups' totals, or None.
    rule_set
        All of these but ``allowed`` and a cap on named groups, if there are lists of links or
        weights. A flow cannot meet those, so they have solvers of their own.
    strata
        Each item's stratum and the ``(stratum, group)`` bounds within them, or None.
    """

    names: np.ndarray | None
    lower: np.ndarray
    upper: np.ndarray
    max_clusters: int
    allowed: np.ndarray | None
    links: Links | None = None
    loads: Loads | None = None
    rule_set: RuleSet | None = None
    strata: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    @property
    def interchangeable(self) -> bool:
        """Whether the constraints treat all groups alike."""
        bounds = self.lower, self.upper, *(self.loads[1:3] if self.loads else ())
        return self.allowed is None and not any(map(np.ptp, bounds))

    def is_bounded(self, n_items: int) -> bool:
        """Tell whether a bound or a forbidden placement rules anything out."""
        least = 1 if self.names is None else 0
        sized = self.lower.max() > least or self.upper.min() < n_items
        return bool(sized or self.allowed is not None or self.loads)

    def forbid(self, scores: np.ndarray) -> np.ndarray:
        """Write minus infinity to the forbidden placements of ``scores``, and return it."""
        if self.allowed is not None:
            scores[~self.allowed] = -np.inf
        return scores

    def capped_uppers(self, n_items: int, preference: np.ndarray) -> Iterator[np.ndarray]:
        """Yield upper bounds that close all but ``max_clusters`` groups, preferred ones first."""
        if self.max_clusters >= len(self.upper):
            yield self.upper
            return
        optional = np.flatnonzero(self.lower == 0)
        n_extra = self.max_clusters - (len(self.lower) - len(optional))
        preferred = optional[np.argsort(-preference[optional], kind="stable")]
        roomiest = optional[np.argsort(-self.upper[optional], kind="stable")][:n_extra]
        subsets = itertools.islice(itertools.combinations(preferred, n_extra), MAX_SUBSETS)
        for subset in itertools.chain(subsets, [roomiest]):
            is_open = self.lower > 0
            is_open[list(subset)] = True
            covers = self.allowed is None or self.allowed[:, is_open].any(axis=1).all()
            if self.upper[is_open].sum() >= n_items and covers:
                yield self.upper * is_open


def check_constraints(
    draws: Draws,
    loss: Loss,
    *,
    min_size: Any = None,
    max_size: Any = None,
    max_clusters: Any = None,
    allowed: Any = None,
    item_weights: Any = None,
) -> Constraints:
    """Combine the arguments with the bounds of the model that made the draws."""
    n_items, model = draws.n_items, draws.model_bounds
    weights = draws.model_weights if item_weights is None else item_weights
    strata = None
    if all(argument is None for argument in (min_size, max_size, max_clusters, loss.target)):
        ending = "size" if weights is None else "load"
        min_size, max_size = model.get(f"min_{ending}"), model.get(f"max_{ending}")
        if draws.model_strata is not None:
            strata = draws.model_strata, model["min_in_strata"], model["max_in_strata"]
    if min_size is None and max_size is None:
        if item_weights is not None:
            raise ValueError(
                "item_weights says what min_size and max_size count. Give one of them."
            )
        weights = None
    cap = n_items if max_clusters is None else check_count("max_clusters", max_clusters)
    allowed = _check_allowed(allowed, n_items)
    count = _count_groups(loss, min_size, max_size, allowed)
    if allowed is None and "allowed" in model:
        allowed = _check_allowed(model["allowed"], n_items)
        assert allowed is not None
        if count not in (None, allowed.shape[1]):
            raise ValueError(
                f"The model forbids some placements in its {allowed.shape[1]} groups, but the "
                f"action has {count}. Pass allowed with shape ({n_items}, {count})."
            )
        count = allowed.shape[1]
    if count is None and weights is not None and "min_size" in model:
        count = len(model["min_size"])
    if count is None and (loss.by_label or weights is not None):
        count = len(draws.labels)
    loads = None
    if count is not None and weights is not None:
        weights = check_weights("item_weights", weights, n_items)
        loads, min_size, max_size = check_loads(weights, count, min_size, max_size), None, None
    if count is None:
        names = None
        lower, upper = _free_bounds(n_items, min_size, max_size, cap)
    else:
        names = group_names(draws, count, by_label=loss.by_label)
        lower, upper = _named_bounds(n_items, count, min_size, max_size, cap, loss)
    cap = min(cap, len(lower))
    if allowed is not None and allowed.all():
        allowed = None
    return Constraints(names, lower, upper, cap, allowed, loads=loads, strata=strata)


def add_links(
    rules: Constraints, draws: Draws, together: Any, apart: Any, keep_apart: Any
) -> Constraints:
    """Add the links of the arguments and of the model that made the draws."""
    n_items, rule_set = draws.n_items, None
    links = merge_links(
        [check_links(together, apart, n_items).as_table(), *draws.model_links], n_items
    )
    is_hard = not links.is_empty or rules.loads is not None
    if keep_apart is not None:
        sources = lists_of_equals(_check_apart(keep_apart, n_items, rules.max_clusters))
        links = make_links(links.together, links.apart.join(sources), n_items)
    if "keep_apart" in draws.model_rules:
        sources = lists_of_equals(draws.model_rules["keep_apart"])
        links = make_links(links.together, links.apart.join(sources), n_items)
    if is_hard:
        sizes = size_table(rules.lower, rules.upper)
        if rules.names is None:
            sizes[:, 0] = 0.0
        rule_set = RuleSet(links, len(rules.lower), sizes, rules.loads)
        check_plain_faults(rule_set, rules.allowed)
    return rules._replace(links=None if links.is_empty else links, rule_set=rule_set)


def _count_groups(loss: Loss, min_size: Any, max_size: Any, allowed: Any) -> int | None:
    """Return the number of groups, if any argument has one entry for each."""
    vectors = {"target": loss.target, "min_size": min_size, "max_size": max_size}
    counts = {name: len(value) for name, value in vectors.items() if np.ndim(value) == 1}
    if allowed is not None:
        counts["allowed"] = allowed.shape[1]
    if len(set(counts.values())) > 1:
        told = ", ".join(f"{name} describes {count}" for name, count in counts.items())
        raise ValueError(f"The arguments disagree on the number of groups: {told}.")
    return next(iter(counts.values()), None)


def _free_bounds(n: int, min_size: Any, max_size: Any, cap: int) -> tuple[np.ndarray, np.ndarray]:
    least = 1 if min_size is None else max(check_count("min_size", min_size, minimum=0), 1)
    unbounded = max_size is None or np.array_equal(max_size, np.inf)
    most = n if unbounded else min(check_count("max_size", max_size), n)
    if least > most:
        limit = f"the {n} items" if most == n else f"max_size ({max_size})"
        raise ValueError(f"min_size is {least}, which is above {limit}. Lower min_size.")
    fewest = -(-n // most)
    if fewest > cap:
        raise ValueError(
            f"{cap} clusters of at most {most} hold {cap * most} items, but n is {n}. "
            f"Raise max_size to {-(-n // cap)} or max_clusters to {fewest}."
        )
    if fewest * least > n:
        raise ValueError(
            f"{n} items cannot be split into clusters of {least} to {most}. "
            f"Lower min_size to {n // fewest} or raise max_size to {-(-n // (fewest - 1))}."
        )
    slots = min(cap, n // least)
    return np.full(slots, least), np.full(slots, most)


def _named_bounds(
    n: int, count: int, min_size: Any, max_size: Any, cap: int, loss: Loss
) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = check_bounds(n, count, min_size, max_size)
    if loss.weight > 0 and loss.pseudocount == 0:
        lower = np.maximum(lower, 1)
        if lower.sum() > n or cap < count or not upper.all():
            raise ValueError(
                f"With pseudocount=0 an empty group has an infinite loss, but one of the {count} "
                "groups must stay empty. Use a positive pseudocount."
            )
    needed = np.count_nonzero(lower)
    if needed > cap:
        raise ValueError(
            f"min_size fills {needed} groups, but max_clusters is {cap}. Raise max_clusters, "
            "or set min_size to 0 for the groups that may stay empty."
        )
    room = upper[lower > 0].sum() + np.sort(upper[lower == 0])[::-1][: cap - needed].sum()
    if room < n:
        raise ValueError(
            f"{cap} of the groups hold at most {room} items, but n is {n}. "
            "Raise max_clusters or max_size."
        )
    return lower, upper


def _check_allowed(allowed: Any, n_items: int) -> np.ndarray | None:
    if allowed is None:
        return None
    mask = np.asarray(allowed)
    if mask.ndim != 2 or len(mask) != n_items or mask.size == 0:
        raise ValueError(f"allowed must have shape ({n_items}, groups), but has {mask.shape}.")
    if mask.dtype.kind not in "biuf" or not mask.min() >= 0:
        raise ValueError("allowed must hold True or False for each item and group.")
    mask = np.require(mask, bool, ["C", "W"])
    stranded = np.flatnonzero(~mask.any(axis=1))
    if stranded.size:
        raise ValueError(f"allowed leaves no group for item {stranded[0]}. Allow it at least one.")
    return mask


def _check_apart(keep_apart: Any, n_items: int, cap: int) -> np.ndarray:
    if np.shape(keep_apart) != (n_items,):
        raise ValueError(
            f"keep_apart needs one code for each of the {n_items} items, "
            f"but has shape {np.shape(keep_apart)}."
        )
    codes = pd.factorize(pd.Series(keep_apart))[0].astype(np.int64)
    most = np.bincount(codes[codes >= 0], minlength=1).max()
    if most > cap:
        raise ValueError(
            f"keep_apart gives {most} items the same code, but there can be only {cap} clusters. "
            "Allow more clusters."
        )
    return codes
