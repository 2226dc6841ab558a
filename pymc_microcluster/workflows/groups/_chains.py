"""The chains of ``form_groups``: where each starts, and its draws."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_microcluster.samplers.rules._solve import nearby_labels
from pymc_microcluster.workflows._sampling import Sampling, run_chains
from pymc_microcluster.workflows.groups._mixture import (
    Mixture,
    MixtureParameters,
    below_diagonal,
    cholesky,
)
from pymc_microcluster.workflows.groups._problem import GroupsProblem
from pymc_microcluster.workflows.groups._sampler import GroupSampler, Target
from pymc_microcluster.workflows.groups._starts import (
    RIVAL_MARGIN,
    RIVALS,
    find_starts,
    starts_under_rules,
)

#: A further chain has this share of the tuning and of the draws.
_BRIEF = 0.15
#: A start is cooled in so many sweeps, from this share of the final precision or power.
_COOLING_SWEEPS, _WARMEST = 40, 0.05
#: So many exchanges follow, and again after so many draws in the first half of tuning.
_EXCHANGES, _BETWEEN_EXCHANGES = 20, 15


class Chains:
    """Chains that begin at constrained k-means runs, or else cool down from random groups.

    Attributes
    ----------
    notes
        What the convergence report should say about the starts.
    """

    def __init__(
        self, problem: GroupsProblem, target: Target, restarts: int, sampling: Sampling
    ) -> None:
        self._problem, self._target, self._tune = problem, target, sampling.tune
        rng, chains = sampling.rng, sampling.chains
        self._starts: list[np.ndarray] = []
        self.notes: tuple[str, ...] = ()
        self._rivals = min(RIVALS, restarts)
        # Swaps build small groups well, unless the groups differ in whom they may take.
        is_built = target.nearby is not None and problem.rules.treats_groups_alike
        if problem.has_traits and target.scores is None and not is_built:
            if problem.legal is None:
                starts = find_starts(rng, problem.mixture, problem.rules, restarts, chains)
            else:
                arguments = problem.mixture, problem.rules, problem.legal, restarts, chains
                starts = starts_under_rules(rng, *arguments)
            self._starts, self._rivals = starts.labels + starts.rivals, len(starts.rivals)
            self.notes = (
                f"{starts.agreeing} of {restarts} k-means runs ended near the best, where sampling "
                "began.",
            )

    def __call__(self, index: int, rng: np.random.Generator) -> Iterator[tuple[dict, dict]]:
        """Yield the model's variables and the sampler's stats, draw after draw."""
        mixture, sampler = self._target.mixture, GroupSampler(self._target)
        kind = np.min_scalar_type(-self._problem.mixture.k - 1)
        labels = self._starts[index].copy() if self._starts else self._cooled(rng, sampler)
        parameters = None if mixture is None else mixture.fit(labels)
        for draw in itertools.count(1):
            if draw % _BETWEEN_EXCHANGES == 0 and 2 * draw < self._tune:
                sampler.improve(labels, _EXCHANGES)
            earlier = labels.copy()
            parameters, stats = sampler.draw(rng, labels, parameters)
            moved = np.count_nonzero(labels != earlier) / len(labels)
            stats |= {"method": np.int8(stats["method"]), "moved": moved, "accept": 1.0}
            variables = {"z": labels.astype(kind)}
            if mixture is not None and parameters is not None:
                variables |= model_variables(parameters, mixture)
                stats["log_likelihood"] = mixture.log_likelihood(parameters, labels)
            yield variables, stats

    def pooled(self, idata: Any, sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
        """For chains in different modes, return the draws for the answer and for its confidence.

        The latter are equally many from each chain and from brief ones with further starts. Where
        the likelihood is the only judge, the answer takes the chain that fits best, and the pool
        leaves out those that fit clearly worse.
        """
        samples, traces = idata.posterior["z"].to_numpy(), [idata]
        if self._rivals and samples.shape[:2] == (sampling.chains, sampling.draws):
            draws, self._tune = (int(np.ceil(_BRIEF * x)) for x in (sampling.draws, sampling.tune))
            brief = sampling._replace(draws=draws, tune=self._tune, chains=self._rivals)
            traces.append(run_chains(lambda index, rng: self(sampling.chains + index, rng), brief))
        length, parts = traces[-1].posterior.sizes["draw"], [x.posterior["z"] for x in traces]
        pool = np.concatenate(
            [z[:, np.linspace(0, z.shape[1] - 1, length, dtype=int)] for z in parts]
        )
        if self._target.mixture is None or self._problem.goals.stated:
            return samples, pool
        fits = [trace.sample_stats["log_likelihood"].to_numpy() for trace in traces]
        means = np.concatenate([fit.mean(axis=1) for fit in fits])
        margin = max(fits[0].std(axis=1).mean(), RIVAL_MARGIN * samples.shape[2])
        return samples[means[: len(samples)].argmax(), None], pool[means >= means.max() - margin]

    def _cooled(self, rng: np.random.Generator, sampler: GroupSampler) -> np.ndarray:
        """Return legal labels that owe nothing to those of any other chain."""
        rules, mixture, _, scores, _, nearby = self._target
        rule_set, n, k = rules.rule_set(), len(rules.rows), len(rules.names)
        labels: Any = rng.permutation(n) % k
        if scores is not None or rules.allowed is not None:
            table = rng.random((n, k)) + rules.barriers()
            labels = nearby_labels(rng, rule_set, table if scores is None else table + scores)
        elif not rule_set.holds(labels):
            labels = nearby_labels(rng, rule_set, None, labels)
        labels = rules.legal_labels() if labels is None else labels
        # A random grouping has a spread so wide that nothing would draw its rows together.
        spread = None if mixture is None or nearby is None else mixture.among(nearby)
        power = np.ones(1 + len(self._problem.mixture.n_levels))
        for share in np.geomspace(_WARMEST, 1, _COOLING_SWEEPS):
            sampler.temper(rng, labels, share * power, share**0.5, spread)
        sampler.improve(labels, _EXCHANGES)
        return labels


def model_variables(parameters: MixtureParameters, mixture: Mixture) -> dict[str, np.ndarray]:
    """Return the parameters under the names and in the forms that the PyMC model gives them."""
    means, precision, shares = parameters
    variables = {"mu": means} if means.size else {}
    if means.size and mixture.covariance == "tied":
        root = cholesky(precision)
        variables["root_squares"] = root.diagonal() ** 2
        variables["root_lower"] = root[below_diagonal(len(root))]
    elif means.size:
        variables["variance"] = 1 / precision
    return variables | {f"shares_{column}": share for column, share in enumerate(shares)}
