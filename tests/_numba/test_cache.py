import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from pymc_microcluster._numba._jit import kernel


def double(x):
    return 2 * x


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def compiles(value=21):
    """Call the kernel as a new process would, and return whether it had to be compiled."""
    function = kernel(double)
    assert function(value) == 2 * value
    return not function.stats.cache_hits


def flip_a_bit(content):
    at = content.index(b"ELF") + 100 if b"ELF" in content else len(content) // 2
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda x: x[:40]), ("nbc", lambda x: x[:400]), ("nbc", flip_a_bit)],
)
def test_a_damaged_cache_costs_one_compilation(tmp_path, suffix, damage):
    assert compiles()
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert compiles() and not compiles()


def test_the_code_of_another_signature_is_not_run(tmp_path):
    assert compiles(21) and compiles(0.25)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    second.write_bytes(first.read_bytes())
    assert compiles(0.25) and not compiles(21)


def test_a_full_disk_costs_a_compilation(monkeypatch):
    def full(self, path):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert compiles() and compiles()
