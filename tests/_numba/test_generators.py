import sys

import numba
import numpy as np
import pytest


def draw(rng):
    return rng.random(), rng.integers(0, 2**60), rng.random(dtype=np.float32)


@pytest.fixture(scope="module")
def compiled():
    draw.__module__ = "pymc_microcluster.example"
    function = numba.njit(draw)
    function(np.random.default_rng())
    return function


@pytest.mark.parametrize("kind", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_a_kernel_draws_what_numpy_draws(compiled, kind):
    ours, numpys = np.random.Generator(kind(0)), np.random.Generator(kind(0))
    assert compiled(ours) == draw(numpys) and ours.random() == numpys.random()


def test_no_python_runs_where_an_interrupt_would_crash(compiled):
    [entry], rng, calls = compiled.overloads.values(), np.random.default_rng(), []
    sys.setprofile(lambda frame, event, _: calls.append(frame.f_code) if event == "call" else None)
    try:
        entry.entry_point(rng)
    finally:
        sys.setprofile(None)
    assert not calls
