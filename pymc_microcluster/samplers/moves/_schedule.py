"""How often a sweep visits each of a list of pairs or items, most of which hardly ever change.

Each entry has a reference state, which it is usually in. There it is visited with a small
probability ``r``, and anywhere else always, so an unlikely link does not outlast the next sweep.
The visit is an auxiliary variable. Given that it happens, the reference state is ``r`` times as
probable as otherwise, and a move that weighs it by that factor stays in detailed balance.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot

#: The result for an entry on which nothing was tried.
SKIPPED = -1.0
#: An entry without a reference state is visited at its rate in every state.
NO_REFERENCE = -1
#: The reference state of an item that is in any cluster but one of its own.
IN_COMPANY = -2
#: An entry that never changes is still visited in this share of sweeps, times its weight.
_RAREST = 1 / 64
#: So many visits a sweep cost less than the rest of a draw, so short lists are visited in full.
_FREE_VISITS = 200
#: An entry that changes with chance ``p`` is visited at this multiple of ``√p + 4p``.
_RATE_FACTOR = 2.0


class VisitRates(NamedTuple):
    """What a move needs of a schedule. With empty arrays it visits every entry."""

    rates: np.ndarray
    references: np.ndarray


EVERY_ENTRY = VisitRates(np.empty(0), np.empty(0, np.int32))


@hot
def is_visited(rng: np.random.Generator, rate: float, as_usual: bool) -> bool:
    """Draw whether to visit an entry; one without a reference state is always ``as_usual``."""
    return rate >= 1.0 or (rng.random() < rate if as_usual else rate > 0.0)


class Schedule(NamedTuple):
    """A list's rates and reference states, and what they are learned from. It is immutable.

    If an entry leaves its reference state with probability ``p``, any rate well above ``p`` gives
    nearly independent draws. A small ``p`` is poorly estimated, so the rate then goes with its
    root.
    """

    #: The rates before any tuning.
    weights: np.ndarray
    #: Each entry's running mean of that probability, or NaN before its first visit.
    activity: np.ndarray
    references: np.ndarray
    tuned_sweeps: int
    rates: np.ndarray

    @property
    def visit_rates(self) -> VisitRates:
        """The arrays that a move reads."""
        return VisitRates(self.rates, self.references)

    def draw(self, rng: np.random.Generator, factor: float = 1.0) -> np.ndarray:
        """Pick entries at ``factor`` times their rates, without regard to their states."""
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
        # A state that lasts a whole sweep becomes the reference, and is watched closely at first.
        stayed = was_away & is_away
        activity[stayed] = np.fmax(activity[stayed], (self.weights[stayed] / 4) ** 2)
        references = np.where(stayed | (self.references == NO_REFERENCE), states, self.references)
        return make_schedule(self.weights, activity, self.tuned_sweeps + 1, references)


def make_schedule(
    weights: np.ndarray,
    activity: np.ndarray | None = None,
    tuned_sweeps: int = 0,
    references: np.ndarray | None = None,
) -> Schedule:
    """Return a new schedule, or the one that ``tuned_sweeps`` of tuning have led to."""
    activity = np.full(len(weights), np.nan) if activity is None else activity
    references = np.full(len(weights), NO_REFERENCE, np.int32) if references is None else references
    # The floor sinks slowly, because the first sweeps see parameters that are still far off.
    floor = max(_RAREST, (1 + tuned_sweeps) ** -2.0, _FREE_VISITS / max(len(weights), 1))
    wanted = np.where(
        np.isnan(activity), weights, _RATE_FACTOR * (np.sqrt(activity) + 4 * activity)
    )
    rates = np.minimum(np.maximum(wanted, min(floor, 1.0) * weights), 1.0)
    return Schedule(
        weights, activity, np.require(references, np.int32, ["C", "W"]), tuned_sweeps, rates
    )
