"""What each goal reached, beside random groups that meet the same rules."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import name_some
from pymc_microcluster.samplers.rules._solve import nearby_labels
from pymc_microcluster.workflows.groups._balance_report import largest_gaps
from pymc_microcluster.workflows.groups._problem import GroupsProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Random groups cover about this many rows in all, in so many groupings at least and at most.
_RANDOM_ROWS, _FEWEST, _MOST = 20_000, 3, 41
#: The plot shows at most this many measures.
_PLOTTED = 16
#: A goal, a measure, and its value, which may be a mask of the rows that it counts.
_Measure = tuple[Any, str, Any]


def report_goals(problem: GroupsProblem, labels: np.ndarray) -> pd.DataFrame:
    """Return :attr:`GroupsResult.goals` for these labels."""
    rows, reached = problem.rules.rows, list(_measures(problem, labels))
    random = [
        [np.sum(x) for *_, x in _measures(problem, z)] for z in _random_groups(problem, labels)
    ]
    index = pd.MultiIndex.from_arrays(
        [pd.Index([x[at] for x in reached], dtype=object, tupleize_cols=False) for at in (0, 1)],
        names=["goal", "measure"],
    )
    columns = {
        "reached": [float(np.sum(value)) for *_, value in reached],
        "random": np.median(random, axis=0) if random else np.nan,
        "rows": [rows[value].tolist() if np.ndim(value) else [] for *_, value in reached],
    }
    return pd.DataFrame(columns, index)


def _random_groups(problem: GroupsProblem, labels: np.ndarray) -> Iterator[np.ndarray]:
    """Shuffle the labels, and repair them where they then break a rule."""
    rules, rng = problem.rules, np.random.default_rng(0)
    rule_set, table = rules.rule_set(), None if rules.allowed is None else rules.barriers()
    for _ in range(int(np.clip(_RANDOM_ROWS / len(labels), _FEWEST, _MOST))):
        found: Any = rng.permutation(labels)
        if table is not None or not rule_set.holds(found):
            found = nearby_labels(rng, rule_set, table, found)
        if found is not None:
            yield found


def _measures(problem: GroupsProblem, labels: np.ndarray) -> Iterator[_Measure]:
    goals, rules, n, k = problem.goals, problem.rules, len(labels), problem.mixture.k
    if goals.ranks is not None and (chose := goals.ranks.any(axis=1)).any():
        ranks = goals.ranks[np.arange(n), labels]
        yield "choices", "mean rank", np.where(ranks, ranks, goals.ranks.max() + 1)[chose].mean()
        yield "choices", "share with their first", (ranks == 1)[chose].mean()
        yield "choices", "rows with none", chose & (ranks == 0)
    if goals.wishes is not None:
        wisher, shared = goals.wishes.pairs[:, 0], goals.wishes.shared(labels)
        if (wanted := goals.wishes.scores > 0).any():
            asked, got = (
                np.bincount(wisher[x], minlength=n) > 0 for x in (wanted, wanted & shared)
            )
            yield "wishes", "share met", shared[wanted].mean()
            yield "wishes", "rows with none", asked & ~got
        if not wanted.all():
            unlucky = np.bincount(wisher[~wanted & shared], minlength=n) > 0
            yield "wishes", "rows with one to avoid", unlucky
    if goals.met_before is not None:
        yield "met_before", "pairs that meet again", goals.met_before.shared(labels).sum()
    if goals.previous is not None:
        yield "previous", "rows that move", (goals.previous >= 0) & (goals.previous != labels)
    if rules.quotas is not None:
        yield "quotas", "groups that break one", rules.quotas.broken_by(labels).any(axis=1).sum()
    if problem.weights is not None:
        yield "weights", "range of the totals", np.ptp(np.bincount(labels, problem.weights, k))
    if problem.balancing is not None:
        gaps = largest_gaps(problem.balancing.encoding, problem.roster.frame, labels, k)
        for (name, statistic), gap in gaps.items():
            if statistic in ("mean", "count"):
                yield name, f"largest gap in {statistic}", gap
    yield from _likeness(problem, labels)


def _likeness(problem: GroupsProblem, labels: np.ndarray) -> Iterator[_Measure]:
    encoding, mixture, k = problem.encoding, problem.mixture, problem.mixture.k
    counts, sums, squares = mixture.moments(mixture.numbers, labels)
    within = (squares - sums**2 / np.maximum(counts, 1)).sum(axis=0)
    names = encoding.numeric if encoding.view is None else [*encoding.numeric[:-2], "coordinates"]
    # The axes of the coordinates come last, and are added up.
    parts = [np.add.reduceat(x, range(len(names))) for x in (within, squares.sum(axis=0)) if names]
    for name, inside, whole in zip(names, *parts, strict=True):
        yield name, "share of variance within groups", max(inside, 0) / (whole or 1.0)
    for name, table in zip(encoding.levels, mixture.level_counts(labels), strict=True):
        yield name, "groups that are mixed", ((table[:k] > 0).sum(axis=1) > 1).sum()


def describe_goals(goals: pd.DataFrame) -> list[str]:
    """Return a line for each measure, which names the first few rows that it counts."""
    lines = []
    for (goal, measure), (reached, random, rows) in zip(goals.index, goals.to_numpy(), strict=True):
        who = f": {name_some('row', rows)}" if rows else ""
        lines.append(f"{goal}, {measure}: {_number(reached)} (at random {_number(random)}){who}")
    return lines


def plot_goals(goals: pd.DataFrame, ax: "Axes") -> None:
    """Draw a pair of bars for each measure, on a scale of its own, and name who missed out."""
    goals = goals.head(_PLOTTED)
    top = np.fmax(goals["reached"], goals["random"]).replace(0, 1).to_numpy()
    places = np.arange(len(goals))
    for source, shift, colour, label in (
        ("reached", -0.2, "C0", "these groups"),
        ("random", 0.2, "0.75", "at random"),
    ):
        widths = goals[source].fillna(0) / top
        bars = ax.barh(places + shift, widths, 0.38, color=colour, label=label)
        texts = [_number(value) for value in goals[source]]
        for at, rows in enumerate(goals["rows"] if source == "reached" else []):
            who = ", ".join(str(row)[:14] for row in rows[:3]) + ", …" * (len(rows) > 3)
            texts[at] += f"  ({who})" * bool(rows)
        ax.bar_label(bars, texts, padding=3, fontsize="x-small")
    names = [f"{str(goal)[:24]}: {measure}" for goal, measure in goals.index]
    ax.set_yticks(places, names, fontsize="small")
    ax.set(xlim=(0, 1.2), xticks=[], ylim=(len(goals) - 0.4, -0.6))
    ax.set_title("Goals", pad=22)
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 0.98), ncols=2, frameon=False, fontsize="small"
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
