import errno
import os
import sys
import time
from pathlib import Path
from types import ModuleType

import numba
import numpy as np
import pytest
from numba.extending import is_jitted

from pymc_microcluster._numba import _stamps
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


@pytest.mark.parametrize("damage", [lambda x: x[:400], flip_a_bit])
def test_a_damaged_cache_costs_one_compilation(tmp_path, damage):
    assert compiles()
    [path] = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert compiles() and not compiles()


def test_the_code_of_another_signature_is_not_run(tmp_path):
    assert compiles(21) and compiles(0.25)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    second.write_bytes(first.read_bytes())
    assert compiles(0.25) + compiles(21) == 1


def test_a_full_disk_costs_a_compilation(monkeypatch):
    def full(self, content):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert compiles() and compiles()


def test_a_folder_is_not_probed_by_a_temporary_file(monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: pytest.fail("Windows would hang."))
    assert compiles() and not compiles()


def test_entries_out_of_use_are_deleted(tmp_path):
    assert compiles()
    [used] = tmp_path.rglob("*.nbc")
    stale = [used.with_name(name) for name in ("gone-1.nbc", "gone-1.nbi")]
    for path in [used, *stale]:
        path.touch()
        os.utime(path, (time.time() - 40 * 24 * 3600,) * 2)
    assert not compiles() and compiles(0.25)
    assert used.exists() and not any(path.exists() for path in stale)


HELPERS = """
from typing import NamedTuple
import numpy as np
from pymc_microcluster._numba._jit import hot
from pymc_microcluster.samplers.partition._scorer import register_scorer

SHIFT, TABLE, UNUSED = 1, np.array([10]), 0

class Pair(NamedTuple):
    first: int; second: int

class State(NamedTuple):
    values: np.ndarray

@hot
def deep(x):
    return x + 100 + SHIFT + TABLE[0]

@hot
def helper(x):
    return deep(x) + Pair(1000, 2000).first

@hot
def score(state, item, cluster):
    return 10000.0

register_scorer(State, add=score, remove=score, score=score)
"""
KERNEL = """
import helpers
from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.samplers.partition._scorer import score_item

@kernel
def total(scorer):
    return helpers.helper(0) + score_item(scorer, 0, 0)
"""


def test_a_kernel_follows_edits_to_other_files(tmp_path, monkeypatch):
    def run(old, new):
        for name, source in [("helpers", HELPERS.replace(old, new)), ("caller", KERNEL)]:
            (path := tmp_path / f"{name}.py").write_text(source)
            monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
            exec(compile(source, path, "exec"), vars(module))
        value = module.total((module.helpers.State(np.zeros(1)),))
        return value, bool(module.total.stats.cache_hits)

    assert run("", "") == (11111, False)
    assert run("np.array([10]), 0", "np.array([10]), 5\n\n") == (11111, True)
    assert run("= 1,", "= 2,") == (11112, False)
    assert run("[10]", "[20]") == (11121, False)
    assert run("x + 100", "x + 200") == (11211, False)
    assert run("first: int; second: int", "second: int; first: int") == (12111, False)
    assert run("10000.0", "20000.0") == (21111, False)


def test_every_kernel_has_a_stamp_that_another_process_can_repeat():
    """The address in an object's ``repr`` would make each process compile the kernel again."""
    modules = [module for name, module in sys.modules.items() if name.startswith("pymc_microcl")]
    values = [value for module in modules for value in vars(module).values()]
    roots = [value for value in values if is_jitted(value)] + list(_stamps._EXTRAS)
    assert len(roots) > 100
    assert not [part for part in _stamps._describe(roots, {}) if " at 0x" in part]
