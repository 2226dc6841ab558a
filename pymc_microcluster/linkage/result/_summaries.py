"""A result's entities in brief: one row for each, and how many there may be."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._cleaning import clean_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def merge_rows(table: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
    """Return what ``DeduplicationResult.entities`` describes."""
    merged = [_vote(column, labels.to_numpy()) for _, column in table.items()]
    index = pd.RangeIndex(int(labels.max()) + 1, name=labels.name)
    entities = pd.concat([column.set_axis(index) for column in merged], axis=1)
    return entities.set_axis(table.columns, axis=1)


def _vote(column: pd.Series, labels: np.ndarray) -> Any:
    """Return the winning cell of each entity, in the order of their labels."""
    cleaned = clean_column(column)
    codes = cleaned.codes.astype(np.int64)
    _, ballots, votes = np.unique(
        labels * (len(cleaned.values) + 1) + codes + 1, return_inverse=True, return_counts=True
    )
    commonness, lengths = (np.append(x, 0)[codes] for x in (cleaned.counts(), cleaned.lengths()))
    order = np.lexsort((codes, -lengths, -commonness, -votes[ballots] * (codes >= 0), labels))
    return column.iloc[order[np.diff(labels[order], prepend=-1) > 0]]


def plot_counts(ax: "Axes", counts: np.ndarray, interval: tuple[int, int], chosen: int) -> None:
    """Draw the posterior of the number of entities, its ``interval`` and the ``chosen`` number."""
    from matplotlib.ticker import MaxNLocator

    low, high = interval
    least, most = counts.min(), counts.max()
    width = (most - least) // 40 + 1
    edges = np.arange(least, most + width + 1, width) - 0.5
    weights = np.full(counts.size, 1 / counts.size)
    ax.axvspan(low - 0.5, high + 0.5, color="0.9", label="95% interval")
    ax.hist(counts.ravel(), edges.tolist(), weights=weights, rwidth=0.9)
    ax.axvline(chosen, color="C3", label="in labels")
    ax.set_xlim(least - 3 * width, most + 3 * width)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    ax.set(xlabel="entities", ylabel="posterior probability", title="How many entities there are")
    ax.legend()
