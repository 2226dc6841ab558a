"""Running a workflow's model, with the options that all workflows share."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster._runtime._checks import RandomSeed, check_cores, check_count, check_seed
from pymc_microcluster._runtime._interrupts import Interrupts
from pymc_microcluster._runtime._memory import available_bytes, format_bytes
from pymc_microcluster.workflows._processes import careful_forks, may_start_processes
from pymc_microcluster.workflows._progress import display_turn
from pymc_microcluster.workflows._warnings import warn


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


def sample_model(
    model: pm.Model, sampling: Sampling, *, mode: str | None = None, **options: Any
) -> Any:
    """Call ``pm.sample``, passing on ``options`` such as ``step`` and ``initvals``.

    PyTensor compiles in ``mode``, if one is given. Call this outside :func:`compiling`, so that
    other threads can have their turn while the chains run.

    After Ctrl-C it returns the draws so far, with a warning, or raises ``KeyboardInterrupt`` if
    there are none. The trace may then have fewer chains as well as fewer draws.
    """
    with compiling(mode="FAST_COMPILE"):
        _check_trace(model, sampling)
    cores = min(sampling.cores, sampling.chains) if may_start_processes() else 1
    with (
        # SIGTERM must reach PyMC, or the chains' processes would outlive this one for ever.
        Interrupts(sigterm=cores > 1) as interrupts,
        display_turn(sampling.progressbar) as shown,
        _tidy_log(not sampling.progressbar),
        careful_forks(),
        _Supervisor(sampling, cores, interrupts, mode) as supervisor,
        model,
    ):
        idata = pm.sample(
            draws=sampling.draws,
            tune=sampling.tune,
            chains=sampling.chains,
            cores=cores,
            random_seed=int(sampling.rng.integers(2**62)),
            progressbar=shown,
            callback=supervisor.after_draw,
            # PyMC would take the R-hat of raw labels, which is slow and means nothing.
            compute_convergence_checks=False,
            **{"nuts_sampler": "pymc", **options},
        )
    chains, draws = (idata.posterior.sizes[name] for name in ("chain", "draw"))
    if (chains, draws) != (sampling.chains, sampling.draws):
        warn(
            f"Interrupted after {draws:,} of {sampling.draws:,} draws in {chains} of "
            f"{sampling.chains} chains, which the result uses."
        )
    return idata


class _Supervisor:
    """Follows ``pm.sample``, which takes Ctrl-C for the end of one chain and says nothing.

    It also holds the turn to compile, except between the first draw and the last.
    """

    def __init__(
        self, sampling: Sampling, cores: int, interrupts: Interrupts, mode: str | None
    ) -> None:
        self._tune, self._length = sampling.tune, sampling.tune + sampling.draws
        self._in_turn, self._interrupts = cores == 1, interrupts
        self._flags = {} if mode is None else {"mode": mode}
        self._done, self._turn = [0] * sampling.chains, ExitStack()

    def __enter__(self) -> "_Supervisor":
        self._turn.enter_context(compiling(**self._flags))
        return self

    def after_draw(self, trace: Any, draw: Any) -> None:
        self._turn.close()
        self._done[draw.chain] += 1
        has_draws = max(self._done) > self._tune
        # With processes this one only waits, and can be interrupted anywhere.
        self._interrupts.deferred = self._in_turn
        # The host's own handler of Ctrl-C shows only in a chain that ended early.
        cut_short = self._in_turn and any(n < self._length for n in self._done[: draw.chain])
        stop = cut_short or self._interrupts.requested
        if stop or min(self._done) == self._length:
            self._turn.enter_context(compiling(**self._flags))
        if stop:
            raise KeyboardInterrupt if has_draws else _NoDraws

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        self._turn.close()
        empty = isinstance(error, ValueError) and "Not enough samples" in str(error)
        if empty or kind is _NoDraws:
            raise KeyboardInterrupt("Stopped during tuning, so there are no draws yet.") from None
        if not self._in_turn and isinstance(error, EOFError | ConnectionError):
            raise RuntimeError(
                "The process of a chain was killed, most likely because memory ran out. With "
                "cores=1 the chains run one after another, in less memory."
            ) from error


class _NoDraws(BaseException):
    """Ends ``pm.sample``, which would answer a ``KeyboardInterrupt`` by starting the next chain."""


@contextmanager
def _tidy_log(quiet: bool) -> Iterator[None]:
    """Drop PyMC's remark on short chains, which the workflow judges; if ``quiet``, all remarks.

    It filters the records of this thread, because a logger's level is shared by all threads.
    """
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if threading.get_ident() != thread:
            return True
        remark = quiet and record.levelno < logging.WARNING
        return not remark and "samples per chain" not in record.getMessage()

    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith("pymc.")]
    loggers = [logging.getLogger(name) for name in ("pymc", *names)]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(keep)


def _check_trace(model: Any, sampling: Sampling) -> None:
    """Check that the trace of ``pm.sample`` fits, with every variable and the draws of tuning.

    PyMC reserves it without touching it, so that it would otherwise fail only late in the run.
    """
    dtypes = {x.name: np.dtype(x.dtype) for x in (*model.free_RVs, *model.value_vars)}
    shapes = model.eval_rv_shapes()
    point = sum(dtypes[name].itemsize * math.prod(map(int, shapes[name])) for name in dtypes)
    # The kept draws are copied once, into the trace that is returned.
    needed = point * sampling.chains * (sampling.tune + 2 * sampling.draws)
    if needed > (free := available_bytes()):
        raise MemoryError(
            f"{sampling.chains} chains with draws={sampling.draws:,} and tune={sampling.tune:,} "
            f"need about {format_bytes(needed)} of memory for the trace, but {format_bytes(free)} "
            "are free. Lower draws, tune or chains."
        )
