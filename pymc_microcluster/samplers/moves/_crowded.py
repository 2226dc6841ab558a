"""Further moves after a sweep of pairs, for partitions in which hardly any item is alone.

Items mostly pass from one cluster to another by being alone. Where that is rare they have to move
in groups too, and the few that are alone have to come and go often.
"""

from collections.abc import Callable

import numpy as np

from pymc_microcluster.samplers.moves._chaperones_sweep import (
    GroupVisits,
    Visits,
    as_learned,
    companions,
)
from pymc_microcluster.samplers.moves._groups import Groups
from pymc_microcluster.samplers.moves._neighbours import Neighbours, reseat_nearby
from pymc_microcluster.samplers.moves._schedule import (
    IN_COMPANY,
    NO_REFERENCE,
    VisitRates,
    make_schedule,
)
from pymc_microcluster.samplers.partition._chain import Chain

#: A partition is crowded if less than this share of items are usually alone, counting so many more.
_FEW_ALONE, _SOME_MORE = 1 / 8, 100
#: Items get so many further chances to leave their clusters for one of their own, or to return.
_PASSES = 7
#: Such a pass takes the items that are visited above the first rate, at the second times theirs.
_RESTLESS, _PASS_RATE = 0.05, 0.1


def is_crowded(visits: Visits) -> bool:
    """Tell from what tuning has learned whether few items are alone."""
    references = visits.items.references
    alone = np.count_nonzero((references < 0) | (references == np.arange(len(references))))
    return bool(alone + _SOME_MORE < _FEW_ALONE * len(references))


def sweep_crowded(
    chain: Chain,
    neighbours: tuple[Neighbours, Neighbours],
    visits: Visits,
    tune: bool,
    between: Callable[[], None],
) -> Visits:
    """Follow a sweep, given the ``neighbours`` of items and of groups; return the next schedules.

    The call ``between`` the passes is for parameters that depend on the clusters' sizes.
    """
    items = as_learned(neighbours[0], visits.unlisted, visits.shares, tune=False)
    restless = np.flatnonzero(visits.items.rates > _RESTLESS)
    rarely = VisitRates(_PASS_RATE * visits.items.rates, np.full(chain.n, IN_COMPANY, np.int32))
    groups = _move_groups(chain, neighbours[1], visits.groups, tune)
    for _ in range(_PASSES):
        between()
        chain.run(reseat_nearby, restless, items, rarely)
    return visits._replace(groups=groups)


def _move_groups(
    chain: Chain, neighbours: Neighbours, visits: GroupVisits | None, tune: bool
) -> GroupVisits | None:
    """Reseat the groups. Without any tuning that would take too long, so then they stay."""
    groups, unlisted, shares = neighbours.groups, neighbours.key_index.unlisted, neighbours.shares
    # What a checkpoint holds may be about other groups than today's.
    if visits is None or (len(visits.unlisted), len(visits.shares)) != (len(unlisted), len(shares)):
        if not (tune and len(unlisted)):
            return None
        visits = GroupVisits(make_schedule(np.ones(len(unlisted))), unlisted, shares)
    schedule = visits.schedule
    neighbours = as_learned(neighbours, visits.unlisted, visits.shares, tune)
    was_away = _places(chain, groups, schedule.references)[0] if tune else np.empty(0)
    chances = chain.run(reseat_nearby, np.arange(len(unlisted)), neighbours, schedule.visit_rates)
    if tune:
        places = _places(chain, groups, schedule.references)
        schedule = schedule.after(chances, was_away, *places)
    return GroupVisits(schedule, neighbours.key_index.unlisted, neighbours.shares)


def _places(chain: Chain, groups: Groups, references: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tell which groups are together but not in their reference state, and return their states."""
    labels, (starts, members), sizes = chain.labels, groups, np.diff(groups.starts)
    owners, leaders = np.repeat(np.arange(len(sizes)), sizes), members[starts[:-1]]
    together = np.logical_and.reduceat(labels[members] == labels[leaders[owners]], starts[:-1])
    is_alone = chain.partition.sizes[labels[leaders]] < 2 * sizes
    others, states = companions(chain)[members], leaders.copy()
    outside = ~np.isin(owners * chain.n + others, owners * chain.n + members) & ~is_alone[owners]
    states[owners[outside]] = others[outside]
    as_usual = np.where(references == leaders, is_alone, labels[references] == labels[leaders])
    return together & ~as_usual & (references != NO_REFERENCE), states
