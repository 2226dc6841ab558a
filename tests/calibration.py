"""Simulation-based calibration (Talts and others, 2018) of one whole model for each sampler.

Parameters, labels and data are simulated in plain NumPy, the posterior is sampled, and the truth is
ranked among the draws. If the sampler is right the ranks are uniform. Every quantity ignores the
labels' names, and one of each model depends on the data, which exposes a sampler that ignores them.
"""

import dataclasses

import numpy as np
import pymc as pm
from pymc.step_methods import CompoundStep
from scipy import stats

import pymc_microcluster as pmc
from pymc_microcluster.linkage.sampling._executors import ThreadExecutor
from pymc_microcluster.linkage.sampling._rounds import RunSpec, run_rounds
from pymc_microcluster.linkage.sampling._trace import build_trace
from pymc_microcluster.workflows._progress import Phases
from tests.linkage.runs import cell_evidence

N = 12


def small_clusters(rng, draw_sizes):
    """Draw sizes until they add up to N exactly; ``draw_sizes`` returns N of them."""
    while N not in (ends := np.cumsum(draw_sizes())):
        pass
    return rng.permutation(np.searchsorted(ends, np.arange(N), side="right"))


def of_partition(z, x):
    together = z[:, None] == z
    distances = np.abs(x[:, None] - x).reshape(N, N, -1).sum(axis=2)
    return {
        "pairs together": together.sum(),
        "size of item 0's cluster": together[0].sum(),
        "distance within clusters": round(distances[together].sum(), 9),
    }


class ModelCase:
    """A PyMC model whose data are ``x``. Its continuous variables all have the real line."""

    def __init__(self, continuous_step=pm.NUTS):
        with pm.Model() as self.model:
            label_step = self.build(pm.Data("x", self.simulate(np.random.default_rng(0))[1]))
            others = [rv for rv in self.model.free_RVs if rv.name != "z"]
            self.step = CompoundStep([label_step, continuous_step(others)])
        self.start = self.model.initial_point()

    def posterior(self, rng, x, tune, draws):
        self.model.set_data("x", x)
        if hasattr(self.step, "setup_chain"):
            self.step.setup_chain(rng, tune, draws)
        else:
            self.step.set_rng(rng)
        self.step.reset_tuning()
        for method in self.step.methods:
            method.tune = True
        points = [self.start]
        for count in range(tune + draws):
            if count == tune:
                self.step.stop_tuning()
            points.append(self.step.step(points[-1])[0])
        return points[-draws:]

    def quantities(self, point, x):
        scalars = {name: value for name, value in point.items() if np.ndim(value) == 0}
        return scalars | of_partition(point["z"], x)


class Joint(ModelCase):
    """Three normal groups of 3 to 5, with unknown means and spread."""

    def simulate(self, rng):
        while not set(np.bincount(z := rng.integers(3, size=N), minlength=3)) <= {3, 4, 5}:
            pass
        mu, log_sigma = rng.normal(size=3), rng.normal(-0.3, 0.3)
        return {"z": z, "mu": mu, "log_sigma": log_sigma}, rng.normal(mu[z], np.exp(log_sigma))

    def build(self, x):
        z = pmc.SizeConstrainedCategorical("z", N, 3, min_size=3, max_size=5)
        sigma = pm.math.exp(pm.Normal("log_sigma", -0.3, 0.3))
        pm.Normal("y", pm.Normal("mu", shape=3)[z], sigma, observed=x)
        return pmc.JointAssignment([z])

    def quantities(self, point, x):
        return super().quantities(point, x) | {"mean of item 0": point["mu"][point["z"][0]]}


class Reseating(ModelCase):
    """A Dirichlet process of Poisson clusters, with unknown concentration and rate."""

    def simulate(self, rng):
        log_alpha, log_beta, z = rng.normal(0.5, 0.7), rng.normal(-1, 0.5), [0]
        for _ in range(N - 1):
            weights = np.append(np.bincount(z), np.exp(log_alpha))
            z.append(rng.choice(len(weights), p=weights / weights.sum()))
        x = rng.poisson(rng.gamma(2, np.exp(-log_beta), N)[z])
        return {"z": np.array(z), "log_alpha": log_alpha, "log_beta": log_beta}, x

    def build(self, x):
        z = pmc.CRP("z", N, pm.math.exp(pm.Normal("log_alpha", 0.5, 0.7)))
        pmc.CollapsedPoisson("y", z, 2, pm.math.exp(pm.Normal("log_beta", -1, 0.5)), observed=x)
        return pmc.ReseatingGibbs([z], sweeps=2)


class Chaperones(ModelCase):
    """Small clusters of codes under ESC, with unknown sizes and noise."""

    def simulate(self, rng):
        log_lam, log_alpha = rng.normal(0, 0.5), rng.normal(-1.5, 0.5)
        z = small_clusters(rng, lambda: 1 + rng.poisson(np.exp(log_lam), N))
        shares = rng.dirichlet(np.full(4, np.exp(log_alpha)), (N, 3))
        x = rng.multinomial(1, shares[z]).argmax(axis=-1)
        return {"z": z, "log_lam": log_lam, "log_alpha": log_alpha}, x

    def build(self, x):
        z = pmc.ESC("z", N, 1 + pm.Poisson.dist(pm.math.exp(pm.Normal("log_lam", 0, 0.5))))
        alpha = pm.math.exp(pm.Normal("log_alpha", -1.5, 0.5))
        pmc.CollapsedCategorical("y", z, alpha, n_levels=4, observed=x)
        return pmc.Chaperones([z], sweeps=5)


class Hashed(ModelCase):
    """Five topics, hashed to a shortlist of two, with unknown evenness and smoothing."""

    def simulate(self, rng):
        log_evenness, log_alpha = rng.normal(0, 0.5), rng.normal(0, 0.5)
        z = rng.choice(5, N, p=rng.dirichlet(np.full(5, np.exp(log_evenness))))
        x = rng.multinomial(4, rng.dirichlet(np.full(6, np.exp(log_alpha)), 5)[z])
        return {"z": z, "log_evenness": log_evenness, "log_alpha": log_alpha}, x

    def build(self, x):
        z = pmc.DirichletCategorical("z", N, 5, pm.math.exp(pm.Normal("log_evenness", 0, 0.5)))
        pmc.CollapsedMultinomial("y", z, pm.math.exp(pm.Normal("log_alpha", 0, 0.5)), observed=x)
        return pmc.LSHMetropolis([z], bits=64, shortlist=2, full_scans=False, sweeps=5, cores=1)


class Covariate(ModelCase):
    """Three groups of equal size, in which a covariate has two slopes."""

    def __init__(self, continuous_step=pm.NUTS, n=N):
        self.w = np.linspace(0, 4, n)
        super().__init__(continuous_step)

    def simulate(self, rng):
        slope, n = rng.normal(0, 0.7, 2), len(self.w)
        # Under exact sizes a shift of the covariate cancels, and centring it spares rejections.
        logits = np.outer(self.w - 2, [0, *slope])
        while np.ptp(np.bincount(z := (logits + rng.gumbel(size=(n, 3))).argmax(1), minlength=3)):
            pass
        return {"z": z, "slope": slope}, rng.normal(z, 0.5)

    def build(self, x):
        logits = self.w[:, None] * pm.math.concatenate([[0], pm.Normal("slope", 0, 0.7, shape=2)])
        z = pmc.SizeConstrainedCategorical("z", len(self.w), 3, len(self.w) // 3, logit_p=logits)
        pm.Normal("y", z, 0.5, observed=x)
        return pmc.JointAssignment([z])

    def quantities(self, point, x):
        slopes = {"first slope": point["slope"][0], "second slope": point["slope"][1]}
        return slopes | {"fit of the labels": round(x @ point["z"], 9)}


class Records:
    """The model of deduplicate under its own sampler, given one table's frequencies."""

    def __init__(self, continuous_step=None):
        table = pmc.datasets.simulate_records(40, distortion=0.8, missing=0, random_seed=0).data
        self.records = pmc.encode_records(table, fields=["given_name", "town"]).take(np.arange(N))
        self.model = pmc.deduplication_model(self.records, max_size=4)

    def simulate(self, rng):
        truth = {}

        # That the sizes add up to N is observed, so a failure redraws their shares too.
        def draw_sizes():
            truth["size_shares"] = rng.dirichlet(1 / np.arange(1, 5))
            return 1 + rng.choice(4, N, p=truth["size_shares"])

        truth["z"] = small_clusters(rng, draw_sizes)
        truth["distortion"], truth["concentration"] = rng.beta(1, 9, 2), rng.lognormal(2, 1, 2)
        fields = truth["distortion"], rng.dirichlet(np.ones(4), 2)[:, :3], truth["concentration"]
        dist = pmc.NoisyRecords.dist(truth["z"], self.records, *fields)
        return truth, pm.draw(dist, random_seed=rng, mode="FAST_COMPILE")

    def posterior(self, rng, x, tune, draws):
        records, seed = dataclasses.replace(self.records, codes=x), int(rng.integers(2**62))
        evidence, spec = cell_evidence(records, 4), RunSpec(draws, tune, 2, 1, seed)
        snapshot = run_rounds(evidence, spec, ThreadExecutor(1, 1), None, Phases(False))
        posterior = build_trace(snapshot, np.arange(N), draws, self.model).posterior
        values = {name: posterior[name].to_numpy()[0] for name in posterior.data_vars}
        return [{name: values[name][draw] for name in values} for draw in range(draws)]

    def quantities(self, point, x):
        named = {"distortion": point["distortion"][0], "concentration": point["concentration"][0]}
        return named | {"singletons' share": point["size_shares"][0]} | of_partition(point["z"], x)


CASES = {
    "JointAssignment": Joint,
    "ReseatingGibbs": Reseating,
    "Chaperones": Chaperones,
    "LSHMetropolis": Hashed,
    "deduplicate": Records,
}


def ranks(case, rng, *, repeats, tune, kept, thin):
    """Return for each quantity the truth's rank, from 0 to ``kept``, in each repeat."""
    found = {}
    for _ in range(repeats):
        truth, x = case.simulate(rng)
        points = case.posterior(rng, x, tune, kept * thin)[thin - 1 :: thin]
        drawn = [case.quantities(point, x) for point in points]
        for name, value in case.quantities(truth, x).items():
            values = np.array([each[name] for each in drawn])
            rank = np.sum(values < value) + rng.integers(np.sum(values == value) + 1)
            found.setdefault(name, []).append(rank)
    return {name: np.array(values) for name, values in found.items()}


def p_value(found, kept):
    """Test uniformity by the ranks' mean and their distance from the middle, corrected for both."""
    every, smallest = np.arange(kept + 1), 1.0
    for statistic in (lambda rank: rank, lambda rank: np.abs(rank - kept / 2)):
        error = statistic(every).std() / np.sqrt(len(found))
        score = (statistic(found).mean() - statistic(every).mean()) / error
        smallest = min(smallest, 4 * stats.norm.sf(abs(score)))
    return smallest
