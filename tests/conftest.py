import gc
import os
import signal

import matplotlib
import pytensor
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure():
    # The workers inherit this, and have a core each.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Numba and PyTensor keep millions of objects, which every full collection has to visit.
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def pytensor_mode(request):
    """Compiling a small model takes longer than sampling it, so only marked tests compile."""
    if request.node.get_closest_marker("compiled"):
        yield
    else:
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            yield


@pytest.fixture(autouse=True)
def no_step_falls_back(caplog):
    """A step that finds its own weights wrong turns to the model's logp, which hides the fault."""
    yield
    messages = [record.getMessage() for record in caplog.get_records("call")]
    assert not [message for message in messages if "disagrees with the model" in message]


@pytest.fixture(scope="session", autouse=True)
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored, which Python then leaves as it is."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)
