"""How much memory this process can still take."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: For each version of control groups: its folder, the files of the limit and of the usage, and
#: the prefix of the statistics that include the groups below.
_VERSIONS = {
    1: ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("", "memory.max", "memory.current", ""),
}


def available_bytes() -> int:
    """Return the memory that this process can still take, under every limit that applies to it."""
    rooms = psutil.virtual_memory().available, *_process_rooms(), *_control_group_rooms()
    return max(0, int(min(rooms)))


def format_bytes(count: float) -> str:
    """Return an amount of memory as text."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"


def _process_rooms() -> Iterator[int]:
    """Yield the room under ``ulimit -v`` and ``ulimit -d``, which batch systems set."""
    if sys.platform != "linux":
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - taken


def _control_group_rooms() -> Iterator[int]:
    """Yield the room in this process's control group, and in each one that contains it."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, *names = _VERSIONS[1 if controllers else 2]
        # A container may see its own group as the root, so that only the last of these exists.
        own = Path(path.lstrip("/"))
        for group in own, *own.parents:
            with contextlib.suppress(OSError, ValueError):  # There is no limit, or it is "max".
                yield _room_in(_GROUPS / folder / group, *names)


def _room_in(group: Path, limit_file: str, usage_file: str, prefix: str) -> int:
    limit = int((group / limit_file).read_text())
    try:
        stats = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        # The kernel drops cached files when it needs their memory.
        files = sum(int(stats[f"{prefix}{kind}_file"]) for kind in ("active", "inactive"))
        return limit - int((group / usage_file).read_text()) + files
    except (OSError, KeyError, ValueError):
        return limit - psutil.Process().memory_info().rss
