"""What the groups should achieve beside their rules, and what each goal weighs in the model.

All goals come down to a score for each row and group, and a score for each pair of rows.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.samplers.rules._ties import NO_TIES, Ties
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.groups import _preferences as read

#: The arguments that state goals, which are also keys of ``importance``.
GOALS = ("choices", "wishes", "met_before", "previous")


class Goals(NamedTuple):
    """The stated goals. One that is not in force is None.

    Attributes
    ----------
    ranks, choices
        ``(row, group)``: the rank of each choice, or 0; and its score, in steps of one rank.
    wishes, met_before
        Who wishes for whom and how strongly; and the pairs that have met, and how often.
    previous
        As from ``former_groups``.
    importance
        The user's weights.
    stake
        The most that the other goals are likely to gain from moving one row.
    reading
        What new rows are read by: the ``columns`` of each argument that named some, the ``naming``
        columns, the ``last`` rank, the ``step`` of a table of scores, the earlier groups'
        ``successors`` and the requests for ``quotas``.
    """

    ranks: np.ndarray | None = None
    choices: np.ndarray | None = None
    wishes: Ties | None = None
    met_before: Ties | None = None
    previous: np.ndarray | None = None
    importance: Mapping[Any, float] = {}
    stake: float = 0.0
    reading: Mapping[str, Any] = {}

    @property
    def stated(self) -> list[str]:
        """The names of the goals that are in force."""
        return [name for name in GOALS if getattr(self, name) is not None]

    def weight(self, name: str, k: int) -> float:
        """Return the log-weight of one rank, one wish, one repeat or one row that stays."""
        stake = self.stake if name == "previous" else 0.0
        return (stake + unit_weight(k)) * self.importance.get(name, 1.0)

    def scores(self, k: int) -> np.ndarray | None:
        """Return the log-weight of each row in each group, if any goal tells groups apart."""
        scores = None if self.choices is None else self.weight("choices", k) * self.choices
        if self.previous is not None:
            stays = self.weight("previous", k) * (self.previous[:, None] == np.arange(k))
            scores = stays if scores is None else scores + stays
        return scores

    def ties(self, k: int) -> Ties:
        """Return the log-weights of the pairs."""
        ties = NO_TIES.join(self.wishes or NO_TIES, self.weight("wishes", k))
        return ties.join(self.met_before or NO_TIES, -self.weight("met_before", k))


NO_GOALS = Goals()


def unit_weight(k: int) -> float:
    """Return about the highest log-weight of a goal under which ``k`` groups still mix."""
    return 0.4 + 0.28 * np.log(k)


def goal_columns(table: pd.DataFrame, given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the columns that each of the goals' arguments names, if it names any."""
    found = {name: read.columns_in(name, value, table) for name, value in given.items()}
    return {name: columns for name, columns in found.items() if columns}


def read_goals(
    table: pd.DataFrame,
    seated: np.ndarray,
    groups: pd.Index,
    given: Mapping[str, Any],
    known: Mapping[str, Any] | None = None,
) -> Goals:
    """Read the goals of the seated rows. ``known`` is the ``reading`` of an earlier call."""
    rows, named = table if seated.all() else table[seated], goal_columns(table, given)
    reading, goals = dict(known or {}), dict[str, Any]()
    reading["columns"] = {name: given[name] for name in named}
    if "choices" in named:
        goals["ranks"] = read.ranked_choices(rows, named["choices"], groups)
        last = max(int(goals["ranks"].max()), reading.get("last", 0))
        goals["choices"], reading["last"] = read.scores_of_ranks(goals["ranks"], last), last
    elif given.get("choices") is not None:
        goals["ranks"], scores = read.scored_choices(given["choices"], table.index, seated, groups)
        step = reading.setdefault("step", read.score_step(scores))
        goals["choices"] = read.scores_in_steps(scores, step)
    if given.get("wishes") is not None:
        naming = reading.get("naming")
        goals["wishes"], reading["naming"] = read.read_wishes(
            given["wishes"], rows, naming, given.get("previous")
        )
    if given.get("met_before") is not None:
        goals["met_before"] = read.read_meetings(given["met_before"], rows, table.index)
    if given.get("previous") is not None:
        labels = read.earlier_labels("previous", given["previous"], rows, table.index)
        successors = reading.setdefault("successors", read.successors(labels, groups))
        goals["previous"] = read.former_groups(labels, successors, len(groups))
    return Goals(**goals, reading=reading)


def warn_of_idle_goals(goals: Goals) -> None:
    """Say which goals ask for nothing. No earlier meeting is normal in a first round."""
    idle = {
        "choices": goals.choices is not None and not goals.choices.any(),
        "wishes": goals.wishes is not None and not len(goals.wishes.scores),
        "previous": goals.previous is not None and (goals.previous < 0).all(),
    }
    for name in (name for name in idle if idle[name]):
        warn(f"{name} says nothing about any row, so it has no effect on the groups.")


def read_importance(importance: Any, goals: Collection[Any]) -> dict[Any, float]:
    """Check that ``importance`` gives weights of at least zero, to goals that are in force."""
    if importance is None:
        return {}
    if not isinstance(importance, Mapping | pd.Series):
        raise ValueError("importance must be a dict of weights, such as {'wishes': 2}.")
    weights = {}
    for name, value in importance.items():
        if name not in goals:
            raise ValueError(
                f"importance has a weight for {name!r}, which is no goal of this call. The goals "
                f"are {list(goals)}."
            )
        weight = as_floats(f"importance[{name!r}]", value)
        if weight.ndim or not (weight == 0 or 1e-3 <= weight <= 1e3):
            raise ValueError(
                f"importance[{name!r}] must be 0 or between 0.001 and 1,000, but it is {value!r}."
            )
        weights[name] = float(weight)
    return weights
