"""Running the shards' rounds on the workers of a ``dask.distributed`` client.

Each worker thread gets a fixed bundle of (shard, chain) jobs and one task a round, which depends
on the bundle's previous task. Shards and states are the results of tasks, so they stay where they
were computed, and Dask rebuilds those of a lost worker by running its rounds again. When a worker
goes or several join, the jobs are shared out anew, and their states pass from worker to worker.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster.linkage.sampling._executors import Executor, States
from pymc_microcluster.linkage.sampling._parameters import ShardSummary, add_counts
from pymc_microcluster.linkage.sampling._shards import (
    RoundInputs,
    Shard,
    ShardData,
    ShardLayout,
    ShardState,
)
from pymc_microcluster.linkage.sampling._trace import only_changes
from pymc_microcluster.workflows.rounds._cluster import Cluster, StrandedError
from pymc_microcluster.workflows.rounds._sites import HERE, Held, Site

#: A shard and a chain.
Job = tuple[int, int]
#: Before a bundle's first round, either of the two may be None.
Outcomes = dict[Job, tuple[ShardState, ShardSummary]]

#: The jobs move when this many times as many threads could work on them.
_GROWTH = 1.3


class _Bundle(NamedTuple):
    """The jobs of one thread of a worker."""

    worker: str
    jobs: list[Job]


class _Placement(NamedTuple):
    """The bundles, with a future of each one's shards, and of its outcomes by handle."""

    bundles: list[_Bundle]
    shards: list[Held]
    outcomes: dict[int, list[Held]]


class DaskExecutor(Executor):
    """A handle is the number of rounds since ``load``.

    The futures stay in here, so that they can all be replaced when the workers change.
    """

    def __init__(self, chains: int, client: Any, site: Site = HERE) -> None:
        self._chains, self._cluster, self.site = chains, Cluster(client), site
        #: The inputs of every round, from which lost states are computed again.
        self._inputs: list[RoundInputs] = []
        self._placement: _Placement | None = None

    def load(self, parts: Iterable[Held], sizes: Sequence[int], states: States | None) -> Any:
        self._parts, self._sizes, self._first_states = list(parts), sizes, states
        return 0

    def advance(self, handle: Any, inputs: RoundInputs) -> tuple[Any, list[ShardSummary]]:
        if self._placement and self._worth_moving(self._placement):
            self._placement = self._move(self._placement, handle)
        self._inputs[handle:] = [inputs]
        reports = self._gather(lambda at: self._each(at, _report, self._outcomes(at, handle + 1)))
        return handle + 1, [
            add_counts([report[chain] for report in reports if chain in report])
            for chain in range(self._chains)
        ]

    def layouts(self) -> list[ShardLayout]:
        return self._by_shard(_layouts)

    def states(self, handle: Any) -> States:
        return self._by_job(_states, handle)

    def draws(self, handle: Any) -> tuple[list[ShardLayout], States]:
        return self._by_shard(_rows), self._by_job(_changes, handle)

    def __exit__(self, *exception: Any) -> None:
        self._placement, self._parts, self._first_states = None, [], None
        self._cluster.leave()

    def _bundles(self, threads: dict[str, int]) -> list[_Bundle]:
        slots = [worker for worker in sorted(threads) for _ in range(threads[worker])]
        slot_of_job = _share_out(self._sizes, self._chains, len(slots))
        return [
            _Bundle(slots[slot], [divmod(job, self._chains) for job in own.tolist()])
            for slot in range(len(slots))
            if len(own := np.flatnonzero(slot_of_job == slot))
        ]

    def _worth_moving(self, placed: _Placement) -> bool:
        """Whether a worker has gone, or enough have joined to repay building the shards again."""
        threads = self._cluster.threads()
        if not threads:
            return False
        lost = any(bundle.worker not in threads for bundle in placed.bundles)
        return lost or len(self._bundles(threads)) >= _GROWTH * len(placed.bundles)

    def _place(self, handle: int, pieces: Callable[[list[Job]], list[Any]]) -> _Placement:
        """Share the jobs out among the present workers. ``pieces`` gives a bundle's outcomes."""
        bundles, submit = self._bundles(self._cluster.await_workers()), self._cluster.submit
        self._cluster.shield_workers()
        shards, starts = [], []
        # One task builds a whole bundle's shards, since a queued one could be stolen.
        for worker, jobs in bundles:
            needed = [self._parts[shard] for shard in sorted({shard for shard, _ in jobs})]
            shards.append(submit(_shards, *needed, worker=worker))
            starts.append(submit(_merge, *pieces(jobs), worker=worker))
        return _Placement(bundles, shards, {handle: starts})

    def _begin(self) -> _Placement:
        states = self._first_states
        return self._place(
            0, lambda jobs: [{(s, c): (states[s][c] if states else None, None) for s, c in jobs}]
        )

    def _move(self, old: _Placement, handle: int) -> _Placement:
        def pieces(jobs: list[Job]) -> list[Held]:
            return [
                self._cluster.submit(_hand_over, outcomes, common, worker=bundle.worker)
                for bundle, outcomes in zip(old.bundles, self._outcomes(old, handle), strict=True)
                if (common := sorted({*jobs} & {*bundle.jobs}))
            ]

        return self._place(handle, pieces)

    def _outcomes(self, placed: _Placement, handle: int) -> list[Held]:
        """Return each bundle's future for ``handle``, submitting the rounds that lead to it."""
        for number in range(max(placed.outcomes), handle):
            inputs = [self._inputs[number]] * len(placed.bundles)
            steps = placed.shards, placed.outcomes[number], inputs
            placed.outcomes[number + 1] = self._each(placed, _round, *steps)
            # The round before the latest is kept, for a run that is interrupted within a round.
            placed.outcomes.pop(number - 1, None)
        return placed.outcomes[handle]

    def _each(self, placed: _Placement, task: Callable[..., Any], *args: list[Any]) -> list[Held]:
        """Start a task for each bundle, on its worker and with its own entry of each list."""
        return [
            self._cluster.submit(task, *own, worker=bundle.worker)
            for bundle, *own in zip(placed.bundles, *args, strict=True)
        ]

    def _by_shard(self, task: Callable[[dict[int, Shard]], Any]) -> list[ShardLayout]:
        found = _merge(*self._gather(lambda at: self._each(at, task, at.shards)))
        return [found[shard] for shard in range(len(self._sizes))]

    def _by_job(self, task: Callable[[Outcomes], Any], handle: int) -> States:
        found = _merge(*self._gather(lambda at: self._each(at, task, self._outcomes(at, handle))))
        return [[found[s, c] for c in range(self._chains)] for s in range(len(self._sizes))]

    def _gather(self, submit: Callable[[_Placement], list[Held]]) -> list[Any]:
        """Return the results of the futures that ``submit`` gives, starting anew if they stall."""
        while True:
            self._placement = self._placement or self._begin()
            try:
                return self._cluster.wait_for(submit(self._placement))
            except StrandedError:
                # Under a new mark, what is left of the stranded tasks is not taken for a new stall.
                self._placement, self._cluster = None, Cluster(self._cluster.client)


def _share_out(sizes: Sequence[int], chains: int, n_slots: int) -> np.ndarray:
    """Give each job a thread, with equal work for all and a shard's chains mostly together."""
    # The first shards hold the largest blocks, where a record has more rivals, so they are spread.
    lap, place = np.divmod(np.arange(len(sizes)), n_slots)
    shards = np.argsort(np.where(lap % 2, n_slots - 1 - place, place), kind="stable")
    jobs = (chains * shards[:, None] + np.arange(chains)).ravel()
    work, slots = np.repeat(sizes, chains)[jobs], np.empty(len(jobs), np.int64)
    slots[jobs] = (np.cumsum(work) - work / 2) * n_slots // work.sum()
    return slots


def _shards(*parts: ShardData) -> dict[int, Shard]:
    return {part.number: Shard(part) for part in parts}


def _hand_over(outcomes: Outcomes, jobs: list[Job]) -> Outcomes:
    return {job: outcomes[job] for job in jobs}


def _merge(*pieces: dict[Any, Any]) -> dict[Any, Any]:
    return {key: value for piece in pieces for key, value in piece.items()}


def _round(shards: dict[int, Shard], previous: Outcomes, inputs: RoundInputs) -> Outcomes:
    return {
        (shard, chain): shards[shard].advance(chain, state, inputs)
        for (shard, chain), (state, _) in previous.items()
    }


def _report(outcomes: Outcomes) -> dict[int, ShardSummary]:
    by_chain: dict[int, list[ShardSummary]] = {}
    for (_, chain), (_, counts) in outcomes.items():
        by_chain.setdefault(chain, []).append(counts)
    return {chain: add_counts(counts) for chain, counts in by_chain.items()}


def _layouts(shards: dict[int, Shard]) -> dict[int, ShardLayout]:
    return {number: shard.layout for number, shard in shards.items()}


def _rows(shards: dict[int, Shard]) -> dict[int, ShardLayout]:
    return {at: ShardLayout(shard.layout.rows.astype(np.int32)) for at, shard in shards.items()}


def _states(outcomes: Outcomes) -> dict[Job, ShardState]:
    return {job: state for job, (state, _) in outcomes.items()}


def _changes(outcomes: Outcomes) -> dict[Job, ShardState]:
    return {job: only_changes(state) for job, (state, _) in outcomes.items()}
