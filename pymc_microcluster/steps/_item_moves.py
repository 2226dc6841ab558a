"""The base of the steps that move items, under any prior and with any likelihoods."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import Competence

from pymc_microcluster.samplers.assignment._bounds import has_gaps, sizes_from_table
from pymc_microcluster.samplers.assignment._feasibility import legal_assignment
from pymc_microcluster.samplers.moves._bounded_start import fit_to_sizes
from pymc_microcluster.samplers.moves._chaperones import redraw_unions
from pymc_microcluster.samplers.moves._chaperones_sweep import (
    MAX_ENUMERATED,
    START_SPREAD,
    backup_jobs,
)
from pymc_microcluster.samplers.moves._ejection import eject_items, tally_demand
from pymc_microcluster.samplers.moves._exchanges import rotate_items, trade_labels
from pymc_microcluster.samplers.moves._neighbours import index_pairs
from pymc_microcluster.samplers.moves._reachability import read_support
from pymc_microcluster.samplers.moves._repartition import repartition_unions
from pymc_microcluster.samplers.moves._reseating import reseat_items
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._scorer import Scorer
from pymc_microcluster.samplers.partition._state import NONE, Weights
from pymc_microcluster.samplers.rules._rule_set import RuleSet
from pymc_microcluster.samplers.rules._sweep import sweep_units
from pymc_microcluster.steps._base import LabelStep
from pymc_microcluster.steps._pairs import check_pairs, find_pairs
from pymc_microcluster.steps._selection import best_step
from pymc_microcluster.steps._target import Target
from pymc_microcluster.steps.graph._point_function import Point

#: Above this many items, repartitions seldom find the clusters that have to change together.
_FEW_ITEMS = 100
#: An even start stays even for this many tuning draws, or for as long as a correction is annealed.
_EVEN = 50


class MovingStep(LabelStep):
    """Keeps a :class:`Chain` in step with the model; a subclass supplies ``_sweep``.

    After each sweep come the moves that the prior's bounds and gaps, or labels that matter, need
    for the chain to reach every state. A subclass sets its own attributes before it calls this
    constructor, which ends with a trial chain so that forked workers inherit compiled kernels.
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = LabelStep.stats_dtypes_shapes | {
        "n_clusters": (np.int64, [])
    }
    _takes_strata: ClassVar[bool] = False
    _chain: Chain

    def __init__(
        self, vars: Sequence[Any], *, pairs: Any = None, pair_weights: Any = None, **kwargs: Any
    ) -> None:
        super().__init__(vars, **kwargs)
        n = self._prior.n
        if pairs is None and pair_weights is not None:
            raise ValueError("pair_weights weighs the rows of pairs. Give pairs too.")
        given = None if pairs is None else check_pairs(pairs, pair_weights, n)
        if self._rules.loads is not None and self.name != "reseating_gibbs":
            raise ValueError(
                f"{type(self).__name__} cannot bound the total weights of the clusters of "
                f"{self._name}. Use ReseatingGibbs, or let pm.sample choose."
            )
        if self._cells and not self._takes_strata:
            raise ValueError(
                f"{type(self).__name__} cannot bound the sizes of {self._name} within strata. Use "
                "ReseatingGibbs, or let pm.sample choose."
            )
        self._rule_set: RuleSet | None = None
        self._target = Target(self)
        self._load(self._first_start())
        sources = [term.observations for term in self._target.collapsed]
        self._pairs, self._pair_weights = given or find_pairs(sources, n)
        self._neighbours = index_pairs(self._pairs, n)
        self._read_support()
        if self._support.chaperones and n > _FEW_ITEMS:
            warnings.warn(
                f"The sizes that the prior of {self._name} allows have gaps, so the number of "
                f"clusters among {n} items changes slowly. Check its R-hat, or give the missing "
                "sizes a small positive weight.",
                stacklevel=3,
            )
        self._warm_up()
        del self._chain
        self._target.release()

    @classmethod
    def competence(cls, var: Any, has_grad: bool = False) -> Competence:
        """Claim the labels for which this step is expected to be the fastest."""
        return Competence.IDEAL if best_step(var) == cls.name else Competence.INCOMPATIBLE

    def _sweep(self, chain: Chain) -> dict[str, float]:
        """Run this step's own moves once, and return its own stats, which are averaged."""
        raise NotImplementedError

    def _extra_scorers(self) -> tuple[Scorer, ...]:
        """Return empty scorers, of score zero, that a subclass needs to follow the items."""
        return ()

    def _begin(self, chain: Chain) -> None:
        """Forget what tuning has learned; a subclass extends this."""
        self._tilt = np.zeros(chain.n_labels if self._support.bounded else 0)
        self._even_clusters = 0
        self._excursion_length = float(chain.partition.count[0])

    def _allocate(self, chain: Chain) -> None:
        """Move the chain to a random start, under sizes that are not bounded."""
        chain.assign(np.full(chain.n, NONE))
        chain.call(reseat_items, chain.rng.permutation(chain.n))

    def _load(self, point: Point, *, linked: bool = True) -> None:
        """Make a chain at the point's labels, which keeps to the known links if ``linked``."""
        self._chain = self._empty_chain(self.rng, point, linked=linked)
        self._follow(point, self._labels(point))

    def _empty_chain(self, rng: np.random.Generator, point: Point, *, linked: bool = True) -> Chain:
        scorers = (*self._target.reset(point), *self._extra_scorers(), *self._rules.scorers(linked))
        return Chain(rng, self._prior.n, self._cells.count, scorers)

    def _read_data(self, point: Point) -> None:
        for term in self._target.collapsed:
            term.read_data(point)

    def _check_given(self, point: Point) -> None:
        self._load(point, linked=False)

    def _repair(self, rng: np.random.Generator, point: Point) -> np.ndarray:
        chain = self._empty_chain(rng, point)
        self._target.refresh(point, chain)
        weights = chain.weights
        if self._rules:
            labels = self._rules.repair(rng, self._labels(point), weights)
            if chain.assign(labels) or self._rules.loads is not None:
                return labels
            chain.assign(np.full(chain.n, NONE))
            point = self._with(point, labels)
        if not read_support(weights, self._prior.exchangeable, chain.n).bounded:
            chain.call(reseat_items, rng.permutation(chain.n))
        elif len(weights.log_item) and not self._prior.exchangeable:
            with contextlib.suppress(ValueError):
                return _random_assignment(rng, weights)
        return chain.labels if chain.labels.min() != NONE else self._labels(point)

    def _scored_terms(self) -> list[Any]:
        return [term.rv for term in self._target.collapsed]

    def _log_ratio(self, point: Point, labels: np.ndarray) -> float:
        self._follow(point, self._labels(point))
        return self._chain.log_ratio(labels)

    def _follow(self, point: Point, labels: np.ndarray) -> None:
        self._target.refresh(point, self._chain)
        if not self._chain.assign(labels):
            raise ValueError(
                f"The likelihood rules out the current value of {self._name}. Give an initval "
                "that it allows, such as one cluster for each item."
            )

    def _read_support(self) -> None:
        self._support = read_support(self._chain.weights, self._prior.exchangeable, self._prior.n)
        if self._cells and has_gaps(sizes_from_table(self._chain.weights.log_w)):
            raise ValueError(
                f"{type(self).__name__} cannot cross gaps in the sizes of {self._name} within "
                "strata. Give the missing sizes a small positive weight, or use JointAssignment."
            )
        if self._rules:
            self._rule_set = self._rules.rule_set(self._chain.weights.log_w)

    def _warm_up(self) -> None:
        """Compile every kernel that a chain calls, by giving each no jobs."""
        chain, self._chain.idle = self._chain, True
        chain.rng = np.random.default_rng(0)
        self._begin(chain)
        self._full_sweep(chain)
        self._allocate(chain)

    def _reset(self, point: Point) -> None:
        self._load(point)
        self._read_support()
        self._begin(self._chain)

    def _disperse(self, point: Point, labels: np.ndarray) -> np.ndarray:
        if not self._rules:
            return self._random_start(labels)
        # The start is drawn as if there were no rules, and is then repaired.
        self._load(point, linked=False)
        start = self._random_start(labels.copy())
        self._reset(point)
        return self._rules.nearby(self.rng, start, self._chain.weights, labels)

    def _random_start(self, labels: np.ndarray) -> np.ndarray:
        chain, weights = self._chain, self._chain.weights
        if self._cells:
            start = _random_assignment(self.rng, weights)
            legal = chain.assign(start)
        elif self._support.bounded:
            start = self._scrambled(labels)
            if self._target.collapsed and not (self._prior.exchangeable or len(weights.log_item)):
                start = fit_to_sizes(chain, start)
            legal = chain.assign(start)
        else:
            slope = self.rng.uniform(-START_SPREAD, START_SPREAD)
            log_v = weights.log_v + slope * np.arange(len(weights.log_v))
            chain.weights = weights._replace(log_v=log_v)
            self._allocate(chain)
            chain.weights, legal = weights, chain.labels.min() != NONE
            if legal and not self._rules and self._target.has_untuned_parameters(chain):
                return self._even_start(chain)
        return chain.labels.copy() if legal else labels

    def _even_start(self, chain: Chain) -> np.ndarray:
        """Deal the items evenly to about √n clusters, which stay about even early in tuning.

        While their parameters are alike, the prior merges clusters. An empty one's parameters
        seldom fit any item again, which leaves two groups of the data in one cluster.
        """
        count = max(chain.partition.count[0], min(chain.n_labels, math.isqrt(chain.n) + 1))
        even = self.rng.permutation(chain.n_labels)[self.rng.permutation(chain.n) % count]
        if chain.log_ratio(even) == -np.inf:
            return chain.labels.copy()
        self._even_clusters = count
        return even

    def _scrambled(self, labels: np.ndarray) -> np.ndarray:
        """Shuffle legal labels by moves that heed only the sizes and the forbidden placements."""
        blind, weights = Chain(self.rng, len(labels), self._cells.count, ()), self._chain.weights
        blind.weights = weights._replace(
            log_item=np.where(weights.log_item > -np.inf, 0.0, -np.inf)
        )
        blind.assign(labels)
        for _ in range(10):
            blind.run(redraw_unions, blind.random_pairs(blind.n), MAX_ENUMERATED)
            self._reach_everywhere(blind)
        return blind.labels

    def _update(self, point: Point, labels: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        self._follow(point, labels)
        chain, stats = self._chain, {"n_clusters": 0.0}
        weights = chain.weights
        chain.correction = self._annealed(point, chain.correction)
        if self._even_clusters and self._is_settling and (chain.correction or self._draw < _EVEN):
            # All labellings that use that many clusters are equally likely.
            log_v = -50.0 * abs(np.arange(len(weights.log_v)) - self._even_clusters)
            chain.weights = weights._replace(log_v=log_v, log_w=np.zeros_like(weights.log_w))
        for _ in range(self.sweeps):
            for name, value in self._full_sweep(chain).items():
                stats[name] = stats.get(name, 0.0) + value / self.sweeps
        chain.weights = weights
        used = chain.partition.order[: chain.partition.count[0]]
        count = len(np.unique(self._cells.labels(used)) if self._cells else used)
        return chain.labels, stats | {"n_clusters": count}

    def _full_sweep(self, chain: Chain) -> dict[str, float]:
        """Run this step's moves, and those of units. Only the latter know of items' weights."""
        stats, is_weighted = {"split_merge_accept": 0.0}, self._rules.loads is not None
        if not is_weighted:
            stats = self._sweep(chain)
            self._reach_everywhere(chain)
        if self._rule_set is not None:
            sweep_units(chain, self._rule_set, only_linked=not is_weighted)
        return stats

    def _backup_jobs(self) -> int:
        return backup_jobs(self._prior.n)

    def _reach_everywhere(self, chain: Chain) -> None:
        """Run the moves without which bounds, gaps or forbidden placements could trap a chain."""
        support, symmetric = self._support, chain.weights.symmetric
        forbids = any(term.op.can_forbid for term in self._target.collapsed)
        if support.bounded or not symmetric or (forbids and not support.singletons):
            count = chain.n if support.bounded else self._backup_jobs()
            chain.run(rotate_items, chain.random_items(count))
        if not symmetric:
            chain.run(trade_labels, chain.random_items(self._backup_jobs()))
        if support.chaperones:
            starts = chain.random_items(chain.n)
            chain.run(repartition_unions, starts, self._neighbours, support.chaperones)

    def _split_and_merge(self, chain: Chain) -> float:
        """Try some splits and merges, half on similar pairs; return their chance of a change."""
        pairs = chain.random_pairs(self._backup_jobs())
        if len(self._pairs):
            pairs[::2] = self._pairs[chain.rng.integers(len(self._pairs), size=len(pairs[::2]))]
        return mean_chance(chain.run(redraw_unions, pairs, MAX_ENUMERATED))

    def _eject(self, chain: Chain, scans: float) -> None:
        """Reseat items through full clusters, scanning the clusters about ``scans`` times."""
        count = int(scans / self._excursion_length + chain.rng.random())
        # Labels of an exchangeable prior come and go, so only the others have a tilt to learn.
        if self.tune and not self._prior.exchangeable:
            items, demand = chain.random_items(int(scans) // 4 + 1), np.zeros(chain.n_labels)
            chain.call(tally_demand, items, self._tilt, demand)
            supply = np.bincount(chain.labels[items], minlength=chain.n_labels)
            self._tilt += np.log((supply + 2) / (demand + 2))
        max_length = 50 + 10 * min(chain.n_labels, 100)
        lengths = chain.run(eject_items, chain.random_items(count), self._tilt, max_length)
        if self.tune and count:
            self._excursion_length += 0.3 * (max(lengths.mean(), 1.0) - self._excursion_length)


def _random_assignment(rng: np.random.Generator, weights: Weights) -> np.ndarray:
    noise = np.where(weights.log_item > -np.inf, rng.random(weights.log_item.shape), -np.inf)
    return legal_assignment(noise, sizes_from_table(weights.log_w))


def mean_chance(chances: np.ndarray) -> float:
    """Average the chances of a change over the jobs that were tried."""
    tried = chances[chances >= 0]
    return float(tried.mean()) if len(tried) else 0.0
