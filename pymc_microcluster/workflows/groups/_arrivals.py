"""Placing new rows in groups whose members do not move."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import name_some
from pymc_microcluster.samplers.assignment._bounds import check_bounds
from pymc_microcluster.samplers.rules._links import NO_LISTS, Lists, make_links, read_lists
from pymc_microcluster.samplers.rules._solve import best_labels
from pymc_microcluster.workflows.groups._annealing import Annealer
from pymc_microcluster.workflows.groups._balancing import even_shares
from pymc_microcluster.workflows.groups._problem import GroupsProblem
from pymc_microcluster.workflows.groups._rule_arguments import lists_in_column, read_weights
from pymc_microcluster.workflows.groups._rules import Rules, make_rules, weighted_rules


class Arrivals:
    """New rows beside the members, who come first in all positions.

    The rules are solved for the arrivals and for the members that are linked to one of them, who
    are pinned to their groups. All other members only use up room.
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
        if (everyone := self._weights(weights)) is None:
            sizes, own = (np.bincount(z, minlength=k) for z in (self._labels, self._labels[pinned]))
            lower, upper = _room(sizes, count, names, *bounds)
            rules = make_rules(rows, names, lower + own, upper + own, allowed)
            rules = rules._replace(links=None if links.is_empty else links)
            shares = even_shares(lower + sizes, upper + sizes, n + count)
        else:
            held = np.bincount(self._labels[others], everyone[others], k)
            rules = weighted_rules(rows, names, allowed, links, everyone[kept], bounds, held)
            assert rules.load_bounds is not None
            shares = even_shares(*rules.load_bounds, everyone.sum())
        scores = np.vstack([np.zeros((len(pinned), k)), scores])
        if rules.links is None and rules.loads is None:
            labels = rules.best(scores)
        else:
            labels = best_labels(
                np.random.default_rng(0), rules.rule_set(), scores + rules.barriers()
            )
        if self._problem.balancing is not None:
            labels = self._balance(rules, scores, labels, shares, others)
        return labels[len(pinned) :]

    def _lists(self, name: str, given: Any) -> Lists:
        """Return the lists that hold an arrival, from the argument and the remembered column."""
        lists = NO_LISTS
        if name in self._problem.rule_columns:
            column, roster = self._problem.rule_columns[name], self._problem.roster
            if column not in self._table:
                raise ValueError(
                    f"new_rows lacks the column {column!r} of {name}. Use NaN for none."
                )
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

    def _balance(
        self,
        rules: Rules,
        scores: np.ndarray,
        labels: np.ndarray,
        shares: np.ndarray,
        others: np.ndarray,
    ) -> np.ndarray:
        """Anneal the placements, so that members and arrivals together are balanced."""
        balancing = self._problem.balancing
        assert balancing is not None
        frames = self._problem.roster.frame, balancing.encoding.read_new(self._table)
        term = balancing.term(np.vstack([balancing.features(frame) for frame in frames]), shares)
        excess = term._replace(features=term.features[others]).excess(self._labels[others])
        term = term._replace(features=np.delete(term.features, others, axis=0), targets=-excess)
        table, items = scores + rules.barriers(), np.arange(len(labels))
        fitness = (lambda z: scores[items, z].sum()) if self._problem.has_traits else None
        annealer = Annealer(rules.rule_set(), term, balancing.steps)
        return annealer.run(
            np.random.default_rng(0), labels[None], lambda _, power: power * table, fitness
        )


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
