"""The plot of how many entities there may be."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
