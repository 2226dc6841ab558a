"""What the helper processes of ``test_ahead`` import."""

import sys
import time

from pymc_microcluster._numba._jit import kernel


def early(x):
    return x + 1


def late(x):
    return x + 2


def rehearsal():
    assert "pymc" not in sys.modules
    kernel(late)(1)
    time.sleep(600)


def broken():
    kernel(late)(None)
