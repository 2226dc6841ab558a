"""Axes and colours that all plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def get_axes(ax: "Axes | None", figsize: tuple[float, float] = (6.0, 4.2)) -> "Axes":
    """Return ``ax``, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=figsize, layout="constrained")[1]


def group_colours(count: int) -> np.ndarray:
    """Return an RGBA row for each group; beyond twenty groups the colours repeat."""
    from matplotlib import colormaps

    paired = colormaps["tab20"](np.arange(20))
    return np.concatenate([paired[::2], paired[1::2]])[np.arange(count) % 20]


def read_groups(labels: Any, n_items: int | None = None) -> tuple[np.ndarray, list[Any]]:
    """Return each item's position among the groups, and their names, from labels or a result."""
    names = None
    if not hasattr(labels, "shape"):
        names, labels = getattr(labels, "groups", None), getattr(labels, "labels", labels)
    if np.ndim(labels) != 1 or not len(labels) or n_items not in (None, len(labels)):
        items = "item" if n_items is None else f"of the {n_items} items"
        raise ValueError(f"labels needs one for each {items}, but has shape {np.shape(labels)}.")
    groups = pd.Categorical(labels, categories=names if isinstance(names, np.ndarray) else None)
    if groups.isna().any():
        raise ValueError("labels has missing entries. Every item needs a label.")
    return groups.codes.astype(np.int64), groups.categories.tolist()
