"""Plots of a partition: its sizes, its items, its pairs and the price of a size target."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_microcluster._runtime._checks import as_floats, check_count
from pymc_microcluster.decision._action import bayes_action
from pymc_microcluster.decision._comparison import compare
from pymc_microcluster.decision._draws import Draws, positions_in, posterior_of, read_draws
from pymc_microcluster.decision._losses import Loss, check_composition, check_loss, group_names
from pymc_microcluster.diagnostics._axes import get_axes, group_colours, read_groups, verbatim
from pymc_microcluster.diagnostics._coclustering import pair_probabilities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_coclustering", "plot_items", "plot_sizes", "plot_tradeoff"]

#: Above this many groups, sizes are shown as a histogram.
MAX_BARS = 40
_MARKS = {"min_size": ("k", ":"), "max_size": ("k", "--"), "target": ("crimson", "-")}


@verbatim
def plot_sizes(
    labels: Any,
    *,
    min_size: Any = None,
    max_size: Any = None,
    target: Any = None,
    var_name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot cluster sizes against their bounds or target.

    Up to 40 groups get a bar each; more are shown as the number of clusters of each size.

    Parameters
    ----------
    labels : array_like of shape (item,), BayesAction, or draws
        One partition, or draws as for :func:`bayes_action`. Draws are shown by their mean sizes
        with 90% intervals, and with their model's bounds. Unless a bound or the target tells
        groups apart, each draw's clusters are ranked by size, so label switching does not matter.
    min_size, max_size : int or array_like of shape (group,), optional
        Bounds to mark.
    target : array_like of shape (group,), optional
        Wanted shares to mark, on any scale.
    var_name : str, optional
        The label variable, if a trace has several vectors of integers.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    given = {"min_size": min_size, "max_size": max_size, "target": target}
    is_partition = not hasattr(labels, "shape") and hasattr(labels, "labels")
    draws = None
    if not is_partition and (posterior_of(labels) is not None or np.ndim(labels) > 1):
        draws = read_draws(labels, var_name)
        given = {key: draws.model_bounds.get(key) if v is None else v for key, v in given.items()}
    marks = {key: as_floats(key, value) for key, value in given.items() if value is not None}
    count = max((mark.size for mark in marks.values() if mark.ndim), default=0)
    if draws is None:
        groups, names = read_groups(labels)
        if len(names) < count and set(names) <= set(range(count)):
            groups, names = np.array(names, dtype=int)[groups], list(range(count))
        sizes, xlabel = np.bincount(groups, minlength=len(names))[None], "group"
    else:
        ranked = not any(np.ptp(mark) for mark in marks.values() if np.isfinite(mark).any())
        sizes, names = _drawn_sizes(draws, count, ranked)
        xlabel = "clusters, largest first" if ranked else "group"
    n_items = sizes[0].sum()
    for key, mark in marks.items():
        if mark.shape not in ((), (len(names),)):
            raise ValueError(f"{key} has shape {mark.shape}, but there are {len(names)} groups.")
    if "target" in marks:
        marks["target"] = check_composition("target", target) / marks["target"].sum() * n_items
    slack = {"min_size": lambda mark: mark <= 0, "max_size": lambda mark: mark >= n_items}
    marks = {
        key: mark for key, mark in marks.items() if key not in slack or not slack[key](mark).all()
    }

    ax = get_axes(ax)
    if len(names) <= MAX_BARS:
        _size_bars(ax, sizes, names, marks, xlabel)
    else:
        _size_histogram(ax, sizes, marks)
    if marks:
        ax.legend(loc="upper right", ncols=len(marks), frameon=False)
    ax.set_title("Cluster sizes")
    return ax


def _drawn_sizes(draws: Draws, count: int, ranked: bool) -> tuple[np.ndarray, list[Any]]:
    """Return the sizes in evenly spaced draws, as many as stay quick, and the columns' names."""
    number = min(draws.count, 1000, max(10, 20_000_000 // draws.n_items))
    chosen = np.linspace(0, draws.count - 1, number).astype(int)
    rows = (np.bincount(draws.codes(at), minlength=draws.width) for at in chosen)
    if not ranked:
        names = group_names(draws, max(count, len(draws.labels)), by_label=True)
        codes = positions_in(draws.label_of_code, names)
        return np.array([np.where(codes >= 0, row[codes], 0) for row in rows]), names.tolist()
    ranks = [np.sort(row[row > 0])[::-1] for row in rows]
    width = max(count, *map(len, ranks))
    return np.array([np.pad(row, (0, width - len(row))) for row in ranks]), [*range(1, width + 1)]


def _size_bars(
    ax: "Axes", sizes: np.ndarray, names: list[Any], marks: dict[str, np.ndarray], xlabel: str
) -> None:
    x = np.arange(len(names))
    ax.bar(x, sizes.mean(axis=0), color=group_colours(names) if xlabel == "group" else "C0")
    if len(sizes) > 1:
        ax.vlines(x, *np.quantile(sizes, [0.05, 0.95], axis=0), color="0.2")
    for key, mark in marks.items():
        heights = np.broadcast_to(np.minimum(mark, sizes[0].sum()), x.shape)
        colour, style = _MARKS[key]
        ax.hlines(heights, x - 0.47, x + 0.47, colors=colour, linestyles=style, label=key)  # type: ignore[arg-type]
    texts = [str(name) for name in names]
    ax.set_xticks(x, texts, rotation=90 if sum(map(len, texts)) > 45 else 0)
    ax.locator_params(axis="y", integer=True)
    ax.set(xlabel=xlabel, ylabel="items", ylim=(0, ax.get_ylim()[1] * (1.12 if marks else 1)))


def _size_histogram(ax: "Axes", sizes: np.ndarray, marks: dict[str, np.ndarray]) -> None:
    filled = sizes[sizes > 0]
    step = int(np.ptp(filled)) // 60 + 1
    counts, edges = np.histogram(filled, np.arange(filled.min(), filled.max() + step + 1, step))
    ax.bar(edges[:-1] + (step - 1) / 2, counts / len(sizes), width=0.85 * step)
    if counts.max() > 50 * counts[counts > 0].min():
        ax.set_yscale("log")
        ax.set_ylim(bottom=0.5 * counts[counts > 0].min() / len(sizes))
    for key, mark in marks.items():
        colour, style = _MARKS[key]
        for number, size in enumerate(np.unique([mark.min(), mark[np.isfinite(mark)].max()])):
            ax.axvline(size, color=colour, linestyle=style, label=None if number else key)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="size", ylabel="clusters")


@verbatim
def plot_items(
    points: Any, labels: Any, *, confidence: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot items coloured by group, and paler the less confident their placement is.

    Parameters
    ----------
    points : array_like or DataFrame of shape (item,) or (item, feature)
        The items' positions. More than two features are shown by their first two principal
        components, and a single feature against the group.
    labels : array_like of shape (item,), BayesAction or ClusteringResult
        The groups.
    confidence : array_like of shape (item,), optional
        From 0 to 1. By default that of ``labels``, if it has one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib.lines import Line2D

    xy = as_floats("points", points)
    if xy.ndim not in (1, 2) or not xy.size or not np.isfinite(xy).any():
        raise ValueError(f"points must be numbers of shape (item, feature), but has {xy.shape}.")
    xy = np.where(np.isfinite(xy), xy, np.nan).reshape(len(xy), -1)
    groups, names = read_groups(labels, len(xy))
    if confidence is None and not hasattr(labels, "shape"):
        confidence = getattr(labels, "confidence", None)
    shade = np.ones(len(xy)) if confidence is None else as_floats("confidence", confidence)
    if shade.shape != (len(xy),) or not ((shade >= 0) & (shade <= 1)).all():
        raise ValueError(f"confidence needs a number from 0 to 1 for each of the {len(xy)} items.")
    titles = [str(column) for column in getattr(points, "columns", ["", ""])]
    if xy.shape[1] == 1:
        jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(xy))
        xy, titles = np.column_stack([xy, groups + jitter]), [titles[0], "group"]
    elif xy.shape[1] > 2:
        centred = np.ma.masked_invalid(xy).anom(axis=0).filled(0.0)
        sample = centred[:: len(xy) // 5000 + 1]
        directions = np.linalg.svd(sample, full_matrices=len(sample) < 2)[2][:2]
        xy, titles = centred @ directions.T, ["principal component 1", "principal component 2"]

    ax = get_axes(ax)
    palette = group_colours(names)
    faces = 1 - (1 - palette[groups]) * (0.08 + 0.92 * shade[:, None] ** 2)
    # The doubtful items are drawn last, so that a crowd does not hide them.
    order = np.argsort(-shade, kind="stable")
    area = float(np.clip(12_000 / len(xy), 1.5, 40))
    x, y = xy[order].T
    ax.scatter(
        x,
        y,
        s=area,
        facecolors=faces[order],
        edgecolors=palette[groups[order]],
        linewidths=0.8 if area > 8 else 0,
        rasterized=len(xy) > 5000,
    )
    if titles[1] == "group" and len(names) <= MAX_BARS:
        ax.set_yticks(range(len(names)), [str(name) for name in names])
    elif len(names) <= 10:
        keys = [Line2D([], [], marker="o", linestyle="", color=colour) for colour in palette]
        texts = [str(name) for name in names]
        ax.legend(
            keys, texts, title="group", loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
    title = "Items by group" + ("" if confidence is None else " (paler is less sure)")
    ax.set(xlabel=titles[0], ylabel=titles[1], title=title)
    return ax


@verbatim
def plot_coclustering(
    samples: Any,
    *,
    labels: Any = None,
    max_items: int = 400,
    var_name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the probability that each pair of items shares a cluster, ordered by group.

    Of more than ``max_items`` items, an even sample of each group is shown. If the clusters are
    too many for that, the plot shows doubtful items with the items that they are linked to.

    Parameters
    ----------
    samples : array_like or trace
        Integer labels of shape ``(draw, item)`` or ``(chain, draw, item)``, or what ``pm.sample``
        returns.
    labels : array_like of shape (item,) or BayesAction, optional
        The groups to order by and to outline. By default the Bayes action.
    max_items : int
        The most rows to show.
    var_name : str, optional
        The label variable, if the trace has several vectors of integers.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib.patches import Rectangle

    max_items = check_count("max_items", max_items)
    draws = read_draws(samples, var_name)
    if labels is None:
        labels = getattr(samples, "labels", None) if hasattr(samples, "idata") else None
    if labels is None:
        labels = bayes_action(samples, var_name=var_name)
    groups, names = read_groups(labels, draws.n_items)
    items, xlabel = _items_to_show(draws, groups, max_items)
    together = pair_probabilities(Draws(draws.values[:, :, items])).toarray()
    order = _seriate(together, groups[items])
    items, together = items[order], together[np.ix_(order, order)]

    ax = get_axes(ax, (5.6, 4.6))
    image = ax.imshow(together, vmin=0, vmax=1, cmap="Blues", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster")
    starts = np.flatnonzero(np.diff(groups[items], prepend=-1))
    lengths = np.diff(starts, append=len(items))
    for start, length in zip(starts - 0.5, lengths, strict=True):
        ax.add_patch(Rectangle((start, start), length, length, fill=False, ec="darkorange", lw=0.9))
    ticks, texts, ylabel = np.arange(len(items)), items.tolist(), "item"
    if len(items) > 25:
        large = (lengths > len(items) / 30) & (len(starts) <= MAX_BARS)
        ticks, ylabel = (starts + (lengths - 1) / 2)[large], "group" if large.any() else ""
        texts = [names[group] for group in groups[items][starts[large]]]
    ax.set_yticks(ticks, [str(text) for text in texts], fontsize="small")
    ax.set(xticks=[], xlabel=xlabel, ylabel=ylabel, title="Co-clustering")
    return ax


def _items_to_show(draws: Draws, groups: np.ndarray, limit: int) -> tuple[np.ndarray, str]:
    n_items = draws.n_items
    if n_items <= limit:
        return np.arange(n_items), "items, by group"
    sizes = np.bincount(groups)
    if np.median(sizes[groups]) * limit >= 4 * n_items:
        items = np.argsort(groups, kind="stable")[np.linspace(0, n_items - 1, limit).astype(int)]
        return items, f"{limit} of {n_items:,} items, by group"
    # Small clusters need room to be seen, and nearly all pairs across them are never linked.
    limit = min(limit, 45)
    confidence = compare(groups, draws, Loss().table(n_items), confidence=True).confidence
    partitions = [groups, *map(draws.codes, np.linspace(0, draws.count - 1, 12).astype(int))]
    shown: dict[int, None] = {}
    for seed in np.lexsort((-sizes[groups], confidence))[:limit]:
        if seed not in shown and len(shown) < limit:
            links = np.sum([row == row[seed] for row in partitions], axis=0)
            linked = np.flatnonzero(links)
            linked = linked[np.lexsort((-links[linked], linked != seed))][:12]
            shown.update(dict.fromkeys(linked.tolist()))
    items = np.array(list(shown))[:limit]
    return items, f"doubtful items and their links: {len(items)} of {n_items:,}"


def _seriate(together: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Order items by group, with similar groups and similar items next to each other."""
    from scipy.cluster import hierarchy

    if len(groups) < 3:
        return np.argsort(groups)
    distances = 1 - together[np.triu_indices(len(groups), 1)]
    tree = hierarchy.linkage(distances, "average", optimal_ordering=len(groups) <= 500)
    position = np.argsort(hierarchy.leaves_list(tree))
    centre = np.bincount(groups, position)[groups] / np.bincount(groups)[groups]
    return np.lexsort((position, groups, centre))


@verbatim
def plot_tradeoff(
    samples: Any, target: Any, *, weights: Any = None, ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """Plot what nearing a size target costs in expected loss, as ``weight`` rises.

    Each point is a Bayes action, marked with the least of ``weights`` that gives it.

    Parameters
    ----------
    samples : array_like or trace
        Integer labels of shape ``(draw, item)`` or ``(chain, draw, item)``, or what ``pm.sample``
        returns.
    target : array_like of shape (group,)
        The wanted shares of the groups.
    weights : array_like, optional
        The weights to try; by default 0 and nine values from 0.001 to 10.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    **options
        Further arguments of :func:`bayes_action`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if "weight" in options:
        raise ValueError("plot_tradeoff varies weight itself. Pass the values to try as weights.")
    default = [0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10]
    weights = np.unique(as_floats("weights", default if weights is None else weights))
    if not weights.size:
        raise ValueError("weights is empty. Give at least one weight to try.")
    kind = options.get("loss", "vi")
    unit = check_loss(
        kind,
        target=check_composition("target", target),
        pseudocount=options.get("pseudocount", 0.1),
    )
    points: dict[tuple[float, float], tuple[float, list[int]]] = {}
    for weight in weights:
        # At weight zero, a tiny one still names the groups so that they are nearest the target.
        least = weight or 1e-12
        action = bayes_action(samples, target=target, weight=least, **options)
        invariant = bool(options.get("label_invariant"))
        distance = unit._replace(label_invariant=invariant).of_sizes(action.sizes)
        point = round(distance, 9), round(action.expected_loss - least * distance, 9)
        points.setdefault(point, (weight, action.sizes.tolist()))

    ax = get_axes(ax)
    ax.plot(*np.transpose(list(points)), "o-")
    spots = np.array(list(points))
    spots = spots / np.maximum(np.ptp(spots, axis=0), 1e-12)
    written: list[np.ndarray] = []
    for spot, (point, (weight, sizes)) in zip(spots, points.items(), strict=True):
        if all((np.abs(spot - other) > (0.3, 0.05)).any() for other in written):
            written.append(spot)
            text = f"weight {weight:g}" + (f": {sizes}" if len(sizes) <= 5 else "")
            ax.annotate(text, point, xytext=(6, 5), textcoords="offset points", fontsize="small")
    left, right = ax.get_xlim()
    ax.margins(y=0.1)
    names = {"vi": "VI (bits)", "binder": "Binder loss", "log": "log loss"}
    ax.set(
        xlim=(left, right + 0.45 * (right - left)),
        xlabel="Aitchison distance from the target",
        ylabel=f"expected {names.get(kind, kind)}",
        title="The price of the size target",
    )
    return ax
