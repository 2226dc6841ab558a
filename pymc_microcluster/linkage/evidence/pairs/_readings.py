"""Draws of how a table is read, and the scores of pairs that each gives to the sampler.

Given a reading, the partition has the likelihood :class:`PairEvidence`. The partition never feeds
back into the reading, because scores are no normalised likelihood and would run away. Pooling the
partitions of many readings gives what Plummer (2015) calls a cut posterior.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.evidence.pairs._hypothesis import LEAST, MOST, Hypothesis
from pymc_microcluster.linkage.evidence.pairs._learning import Answers, Belief
from pymc_microcluster.linkage.evidence.pairs._linkage import (
    FIRM,
    Barriers,
    join,
    link,
    pairs_within,
)
from pymc_microcluster.linkage.reading._records import spans
from pymc_microcluster.samplers.rules._links import Links, Lists

#: The number of readings, which is a power of two.
N_READINGS = 32
#: A belief with a wide prior is drawn only once answers have raised it to this probability.
_ESTABLISHED = 0.2
#: The deviation of an error in the log odds that a neighbourhood of three or more rows shares.
_LOCAL_SPREAD = 1.0
#: A row's chance of joining another entity is kept down to these log odds.
_HOPELESS = -7.0


class Reading(NamedTuple):
    """Provisional entities, and how firmly each row belongs to its own or might join another.

    Attributes
    ----------
    labels, fits
        ``(n,)``: each row's provisional entity, and the log odds that it stays there.
    outsiders, hosts, chances
        ``(q,)``: rows, other entities that they might join, and the log odds of that.
    """

    labels: np.ndarray
    fits: np.ndarray
    outsiders: np.ndarray
    hosts: np.ndarray
    chances: np.ndarray

    def take(self, rows: np.ndarray) -> "Reading":
        """Return the reading of some rows, which are numbered anew in that order."""
        position, (labels, names) = np.full(len(self.labels), -1), pd.factorize(self.labels[rows])
        position[rows] = np.arange(len(rows))
        outsiders, hosts = position[self.outsiders], pd.Index(names).get_indexer(self.hosts)
        kept = (outsiders >= 0) & (hosts >= 0)
        taken = labels.astype(np.int32), self.fits[rows], outsiders[kept], hosts[kept]
        return Reading(*taken, self.chances[kept])

    def members(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows in the order of their entities, and where each entity starts."""
        sizes = np.bincount(self.labels, minlength=len(self.labels))
        return np.argsort(self.labels, kind="stable"), np.append(0, np.cumsum(sizes))

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs and their log odds, under which ``PairEvidence`` gives each row its odds.

        Joining m rows whose pairs have the mean score f, with the score w for each new pair, gains
        ``(2 m w - (m - 1) f) / (m + 1)``, and the prior adds ``log m``.
        """
        order, starts = self.members()
        sizes, inside = np.diff(starts), pairs_within(self.labels, len(self.labels))
        # A large entity could fall apart in many ways, so its firm members hold on harder.
        firmness = self.fits * (1 + np.log(np.maximum(sizes[self.labels] - 1, 1)) / 2)
        means = np.bincount(self.labels, firmness, len(sizes)) / np.maximum(sizes, 1)
        m = sizes[self.hosts]
        each = ((self.chances - np.log(m)) * (m + 1) + (m - 1) * means[self.hosts]) / (2 * m)
        which, at = spans(starts[self.hosts], starts[self.hosts + 1])
        pairs = np.vstack([inside, np.column_stack([self.outsiders[which], order[at]])])
        return np.sort(pairs, axis=1), np.append(firmness[inside].mean(axis=1), each[which])


class Knowledge(NamedTuple):
    """What binds a reading: the barriers, the rules in ``links``, and the ``answers``."""

    barriers: Barriers
    links: Links
    answers: Answers

    def firm_groups(
        self, hypothesis: Hypothesis, log_odds: np.ndarray, rng: np.random.Generator | None = None
    ) -> tuple[np.ndarray, Barriers, np.ndarray]:
        """Return the groups that are hardly in doubt, what keeps them apart, and believed pairs.

        Unreliable answers hold as ``rng`` draws them, or without one as they most likely are.
        """
        same, different = self._believed(hypothesis, log_odds, rng)
        lists = Lists(np.repeat(np.arange(len(different)), 2), different.ravel())
        barriers = self.barriers._replace(apart=self.barriers.apart.join(lists))
        labels = _legal(hypothesis.copies, barriers)
        labels = link(hypothesis, log_odds, labels, barriers, FIRM)
        ids, items = self.links.together
        ruled = items[pairs_within(ids, 1)]
        labels = join(labels, ruled, barriers)
        if (parted := ruled[np.not_equal(*labels[ruled].T)]).size:
            # The groups cannot merge, so the rules take their rows out of them.
            taken = np.isin(self.links.unit, self.links.unit[parted])
            labels = pd.factorize(np.where(taken, -1 - self.links.unit, labels))[0]
        return join(labels, same, barriers), barriers, same

    def _believed(
        self, hypothesis: Hypothesis, log_odds: np.ndarray, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs with unreliable answers that are one entity, and those that are not."""
        pairs, same, reliability = (each[self.answers.reliability < 1] for each in self.answers)
        pairs, position = np.unique(np.sort(pairs, axis=1), axis=0, return_inverse=True)
        at, prior = hypothesis.find(pairs)
        prior[at >= 0] = log_odds[at[at >= 0]]
        votes = np.where(same, 1, -1) * scipy.special.logit(reliability)
        posterior = prior + np.bincount(position.ravel(), votes, len(pairs))
        holds = posterior > (0 if rng is None else rng.logistic(size=len(pairs)))
        return pairs[holds], pairs[~holds & np.not_equal(*self.links.unit[pairs].T)]


def _legal(copies: np.ndarray, barriers: Barriers) -> np.ndarray:
    """Return the groups of copies, without the rows that a list or the size rules out."""
    labels, (ids, items) = copies.copy(), barriers.apart
    clashing = items[pd.MultiIndex.from_arrays([ids, copies[items]]).duplicated(keep=False)]
    labels[clashing] = len(labels) + clashing
    rank = pd.Series(labels).groupby(labels).cumcount().to_numpy()
    return pd.factorize(labels + 2 * len(labels) * (rank // barriers.max_size))[0]


def draw_readings(beliefs: Sequence[Belief], knowledge: Knowledge) -> Iterator[Reading]:
    """Yield the most probable reading, and then draws that are spread evenly over the others.

    The draws are stratified by belief and by intercept, in an order of which any start is too.
    """
    kept = [beliefs[0], *(x for x in beliefs[1:] if not x.width or x.weight >= _ESTABLISHED)]
    ends = np.cumsum([belief.weight for belief in kept])
    bits, neighbourhoods = N_READINGS.bit_length() - 1, {}
    yield read(kept[0].hypothesis, kept[0].log_odds(), knowledge)
    for number in range(1, N_READINGS):
        rng = np.random.default_rng(number)
        which = np.searchsorted(ends, (13 * number % N_READINGS + 0.5) / N_READINGS * ends[-1])
        belief, noise = kept[which], rng.standard_normal(len(kept[which].mean))
        stratum = (int(f"{number:0{bits}b}"[::-1], 2) + N_READINGS // 2) % N_READINGS
        noise[0] = scipy.special.ndtri((stratum + 0.5) / N_READINGS)
        hypothesis = belief.hypothesis
        if which not in neighbourhoods:
            start = _legal(hypothesis.copies, knowledge.barriers)
            groups = link(hypothesis, belief.log_odds(), start, knowledge.barriers, -FIRM)
            neighbourhoods[which] = groups[hypothesis.pairs], np.bincount(groups) > 2
        groups, is_large = neighbourhoods[which]
        errors = _LOCAL_SPREAD * is_large * rng.standard_normal(len(is_large))
        log_odds = np.clip(belief.log_odds(noise) + errors[groups].mean(axis=1), LEAST, MOST)
        yield read(hypothesis, log_odds, knowledge, rng)


def read(
    hypothesis: Hypothesis,
    log_odds: np.ndarray,
    knowledge: Knowledge,
    rng: np.random.Generator | None = None,
) -> Reading:
    """Find the provisional entities, and weigh each row against those near it."""
    labels, barriers, joined = knowledge.firm_groups(hypothesis, log_odds, rng)
    labels, n, copies = link(hypothesis, log_odds, labels, barriers), len(labels), hypothesis.copies
    sizes = np.bincount(labels, minlength=n)
    distinct = np.bincount(labels[copies == np.arange(n)], minlength=n)

    is_near = np.zeros(n, bool)
    is_near[hypothesis.pairs[log_odds > _HOPELESS]] = True
    kept = is_near[hypothesis.pairs].all(axis=1)
    pairs, softened = hypothesis.pairs[kept], hypothesis.soften(log_odds[kept])
    position, keys = pd.factorize((pairs * n + labels[pairs[:, ::-1]]).ravel())
    rows, hosts = np.divmod(keys, n)
    is_own = labels[rows] == hosts
    totals, listed = np.bincount(position, np.repeat(softened, 2)), np.bincount(position)
    chances = hypothesis.mean_log_odds(totals, listed, distinct[hosts] - is_own, 1)

    fits = np.zeros(n, np.float32)
    fits[rows[is_own]] = np.maximum(chances[is_own], 0)
    fits[np.bincount(copies)[copies] > 1], fits[joined.ravel()] = hypothesis.of_copies, MOST
    # A pair of entities is scored from the side of the smaller one, so that no pair has two scores.
    own = labels[rows]
    outside = (chances > _HOPELESS) & (sizes[own] * n + own < sizes[hosts] * n + hosts)
    outside[outside] = _may_join(barriers, labels, rows[outside], hosts[outside])
    found = rows[outside], hosts[outside], chances[outside].astype(np.float32)
    return Reading(labels.astype(np.int32), fits, *found)


def _may_join(
    barriers: Barriers, labels: np.ndarray, rows: np.ndarray, hosts: np.ndarray
) -> np.ndarray:
    """Tell which rows no answer keeps from an entity. A rival of its own source can give way."""
    short = np.bincount(barriers.apart.ids)[barriers.apart.ids] == 2
    return barriers._replace(apart=barriers.apart.select(short)).allow(labels, labels[rows], hosts)
