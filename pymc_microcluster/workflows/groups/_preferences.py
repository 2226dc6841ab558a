"""Reading ``choices``, ``wishes``, ``met_before`` and ``previous``, for the rows of a table."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy
from pandas.api.types import is_hashable, is_list_like

from pymc_microcluster._runtime._checks import as_floats, name_some
from pymc_microcluster.samplers.rules._links import name_rows
from pymc_microcluster.samplers.rules._ties import Ties
from pymc_microcluster.tables._arrow import to_pandas
from pymc_microcluster.tables._frames import check_columns
from pymc_microcluster.tables._keys import read_keys
from pymc_microcluster.workflows._result import ClusteringResult
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.groups._names import (
    find_in_cells,
    find_names,
    name_key,
    naming_columns,
    row_names,
    typed_in,
)
from pymc_microcluster.workflows.groups._rules import align

#: The most pairs of rows that have met before.
_MAX_PAIRS = 10_000_000


def columns_in(argument: str, value: Any, table: pd.DataFrame) -> list[Any] | None:
    """Return the columns that an argument names, or None if it holds the data itself."""
    is_keyed = argument == "wishes" and isinstance(value, Mapping)
    names = list(value) if is_keyed or isinstance(value, list | tuple | pd.Index) else [value]
    is_name = [
        isinstance(x, str | int | np.integer)
        or (isinstance(x, tuple) and is_hashable(x) and x in table)
        for x in names
    ]
    # One number for each row is a vector of labels.
    if not names or not all(is_name) or (len(names) == len(table) and not set(names) <= set(table)):
        return None
    check_columns(argument, table, names)
    return list(dict.fromkeys(names))


def ranked_choices(table: pd.DataFrame, columns: list[Any], groups: pd.Index) -> np.ndarray:
    """Return each row's rank of each group: from 1 in the order of naming, and 0 if not named."""
    ranks, named = np.zeros((len(table), len(groups)), np.int32), np.zeros(len(table), np.int32)
    try:
        _, rows, found = find_in_cells("choices", table[columns], groups.tolist(), "group")
    except ValueError as error:
        if not isinstance(groups, pd.RangeIndex):
            raise
        advice = f"The groups are numbered 0 to {len(groups) - 1}. Give their names as k."
        raise ValueError(f"{error}\n{advice}") from None
    for row, group in zip(rows, found, strict=True):
        if not ranks[row, group]:
            named[row] += 1
            ranks[row, group] = named[row]
    return ranks


def scores_of_ranks(ranks: np.ndarray, last: int) -> np.ndarray:
    """Score each rank one less than the one before, and the other groups two below ``last``."""
    return np.where(ranks > 0, 1.0 - ranks, -(last + 1.0) * ranks.any(axis=1, keepdims=True))


def scored_choices(
    given: Any, index: pd.Index, seated: np.ndarray, groups: pd.Index
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ranks and the scores of a table of scores, in which a blank is a row's worst."""
    given = to_pandas(given)
    if isinstance(given, pd.DataFrame):
        if any(isinstance(cell, str) for cell in given.to_numpy(object).flat):
            raise ValueError(
                "choices is a table with text, but a table must hold scores. For columns that name "
                "groups, put them in data and give their names."
            )
        columns = np.arange(given.shape[1])
        if not given.columns.equals(pd.RangeIndex(len(groups))):
            columns = find_names("k, beside choices,", groups, given.columns, "column of choices")
        given = given.iloc[align("choices", given.index, index, "row"), columns]
        given = given.where(given.notna(), np.nan)
    scores = as_floats("choices", given)
    if scores.shape != (len(index), len(groups)) or np.isinf(scores).any():
        raise ValueError(
            f"choices must name columns, or be a finite score for each of {len(index)} rows in "
            f"each of {len(groups)} groups, but it has shape {scores.shape}. To forbid a group, "
            "use allowed."
        )
    scores, blank = scores[seated], np.isnan(scores[seated])
    ranks = scipy.stats.rankdata(np.where(blank, np.inf, -scores), "min", axis=1) * ~blank
    return ranks.astype(np.int32), scores


def score_step(scores: np.ndarray) -> float:
    """Return the difference in score that counts as much as one rank: half of a typical range."""
    ranges = np.fmax.reduce(scores, axis=1) - np.fmin.reduce(scores, axis=1)
    return float(ranges[ranges > 0].mean() / 2) if (ranges > 0).any() else 1.0


def scores_in_steps(scores: np.ndarray, step: float) -> np.ndarray:
    """Measure scores from each row's best. A blank lies two steps below the row's worst."""
    scores = (scores - np.fmax.reduce(scores, axis=1, keepdims=True)) / step
    worst = np.nan_to_num(np.fmin.reduce(scores, axis=1, keepdims=True) - 2)
    return np.where(np.isnan(scores), worst, scores)


def read_wishes(
    given: Any, table: pd.DataFrame, naming: tuple[Any, ...] | None, previous: Any
) -> tuple[Ties, tuple[Any, ...]]:
    """Return who wishes for whom and how strongly, and the columns by which rows are named.

    A wish may name a row that only ``previous`` still has.
    """
    if (columns := columns_in("wishes", given, table)) is not None:
        if naming is None:
            naming = naming_columns(table.drop(columns=columns), typed_in(table, columns))
        if naming is None:
            raise ValueError(
                f"wishes reads {name_some('column', list(map(repr, columns)))}, but neither the "
                "index nor another column names the rows in the same way. Add one that does."
            )
        column, *ends = find_in_cells(
            "wishes", table[columns], _everyone(table, naming, previous), "row"
        )
        strengths = [given[name] if isinstance(given, Mapping) else 1.0 for name in columns]
        wishes = Ties(np.column_stack(ends), _strengths(strengths)[column])
    else:
        given = to_pandas(given)
        triples = given.to_numpy(object).tolist() if isinstance(given, pd.DataFrame) else given
        triples = list(triples) if is_list_like(triples) else [triples]
        if not all(is_list_like(triple) and len(triple) == 3 for triple in triples):
            raise ValueError(
                "wishes must name columns, or list triples (row, row, strength) such as "
                "[('Ann', 'Bo', 1), ('Ann', 'Cy', -2)]."
            )
        ends = [end for triple in triples for end in list(triple)[:2]]
        if naming is None:
            is_index = set(map(name_key, ends)) <= set(map(name_key, table.index))
            is_index |= not any(isinstance(end, str) for end in ends)
            naming = () if is_index else naming_columns(table, ends) or ()
        pairs = find_names("wishes", ends, _everyone(table, naming, previous), "row").reshape(-1, 2)
        wishes = Ties(pairs, _strengths([list(triple)[2] for triple in triples]))
    if (own := (np.ptp(wishes.pairs, axis=1) == 0) & (wishes.pairs[:, 0] < len(table))).any():
        who = name_rows(table.index, np.unique(wishes.pairs[own, 0]))
        warn(f"In wishes, a row that names itself is passed over: {who}.")
    if (gone := wishes.pairs.max(axis=1, initial=0) >= len(table)).any():
        warn(f"Wishes that involve a row which has left are passed over, {gone.sum()} in all.")
    # Naming someone twice in the same way is one wish.
    kept = (
        ~own
        & ~gone
        & (wishes.scores != 0)
        & ~pd.DataFrame(np.column_stack(wishes)).duplicated().values
    )
    return Ties(wishes.pairs[kept], wishes.scores[kept]), naming


def _everyone(table: pd.DataFrame, naming: tuple[Any, ...], previous: Any) -> list[Any]:
    """Return the rows' names, and then those of the rows that have left since ``previous``."""
    names, earlier = row_names(table, naming), []
    if (problem := getattr(previous, "_problem", None)) and {*naming} <= {*problem.roster.table}:
        earlier = row_names(problem.roster.table, naming)
    elif isinstance(previous, pd.Series) and (not naming or previous.index.dtype.kind == "O"):
        earlier = previous.index.tolist()
    present = set(map(name_key, names))
    return names + list({name_key(x): x for x in earlier if name_key(x) not in present}.values())


def _strengths(given: list[Any]) -> np.ndarray:
    strengths = as_floats("The strengths of wishes", given)
    if strengths.ndim != 1 or not np.isfinite(strengths).all():
        raise ValueError("Each strength in wishes must be one finite number, negative to avoid.")
    return strengths


def earlier_labels(argument: str, given: Any, table: pd.DataFrame, index: pd.Index) -> pd.Series:
    """Return earlier labels on the rows of ``table``, which are some of those of ``index``."""
    given = given.labels if isinstance(given, ClusteringResult) else to_pandas(given)
    given = pd.Series(given) if isinstance(given, Mapping) else given
    if not is_list_like(given):
        check_columns(argument, table, [given])
        return table[given]
    if not isinstance(given, pd.Series):
        if np.shape(given) != (len(index),):
            raise ValueError(
                f"{argument} has shape {np.shape(given)}, but there are {len(index)} rows. Give a "
                "Series on the table's index, which may have other rows too, or a column's name."
            )
        given = pd.Series(list(given), index)
    if given.index.equals(table.index):
        return given
    if given.index.inferred_type == table.index.inferred_type == "string":
        spellings = {name_key(label): label for label in table.index.difference(given.index)}
        given = given.rename(lambda x: x if x in table.index else spellings.get(name_key(x), x))
    if not (given.index.is_unique and table.index.isin(given.index).any()):
        fault = "has no row in common with the table" if given.index.is_unique else "repeats labels"
        raise ValueError(f"The index of {argument} {fault}. Index both by a name or an id.")
    if len(given) > len(index) and all(
        x.equals(pd.RangeIndex(len(x))) for x in (index, given.index)
    ):
        warn(
            f"{argument} has {len(given)} rows and the table {len(index)}, and both are merely "
            "numbered. They are matched by number, which is wrong if the table was renumbered. "
            "Index both by a name or an id."
        )
    return given.astype(object).reindex(table.index)


def read_meetings(given: Any, table: pd.DataFrame, index: pd.Index) -> Ties:
    """Return the pairs of rows that have shared a group, and how often."""
    is_many = isinstance(given, list | tuple) and (
        columns_in("met_before", given, table) is not None or not all(map(np.isscalar, given))
    )
    rounds = [given[name] for name in given] if isinstance(given, pd.DataFrame) else None
    rounds = rounds or (
        list(given) if is_many or (isinstance(given, list) and not given) else [given]
    )
    met = scipy.sparse.csr_array((len(table), len(table)))
    for labels in rounds:
        codes = read_keys(earlier_labels("met_before", labels, table, index))[0]
        rows = np.flatnonzero(codes >= 0)
        if (count := (np.bincount(codes[rows]) ** 2).sum() // 2) + met.nnz // 2 > _MAX_PAIRS:
            raise ValueError(
                f"met_before holds {count:,} pairs or more, and the limit is {_MAX_PAIRS:,}. To "
                "mix up large groups, put their labels in a column of categories and balance it."
            )
        members = scipy.sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), met.shape)
        met = met + members @ members.T
    met = scipy.sparse.triu(met, 1).tocoo()
    return Ties(np.column_stack([met.row, met.col]).astype(np.int64), met.data)


def successors(labels: pd.Series, groups: pd.Index) -> dict[str, int]:
    """Say which of today's groups each earlier one goes on as, by the key of its name.

    A group keeps its name or number if it can, and is dissolved if other names are still in use.
    Among numbered groups the smallest are dissolved, and the rest take the numbers that are left.
    """
    written = {name_key(label): label for label in labels if name_key(label)}
    sizes = Counter(map(name_key, labels))
    places = {name_key(name): place for place, name in enumerate(groups)}
    order = sorted(written, key=lambda key: (-sizes[key], key not in places, key))
    if not isinstance(groups, pd.RangeIndex) and places.keys() & written.keys():
        return {key: places[key] for key in order if key in places}
    kept = {key: places[key] for key in order[: len(groups)] if key in places}
    free = sorted(set(range(len(groups))) - set(kept.values()))
    renamed = dict(zip([x for x in order[: len(groups)] if x not in kept], free, strict=False))
    if renamed and (len(order) <= len(groups) or not kept):
        changes = [f"{written[key]!r} as {groups.tolist()[at]!r}" for key, at in renamed.items()]
        warn(
            f"Of previous, {name_some('group', changes)} will go on. To keep names, give them as k."
        )
    return kept | renamed


def former_groups(labels: pd.Series, successor: Mapping[str, int], k: int) -> np.ndarray:
    """Return each row's earlier group: -1 if it had none, and ``k`` if that is dissolved."""
    return np.array([successor.get(key, k) if key else -1 for key in map(name_key, labels)], int)
