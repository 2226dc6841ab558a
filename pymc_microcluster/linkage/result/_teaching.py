"""The methods of a result that ask about pairs of rows, and learn from the answers."""

import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import RandomSeed, check_count, check_share
from pymc_microcluster.linkage._fitting import fit, place
from pymc_microcluster.linkage._problem import Problem, legal_start
from pymc_microcluster.linkage.result._linkage import Linkage
from pymc_microcluster.linkage.result._questions import choose_questions, is_unsettled
from pymc_microcluster.samplers.rules._links import NO_LISTS, Lists, read_lists
from pymc_microcluster.workflows._sampling import check_sampling
from pymc_microcluster.workflows._warnings import warn

#: The questions that are chosen together, before their answers are learned from.
_ROUND = 3


class Teaching(Linkage):
    """The part of ``DeduplicationResult`` that takes answers."""

    @functools.cached_property
    def _pupil(self) -> Problem:
        """The problem that answers are added to, with any that ``teach`` could not return."""
        problem = self._problem
        if problem.settings.drawn is not None or not problem.interpretation.is_register:
            return problem
        drawn = self.pairs(min_probability=0.001)[["left_row", "right_row", "probability"]]
        return problem.changed(drawn=drawn.to_numpy(float))

    def questions(self, n: int = 10) -> pd.DataFrame:
        """Return the pairs of rows whose answers would teach the model most, the best first.

        Most are close calls, or pairs on which the possible readings of the table disagree. Every
        fifth tests a link of which the model is sure. None is settled by earlier answers.

        Parameters
        ----------
        n : int
            The number of pairs. There are fewer if the table has no more that are plausible.

        Returns
        -------
        pandas.DataFrame
            With the columns of :meth:`pairs`. Give the answers to :meth:`update`.
        """
        left, right = open_pairs(self._pupil, check_count("n", n), np.random.default_rng(0)).T
        return self._describe_pairs(left, right)

    def update(
        self,
        together: Any = None,
        apart: Any = None,
        *,
        reliability: float = 1,
        draws: int | None = None,
        tune: int | None = None,
        cores: int | None = None,
        random_seed: RandomSeed = None,
        progressbar: bool = False,
    ) -> Self:
        """Return a new result that has learned from these answers and all earlier ones.

        The table is not read again, so this is quicker than a new run. This result is not changed.
        If it came from ``previous`` or :meth:`append`, the entities keep their ids.

        Parameters
        ----------
        together, apart : list of lists, optional
            Rows that are one entity, or all different, by their labels in the index. Some lines of
            the table from :meth:`questions` or :meth:`pairs` serve too.
        reliability : float
            The probability that each of these answers is right. Below 1, an answer is evidence and
            not a rule, and answers may contradict each other.
        draws, tune : int, optional
            For each chain, the draws to keep and those to discard first. By default 150 and 30 in
            a register of cells, and otherwise as in :func:`deduplicate`.
        cores : int, optional
            The threads to use; by default one for each core.
        random_seed : int or numpy.random.Generator, optional
            By default it follows from this result, so the same answers give the same update.
        progressbar : bool

        Raises
        ------
        ValueError
            If sure answers contradict each other or earlier ones. The error names the rows.
        """
        given = {"together": together, "apart": apart}
        lists = [read_lists(name, _as_pairs(x), self._table.index) for name, x in given.items()]
        problem = self._pupil.told(lists[0], lists[1], check_reliability(reliability))
        last = self.idata.posterior["z"][:, -1].to_numpy()
        seed = zlib.crc32(last.tobytes()) if random_seed is None else random_seed
        usual = problem.lengths(150, 30)
        lengths = usual[0] if draws is None else draws, usual[1] if tune is None else tune
        sampling = check_sampling(*lengths, len(last), cores, seed, progressbar)
        start = np.array([legal_start(problem.setting.links, labels) for labels in last])
        result = self._of(problem, fit(place(problem), sampling, start=start))
        if self._earlier is None:
            return result
        return result._take_ids(self.next_id, self._earlier, self.labels.to_numpy())

    def teach(
        self,
        judge: Callable[[pd.Series, pd.Series], bool | None],
        n: int = 50,
        *,
        reliability: float = 1,
        draws: int | None = None,
        tune: int | None = None,
        cores: int | None = None,
        random_seed: RandomSeed = None,
        progressbar: bool = False,
    ) -> Self:
        """Put questions to a judge, learn from the answers as they come, and return a new result.

        The partition is sampled only once, at the end. If the judge raises an exception, or on
        Ctrl-C, the questions stop and the result has the answers so far, with a warning. If the
        sampling is stopped too, this result holds on to them, and its :meth:`update` returns them.

        Parameters
        ----------
        judge : callable
            Gets two rows as Series, named by their index labels. It returns True if they are one
            entity, False if they are not, and None if it cannot tell.
        n : int
            The most questions to ask.
        reliability, draws, tune, cores, random_seed, progressbar
            As for :meth:`update`.

        Examples
        --------
        .. code-block:: python

            def judge(left, right):
                return {"y": True, "n": False}.get(input(f"{left}\\n{right}\\nThe same? "))

            result = result.teach(judge, 30)
        """
        if not callable(judge):
            raise ValueError(f"judge must be a function of two rows, but it is {judge!r}.")
        n, reliability = check_count("n", n), check_reliability(reliability)
        seed = 0 if random_seed is None else random_seed
        rng = check_sampling(1 if draws is None else draws, tune or 0, 1, cores, seed, False).rng
        before, count = self._pupil, 0
        try:
            for problem in ask(before, judge, n, reliability, rng):
                vars(self)["_pupil"], count = problem, count + 1
        except (Exception, KeyboardInterrupt) as error:
            if not count:
                raise
            warn(f"The questions were stopped by {error!r}. The result has the {count} answers.")
        sampling: Any = {"draws": draws, "tune": tune, "cores": cores, "progressbar": progressbar}
        result = self.update(random_seed=random_seed, **sampling)
        vars(self)["_pupil"] = before
        return result


def _as_pairs(answers: Any) -> Any:
    is_asked = isinstance(answers, pd.DataFrame) and {"left", "right"} <= set(answers.columns)
    return answers[["left", "right"]] if is_asked else answers


def check_reliability(reliability: Any) -> float:
    """Return the probability that an answer is right."""
    if (checked := check_share("reliability", reliability)) <= 0.5:
        raise ValueError(
            f"reliability is {reliability!r}, but answers that are right no more often than a coin "
            "teach nothing. Give the share of right answers, above 0.5 and at most 1."
        )
    return checked


def open_pairs(
    problem: Problem, count: int, rng: np.random.Generator, skipped: Any = ()
) -> np.ndarray:
    """Return the best ``count`` questions, as positions of rows."""
    beliefs = problem.interpretation.beliefs(problem.knowledge)
    skipped = np.array(skipped, np.int64).reshape(-1, 2)
    return choose_questions(beliefs, problem.knowledge, count, skipped, rng)


def ask(
    problem: Problem,
    judge: Callable[[pd.Series, pd.Series], Any],
    count: int,
    reliability: float,
    rng: np.random.Generator,
) -> Iterator[Problem]:
    """Put up to ``count`` questions to the judge, and yield the problem after each answer."""
    asked: list[np.ndarray] = []
    while left := count - len(asked):
        if not len(pairs := open_pairs(problem, min(_ROUND, left), rng, asked)):
            return
        for pair in pairs:
            # An earlier answer of this round may have settled the pair.
            if not is_unsettled(problem.knowledge, pair[None])[0]:
                continue
            asked.append(pair)
            verdict = judge(*(problem.table.iloc[row].copy() for row in pair))
            if verdict is None:
                continue
            if not isinstance(verdict, bool | np.bool_):
                raise TypeError(f"judge must return True, False or None, not {verdict!r}.")
            lists = Lists(np.zeros(2, np.int64), pair), NO_LISTS
            together, apart = lists if verdict else lists[::-1]
            yield (problem := problem.told(together, apart, reliability))
