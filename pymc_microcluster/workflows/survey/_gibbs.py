"""A collapsed Gibbs sampler for the survey's admixture model.

Each answer comes from one group of its respondent's mixture. With ``theta`` and ``phi`` integrated
out, those sources are redrawn one at a time, as Griffiths and Steyvers (2004), *Finding scientific
topics*, do for words. Given the sources, ``theta`` and ``phi`` are independent Dirichlets, from
which each recorded draw is taken. A sweep costs about as much as one gradient of the model, of
which NUTS needs a hundred or so for a draw.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.numerics._random import accept
from pymc_microcluster.numerics._rising_factorial import log_rising_array
from pymc_microcluster.workflows._sampling import Draw
from pymc_microcluster.workflows.survey._data import Survey
from pymc_microcluster.workflows.survey._model import questions_by_options

#: The sweeps of a draw weigh about this many pairs of an answer and a group, within these limits.
_WORK, _FEWEST_SWEEPS, _MOST_SWEEPS = 240_000, 2, 10


class Tally(NamedTuple):
    """The answers, counted by their source and by their respondent, option or question."""

    #: The respondent, option or question of each answer, which is its row in the tables below.
    rows: np.ndarray
    #: ``(row, group)``: the Dirichlet parameters, and the answers that come from each group.
    prior: np.ndarray
    counts: np.ndarray


class AdmixtureGibbs:
    """One chain over the variables of ``survey_model``, which keeps the answers' sources."""

    def __init__(self, survey: Survey, rng: np.random.Generator) -> None:
        self._rng = rng
        respondents, questions = np.nonzero(survey.codes >= 0)
        lengths = np.array([beta.shape[1] for beta in survey.beta])
        starts = lengths.cumsum() - lengths
        beta = np.hstack(survey.beta).T
        self._rows = (
            respondents,
            starts[questions] + survey.codes[respondents, questions],
            questions,
        )
        self._priors = survey.alpha, beta, np.add.reduceat(beta, starts)
        self._priors_differ = any(np.ptp(prior, axis=1).any() for prior in self._priors)
        self._k = survey.alpha.shape[1]
        self._sweeps = int(np.clip(_WORK / self._k / len(questions), _FEWEST_SWEEPS, _MOST_SWEEPS))
        self._shape = self._k, len(lengths), lengths.max()
        #: For each number of options, the questions that have it and the rows of their options.
        self._alike = {
            count: (alike, starts[alike, None] + np.arange(count))
            for count, alike in questions_by_options(survey).items()
        }
        self._count(rng.integers(self._k, size=len(questions)))

    def __iter__(self) -> Iterator[Draw]:
        while True:
            _redraw_sources(self._rng, self._sources, tuple(self._tallies), self._sweeps)
            if self._priors_differ:
                self._trade_names()
            # A Gibbs sampler never diverges. The stat is for code that expects one, as from NUTS.
            yield self._variables(), {"diverging": False}

    def _count(self, sources: np.ndarray) -> None:
        self._sources, self._tallies = sources, []
        for rows, prior in zip(self._rows, self._priors, strict=True):
            counts = np.bincount(rows * self._k + sources, minlength=prior.size)
            arrays = np.array(rows, np.int64), np.array(prior, order="C")
            self._tallies.append(Tally(*arrays, counts.reshape(prior.shape)))

    def _variables(self) -> dict[str, np.ndarray]:
        people, options = (_log_gamma(self._rng, t.prior + t.counts) for t in self._tallies[:2])
        values, phi = {"theta": _shares(people)}, np.zeros(self._shape)
        for count, (alike, rows) in self._alike.items():
            phi[:, alike, :count] = values[f"phi_{count}"] = _shares(options.T[:, rows])
        return values | {"phi": phi}

    def _trade_names(self) -> None:
        """Propose that two groups exchange all their answers.

        Where the priors describe the groups, a chain may find the right groups under the wrong
        names, which single answers cannot mend. The proposal is its own inverse.
        """
        pair = self._rng.permutation(self._k)[:2]
        gain = 0.0
        for sign, (_, prior, counts) in zip((1, 1, -1), self._tallies, strict=True):
            differs = prior[:, pair[0]] != prior[:, pair[1]]
            prior, counts = prior[differs][:, pair], counts[differs][:, pair]
            after, before = (log_rising_array(prior, c).sum() for c in (counts[:, ::-1], counts))
            gain += sign * (after - before)
        if accept(self._rng, gain):
            names = np.arange(self._k)
            names[pair] = pair[::-1]
            self._count(names[self._sources])


@kernel
def _redraw_sources(
    rng: np.random.Generator,
    sources: np.ndarray,
    tallies: tuple[Tally, ...],
    sweeps: int,
) -> None:
    """Draw each answer's source, by the group's share times its chance of that answer."""
    people, options, questions = tallies
    k = people.prior.shape[1]
    totals = np.empty(k)
    for _ in range(sweeps):
        for answer in range(len(sources)):
            i, o, q = people.rows[answer], options.rows[answer], questions.rows[answer]
            old, total = sources[answer], 0.0
            for group in range(k):
                own = group == old
                share = people.prior[i, group] + (people.counts[i, group] - own)
                chosen = options.prior[o, group] + (options.counts[o, group] - own)
                asked = questions.prior[q, group] + (questions.counts[q, group] - own)
                total += share * (chosen / asked)
                totals[group] = total
            point, new = rng.random() * total, 0
            for group in range(k - 1):
                new += totals[group] <= point
            sources[answer] = new
            people.counts[i, old] -= 1
            options.counts[o, old] -= 1
            questions.counts[q, old] -= 1
            people.counts[i, new] += 1
            options.counts[o, new] += 1
            questions.counts[q, new] += 1


def _log_gamma(rng: np.random.Generator, shape: np.ndarray) -> np.ndarray:
    """Draw the logs of gamma variables, which themselves underflow for a small shape."""
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential(shape.shape) / shape


def _shares(logs: np.ndarray) -> np.ndarray:
    """Turn unnormalised log-probabilities into probabilities, none of which is zero."""
    weights = np.exp(np.maximum(logs - logs.max(axis=-1, keepdims=True), -700.0))
    return weights / weights.sum(axis=-1, keepdims=True)
