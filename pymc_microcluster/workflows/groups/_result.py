"""What ``form_groups`` returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_microcluster.tables._values import as_dates
from pymc_microcluster.workflows._result import ClusteringResult
from pymc_microcluster.workflows.groups._arrivals import Arrivals
from pymc_microcluster.workflows.groups._balance_report import plot_balance, report_balance
from pymc_microcluster.workflows.groups._globe import in_degrees, on_sphere
from pymc_microcluster.workflows.groups._goal_report import describe_goals, plot_goals, report_goals
from pymc_microcluster.workflows.groups._mixture import MixtureParameters
from pymc_microcluster.workflows.groups._model import build_model
from pymc_microcluster.workflows.groups._problem import GroupsProblem
from pymc_microcluster.workflows.groups._rules import read_allowed, read_bounds
from pymc_microcluster.workflows.groups._runner_up import runner_up
from pymc_microcluster.workflows.groups._weighing import read_priorities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["GroupsResult"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupsResult(ClusteringResult):
    """A :class:`ClusteringResult` that also describes the groups and places new arrivals.

    Attributes
    ----------
    runner_up : pandas.Series
        The other group that each item is most often in, or that fits it best if it is never in
        another. It is missing for an item that may join no other.
    profiles : pandas.DataFrame
        For each group, the mean of each numeric column in its own units, and the commonest level
        of each categorical one.
    columns : pandas.DataFrame
        How each column was read: its ``kind``, its number of distinct ``values``, the share that
        is ``missing``, and a ``note``, which gives the reason if it was left out.
    balance : pandas.DataFrame or None
        For each balanced column, the largest gap between a group and the whole, under these
        ``groups`` and typically under a ``random`` split into the same sizes. A number has rows
        for its ``mean`` and its ``spread``, in standard deviations. A category has rows for the
        ``share`` of a level, and for the most by which two groups' ``count`` of a level differ,
        after allowing for sizes that differ by more than one.
    """

    runner_up: pd.Series
    profiles: pd.DataFrame
    columns: pd.DataFrame
    balance: pd.DataFrame | None
    _totals: pd.DataFrame
    _problem: GroupsProblem
    _parameters: MixtureParameters
    _sizes: np.ndarray

    @cached_property
    def goals(self) -> pd.DataFrame:
        """What each goal ``reached``, and what is typical of ``random`` groups that are legal.

        The index is the goal, which is an argument or a column, and a measure of it. Where a
        measure counts rows, such as those who got none of their choices, ``rows`` lists them.
        """
        return report_goals(self._problem, self._members)

    @property
    def _members(self) -> np.ndarray:
        """The position of each seated row's group."""
        seated = self.labels[self._problem.roster.seated]
        return self._problem.rules.names.get_indexer(seated.astype(object))

    @property
    def _has_goals(self) -> bool:
        return bool(self._problem.goals.stated or self._problem.rules.quotas)

    def __repr__(self) -> str:
        lines = describe_goals(self.goals) if self._has_goals else []
        return "\n  ".join([super().__repr__(), *lines])

    def summary(self) -> pd.DataFrame:
        """Return each group's size, its members' mean confidence, and its profile.

        With ``weights`` there is also its total ``weight``. With ``balance`` there is its
        ``imbalance``, the largest gap of its means and shares from the whole's, and the
        ``random_imbalance`` that a random group of its size typically has.
        """
        table = super().summary()
        table = table.set_axis(pd.Index(list(table.index))).reindex(self.profiles.index)
        table["size"] = self._sizes
        return pd.concat([table, self._totals, self.profiles], axis=1)

    def assign(
        self,
        new_rows: Any,
        *,
        min_size: Any = None,
        max_size: Any = None,
        allowed: Any = None,
        together: Any = None,
        apart: Any = None,
        weights: Any = None,
        choices: Any = None,
        wishes: Any = None,
        met_before: Any = None,
        previous: Any = None,
    ) -> pd.Series:
        """Place new items where they fit best, together, without moving any member.

        The result itself does not change, so pass all arrivals that compete for room in one call.
        Quotas hold over members and arrivals together, and balanced columns stay balanced as far as
        the arrivals allow. A column that gave a rule or a goal is read from the new rows too.

        Parameters
        ----------
        new_rows : array_like or pandas.DataFrame
            With the columns of the original data.
        min_size, max_size : int, sequence or mapping, optional
            New bounds on the groups' *total* sizes, which replace both old ones. By default the
            old bounds hold, and groups formed without bounds stay as equal as they can.
        allowed : array_like of bool, shape (new row, group), optional
            Which groups each new item may join.
        together, apart : list of lists, optional
            Links among the new rows, or between new rows and members, by their index labels.
        weights : the name of a column, or array_like, optional
            The new rows' weights, if the groups were formed with weights.
        choices, wishes, met_before, previous : optional
            As in :func:`form_groups`, for the new rows. Wishes and meetings may involve members.

        Returns
        -------
        pandas.Series
            Each new item's group, on the index of ``new_rows``.
        """
        _, encoding, known, old, bounds, *_ = self._problem
        table = encoding.new_table(new_rows)
        frame = encoding.read_new(table)
        if min_size is not None or max_size is not None:
            bounds = read_bounds(old.names, min_size, max_size)
        allowed = read_allowed(allowed, frame.index, old.names)
        mixture, power = known.with_rows(*encoding.encode(frame)), read_priorities(self._problem)[0]
        labels = Arrivals(self._problem, self._members, table).place(
            mixture.table(self._parameters, power),
            bounds,
            allowed,
            together=together,
            apart=apart,
            weights=weights,
            choices=choices,
            wishes=wishes,
            met_before=met_before,
            previous=previous,
        )
        return pd.Series(named(labels, old.names), frame.index, name=self.labels.name)

    def _build_model(self) -> Any:
        return build_model(self._problem)

    def _plot_clusters(self, ax: "Axes") -> None:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        from pymc_microcluster.diagnostics._plots import plot_items

        roster, encoding, *_ = self._problem
        confidence = self.confidence.to_numpy()[roster.seated] if encoding.columns else None
        if not encoding.numeric and self._problem.balancing is not None:
            encoding = self._problem.balancing.encoding
        if not encoding.numeric:
            return super()._plot_clusters(ax)
        # Principal components need the model's scaling; one or two columns keep their units.
        many = len(encoding.numeric) > 2 or encoding.view is not None
        points = roster.frame[encoding.numeric]
        if many:
            points = pd.DataFrame(encoding.encode(roster.frame)[0], columns=encoding.axes)
        plot_items(points, self.labels[roster.seated], confidence=confidence, ax=ax)
        for axis, name in zip((ax.xaxis, ax.yaxis), [] if many else encoding.numeric, strict=False):
            if roster.readings[name].kind == "date":  # Matplotlib also counts days from 1970.
                axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
                axis.set_major_formatter(ConciseDateFormatter(locator))

    def _plot_confidence(self, ax: "Axes") -> None:
        if self._has_goals:
            return plot_goals(self.goals, ax)
        # Balanced groups are interchangeable by design, so their balance is the more telling.
        if self.balance is None:
            return super()._plot_confidence(ax)
        plot_balance(self.balance, ax)


def describe_groups(
    problem: GroupsProblem, labels: np.ndarray, confidence: pd.Series, draws: np.ndarray
) -> dict[str, Any]:
    """Return the fields that :class:`GroupsResult` adds, and the labels by name on every row."""
    names, rows, roster = problem.rules.names, problem.rules.rows, problem.roster
    parameters = problem.mixture.fit(labels)
    second = runner_up(problem, parameters, labels, draws)
    second_names = named(second, names)
    if isinstance(names, pd.RangeIndex):
        second_names = pd.arrays.IntegerArray(second, second < 0)
    totals, balance, columns = pd.DataFrame(index=names), None, roster.describe()
    if problem.weights is not None:
        totals["weight"] = np.bincount(labels, problem.weights, len(names))
    if problem.balancing is not None:
        encoding = problem.balancing.encoding
        balance, by_group = report_balance(encoding, roster.frame, labels, names)
        totals = totals.join(by_group)
        notes = columns.loc[encoding.columns, "note"]
        columns.loc[encoding.columns, "note"] = ("balanced; " + notes).str.removesuffix("; ")
    return {
        "labels": roster.on_all_rows(pd.Series(named(labels, names), rows, name="group")),
        "confidence": roster.on_all_rows(confidence),
        "runner_up": roster.on_all_rows(pd.Series(second_names, rows, name="runner_up")),
        "profiles": _profiles(problem, labels),
        "columns": columns,
        "balance": balance,
        "_totals": totals,
        "_problem": problem,
        "_parameters": parameters,
        "_sizes": np.bincount(labels, minlength=len(names)),
    }


def named(labels: np.ndarray, names: pd.Index) -> Any:
    """Return plain numbers for numbered groups, and otherwise a Categorical."""
    if isinstance(names, pd.RangeIndex):
        return labels
    return pd.Categorical.from_codes(labels, names.rename(None))


def _profiles(problem: GroupsProblem, labels: np.ndarray) -> pd.DataFrame:
    roster, encoding, names = problem.roster, problem.encoding, problem.rules.names
    k, profiles = len(names), {}
    for name, column in roster.frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            width = len(column.cat.categories) + 1
            cells = labels * width + column.cat.codes.to_numpy() + 1
            counts = np.bincount(cells, minlength=k * width).reshape(k, width)
            counts[:, 0] = 0
            profiles[name] = pd.Categorical.from_codes(
                counts.argmax(axis=1) - 1, dtype=column.dtype
            )
        else:
            means = pd.Series(column.to_numpy()).groupby(labels).mean()
            profiles[name] = means.reindex(range(k)).to_numpy()
            if roster.readings[name].kind == "date":
                profiles[name] = as_dates(
                    profiles[name] if (column % 1).any() else profiles[name].round()
                )
    if encoding.view is not None:
        # The mean of longitudes on both sides of the date line would lie half a world away.
        places = pd.DataFrame(on_sphere(roster.frame[encoding.numeric[-2:]].to_numpy()))
        centres = in_degrees(places.groupby(labels).mean().reindex(range(k)).to_numpy())
        profiles |= dict(zip(encoding.numeric[-2:], centres.T, strict=True))
    return pd.DataFrame(profiles, names)
