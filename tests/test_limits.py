"""Input past each limit of docs/limits.md is refused, with little memory to spare."""

import contextlib
import resource

import numpy as np
import pandas as pd
import psutil
import pymc as pm
import pytest
import scipy

import pymc_microcluster as pmc

SPARE_BYTES = 400 * 10**6
LONG = {"draws": 10**8, "cores": 1, "progressbar": False}
RNG = np.random.default_rng(0)


@contextlib.contextmanager
def capped():
    before = resource.getrlimit(resource.RLIMIT_DATA)
    limit = psutil.Process().memory_info().data + SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_DATA, (limit, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)


@pytest.mark.parametrize(
    "call",
    [
        lambda: pmc.form_groups(RNG.normal(size=(100, 2)), 4, **LONG),
        lambda: pmc.form_groups(RNG.normal(size=(300_000, 2)), 20_000, progressbar=False),
        lambda: pmc.form_groups(RNG.normal(size=(20, 200)), 10, **LONG | {"draws": 50_000}),
        lambda: pmc.deduplicate(pmc.datasets.simulate_records(100, random_seed=0)[0], **LONG),
        lambda: pmc.cluster_documents(["red fox", "red hen", "old fox"] * 30, 2, **LONG),
        lambda: pmc.sort_survey(RNG.integers(3, size=(100, 4)), 2, **LONG),
    ],
    ids=["groups", "many groups", "parameters", "records", "documents", "survey"],
)
def test_a_workflow_that_cannot_fit_is_refused(call):
    with capped(), pytest.raises(MemoryError, match=r"but \d+ MB are free"):
        call()


def ordinary_likelihood():
    with pm.Model():
        z = pmc.SizeConstrainedCategorical("z", n=60_000, k=10_000, max_size=6)
        pm.Normal("x", pm.Normal("mu", shape=10_000)[z], observed=np.zeros(60_000))
        pmc.JointAssignment([z])


def wide_gap():
    weights = np.where(np.arange(6001) % 1000, -np.inf, 0)
    pmc.sample_assignment(np.zeros((6000, 20)), size_log_weights=weights)


def many_levels():
    with pm.Model():
        pmc.CollapsedCategorical("x", pmc.CRP("z", 2, 1.0), 1.0, observed=[0, 10**9])


def common_word():
    with pm.Model():
        counts = scipy.sparse.csr_array([[2**31, 1], [1, 1]])
        pmc.CollapsedMultinomial("x", pmc.CRP("z", 2, 1.0), 1.0, observed=counts)


def many_balanced_levels():
    table = pd.DataFrame({"kind": pd.Categorical(np.arange(12_000) % 3000)})
    pmc.form_groups(table, 2, balance="kind", fields={"kind": "category"}, progressbar=False)


PAIRS = np.tile(np.arange(20_000) // 2, (2, 1))
REFUSED = {
    "ordinary likelihood": (ordinary_likelihood, "collapsed"),
    "dp": (lambda: pmc.sample_assignment(np.zeros((600, 6)), max_size=200, method="dp"), "auto"),
    "gaps": (wide_gap, "in a row"),
    "coclustering": (lambda: pmc.coclustering(np.zeros((2, 30_000), int)), "min_probability"),
    "misclassification": (
        lambda: pmc.bayes_action(PAIRS, loss="misclassification", max_size=2),
        "vi",
    ),
    "relabel": (lambda: pmc.relabel(PAIRS), "labels"),
    "balance": (many_balanced_levels, "levels"),
    "levels": (many_levels, "level"),
    "occurrences": (common_word, "above the limit"),
    "options": (
        lambda: pmc.sort_survey(pd.DataFrame({"q": np.arange(9000) % 3000}), 2, progressbar=False),
        "50",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_input_past_a_limit_is_refused(name):
    call, message = REFUSED[name]
    with capped(), pytest.raises(ValueError, match=message):
        call()


def test_long_texts_are_compared_in_little_memory():
    words = np.array(["".join(x) for x in RNG.choice(list("bdegiklmnoprstu"), (3000, 7))])
    texts = [" ".join(RNG.choice(words, 200)) for _ in range(500)]
    pmc.encode_records(pd.DataFrame({"text": texts[:20]}), fields={"text": "text"})
    with capped():
        assert (
            len(pmc.encode_records(pd.DataFrame({"text": texts}), fields={"text": "text"})) == 500
        )
