"""Each workflow's estimate of its memory, against the peak that it then allocates."""

import gc
import tracemalloc
from unittest import mock

import numpy as np
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.workflows import _memory

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")
RUN = {"tune": 2, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


def estimate(call):
    """Return the bytes that ``call`` says it needs, when none are free."""
    with (
        mock.patch.object(_memory, "available_bytes", return_value=0),
        mock.patch.object(_memory, "format_bytes") as stated,
        pytest.raises(MemoryError),
    ):
        call()
    return stated.call_args_list[0].args[0]


def peak(call):
    """Return the most bytes that Python, NumPy and the kernels add after the estimate is made."""

    def plenty():
        gc.collect()
        tracemalloc.start()
        return 10**15

    try:
        with mock.patch.object(_memory, "available_bytes", plenty):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def records(n):
    table = pmc.datasets.simulate_records(n, random_seed=0).data
    return lambda: pmc.deduplicate(table, draws=10, **RUN)


def documents(n, dimensions=0, **options):
    counts = pmc.datasets.simulate_corpus(n, 4, random_seed=0)[0]
    vectors = np.random.default_rng(0).normal(size=(n, dimensions)) if dimensions else None
    return lambda: pmc.cluster_documents(counts, 4, embeddings=vectors, draws=10, **options, **RUN)


def survey(n, draws=40):
    answers = pmc.datasets.simulate_survey([n // 3] * 3, random_seed=0)[0]
    return lambda: pmc.sort_survey(answers, 3, draws=draws, **RUN)


#: For each case, what makes a call on so many rows, and the rows to measure.
CASES = {
    "records": (records, 2000),
    "documents": (documents, 1500),
    "bounded documents with vectors": (lambda n: documents(n, 64, max_size=n // 3), 1000),
    "survey": (survey, 600),
    "short survey": (lambda n: survey(n, draws=4), 1500),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_covers_the_peak_and_is_not_far_above_it(name):
    make, n = CASES[name]
    small, large = make(n // 4), make(n)
    small()  # Imports and compiled code are not part of an estimate, nor is any other fixed cost.
    stated, measured = (find(large) - find(small) for find in (estimate, peak))
    assert measured <= stated <= 3 * measured
