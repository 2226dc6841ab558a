"""How alike the groups are, beside groups of the same sizes that are formed at random."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.workflows.groups._table import Encoding

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Random splits cover about this many rows in all, in so many splits at least and at most.
_RANDOM_ROWS, _FEWEST_SPLITS, _MOST_SPLITS = 2_000_000, 21, 201
#: The plot shows at most this many columns.
_PLOTTED = 25


class BalanceReport(NamedTuple):
    """The largest gaps by column and statistic, and by group."""

    by_column: pd.DataFrame
    by_group: pd.DataFrame


def report_balance(
    encoding: Encoding, frame: pd.DataFrame, labels: np.ndarray, names: pd.Index
) -> BalanceReport:
    """Compare ``labels`` with the median of seeded random permutations of them."""
    moments, codes, keys = _statistics(encoding, frame)
    rng, k = np.random.default_rng(0), len(names)
    count = int(np.clip(_RANDOM_ROWS / len(labels), _FEWEST_SPLITS, _MOST_SPLITS))
    gaps = _gaps(moments, codes, labels, k)
    index = pd.MultiIndex.from_tuples(keys, names=["column", "statistic"])
    central = index.get_level_values(1).isin(["mean", "share"])
    splits = (_gaps(moments, codes, rng.permutation(labels), k) for _ in range(count))
    random = np.array([np.append(x.max(axis=1), x[central].max(axis=0)) for x in splits])
    typical = np.median(random, axis=0, overwrite_input=True)
    by_column = pd.DataFrame({"groups": gaps.max(axis=1), "random": typical[: len(keys)]}, index)
    by_group = {"imbalance": gaps[central].max(axis=0), "random_imbalance": typical[len(keys) :]}
    order = np.argsort([list(frame).index(name) for name, _ in keys], kind="stable")
    return BalanceReport(by_column.iloc[order], pd.DataFrame(by_group, names))


def largest_gaps(
    encoding: Encoding, frame: pd.DataFrame, labels: np.ndarray, k: int
) -> dict[tuple[Any, str], float]:
    """Return the largest gap of any group, by column and statistic."""
    moments, codes, keys = _statistics(encoding, frame)
    return dict(zip(keys, _gaps(moments, codes, labels, k).max(axis=1), strict=True))


def _statistics(encoding: Encoding, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, list]:
    """Return the first two arguments of :func:`_gaps`, and the names of its statistics."""
    numbers, codes = encoding.encode(frame)
    moments = np.hstack([~np.isnan(numbers), np.nan_to_num(numbers), np.nan_to_num(numbers) ** 2])
    keys = [(name, what) for what in ("mean", "spread") for name in encoding.numeric]
    keys += [(name, what) for name in encoding.levels for what in ("share", "count")]
    return moments, codes, keys


def _gaps(moments: np.ndarray, codes: np.ndarray, labels: np.ndarray, k: int) -> np.ndarray:
    """Return each statistic's gap in each group, which is zero where a group has no value."""
    n, sizes = len(labels), np.bincount(labels, minlength=k)[:, None]
    members = scipy.sparse.csc_array((np.ones(n), labels, np.arange(n + 1)), shape=(k, n))
    counts, sums, squares = np.split((members @ moments).T, 3)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = sums / counts
        gaps: list[Any] = [*np.abs(means)]
        gaps += [*np.abs(np.sqrt(np.maximum(squares / counts - means**2, 0)) - 1)]
        for column in codes.T:
            width = column.max() + 2
            table = np.bincount(labels * width + column + 1, minlength=k * width).reshape(k, -1)
            table, whole = table[:, 1:], table[:, 1:].sum(axis=0) / n
            gaps.append(np.abs(table / sizes - whole).max(axis=1))
            excess = table - (sizes * whole if np.ptp(sizes) > 1 else 0)
            gaps.append((excess - excess.min(axis=0)).max(axis=1))
    return np.nan_to_num(np.array(gaps))


def plot_balance(by_column: pd.DataFrame, ax: "Axes") -> None:
    """Draw each column's largest gaps, under these groups and under a random split."""
    table = by_column[by_column.index.get_level_values(1) != "count"]
    columns = list(dict.fromkeys(table.index.get_level_values(0)))
    title = "Balance"
    if len(columns) > _PLOTTED:
        worst = table["groups"].sort_values(ascending=False).index.get_level_values(0)
        columns, title = list(dict.fromkeys(worst))[:_PLOTTED], "The least balanced columns"
    table = table[table.index.get_level_values(0).isin(columns)]
    is_spread = table.index.get_level_values(1) == "spread"
    rows = np.array([columns.index(name) for name in table.index.get_level_values(0)])
    rows = rows + 0.3 * is_spread
    ax.hlines(rows, table["groups"], table["random"], color="0.85", linewidth=1, zorder=0)
    for source, colour, label in (("groups", "C0", "these groups"), ("random", "0.5", "at random")):
        gaps = table[source].to_numpy()
        ax.scatter(gaps[~is_spread], rows[~is_spread], 28, colour, label=label, clip_on=False)
        if is_spread.any():
            style: dict[str, Any] = {"facecolors": "white", "edgecolors": colour, "clip_on": False}
            ax.scatter(gaps[is_spread], rows[is_spread], 16, label=f"{label}: spread", **style)
    ax.set_yticks(range(len(columns)), [str(name)[:24] for name in columns], fontsize="small")
    ax.set(ylim=(len(columns) - 0.3, -0.6), xlim=(0, None))
    ax.set_title(title, pad=30)
    ax.set_xlabel("largest gap (standard deviations or share)")
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 0.99), ncols=2, frameon=False, fontsize="small"
    )
