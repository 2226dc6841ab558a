"""Refusing a run that cannot fit, before any time goes into it."""

from pathlib import Path

import psutil

from pymc_microcluster.workflows._sampling import Sampling

#: Where Linux keeps a container's limit, in the two versions of control groups.
_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def available_bytes() -> int:
    """Return the memory that this process can still take, on the machine and in its container."""
    available = psutil.virtual_memory().available
    for path in map(Path, _LIMITS):
        try:
            limit = int(path.read_text())
        except (OSError, ValueError):  # There is no such limit, or it is "max".
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return int(available)


def check_memory(n: int, sampling: Sampling, *, label_bytes: float, working: float) -> None:
    """Compare the free memory with ``working`` bytes plus ``label_bytes`` for each drawn label."""
    chains, draws = sampling.chains, sampling.draws
    trace, available = label_bytes * n * chains * draws, available_bytes()
    if working + trace <= available:
        return
    fitting = int((available - working) / (label_bytes * n * chains))
    advice = (
        f"Use draws={fitting} or fewer" if fitting >= 10 else "Use fewer rows, or a larger machine"
    )
    needed, drawn, free = (f"{x / 1e9:,.1f} GB" for x in (working + trace, trace, available))
    raise MemoryError(
        f"{chains} chains of {draws:,} draws over {n:,} rows need about {needed} of memory, "
        f"{drawn} of it for the draws, but {free} are free. {advice}."
    )
