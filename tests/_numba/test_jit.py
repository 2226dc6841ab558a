"""Compiled helpers give what they give in Python, however their arguments reach them."""

import gc
from typing import NamedTuple

import numba
import numpy as np
import pytest

from pymc_microcluster._numba._jit import hot
from pymc_microcluster._numba._linking import ENTRY_POINT


class Inner(NamedTuple):
    values: np.ndarray
    scale: float


class Outer(NamedTuple):
    inner: Inner
    totals: np.ndarray


@hot
def read(inner, index, shift):
    return inner.scale * inner.values[index] + shift


@hot
def unpack(inner, index):
    values, scale = inner
    values[index] += scale


@hot
def accumulate(outer, index):
    if index < 0:
        raise ValueError("negative index")
    unpack(outer.inner, index)
    outer.totals[index] += read(outer.inner, index, 0.5) - read(outer.inner, shift=2.0, index=0)


def run(first, second, indices):
    for index in indices:
        accumulate(first, index)
        first, second = second, first


@pytest.mark.parametrize("options", [ENTRY_POINT, {}], ids=["kernel", "plain numba"])
def test_helpers_agree_with_python(options):
    def states():
        return [Outer(Inner(np.arange(3.0), scale), np.zeros(3)) for scale in (2.0, -3.0)]

    found, expected, thresholds = states(), states(), gc.get_threshold()
    indices = np.array([0, 2, 1, 1, 2], np.int32)
    compiled = numba.njit(**options)(run)
    compiled(*found, indices)
    run(*expected, indices)
    np.testing.assert_equal(found, expected)
    assert gc.get_threshold() == thresholds
    with pytest.raises(ValueError, match="negative index"):
        compiled(*found, -indices)


def test_default_arguments_are_refused():
    with pytest.raises(TypeError, match="default arguments"):
        hot(lambda shift=0.5: shift)
