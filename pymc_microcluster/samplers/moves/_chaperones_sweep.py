"""One sweep of the moves on similar items."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster.samplers.moves._chaperones import redraw_unions
from pymc_microcluster.samplers.moves._neighbours import Neighbours, reseat_nearby, swap_nearby
from pymc_microcluster.samplers.moves._schedule import (
    NO_REFERENCE,
    SKIPPED,
    Schedule,
    make_schedule,
)
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._state import NONE

#: Unions of up to this many items are enumerated, unless a step says otherwise.
MAX_ENUMERATED = 4
#: A chain starts from clusters that open up to e³ times more, or less, readily than they should.
START_SPREAD = 3.0
#: A move that only backs up the main one gets one job for so many items.
_ITEMS_PER_BACKUP = 20
#: Beside a list of pairs, no more uniform ones than this are worth their time.
_MOST_UNIFORM = 100
#: How far one visit during tuning moves an item's probability of unlisted clusters.
_LEARNING_RATE = 0.1


class GroupVisits(NamedTuple):
    """The schedule of the groups, and their counterparts of the two arrays of :class:`Visits`."""

    schedule: Schedule
    unlisted: np.ndarray
    shares: np.ndarray


class Visits(NamedTuple):
    """The schedules of the listed pairs and of the items."""

    pairs: Schedule
    items: Schedule
    #: What tuning has learned of ``KeyIndex.unlisted`` and ``Neighbours.shares``.
    unlisted: np.ndarray | None = None
    shares: np.ndarray | None = None
    groups: GroupVisits | None = None


def first_visits(pair_weights: np.ndarray, n: int) -> Visits:
    """Return the schedules that a chain begins with."""
    return Visits(make_schedule(pair_weights), make_schedule(np.ones(n)))


def seat_from_singletons(chain: Chain, neighbours: Neighbours) -> None:
    """Move the chain to a random start in which only similar items are together."""
    if chain.assign(np.arange(chain.n)):
        chain.call(reseat_nearby, chain.rng.permutation(chain.n), neighbours)


def sweep_pairs(
    chain: Chain,
    pairs: np.ndarray,
    neighbours: Neighbours,
    visits: Visits,
    *,
    tune: bool,
    max_enumerated: int = MAX_ENUMERATED,
    swap_rate: float = 1.0,
) -> tuple[Visits, np.ndarray]:
    """Redraw listed and uniform pairs, then reseat and swap items among their neighbours.

    Swaps are tried at ``swap_rate`` times the items' rates. Returns the schedules for the next
    sweep, and each visited pair's chance of a change.
    """
    neighbours = as_learned(neighbours, visits.unlisted, visits.shares, tune)
    if tune:
        pairs_away, items_away = _away(chain, pairs, visits)
    pair_chances = _visit(chain, redraw_unions, pairs, max_enumerated, visits.pairs)
    uniform = min(backup_jobs(chain.n), _MOST_UNIFORM) if len(pairs) else chain.n
    uniform_chances = chain.run(redraw_unions, chain.random_pairs(uniform), max_enumerated)
    item_chances = _visit(chain, reseat_nearby, np.arange(chain.n), neighbours, visits.items)
    swapped = visits.items.draw(chain.rng, swap_rate)
    swap_chances = chain.run(swap_nearby, swapped, neighbours)
    item_chances[swapped] += swap_chances * (item_chances[swapped] >= 0)
    if tune:
        still_away = _away(chain, pairs, visits)
        # The pairs already make most of an item's moves, so it gets half the visits.
        visits = Visits(
            visits.pairs.after(pair_chances, pairs_away, still_away[0], _together(chain, pairs)),
            visits.items.after(item_chances / 4, items_away, still_away[1], companions(chain)),
            neighbours.key_index.unlisted,
            neighbours.shares,
            visits.groups,
        )
    return visits, np.concatenate([pair_chances[pair_chances >= 0], uniform_chances])


def as_learned(
    neighbours: Neighbours, unlisted: np.ndarray | None, shares: np.ndarray | None, tune: bool
) -> Neighbours:
    """Put in what has been learned, if anything. To ``tune``, put in copies that go on learning."""
    key_index = neighbours.key_index
    unlisted = key_index.unlisted if unlisted is None else unlisted
    shares = neighbours.shares if shares is None else shares
    if tune:
        unlisted, shares = unlisted.copy(), shares.copy()
        key_index = key_index._replace(learning_rate=_LEARNING_RATE)
    return neighbours._replace(key_index=key_index._replace(unlisted=unlisted), shares=shares)


def _visit(
    chain: Chain, move: Callable[..., None], jobs: np.ndarray, argument: Any, schedule: Schedule
) -> np.ndarray:
    """Run ``move`` on the jobs that the schedule picks, and return a result for every job."""
    if chain.correction is None:
        return chain.run(move, jobs, argument, schedule.visit_rates)
    # A correction takes a Python call for each job, so these are picked beforehand. Without
    # their reference states they get four times as many visits.
    picked, chances = schedule.draw(chain.rng, 4.0), np.full(len(jobs), SKIPPED)
    chances[picked] = chain.run(move, jobs[picked], argument)
    return chances


def _together(chain: Chain, pairs: np.ndarray) -> np.ndarray:
    labels = chain.labels.take(pairs)
    return labels[:, 0] == labels[:, 1]


def companions(chain: Chain) -> np.ndarray:
    """Return for each item another member of its cluster, or itself if there is none."""
    partition = chain.partition
    return np.where(partition.after == NONE, partition.first[partition.labels], partition.after)


def _away(chain: Chain, pairs: np.ndarray, visits: Visits) -> tuple[np.ndarray, np.ndarray]:
    """Tell which pairs and which items have a reference state and are not in it."""
    labels, references = chain.labels, visits.items.references
    is_alone = chain.partition.sizes[labels] == 1
    as_usual = np.where(references == np.arange(chain.n), is_alone, labels[references] == labels)
    return visits.pairs.references == ~_together(chain, pairs), ~as_usual & (
        references != NO_REFERENCE
    )


def backup_jobs(n: int) -> int:
    """Return the jobs a sweep of a move that is there to reach every state, not to mix fast."""
    return max(n // _ITEMS_PER_BACKUP, min(n, 10))
