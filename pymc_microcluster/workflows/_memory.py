"""Refusing a run that cannot fit, before any time goes into it."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_microcluster._runtime._memory import available_bytes, format_bytes

if TYPE_CHECKING:
    from pymc_microcluster.workflows._sampling import Sampling


def check_memory(n: int, sampling: "Sampling", *, label_bytes: float, working: float) -> None:
    """Compare the free memory with ``working`` bytes plus ``label_bytes`` a row and draw."""
    chains, draws = sampling.chains, sampling.draws
    trace, available = label_bytes * n * chains * draws, available_bytes()
    if working + trace <= available:
        return
    fitting = int((available - working) / (label_bytes * n * chains))
    advice = (
        f"Use draws={fitting} or fewer"
        if fitting >= 10
        else "Use fewer rows or chains, or a larger machine"
    )
    needed, drawn, free = map(format_bytes, (working + trace, trace, available))
    raise MemoryError(
        f"{chains} chains of {draws:,} draws over {n:,} rows need about {needed} of memory, "
        f"{drawn} of it for the draws, but {free} are free. {advice}."
    )


def check_trace(model: Any, sampling: "Sampling") -> None:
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
