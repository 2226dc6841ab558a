"""How often a sweep visits each of a list of pairs or items, most of which hardly ever change.

Each entry has a *home*, the state that it is usually in. At home it is visited with a small
probability ``r``, and anywhere else always, so an unlikely link does not outlast the next sweep.
The visit is an auxiliary variable. Given that it happens, home is ``r`` times as probable as
otherwise, and a move that weighs home by that factor stays in detailed balance.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot

#: The result for an entry on which nothing was tried.
SKIPPED = -1.0
#: An entry without a home is visited at its rate in every state.
NO_HOME = -1
#: An entry that never changes is still visited in this share of sweeps, times its weight.
_RAREST = 1 / 64
#: So many visits a sweep cost less than the rest of a draw, so short lists are visited in full.
_FREE_VISITS = 200
#: An entry that leaves home with chance ``p`` is visited at this multiple of ``√p + 4p``.
_EAGERNESS = 2.0


class Pace(NamedTuple):
    """What a move needs of a schedule. With empty arrays it visits every entry."""

    rates: np.ndarray
    homes: np.ndarray


EVERY_ENTRY = Pace(np.empty(0), np.empty(0, np.int32))


@hot
def is_visited(rng: np.random.Generator, rate: float, at_home: bool) -> bool:
    """Draw whether to visit an entry; one without a home counts as ``at_home``."""
    return rate >= 1.0 or (rng.random() < rate if at_home else rate > 0.0)


class Schedule(NamedTuple):
    """The rates and homes of a list, and what they are learned from. It is never changed in place.

    If an entry leaves home with probability ``p``, any rate well above ``p`` gives nearly
    independent draws. A small ``p`` is poorly estimated, so the rate then goes with its root.
    """

    #: The rates before any tuning.
    weights: np.ndarray
    #: Each entry's running mean of the chance of leaving home, or NaN before its first visit.
    activity: np.ndarray
    homes: np.ndarray
    tuned_sweeps: int
    rates: np.ndarray

    @property
    def pace(self) -> Pace:
        """The arrays that a move reads."""
        return Pace(self.rates, self.homes)

    def draw(self, rng: np.random.Generator, factor: float = 1.0) -> np.ndarray:
        """Pick entries at ``factor`` times their rates, without regard to their homes."""
        return np.flatnonzero(rng.random(len(self.rates)) < factor * self.rates)

    def after(
        self, chances: np.ndarray, was_away: np.ndarray, is_away: np.ndarray, states: np.ndarray
    ) -> "Schedule":
        """Adapt to one sweep of tuning, which gave ``chances`` and ended in ``states``."""
        visited = np.flatnonzero((chances >= 0) & ~was_away)
        # The mean forgets the first sweeps, and a rare visit speaks for the sweeps that it skipped.
        step = 3 / (3 + self.tuned_sweeps)
        step = np.minimum(step / self.rates[visited], max(step, 0.5))
        old, new, activity = self.activity[visited], chances[visited], self.activity.copy()
        activity[visited] = np.where(np.isnan(old), new, old + step * (new - old))
        # What stays away for a whole sweep makes its home there, and is watched closely at first.
        stayed = was_away & is_away
        activity[stayed] = np.fmax(activity[stayed], (self.weights[stayed] / 4) ** 2)
        homes = np.where(stayed | (self.homes == NO_HOME), states, self.homes).astype(np.int32)
        return make_schedule(self.weights, activity, self.tuned_sweeps + 1, homes)


def make_schedule(
    weights: np.ndarray,
    activity: np.ndarray | None = None,
    tuned_sweeps: int = 0,
    homes: np.ndarray | None = None,
) -> Schedule:
    """Return a new schedule, or the one that ``tuned_sweeps`` of tuning have led to."""
    activity = np.full(len(weights), np.nan) if activity is None else activity
    homes = np.full(len(weights), NO_HOME, np.int32) if homes is None else homes
    # The floor sinks slowly, because the first sweeps see parameters that are still far off.
    floor = max(_RAREST, (1 + tuned_sweeps) ** -1.5, _FREE_VISITS / max(len(weights), 1))
    wanted = np.where(np.isnan(activity), weights, _EAGERNESS * (np.sqrt(activity) + 4 * activity))
    rates = np.minimum(np.maximum(wanted, min(floor, 1.0) * weights), 1.0)
    return Schedule(weights, activity, np.require(homes, np.int32, ["C", "W"]), tuned_sweeps, rates)
