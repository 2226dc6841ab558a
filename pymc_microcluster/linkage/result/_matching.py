"""Placing new rows among the entities of a fitted result, without sampling again.

An index gives each new row a few candidates among the old ones. The row is then weighed against
their entities in some posterior draws. Nothing else of the table or the trace is read.
"""

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.linkage._problem import Problem
from pymc_microcluster.linkage.reading._keys import read_blocks
from pymc_microcluster.linkage.reading._records import spans
from pymc_microcluster.linkage.result._posterior import companions
from pymc_microcluster.numerics.neighbours._inverted_index import Limits
from pymc_microcluster.workflows._warnings import warn

#: The draws of each chain over which the probabilities are averaged.
_DRAWS = 10
#: Where pairs are scored, a new row is compared with so many members of a candidate's entity.
_MEMBERS = 20
#: An entity is out of a new row's reach if the odds of joining it are below this.
_OUT_OF_REACH = 1e-4


class Matcher:
    """What ``DeduplicationResult.match`` keeps from one call to the next.

    Old rows are numbered among those that were sampled.
    """

    def __init__(self, problem: Problem, idata: Any, labels: np.ndarray) -> None:
        self._problem, self._idata, self._rows = problem, idata, problem.evidence.rows
        self._labels, self._sources = labels[self._rows], problem.records.limits.sources[self._rows]
        last = idata.posterior["z"].shape[1] - 1
        self._picks = np.unique(np.linspace(0, last, _DRAWS).astype(int))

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
        table = new.reindex(columns=problem.table.columns)
        owners, entities, shares, _ = self._weigh(table, _read_limits(problem, new))

        probability, entity = 1 - np.bincount(owners, shares, len(new)), np.full(len(new), -1)
        order = np.lexsort((-shares, owners))
        best = order[np.diff(owners[order], prepend=-1) > 0]
        best = best[shares[best] > probability[owners[best]]]
        probability = probability.astype(float)
        probability[owners[best]], entity[owners[best]] = shares[best], entities[best]
        is_filled = [field.reader(table).codes >= 0 for field in problem.records.columns.values()]
        probability[~np.any(is_filled, axis=0)] = np.nan
        found = pd.arrays.IntegerArray(entity.astype(np.int64), entity < 0)
        return pd.DataFrame({"entity": found, "probability": probability.clip(0, 1)}, new.index)

    def within_reach(self, new: pd.DataFrame) -> np.ndarray:
        """Return the entities that one of the rows, which have all the columns, might join."""
        _, entities, _, appeal = self._weigh(new, _read_limits(self._problem, new))
        return entities[appeal > _OUT_OF_REACH]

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

    def _weigh(self, new: pd.DataFrame, limits: Limits) -> tuple[np.ndarray, ...]:
        """Return new rows, entities, the probability that the row joins it, and its mean odds."""
        pairs, among = self._problem.evidence.match(self._idata, new, limits, self._with_members)
        old, sources = self._in_play(pairs), limits.sources
        judge = among(old)
        fresh, width, size = pairs[:, 0], self._labels.max() + 1, len(old) + 1
        options, option_of_pair = np.unique(
            fresh * width + self._labels[pairs[:, 1]], return_inverse=True
        )
        (shares, appeal), z = np.zeros((2, len(options))), self._idata.posterior["z"]
        draws: Any = np.vstack(z[:, self._picks, self._rows[old]].to_numpy()) if len(old) else []
        partners, taken = np.searchsorted(old, pairs[:, 1]), self._sources[old]
        for draw in draws:
            placed = np.unique(draw, return_inverse=True)[1]
            keys, first, position = np.unique(
                fresh * size + placed[partners], return_index=True, return_inverse=True
            )
            owners, clusters = np.divmod(keys, size)
            log_odds = judge(placed, np.column_stack([owners, clusters]), position)
            is_taken = np.isin(
                sources[owners] * size + clusters, (taken * size + placed)[taken >= 0]
            )
            odds = np.exp(np.minimum(log_odds, 500))
            # A new row may take the place of an old one from its source.
            appeal += np.bincount(option_of_pair[first], odds, len(options)) / len(draws)
            odds *= ~is_taken
            chances = odds / (1 + np.bincount(owners, odds)[owners])
            shares += np.bincount(option_of_pair[first], chances, len(options)) / len(draws)
        return *np.divmod(options, width), shares, appeal


def _read_limits(problem: Problem, new: pd.DataFrame) -> Limits:
    """Find the new rows' blocks and sources, if those are columns that the rows have."""
    records, source, block_on = problem.records, problem.settings.source, problem.settings.block_on
    blocks, sources = np.full((2, len(new)), -1, np.int64)

    def has(key: Any) -> bool:
        return key is not None and pd.api.types.is_hashable(key) and key in new.columns

    def carry_over(keys: list[Any], codes: np.ndarray, values: np.ndarray, unknown: int) -> Any:
        """Give each new row the value of an old row with the same keys."""
        examples = np.flatnonzero(~pd.Series(codes).duplicated())
        parts = problem.table.iloc[examples][keys], new[keys]
        both = pd.concat([part.astype(object) for part in parts], ignore_index=True)
        read = read_blocks(itertools.starmap, both, keys)[1].codes  # type: ignore[union-attr]
        carried = np.full(len(both) + 1, unknown)
        carried[read[: len(examples)]] = values[examples]
        return carried[read[len(examples) :]]

    keys = [block_on] if has(block_on) or not pd.api.types.is_list_like(block_on) else block_on
    if records.blocks is not None and all(map(has, keys)):
        blocks = carry_over(list(keys), records.blocks, records.blocks, len(records))
    if records.sources is not None and records.one_per_source and has(source):
        sources = carry_over([source], records.sources, records.limits.sources, -1)
    return Limits(blocks, sources)
