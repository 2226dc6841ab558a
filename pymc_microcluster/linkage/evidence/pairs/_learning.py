"""The posterior over hypotheses and their corrections, given the user's answers.

Each hypothesis is the offset of a Bayesian logistic regression on its pairs. The prior of the
coefficients is a mixture of a narrow normal, which says that the hypothesis is about right, and of
wider ones. So answers that agree with a hypothesis change little, and a few that contradict it
hand over to the wide prior or to another hypothesis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster.linkage.evidence.pairs._hypothesis import LEAST, MOST, Hypothesis

#: The prior probability of each width, and what it adds to the deviation of a pair's log odds.
_WIDTHS = ((0.84, 0.0), (0.08, 2.0), (0.08, 6.0))
#: So often a right answer is an exception that says nothing about other pairs.
_EXCEPTIONS = 0.005
_STEPS, _DAMPING = 30, 0.3
#: A grid for integrals over the standard normal.
_NODES = np.linspace(-6, 6, 97)
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Answers(NamedTuple):
    """``(m, 2)`` pairs of rows, whether each was called one entity, and how reliably."""

    pairs: np.ndarray = np.empty((0, 2), np.int64)
    same: np.ndarray = np.empty(0, bool)
    reliability: np.ndarray = np.empty(0)

    def join(self, other: "Answers") -> "Answers":
        """Append the answers of ``other``."""
        return Answers(*map(np.concatenate, zip(self, other, strict=True)))


class Belief(NamedTuple):
    """A normal posterior of the correction to a hypothesis, under one width of prior."""

    hypothesis: Hypothesis
    width: float
    weight: float
    mean: np.ndarray
    #: The lower Cholesky factor of the covariance. The intercept comes first.
    root: np.ndarray

    def log_odds(self, noise: np.ndarray | None = None) -> np.ndarray:
        """Return the listed pairs' log odds at the mean, or moved by standard normal ``noise``."""
        correction = self.mean if noise is None else self.mean + self.root @ noise
        change = self.hypothesis.design @ correction.astype(np.float32)
        return np.clip(self.hypothesis.log_odds + change, LEAST, MOST)


def learn(hypotheses: Sequence[Hypothesis], answers: Answers) -> list[Belief]:
    """Return a belief for each hypothesis and width, the most probable first."""
    beliefs, log_weights = [], []
    for hypothesis in hypotheses:
        at, offsets = hypothesis.find(answers.pairs)
        x = np.zeros((len(at), hypothesis.design.shape[1]))
        x[at >= 0] = hypothesis.design[at[at >= 0]]
        for share, width in _WIDTHS:
            deviation = np.hypot(hypothesis.spread / 2, width)
            shape = [np.hypot(hypothesis.spread, width / 2), deviation / 20]
            prior = np.append(shape, np.full(x.shape[1] - 2, deviation / np.sqrt(2 * x.shape[1])))
            mean, covariance, log_evidence = _regress(x * prior, offsets, answers)
            root = prior[:, None] * np.linalg.cholesky(covariance)
            beliefs.append(Belief(hypothesis, width, 0.0, prior * mean, root))
            log_weights.append(np.log(hypothesis.weight * share) + log_evidence)
    weights = scipy.special.softmax(log_weights)
    return [beliefs[at]._replace(weight=weights[at]) for at in np.argsort(-weights, kind="stable")]


def _regress(
    x: np.ndarray, offsets: np.ndarray, answers: Answers
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the mean, covariance and log evidence under a standard normal prior.

    This is expectation propagation (Minka, 2001). Laplace's method would learn nothing from an
    answer that the mode already predicts, though it rules out half of a wide prior.
    """
    signs, wrong = np.where(answers.same, 1, -1), np.maximum(1 - answers.reliability, _EXCEPTIONS)
    precisions, shifts = np.zeros((2, len(x)))
    for step in range(_STEPS + 1):
        covariance = np.linalg.inv(np.eye(x.shape[1]) + x.T * precisions @ x)
        mean, variances = covariance @ (x.T @ shifts), np.sum(x @ covariance * x, axis=1)
        # The change in each answered pair's log odds, as the other answers have it.
        rest = 1 - variances * precisions
        centres, variances = (x @ mean - variances * shifts) / rest, variances / rest
        nodes = offsets + centres + np.sqrt(variances) * _NODES[:, None]
        masses = _MASSES[:, None] * (wrong + (1 - 2 * wrong) * scipy.special.expit(signs * nodes))
        totals = masses.sum(axis=0)
        if step < _STEPS:
            moved = _NODES @ masses / totals
            narrowed = np.minimum(_NODES**2 @ masses / totals - moved**2, 1)
            scale = np.sqrt(variances + 1e-12)
            precision = (1 / narrowed - 1) / scale**2
            shift = precision * centres + moved / narrowed / scale
            precisions += _DAMPING * (precision - precisions)
            shifts += _DAMPING * (shift - shifts)
    grown = 1 + precisions * variances
    sites = (2 * shifts * centres + shifts**2 * variances - precisions * centres**2) / grown
    whole = np.linalg.slogdet(covariance)[1] + mean @ (x.T @ shifts)
    return mean, covariance, np.log(totals).sum() + (whole - np.sum(sites - np.log(grown))) / 2
