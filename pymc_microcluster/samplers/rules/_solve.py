"""Legal labels under a set of rules: any at all, or the best for a table.

Both problems are NP-hard. A local search answers most in milliseconds, and an integer program
takes over where the search fails or can be bettered.
"""

import time

import numpy as np

from pymc_microcluster.samplers.rules._contradictions import (
    check_contradictions,
    check_plain_faults,
    explain_impossible,
)
from pymc_microcluster.samplers.rules._links import name_rows
from pymc_microcluster.samplers.rules._program import solve_program
from pymc_microcluster.samplers.rules._repair import repair
from pymc_microcluster.samplers.rules._rule_set import RuleSet

#: The search for legal labels gives up after this long.
SEARCH_SECONDS = 20.0
#: A round of local search visits this many units in all, in so many sweeps at least and at most.
_VISITS, _FEWEST_SWEEPS, _MOST_SWEEPS = 200_000, 60, 1000
#: The best labels are settled by a program over this many placements of the closest calls.
_CLOSE_CALLS = 1500


def legal_labels(
    rng: np.random.Generator,
    rules: RuleSet,
    table: np.ndarray | None = None,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Return legal labels that score well in an ``(n, k)`` table, where minus infinity forbids.

    The search begins near ``start`` if it is given, and at random if there is no table either.

    Raises
    ------
    ValueError
        If the rules contradict each other, or if the time runs out.
    """
    allowed = None if table is None or table.min() > -np.inf else table > -np.inf
    check_plain_faults(rules, allowed)
    labels, count = _first_attempt(rng, rules, table, start), len(rules.leaders)
    if rules.holds(labels):
        return labels

    deadline = time.monotonic() + SEARCH_SECONDS
    check_contradictions(rules, allowed, labels)
    barriers = None if allowed is None else rules.by_unit(np.where(allowed, 0.0, -np.inf))
    for attempt in range(1, 1_000_000):
        # Short turns come first, since either method may be the one that succeeds at once.
        if attempt in (2, 8):
            seconds = min(attempt, max(deadline - time.monotonic(), 0.01))
            outcome = solve_program(rules, barriers, np.arange(count), time_limit=seconds)
            if outcome.impossible:
                raise ValueError(explain_impossible(rules, allowed))
            if outcome.labels is not None and rules.holds(outcome.labels[rules.links.unit]):
                return outcome.labels[rules.links.unit]
        labels = repair(rng, rules, barriers, labels[rules.leaders], _sweeps(count))
        if rules.holds(labels):
            return labels
        if time.monotonic() > deadline:
            break
    raise ValueError(_out_of_time(rules, labels))


def nearby_labels(
    rng: np.random.Generator,
    rules: RuleSet,
    table: np.ndarray | None,
    start: np.ndarray | None = None,
) -> np.ndarray | None:
    """Return what :func:`legal_labels` finds at its first attempt, or None if that fails.

    The table must allow each unit some cluster.
    """
    labels = _first_attempt(rng, rules, table, start)
    return labels if rules.holds(labels) else None


def _first_attempt(
    rng: np.random.Generator, rules: RuleSet, table: np.ndarray | None, start: np.ndarray | None
) -> np.ndarray:
    guide, count = None, len(rules.leaders)
    first = rng.integers(rules.k, size=count) if start is None else start[rules.leaders]
    if table is not None:
        guide = rules.priced(rules.by_unit(table))
        keep = start is not None and guide[np.arange(count), first] > -np.inf
        first = np.where(keep, first, _best_columns(rng, guide))
    return repair(rng, rules, guide, first, _sweeps(count))


def best_labels(
    rng: np.random.Generator, rules: RuleSet, table: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """Return the legal labels with the highest total that is found; ``start`` is legal if given.

    On small problems that is the optimum. On large ones only the closest calls are optimised.
    """
    scores, k = rules.by_unit(table), rules.k
    labels = None if start is None else start[rules.leaders]
    if labels is None:
        labels = legal_labels(rng, rules, table)[rules.leaders]
    elif (found := nearby_labels(rng, rules, table)) is not None:
        labels = max(labels, found[rules.leaders], key=lambda z: _total(scores, z))
    guide, index = rules.priced(scores), np.arange(len(scores))
    for _ in range(3 if k > 1 else 0):
        # A unit's lead is how much its cluster beats the next, and is negative if it is displaced.
        others = np.where(np.arange(k) == labels[:, None], -np.inf, guide)
        lead = guide[index, labels] - others.max(axis=1)
        free = np.sort(np.argsort(lead, kind="stable")[: max(_CLOSE_CALLS // k, 20)])
        outcome = solve_program(rules, scores, free, labels, node_limit=200, time_limit=5.0)
        if outcome.labels is None:
            break
        better = labels.copy()
        better[free] = outcome.labels
        if _total(scores, better) <= _total(scores, labels) or not rules.holds(
            better[rules.links.unit]
        ):
            break
        labels = better
        if len(free) == len(labels):
            break
    return labels[rules.links.unit]


def _sweeps(n_units: int) -> int:
    return min(max(_VISITS // n_units, _FEWEST_SWEEPS), _MOST_SWEEPS)


def _total(scores: np.ndarray, labels: np.ndarray) -> float:
    return float(scores[np.arange(len(labels)), labels].sum())


def _best_columns(rng: np.random.Generator, table: np.ndarray) -> np.ndarray:
    """Return each row's best column, with ties broken at random."""
    return ((table == table.max(axis=1, keepdims=True)) + rng.random(table.shape)).argmax(axis=1)


def _out_of_time(rules: RuleSet, labels: np.ndarray) -> str:
    if (items := rules.links.broken_by(labels)).size:
        fault = f"the links of {name_rows(rules.rows, items)}"
    elif (clusters := rules.loads.broken_by(labels)).size:
        fault = f"the bounds of {rules.name_clusters(clusters)}"
    elif (levels := rules.quotas.broken_by(labels).any(axis=0)).any():
        fault = f"the quota on {rules.quotas.select(levels).names[0]}"
    else:
        fault = "the rules on sizes"
    return (
        f"No labels that meet every rule were found in {SEARCH_SECONDS:g} seconds, though some may "
        f"exist. The last attempt broke {fault}. Widen the bounds or drop some rules."
    )
