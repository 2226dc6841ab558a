"""Running a workflow's model, with the options that all workflows share."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_microcluster._checks import RandomSeed, check_cores, check_count, check_seed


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


def sample_model(model: pm.Model, sampling: Sampling, **options: Any) -> Any:
    """Call ``pm.sample``, passing on ``options`` such as ``step`` and ``initvals``."""
    with model, _tidy_log(not sampling.progressbar):
        return pm.sample(
            draws=sampling.draws,
            tune=sampling.tune,
            chains=sampling.chains,
            cores=min(sampling.cores, sampling.chains),
            random_seed=int(sampling.rng.integers(2**62)),
            progressbar=sampling.progressbar,
            # PyMC would take the R-hat of raw labels, which is slow and means nothing.
            compute_convergence_checks=False,
            **{"nuts_sampler": "pymc", **options},
        )


@contextmanager
def _tidy_log(quiet: bool) -> Iterator[None]:
    """Drop PyMC's remark on short chains, which the workflow judges; if ``quiet``, all remarks."""

    def keep(record: logging.LogRecord) -> bool:
        return "samples per chain" not in record.getMessage()

    logger, sampler = logging.getLogger("pymc"), logging.getLogger("pymc.sampling.mcmc")
    level = logger.level
    logger.setLevel(max(level, logging.WARNING) if quiet else level)
    sampler.addFilter(keep)
    try:
        yield
    finally:
        logger.setLevel(level)
        sampler.removeFilter(keep)
