"""Running a workflow's chains, with the options that all workflows share."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_microcluster._pymc._compat import make_trace
from pymc_microcluster._runtime._checks import RandomSeed, check_cores, check_count, check_seed
from pymc_microcluster._runtime._interrupts import Interrupts
from pymc_microcluster._runtime._memory import available_bytes, format_bytes
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows._steps import StepChains, trace_layout
from pymc_microcluster.workflows._threads import ChainThreads, serial_blas
from pymc_microcluster.workflows._warnings import warn

#: The variables of one draw and its sampler stats, by name.
Draw = tuple[dict[str, Any], dict[str, Any]]


class Sampling(NamedTuple):
    """A workflow's checked options; ``rng`` seeds every stage of it."""

    draws: int
    tune: int
    chains: int
    cores: int
    rng: np.random.Generator
    progressbar: bool


def check_sampling(
    draws: int,
    tune: int,
    chains: int,
    cores: int | None,
    random_seed: RandomSeed,
    progressbar: bool,
) -> Sampling:
    """Check the options, before any slow work; ``cores=None`` means every core."""
    return Sampling(
        check_count("draws", draws),
        check_count("tune", tune, minimum=0),
        check_count("chains", chains),
        check_cores(cores),
        check_seed(random_seed),
        bool(progressbar),
    )


def run_chains(
    chain: Callable[[int, np.random.Generator], Iterable[Draw]],
    sampling: Sampling,
    *,
    coords: dict[str, Any] | None = None,
    dims: dict[str, Any] | None = None,
    **data: dict[str, Any],
) -> Any:
    """Return the draws of ``chain(index, rng)`` after tuning, in a trace like ``pm.sample``'s.

    Chains may run at once, so they must write into nothing that they share. Each value is copied
    as it comes, and keeps the type and shape of the first draw. ``data`` are further groups of the
    trace, such as ``observed_data``.

    After Ctrl-C it returns the draws so far, with a warning, or raises ``KeyboardInterrupt`` if
    there are none. The trace may then have fewer chains as well as fewer draws.
    """
    rngs = np.random.default_rng(int(sampling.rng.integers(2**62))).spawn(sampling.chains)
    record, length = _Record(sampling), sampling.tune + sampling.draws
    workers, start = min(sampling.cores, sampling.chains), time.perf_counter()

    def recorded(index: int) -> Iterator[None]:
        for number, draw in enumerate(chain(index, rngs[index]), -sampling.tune):
            record.add(index, number, draw)
            advance()
            # A thread that only waits for the chains can be interrupted anywhere.
            interrupts.deferred = workers == 1
            if interrupts.requested:
                threads.stop()
            yield

    threads = ChainThreads(recorded, sampling.chains, length)
    with (
        Interrupts(sigterm=False) as interrupts,
        Phases(sampling.progressbar)("Sampling", total=sampling.chains * length) as advance,
        # The last digits of a product depend on its threads, so cores must not decide them.
        serial_blas() if sampling.chains > 1 else nullcontext(),
        suppress(KeyboardInterrupt),
    ):
        threads.run(workers)
    groups = record.groups(np.array(threads.done) - sampling.tune)
    trace = make_trace(groups | {k: v for k, v in data.items() if v}, coords or {}, dims or {})
    library = {"inference_library": "pymc", "inference_library_version": pm.__version__}
    timing = {"sampling_time": time.perf_counter() - start, "tuning_steps": sampling.tune}
    for name in groups | data:
        if name in trace:
            trace[name].attrs.update(library | (timing if name in groups else {}))
    return trace


def sample_model(model: pm.Model, sampling: Sampling, *, step: Any, initvals: Any) -> Any:
    """Run :func:`run_chains` on steps of this package, with the arguments of ``pm.sample``."""
    chains = StepChains(model, step, initvals, sampling.tune)
    return run_chains(chains, sampling, **trace_layout(model))


class _Record:
    """The kept draws of all chains, in the arrays that become the trace."""

    def __init__(self, sampling: Sampling) -> None:
        self._sampling, self._lock = sampling, threading.Lock()
        self._arrays: list[dict[str, np.ndarray]] = []

    def add(self, chain: int, number: int, draw: Draw) -> None:
        """Keep a draw, unless its number is negative, as those of tuning are."""
        with self._lock:
            self._arrays = self._arrays or self._allocate(draw)
        if number >= 0:
            for arrays, values in zip(self._arrays, draw, strict=True):
                for name, array in arrays.items():
                    np.copyto(array[chain, number, ...], values[name])

    def groups(self, lengths: np.ndarray) -> dict[str, Any]:
        """Return as many draws as chains of equal length can hold, given each chain's count."""
        chains, draws = self._sampling.chains, self._sampling.draws
        kept: Any = slice(None)
        if lengths.max() <= 0:
            raise KeyboardInterrupt("Stopped during tuning, so there are no draws yet.")
        if lengths.min() < draws:
            length = max(lengths, key=lambda length: length * np.sum(lengths >= length))
            kept = lengths >= length, slice(length)
            warn(
                f"Interrupted after {length:,} of {draws:,} draws in {kept[0].sum()} of "
                f"{chains} chains, which the result uses."
            )
        groups = zip(("posterior", "sample_stats"), self._arrays, strict=True)
        return {
            group: {k: v[kept] for k, v in arrays.items()} for group, arrays in groups if arrays
        }

    def _allocate(self, draw: Draw) -> list[dict[str, np.ndarray]]:
        """Check that the trace fits, since untouched arrays would fail only late in the run."""
        chains, draws = self._sampling.chains, self._sampling.draws
        first = [{name: np.asarray(value) for name, value in part.items()} for part in draw]
        needed = chains * draws * sum(x.nbytes for part in first for x in part.values())
        if needed > (free := available_bytes()):
            raise MemoryError(
                f"{chains} chains with draws={draws:,} need about {format_bytes(needed)} of memory "
                f"for the trace, but {format_bytes(free)} are free. Lower draws or chains."
            )
        return [
            {name: np.empty((chains, draws, *x.shape), x.dtype) for name, x in part.items()}
            for part in first
        ]
