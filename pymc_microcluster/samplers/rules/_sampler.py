"""A sampler of the legal labels, under a table and terms that join the items."""

from collections.abc import Callable

import numpy as np

from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._scorer import Scorer
from pymc_microcluster.samplers.partition._state import Weights, make_weights
from pymc_microcluster.samplers.rules import _sweep
from pymc_microcluster.samplers.rules._balance import Balance, balance_scorer
from pymc_microcluster.samplers.rules._exchange import exchange
from pymc_microcluster.samplers.rules._link_scorer import link_scorer
from pymc_microcluster.samplers.rules._links import index_by
from pymc_microcluster.samplers.rules._quotas import quota_scorer
from pymc_microcluster.samplers.rules._rule_set import RuleSet
from pymc_microcluster.samplers.rules._swaps import WINDOW, Swaps, swap_units
from pymc_microcluster.samplers.rules._terms import Terms
from pymc_microcluster.samplers.rules._ties import NO_TIES, Ties, tie_scorer

#: Up to this many units, finding the contested ones costs more than it saves.
_FEW_UNITS = 24
#: Beside swaps, single moves only even out the sizes, so a sweep needs no more than these.
_RESEATS = 2000
#: The swaps that a sweep tries for each unit, unless a balance term asks for more.
_TRIES = 12.0
#: Swaps of nearby units succeed often. They get about so many tries in all, within these limits.
_NEARBY_TRIES, _FEWEST_TRIES, _MOST_TRIES = 7200, 6, 18
#: The shares of the swaps that take companions along, that go by a friend and that go by nearness.
_COMPANIONS, _FRIENDS, _NEARBY = 0.06, 0.15, 0.7


class RuleSampler:
    """Markov kernels for a table, size weights, balance and ties, among the labels that are legal.

    ``nearby`` lists for each item some others that it is worth swapping with, and then replaces the
    table as a guide. Only with it does ``other`` count, a further empty scorer that knows
    :func:`score_swap`.

    Attributes
    ----------
    only_linked
        Whether its sweeps attend only to the linked items. Without other rules they can alternate
        with sweeps of a faster sampler on :meth:`pinned`.
    """

    def __init__(
        self,
        rules: RuleSet,
        balance: Balance | None = None,
        *,
        only_linked: bool = False,
        ties: Ties = NO_TIES,
        other: Scorer = (),
        nearby: np.ndarray | None = None,
    ) -> None:
        self.rules, self.balance, self.only_linked = rules, balance, only_linked
        self._balance = balance_scorer(balance, rules.n, rules.k)
        self._ties = tie_scorer(ties, rules.n)
        hard = link_scorer(rules.links), quota_scorer(rules.quotas)
        terms = Terms(*hard, self._balance, self._ties, other)
        self._is_guided = nearby is None and len(rules.leaders) > _FEW_UNITS and rules.k > 1
        self._sizes: tuple[np.ndarray, Weights] | None = None
        self._swaps = self._plan_swaps(terms, ties, nearby)
        # Every term but the links asks for swaps. Calling idle ones would triple a block's time.
        scorer = terms if self._swaps.tries or balance is not None else terms.links
        self._chain = Chain(np.random.default_rng(0), rules.n, rules.k, scorer)

    def _plan_swaps(self, terms: Terms, ties: Ties, nearby: np.ndarray | None) -> Swaps:
        rules, unit = self.rules, self.rules.links.unit
        is_joined = len(ties.scores) or rules.quotas.names
        tries = (
            0.0 if nearby is None else np.clip(_NEARBY_TRIES / rules.n, _FEWEST_TRIES, _MOST_TRIES)
        )
        tries = _TRIES if is_joined else tries
        tries = tries if self.balance is None else max(tries, self.balance.tries)
        friends = ties.pairs[ties.scores > 0]
        nearby = np.zeros((rules.n, 0), np.int64) if nearby is None else nearby
        if nearby.shape[1]:
            friends = np.vstack([friends, np.column_stack([np.arange(rules.n), nearby[:, 0]])])
        friends = unit[friends][np.ptp(unit[friends], axis=1) > 0]
        lists = index_by(friends.ravel(), friends[:, ::-1].ravel(), len(rules.leaders))
        is_grouped = is_joined or len(rules.leaders) < rules.n
        shares = np.cumsum(
            [
                _COMPANIONS * bool(is_grouped),
                _FRIENDS * bool(len(friends)),
                # Other terms than likeness are best served by swaps between any two units.
                _NEARBY * bool(nearby.shape[1]) / (2 if is_joined or self.balance else 1),
            ]
        )
        nearby = np.ascontiguousarray(unit[nearby[rules.leaders]], np.int32)
        return Swaps(terms, _sweep.NO_GUIDE, float(tries), nearby, *lists, tuple(shares.tolist()))

    def warm_up(self) -> None:
        """Compile the kernels, by giving each no jobs."""
        self._chain.idle = True
        self.update(self._chain.rng, None, np.zeros(self.rules.n, np.int64))
        self._chain.idle = False

    def pinned(self, table: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the table of the unlinked items' conditional distribution, given the others."""
        linked = np.flatnonzero(self.rules.links.is_linked)
        table = table.copy()
        table[linked] = -np.inf
        table[linked, labels[linked]] = 0.0
        return table

    def update(
        self,
        rng: np.random.Generator,
        table: np.ndarray | None,
        labels: np.ndarray,
        *,
        log_w: np.ndarray | None = None,
        correction: Callable[[np.ndarray], float] | None = None,
        strictness: float = 1.0,
        thorough: bool = True,
    ) -> None:
        """Sweep once over legal ``labels``, in place.

        ``log_w`` replaces the rules' size weights, and ``strictness`` multiplies the logs of the
        balance and the ties. Unless ``thorough``, there are only swaps.
        """
        rules, chain, count = self.rules, self._chain, len(self.rules.leaders)
        chain.rng, chain.correction = rng, correction
        chain.weights = self._weights(table, rules.log_w if log_w is None else log_w)
        chain.assign(labels, legal=True)
        guide, effort = _sweep.NO_GUIDE, 1.0
        if table is not None and self._is_guided:
            guide = rules.priced(rules.by_unit(table))
        if self._swaps.tries:
            self._ties.power[0] = strictness
            if self.balance is not None:
                self._balance.precision[:] = strictness * self.balance.precision
            self._swap(guide)
            # A guide knows nothing of ties and quotas.
            if len(guide) and self._swaps.shares[0]:
                self._swap(_sweep.NO_GUIDE)
            effort = min(_RESEATS / count, 1.0 if rules.is_weighted else 0.1)
        if thorough:
            only_linked = self.only_linked
            _sweep.sweep_units(chain, rules, only_linked=only_linked, guide=guide, effort=effort)
        # Only a table so extreme that it outweighs the quotas' penalty can break one.
        if not (rules.quotas.names and rules.quotas.broken_by(chain.labels).any()):
            labels[:] = chain.labels

    def improve(self, labels: np.ndarray, rounds: int, patience: int) -> None:
        """Make exchanges after :meth:`update`, under its weights, until so many in a row fail.

        These are steps of an optimiser, and leave no distribution invariant.
        """
        failures = 0
        self._chain.assign(labels, legal=True)
        for _ in range(rounds):
            failures = 0 if exchange(self._chain, self.rules, self._swaps.nearby) else failures + 1
            if failures == patience:
                break
        if self.rules.holds(self._chain.labels):
            labels[:] = self._chain.labels

    def _weights(self, table: np.ndarray | None, log_w: np.ndarray) -> Weights:
        if self._sizes is None or self._sizes[0] is not log_w:
            k, log_v = self.rules.k, np.zeros(min(self.rules.n, self.rules.k) + 1)
            # The labels are not exchangeable, although all clusters may share one row of sizes.
            log_v = make_weights(log_v, np.zeros((k, 1)), None, False).log_v
            self._sizes = log_w, make_weights(log_v, log_w, None, True)._replace(symmetric=False)
        if table is None:
            return self._sizes[1]
        return self._sizes[1]._replace(log_item=np.require(table, np.float64, ["C", "W"]))

    def _swap(self, guide: np.ndarray) -> None:
        """Try the planned swaps for each contested unit, in as few pools as can take them."""
        chain, swaps, k, count = self._chain, self._swaps, self.rules.k, len(self.rules.leaders)
        pool = 2 * count / k if len(guide) else 2 * min(count, WINDOW)
        visits = int(np.ceil(swaps.tries * count / (min(swaps.tries, pool / 2) * pool)))
        tries = swaps.tries * count / (visits * pool)
        if chain.correction is not None:
            tries, visits = 1 / pool, min(int(swaps.tries * count) + 1, _sweep.CORRECTED_JOBS)
        if len(guide):
            jobs = _sweep.draw_clusters(chain.rng, k, guide, visits, 2)
            swaps = swaps._replace(guide=guide, shares=(0.0, 0.0, 0.0))
        else:
            jobs = chain.rng.integers(count, size=(visits, 2))
        chain.run(swap_units, jobs, self.rules.units, swaps._replace(tries=float(tries)))
