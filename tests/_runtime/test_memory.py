import resource

import psutil
import pytest

from pymc_microcluster._runtime import _memory

MB = 10**6


@pytest.mark.parametrize(
    ("kind", "used"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]
)
def test_a_limit_on_the_process_counts(kind, used):
    before, taken = resource.getrlimit(kind), getattr(psutil.Process().memory_info(), used)
    resource.setrlimit(kind, (taken + 200 * MB, before[1]))
    try:
        free = _memory.available_bytes()
    finally:
        resource.setrlimit(kind, before)
    assert free == pytest.approx(200 * MB, rel=0.2)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/batch/job/step",
            {
                "batch/job/step/memory.max": "max",
                "batch/job/memory.max": 90 * MB,
                "batch/job/memory.current": 80 * MB,
                "batch/job/memory.stat": f"anon 1\nactive_file {5 * MB}\ninactive_file {15 * MB}",
            },
        ),
        (
            # A container sees its own group as the root.
            "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n0::/",
            {
                "memory/memory.limit_in_bytes": 90 * MB,
                "memory/memory.usage_in_bytes": 80 * MB,
                "memory/memory.stat": f"total_active_file 0\ntotal_inactive_file {20 * MB}",
                "memory/other/memory.limit_in_bytes": 1,
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_tightest_control_group_counts(tmp_path, monkeypatch, membership, files):
    for name, content in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    assert _memory.available_bytes() == 30 * MB
