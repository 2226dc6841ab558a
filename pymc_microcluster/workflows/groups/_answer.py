"""From posterior draws to one set of groups."""

from typing import NamedTuple

import numpy as np

from pymc_microcluster.decision._action import find_action
from pymc_microcluster.decision._comparison import compare
from pymc_microcluster.decision._constraints import Constraints
from pymc_microcluster.decision._draws import Draws
from pymc_microcluster.decision._losses import Loss
from pymc_microcluster.numerics._labels import match_labels, overlap
from pymc_microcluster.samplers.assignment._prepared_table import MANY_CLUSTERS
from pymc_microcluster.samplers.rules._solve import best_labels
from pymc_microcluster.workflows._sampling import Sampling
from pymc_microcluster.workflows.groups._annealing import anneal
from pymc_microcluster.workflows.groups._problem import GroupsProblem
from pymc_microcluster.workflows.groups._rules import Rules
from pymc_microcluster.workflows.groups._sampler import GroupSampler, Target
from pymc_microcluster.workflows.groups._starts import SAMPLE_ROWS, descend
from pymc_microcluster.workflows.groups._weighing import read_priorities

#: Groups of this mean size keep their labels within a chain, so one flow finds the action.
LARGE_GROUP = 500
#: A placement with less confidence than this is settled by fit.
SURE = 0.8
#: Close calls are annealed up to this power of the likelihood, in this many sweeps in all.
COLDEST = 2.5
COOLING_SWEEPS = 150
#: With many groups the close calls are settled anyway, so one search on this many draws will do.
FEW_DRAWS = 100
#: With few groups the search has these starts.
FEW_STARTS = 4


class Answer(NamedTuple):
    """Labels, their confidence, and their expected variation of information."""

    labels: np.ndarray
    confidence: np.ndarray
    expected_loss: float


def choose_groups(
    problem: GroupsProblem, target: Target, samples: np.ndarray, sampling: Sampling
) -> np.ndarray:
    """Choose one set of groups from ``(chain, draw, item)`` samples.

    A Bayes action blends the draws, which would undo what each of them has achieved for a goal.
    """
    rules, scores = target.rules, target.scores
    if target.is_table and rules.is_flow and target.mixture is None:
        return rules.best(scores) if scores is not None else samples[0, -1].astype(np.int64)
    if target.is_table and rules.is_flow and scores is None:
        return _settled_action(problem, target, samples, sampling)
    rivals = [] if scores is None else [best_for_table(sampling.rng, rules, scores)]
    # A run is slow, so at most two chains lend their last draws as starts.
    starts = samples[: 1 if problem.legal is None and not problem.goals.stated else 2, -1]
    return anneal(sampling.rng, target, read_priorities(problem), starts, rivals)


def judge_groups(target: Target, labels: np.ndarray, samples: np.ndarray) -> Answer:
    """Say how sure each placement is, under ``(chain, draw, item)`` samples."""
    n, loss, draws = len(labels), Loss(), Draws(samples)
    sums = compare(labels, draws, loss.table(n), confidence=True)
    # Where groups have a meaning of their own, a row belongs to one and not only to its mates.
    confidence = np.asarray(sums.confidence) if target.scores is None else draws.agreement(labels)
    return Answer(labels, confidence, float(loss.of_comparison(sums, n).mean()))


def best_for_table(rng: np.random.Generator, rules: Rules, table: np.ndarray) -> np.ndarray:
    """Return the legal labels with the highest total that is found."""
    if rules.is_flow:
        return rules.best(table)
    return best_labels(rng, rules.rule_set(), table + rules.barriers())


def _settled_action(
    problem: GroupsProblem, target: Target, samples: np.ndarray, sampling: Sampling
) -> np.ndarray:
    """Take the Bayes action, and settle its close calls."""
    rules, k = problem.rules, problem.mixture.k
    n = len(rules.rows)
    large = n >= LARGE_GROUP * k
    if large and len(samples) > 1:
        names = [match_labels(overlap(chain[-1], samples[0, -1], k)) for chain in samples]
        samples = np.stack(
            [name.astype(samples.dtype)[chain] for name, chain in zip(names, samples, strict=True)]
        )
    many = k >= MANY_CLUSTERS and not large
    stride = -(-samples.shape[0] * samples.shape[1] // FEW_DRAWS) if many else 1
    action = find_action(
        Draws(samples[:, ::stride]),
        Loss("misclassification" if large else "vi"),
        Constraints(np.arange(k), rules.envelope.lower, rules.envelope.upper, k, rules.allowed),
        1 if many else FEW_STARTS,
        sampling.rng,
        sampling.cores,
    )
    return _settle(sampling.rng, target, action.labels, action.confidence >= SURE)


def _settle(
    rng: np.random.Generator, target: Target, labels: np.ndarray, sure: np.ndarray
) -> np.ndarray:
    """Keep the ``sure`` placements, and give the others the best fit that can be found.

    A loss on partitions is blind to distance. Where the posterior is diffuse it is content to put
    leftover items together, however far apart they are.
    """
    mixture, rules = target.mixture, target.rules
    assert mixture is not None
    n, k = len(labels), mixture.k
    labels = labels.astype(np.int64)
    if sure.all():
        return labels
    free = ~sure[:, None] if rules.allowed is None else ~sure[:, None] & rules.allowed
    rules = rules._replace(allowed=free | (labels[:, None] == np.arange(k)))
    candidates = [labels]
    if n <= SAMPLE_ROWS:
        sampler = GroupSampler(target._replace(rules=rules))
        # Runs over many groups all end about as well, so one slow run beats several quick ones.
        runs = 1 if k >= MANY_CLUSTERS else 3
        # Fitted means understate the variance by this factor, so cooling starts near the posterior.
        warmest = 0.9 * max(1 - k / n, 0.6)
        for _ in range(runs):
            candidates.append(labels.copy())
            for power in np.geomspace(warmest, COLDEST, COOLING_SWEEPS // runs):
                sampler.temper(rng, candidates[-1], np.full(1 + len(mixture.n_levels), power), 1.0)
    barriers = rules.barriers()
    ends = [descend(mixture.fitted_table, rules.envelope, barriers, start) for start in candidates]
    return max(ends, key=mixture.fitness)
