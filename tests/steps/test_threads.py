"""A sweep on several threads, against exact posteriors."""

import numpy as np
import pymc as pm
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.samplers.moves._reseating import reseat_items
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._parallel import sweep_in_parallel
from pymc_microcluster.samplers.partition._state import make_weights
from tests.enumeration import all_partitions, assert_kept, canonical
from tests.steps.test_enumeration import WORDS, check, multinomial, not_a_sum, ordinary, poisson

STEPS = {
    "reseating": lambda z, **options: pmc.ReseatingGibbs([z], **options),
    "hashing": lambda z, **options: pmc.LSHMetropolis([z], bits=3, shortlist=1, **options),
}


@pytest.fixture
def few_other_moves(monkeypatch):
    """Leave nearly all the work to the threads, or the other moves would hide their errors."""
    for kind in (pmc.ReseatingGibbs, pmc.LSHMetropolis):
        monkeypatch.setattr(kind, "_backup_jobs", lambda self: 1)


@pytest.mark.usefixtures("few_other_moves")
@pytest.mark.parametrize(
    ("prior", "step", "threads"),
    [("CRP", "reseating", 2), ("CRP", "hashing", 2), ("NBNB", "reseating", 3)],
)
def test_matches_enumeration(prior, step, threads):
    check(prior, [multinomial, poisson], lambda z: STEPS[step](z, threads=threads), draws=2400)


def test_every_thread_and_sweep_has_random_numbers_of_its_own():
    """Shared numbers would leave each thread's share exact, and only tie the shares together."""
    chain, *copies = (Chain(np.random.default_rng(0), 3, 3, ()) for _ in range(3))
    chain.weights = make_weights(np.zeros(4), np.zeros((1, 4)), None, True)
    assert chain.assign(np.arange(3))
    firsts = [sweep_in_parallel(chain, copies, lambda part, _: part.rng.random()) for _ in range(4)]
    assert len(np.unique(firsts)) == 12


def test_the_deal_alone_is_exact():
    """With fewer items, even dealing the clusters by their sizes would be exact."""
    states, log_w = all_partitions(8), np.array([[0, 0, 0.5, 2, 3, 5]])
    states = states[states.max(axis=1) == 3]
    chain, other = (Chain(None, 8, 4, ()) for _ in range(2))
    chain.weights = make_weights(np.zeros(5), log_w, None, True)

    def sweep(rng, labels):
        chain.rng = rng
        assert chain.assign(labels)
        sweep_in_parallel(chain, [other], lambda part, items: part.run(reseat_items, items))
        labels[:] = canonical(chain.labels)[0]

    assert_kept(sweep, states, np.array([log_w[0, np.bincount(z)].sum() for z in states]))


@pytest.mark.parametrize("other", [ordinary, not_a_sum])
def test_labels_that_matter_match_enumeration(other):
    def make_step(z):
        return STEPS["hashing"](z, threads=2)

    check("uneven Dirichlet", [multinomial, other], make_step, n=4, labelled=True, draws=800)


@pytest.mark.parametrize("step", STEPS)
def test_threads_repair_a_partition_with_the_current_parameters(step):
    counts, truth = pmc.datasets.simulate_corpus(
        400, 8, n_words=500, topic_share=0.5, random_seed=0
    )
    with pm.Model():
        z = pmc.DirichletCategorical("z", n=400, k=8, alpha=50)
        pmc.CollapsedMultinomial("words", z, pm.Flat("alpha", initval=1), observed=counts)
        sampler = STEPS[step](z, threads=2, rng=np.random.default_rng(0))
    # So large an alpha leaves the words no say, on any thread.
    point, [stats] = sampler.step({"z": truth, "alpha": np.array(1e12)})
    assert stats["moved"] > 0.2
    point = {"z": np.where(np.arange(400) < 60, point["z"], truth), "alpha": np.array(0.3)}
    for _ in range(30):
        point, _ = sampler.step(point)
    assert pmc.variation_of_information(point["z"], truth) < 0.01


def test_threads_must_be_a_count():
    with pm.Model(), pytest.raises(ValueError, match="threads must be at least 1"):
        z = pmc.CRP("z", n=6, alpha=1)
        pmc.CollapsedMultinomial("words", z, 0.5, observed=WORDS)
        pmc.ReseatingGibbs([z], threads=0)
