"""The package gives the same answers however Numba compiles it, or if it does not."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import pymc_microcluster as pmc
from pymc_microcluster._numba import _jit, _plain, _trial, _tuned
from tests._numba.seeded_runs import results

# A later Numba, which has dropped a private option.
LATER_NUMBA = """
import numba
from numba.core import options
numba.__version__ = "0.99.0"
parse = options.TargetOptions.parse_as_flags.__func__
def changed(cls, flags, options):
    if "_nrt" in options:
        raise TypeError("unknown option")
    return parse(cls, flags, options)
options.TargetOptions.parse_as_flags = classmethod(changed)
"""


@pytest.mark.parametrize(
    ("prelude", "disabled", "notices"), [(LATER_NUMBA, "0", 1), ("", "1", 0)], ids=["plain", "off"]
)
def test_seeded_results_are_the_same(prelude, disabled, notices):
    code = f"{prelude}\nfrom tests._numba.seeded_runs import results; print(results())"
    run = subprocess.run(
        [sys.executable, "-W", "always::RuntimeWarning", "-c", code],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"NUMBA_DISABLE_JIT": disabled},
        capture_output=True,
        text=True,
    )
    assert run.stdout.strip() == str(results()), run.stderr
    assert run.stderr.count("uses plain numba.njit") == notices


def test_this_numba_needs_no_fallback_and_passes_the_trial(monkeypatch):
    monkeypatch.setattr(_trial, "_TESTED", (0, 0))
    assert _jit.backend is _tuned is _trial.checked_backend() and _trial._trial.signatures


@pytest.mark.parametrize("function", [lambda: math.log(0), lambda: 1 / 0, lambda: math.exp(1e3)])
def test_what_python_cannot_compute_names_the_setting(monkeypatch, function):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="Unset NUMBA_DISABLE_JIT"):
        _plain.kernel(function)()


def test_no_other_folder_imports_private_parts_of_numba():
    # The module of events is documented.
    private = re.compile(r"(from|import) numba\.(core(?! import event$)|cpython|np)", re.MULTILINE)
    files = Path(pmc.__file__).parent.rglob("*.py")
    assert {f.parent.name for f in files if private.search(f.read_text("utf-8"))} == {"_numba"}
