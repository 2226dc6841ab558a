"""Refusing a run that cannot fit, before any time goes into it."""

from pymc_microcluster._runtime._memory import available_bytes, format_bytes
from pymc_microcluster.workflows._sampling import Sampling


def check_memory(n: int, sampling: Sampling, *, label_bytes: float, working: float) -> None:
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
