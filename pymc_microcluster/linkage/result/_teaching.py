"""Asking a judge about pairs of rows, and learning after every few answers without sampling."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import check_share
from pymc_microcluster.linkage._problem import Problem
from pymc_microcluster.linkage.result._questions import choose_questions, is_unsettled
from pymc_microcluster.samplers.rules._links import NO_LISTS, Lists

#: The questions that are chosen together, before their answers are learned from.
_ROUND = 3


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
