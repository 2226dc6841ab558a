"""Placing new rows in groups whose members do not move."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import name_some
from pymc_microcluster.samplers.assignment._bounds import check_bounds
from pymc_microcluster.samplers.rules._balance import Balance
from pymc_microcluster.samplers.rules._links import NO_LISTS, Lists, make_links, read_lists
from pymc_microcluster.samplers.rules._quotas import LevelQuotas
from pymc_microcluster.samplers.rules._ties import Ties
from pymc_microcluster.workflows.groups._annealing import GOALS_FIRST, anneal
from pymc_microcluster.workflows.groups._answer import best_for_table
from pymc_microcluster.workflows.groups._balancing import even_shares
from pymc_microcluster.workflows.groups._goals import goal_columns, read_goals
from pymc_microcluster.workflows.groups._levels import read_quotas
from pymc_microcluster.workflows.groups._problem import GroupsProblem
from pymc_microcluster.workflows.groups._rule_arguments import lists_in_column, read_weights
from pymc_microcluster.workflows.groups._rules import counted_rules, free_rules, weighted_rules
from pymc_microcluster.workflows.groups._sampler import Target
from pymc_microcluster.workflows.groups._weighing import read_priorities


class Arrivals:
    """New rows beside the members, who come first in all positions.

    The rules are solved for the arrivals and for the members that are linked to one of them, who
    are pinned to their groups. All other members only use up room, count towards quotas and
    balance, and draw or repel the arrivals that have ties with them.
    """

    def __init__(self, problem: GroupsProblem, labels: np.ndarray, table: pd.DataFrame) -> None:
        self._problem, self._labels, self._table = problem, labels, table
        self._n, self._k = len(labels), problem.mixture.k
        self._rows = problem.rules.rows.to_flat_index().append(table.index.to_flat_index())

    def place(
        self,
        scores: np.ndarray,
        bounds: tuple[Any, Any],
        allowed: np.ndarray | None,
        *,
        together: Any,
        apart: Any,
        weights: Any,
        **stated: Any,
    ) -> np.ndarray:
        """Return the arrivals' labels, given the log-likelihood of each in each group."""
        n, k, count = self._n, self._k, len(self._table)
        lists = [self._lists("together", together), self._lists("apart", apart)]
        linked = np.concatenate([entries.items for entries in lists])
        pinned = np.unique(linked[linked < n])
        kept = np.append(pinned, np.arange(n, n + count))
        lists = [Lists(ids, np.searchsorted(kept, items)) for ids, items in lists]
        rows, names = self._rows[kept], self._problem.rules.names
        links = make_links(lists[0], lists[1], rows)
        if len(pinned):
            free = np.ones((count, k), bool) if allowed is None else allowed
            allowed = np.vstack([self._labels[pinned, None] == np.arange(k), free])
        others = np.setdiff1d(np.arange(n), pinned)
        rules = free_rules(rows, names, allowed, links, self._quotas(pinned, others))
        if (everyone := self._weights(weights)) is None:
            sizes, own = (np.bincount(z, minlength=k) for z in (self._labels, self._labels[pinned]))
            lower, upper = _room(sizes, count, names, *bounds)
            rules = counted_rules(rules, lower + own, upper + own)
            shares = even_shares(lower + sizes, upper + sizes, n + count)
        else:
            held = np.bincount(self._labels[others], everyone[others], k)
            rules = weighted_rules(rules, everyone[kept], bounds, held)
            assert rules.load_bounds is not None
            shares = even_shares(*rules.load_bounds, everyone.sum())
        wanted, ties = self._goals(stated)
        scores = np.vstack([np.zeros((len(pinned), k)), scores / GOALS_FIRST + wanted])
        rng, ties = np.random.default_rng(0), Ties(ties.pairs + len(pinned), ties.scores)
        labels = best_for_table(rng, rules, scores)
        target = Target(rules, None, self._balance(shares, others), scores, ties)
        if target.balance is not None or len(ties.scores):
            target = target._replace(scores=scores if scores.any() else None)
            labels = anneal(rng, target, read_priorities(self._problem), labels[None])
        return labels[len(pinned) :]

    def _require(self, name: str, columns: Any) -> None:
        if absent := [column for column in columns if column not in self._table]:
            raise ValueError(
                f"new_rows lacks the column {absent[0]!r} of {name}. Use NaN for none."
            )

    def _quotas(self, pinned: np.ndarray, others: np.ndarray) -> LevelQuotas | None:
        """Return what the quotas leave for the arrivals and the pinned members."""
        known, rules, roster = (
            self._problem.goals.reading,
            self._problem.rules,
            self._problem.roster,
        )
        requests = known.get("quotas", ({}, {}))
        self._require("the quotas", columns := list(requests[0] | requests[1]))
        # The arrivals may bring levels that no member has.
        parts = roster.table.loc[roster.seated, columns], self._table[columns]
        both = pd.concat([part.astype(object) for part in parts], ignore_index=True)
        if (quotas := read_quotas(both, rules.names, *requests)) is None:
            return None
        held = quotas._replace(members=quotas.members[others]).counts(self._labels[others])
        members = np.vstack([quotas.members[pinned], quotas.members[self._n :]])
        lower = quotas.lower * (rules.envelope.upper > 0)[:, None]
        return quotas._replace(lower=lower).beside(held, members)

    def _goals(self, stated: dict[str, Any]) -> tuple[np.ndarray, Ties]:
        """Return the arrivals' scores for each group, and their ties among themselves."""
        roster, known, n, k = self._problem.roster, self._problem.goals, self._n, self._k
        for name, value in known.reading.get("columns", {}).items():
            columns = goal_columns(roster.table, {name: value})[name]
            # A newcomer has no earlier groups, so those columns may be absent.
            is_absent = name in ("previous", "met_before") and not set(columns) & set(self._table)
            if stated[name] is None and not is_absent:
                self._require(name, columns)
                stated[name] = value
        members = roster.table[roster.seated]
        members = members.drop(
            columns=goal_columns(self._table, stated).get("wishes", []), errors="ignore"
        )
        both = pd.concat([members.astype(object), self._table.astype(object)]).set_axis(self._rows)
        if isinstance(stated["met_before"], pd.Series | list) and self._rows.has_duplicates:
            if "met_before" not in goal_columns(both, stated):
                raise ValueError("For met_before, each row, old or new, needs its own index label.")
        parts = []
        for table, names in (
            (self._table, ("choices", "previous")),
            (both, ("wishes", "met_before")),
        ):
            given, seated = {name: stated[name] for name in names}, np.ones(len(table), bool)
            goals = read_goals(table, seated, self._problem.rules.names, given, known.reading)
            parts.append(goals._replace(importance=known.importance, stake=known.stake))
        scores, (pairs, strengths) = parts[0].scores(k), parts[1].ties(k)
        scores = np.zeros((len(self._table), k)) if scores is None else scores
        older, newer = np.sort(pairs, axis=1).T
        mixed = (older < n) & (newer >= n)
        np.add.at(scores, (newer[mixed] - n, self._labels[older[mixed]]), strengths[mixed])
        return scores, Ties(pairs[older >= n] - n, strengths[older >= n])

    def _lists(self, name: str, given: Any) -> Lists:
        """Return the lists that hold an arrival, from the argument and the remembered column."""
        lists = NO_LISTS
        if name in self._problem.rule_columns:
            column, roster = self._problem.rule_columns[name], self._problem.roster
            self._require(name, [column])
            cells = roster.table[column][roster.seated], self._table[column]
            lists = lists_in_column(
                pd.concat([part.astype(object) for part in cells]).infer_objects()
            )
        if isinstance(given, str):
            raise ValueError(f"In assign, {name} must be lists of row labels, but it is {given!r}.")
        lists = lists.join(read_lists(name, given, self._rows))
        return lists.select(np.isin(lists.ids, lists.ids[lists.items >= self._n]))

    def _weights(self, given: Any) -> np.ndarray | None:
        """Return the weights of the members and then of the arrivals, if the groups have any."""
        known, columns = self._problem.weights, self._problem.rule_columns
        if known is None:
            if given is not None:
                raise ValueError("These groups were formed without weights. Leave weights out.")
            return None
        if given is None and "weights" not in columns:
            raise ValueError("These groups were formed with weights. Give the new rows' weights.")
        given = columns["weights"] if given is None else given
        seated = np.ones(len(self._table), bool)
        return np.append(known, read_weights(given, self._table, seated))

    def _balance(self, shares: np.ndarray, others: np.ndarray) -> Balance | None:
        """Return the term under which members and arrivals together are balanced."""
        if (balancing := self._problem.balancing) is None:
            return None
        frames = self._problem.roster.frame, balancing.encoding.read_new(self._table)
        term = balancing.term(np.vstack([balancing.features(frame) for frame in frames]), shares)
        excess = term._replace(features=term.features[others]).excess(self._labels[others])
        return term._replace(features=np.delete(term.features, others, axis=0), targets=-excess)


def _room(
    sizes: np.ndarray, count: int, names: pd.Index, min_size: Any, max_size: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Turn bounds on the totals into bounds on how many of ``count`` arrivals each group takes."""
    total, k = int(sizes.sum()) + count, len(sizes)
    if min_size is None and max_size is None:
        min_size, max_size = total // k, -(-total // k)
    try:
        lower, upper = check_bounds(total, k, min_size, max_size, names)
    except ValueError as error:
        raise ValueError(
            f"Cannot add {count} to the {sizes.sum()} members under these bounds; assign() takes "
            f"new ones. {error}"
        ) from None
    if (over := sizes > upper).any():
        raise ValueError(
            f"max_size is below the present size of {name_some('group', names[over])} "
            f"({upper[over][0]} < {sizes[over][0]}), and members do not move. Raise max_size."
        )
    needed = np.maximum(lower - sizes, 0)
    if needed.sum() > count:
        raise ValueError(
            f"min_size needs {needed.sum()} more in {name_some('group', names[needed > 0])}, but "
            f"new_rows has {count}, and members do not move. Lower min_size."
        )
    return needed, np.minimum(upper - sizes, count)
