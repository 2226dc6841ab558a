"""Placing new rows among the entities of a fitted result, without sampling again.

An index gives each new row a few candidates among the old ones. The row is then weighed against
their entities in some posterior draws. Nothing else of the table or the trace is read.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.likelihoods._members import SOURCE
from pymc_microcluster.linkage._problem import Problem
from pymc_microcluster.linkage.evidence._odds import LEAST, MOST
from pymc_microcluster.linkage.evidence.cells._distribution import RecordObservations
from pymc_microcluster.linkage.evidence.cells._pair_factors import placement_scores
from pymc_microcluster.linkage.evidence.cells._scorer import place_all
from pymc_microcluster.linkage.reading._keys import read_blocks
from pymc_microcluster.linkage.reading._terms import Limits
from pymc_microcluster.linkage.result._posterior import companions, joining_odds, mean_rates
from pymc_microcluster.linkage.result._value_index import NewCells, ValueIndex, spans
from pymc_microcluster.linkage.sampling._sites import HERE
from pymc_microcluster.workflows._warnings import warn

#: The draws of each chain over which the probabilities are averaged.
_DRAWS = 10
#: Where pairs are scored, a new row is compared with so many members of a candidate's entity.
_MEMBERS = 20

#: Given the labels of the old rows in play, distinct (new row, cluster) options, and the option of
#: each pair, it returns the options' log odds against the row being a new entity.
Judge = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Matcher:
    """What ``DeduplicationResult.match`` keeps from one call to the next.

    Old rows are numbered among those that were sampled.
    """

    def __init__(self, problem: Problem, idata: Any, labels: np.ndarray) -> None:
        self._problem, self._idata, self._rows = problem, idata, problem.participants.rows
        self._labels, records = labels[self._rows], problem.modelled
        blocks = np.zeros(len(records), np.int32) if records.blocks is None else records.blocks
        self._limits = Limits(blocks, records._seats(problem.one_per_source))
        last = idata.posterior["z"].shape[1] - 1
        self._picks = np.unique(np.linspace(0, last, _DRAWS).astype(int))

    @functools.cached_property
    def _index(self) -> ValueIndex:
        return ValueIndex(self._problem.modelled, list(self._problem.records._columns.values()))

    @functools.cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows in the order of their entities, and where each entity starts."""
        starts = np.append(0, np.cumsum(np.bincount(self._labels)))
        return np.argsort(self._labels, kind="stable"), starts

    def __call__(self, new: pd.DataFrame) -> pd.DataFrame:
        """Return the table that ``DeduplicationResult.match`` describes."""
        problem, compared = self._problem, list(self._problem.records.fields)
        if not any(name in new.columns for name in compared):
            raise ValueError(
                f"new_rows has the columns {list(new.columns)}, but none of those that were "
                f"compared, {compared}. Rename its columns to match."
            )
        absent = [name for name in compared if name not in new.columns]
        if absent and (unknown := [name for name in new if name not in problem.table.columns]):
            warn(
                f"new_rows lacks the columns {absent}, and its columns {unknown} are ignored. "
                "Rename any that are the same, or drop them."
            )
        limits, table = _read_limits(problem, new), new.reindex(columns=problem.table.columns)
        if problem.scores is None:
            cells = self._index.read(table)
            pairs = self._index.candidates(cells, limits, self._limits)
            old = self._in_play(pairs)
            judge = self._by_cells(cells, old, pairs)
        else:
            odds = problem.scores.odds
            pairs, log_odds = odds.of_new_rows(table, limits, self._limits, self._with_members)
            # Rows that the user has joined may be unlike, so it is enough to resemble one of them.
            units = problem.links.unit[self._rows[pairs[:, 1]]]
            log_odds = pd.Series(log_odds).groupby([pairs[:, 0], units]).transform("max").to_numpy()
            old, judge = self._in_play(pairs), _by_pairs(log_odds, odds.curve)
        owners, entities, shares = self._weigh(pairs, old, limits.seats, judge)

        probability, entity = 1 - np.bincount(owners, shares, len(new)), np.full(len(new), -1)
        order = np.lexsort((-shares, owners))
        best = order[np.diff(owners[order], prepend=-1) > 0]
        best = best[shares[best] > probability[owners[best]]]
        probability = probability.astype(float)
        probability[owners[best]], entity[owners[best]] = shares[best], entities[best]
        is_filled = [field.reader(table).codes >= 0 for field in problem.records._columns.values()]
        probability[~np.any(is_filled, axis=0)] = np.nan
        found = pd.arrays.IntegerArray(entity.astype(np.int64), entity < 0)
        return pd.DataFrame({"entity": found, "probability": probability.clip(0, 1)}, new.index)

    def _with_members(self, pairs: np.ndarray) -> np.ndarray:
        """Pair each new row with more members of its candidates' entities too."""
        (order, starts), n = self._members, len(self._labels)
        width = len(starts)
        owners, entities = np.divmod(
            np.unique(pairs[:, 0] * width + self._labels[pairs[:, 1]]), width
        )
        which, at = spans(
            starts[entities], np.minimum(starts[entities + 1], starts[entities] + _MEMBERS)
        )
        return np.column_stack(
            np.divmod(np.union1d(pairs @ [n, 1], owners[which] * n + order[at]), n)
        )

    def _in_play(self, pairs: np.ndarray) -> np.ndarray:
        """Return the candidates, and the rows that are with them in the draws."""
        rows = companions(self._idata, self._rows[pairs[:, 1]], self._picks)
        return np.searchsorted(self._rows, rows[np.isin(rows, self._rows)])

    def _weigh(
        self, pairs: np.ndarray, old: np.ndarray, seats: np.ndarray, judge: Judge
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return new rows, entities of ``labels``, and the probability that the row joins it."""
        fresh, width, size = pairs[:, 0], self._labels.max() + 1, len(old) + 1
        options, option_of_pair = np.unique(
            fresh * width + self._labels[pairs[:, 1]], return_inverse=True
        )
        shares, z = np.zeros(len(options)), self._idata.posterior["z"]
        draws: Any = np.vstack(z[:, self._picks, self._rows[old]].to_numpy()) if len(old) else []
        partners, taken = np.searchsorted(old, pairs[:, 1]), self._limits.seats[old]
        for draw in draws:
            placed = np.unique(draw, return_inverse=True)[1]
            keys, first, position = np.unique(
                fresh * size + placed[partners], return_index=True, return_inverse=True
            )
            owners, clusters = np.divmod(keys, size)
            log_odds = judge(placed, np.column_stack([owners, clusters]), position)
            is_taken = np.isin(seats[owners] * size + clusters, (taken * size + placed)[taken >= 0])
            odds = np.exp(np.minimum(log_odds, 500)) * ~is_taken
            chances = odds / (1 + np.bincount(owners, odds)[owners])
            shares += np.bincount(option_of_pair[first], chances, len(options)) / len(draws)
        return *np.divmod(options, width), shares

    def _by_cells(self, cells: list[NewCells], old: np.ndarray, pairs: np.ndarray) -> Judge:
        """Judge by the predictive of ``NoisyRecords``, at the posterior means of its parameters."""
        problem, joint = self._problem, self._index.encode(cells, old, self._with_members(pairs))
        joint = dataclasses.replace(joint, sources=np.zeros(len(joint), np.int32))
        scorer = RecordObservations.of(joint, one_per_source=problem.one_per_source).scorer(
            len(old)
        )
        # The limits of sources are applied afterwards.
        scorer.links[:, SOURCE] = -1
        scorer.rates[:] = mean_rates(joint, self._idata)
        prior = joining_odds(problem, self._idata)
        # A row from a further source may join an entity that was as large as any could be.
        prior[-1] = prior[-2]

        def judge(placed: np.ndarray, options: np.ndarray, position: np.ndarray) -> np.ndarray:
            place_all(scorer, placed)
            scores = placement_scores(scorer, options + np.array([len(old), 0]))
            return scores + prior[np.bincount(placed)[options[:, 1]]]

        return judge


def _by_pairs(log_odds: np.ndarray, curve: np.ndarray) -> Judge:
    """Judge by the mean log odds with the members, as the fit does."""

    def judge(placed: np.ndarray, options: np.ndarray, position: np.ndarray) -> np.ndarray:
        totals = np.bincount(position, np.clip(log_odds, LEAST, MOST))
        return np.interp(totals / np.bincount(position), *curve)

    return judge


def _read_limits(problem: Problem, new: pd.DataFrame) -> Limits:
    """Find the new rows' blocks and sources, if those are columns that the rows have."""
    records, source, block_on = problem.records, problem.settings.source, problem.settings.block_on
    blocks, seats = np.full((2, len(new)), -1, np.int64)

    def has(key: Any) -> bool:
        return key is not None and pd.api.types.is_hashable(key) and key in new.columns

    def carry_over(keys: list[Any], codes: np.ndarray, values: np.ndarray, unknown: int) -> Any:
        """Give each new row the value of an old row with the same keys."""
        examples = np.flatnonzero(~pd.Series(codes).duplicated())
        parts = problem.table.iloc[examples][keys], new[keys]
        both = pd.concat([part.astype(object) for part in parts], ignore_index=True)
        read: Any = read_blocks(HERE, both, keys)[1]
        carried = np.full(len(both) + 1, unknown)
        carried[read[: len(examples)]] = values[examples]
        return carried[read[len(examples) :]]

    keys = [block_on] if has(block_on) or not pd.api.types.is_list_like(block_on) else block_on
    if records.blocks is not None and all(map(has, keys)):
        blocks = carry_over(list(keys), records.blocks, records.blocks, len(records))
    if records.sources is not None and problem.one_per_source and has(source):
        seats = carry_over([source], records.sources, records._seats(problem.one_per_source), -1)
    return Limits(blocks, seats)
