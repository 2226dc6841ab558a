"""Plots of each item's membership of named groups."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.decision._draws import posterior_of, read_draws
from pymc_microcluster.diagnostics._axes import get_axes, group_colours, read_groups, verbatim

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_membership", "plot_ternary"]

#: The most items that are shown one by one, unless the user lists them.
MAX_ITEMS = 30
_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, np.sqrt(0.75)]])


class _Membership(NamedTuple):
    shares: np.ndarray  # (draw, item, group)
    items: list[Any]
    groups: list[Any]


@verbatim
def plot_ternary(
    membership: Any,
    *,
    labels: Any = None,
    items: Any = None,
    var_name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each item's mean membership of three groups in a triangle.

    Parameters
    ----------
    membership : array_like or trace
        Shares of shape ``(item, 3)``, ``(draw, item, 3)`` or ``(chain, draw, item, 3)``, or a trace
        with such a variable. From draws of labels, each label's probability is shown.
    labels : array_like of shape (item,) or BayesAction, optional
        Groups to colour by. By default each item's largest share.
    items : list of int, optional
        Positions of items whose draws are shown too, as clouds.
    var_name : str, optional
        The variable, if the trace has several that fit.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    shares, item_names, names = _read_membership(membership, var_name)
    if len(names) != 3:
        raise ValueError(f"A triangle shows 3 groups, not {len(names)}. Use plot_membership.")
    means = shares.mean(axis=0)
    groups = means.argmax(axis=1)
    if labels is not None:
        groups, used = read_groups(labels, len(means))
        for known in (names, [0, 1, 2]):
            if set(used) <= set(known):
                groups = np.array([known.index(name) for name in used])[groups]
                break
    palette = group_colours([*names, *range(3, int(groups.max()) + 1)])
    clouds = [] if items is None else _check_items(items, len(means))

    ax = get_axes(ax, (5.2, 4.8))
    for share in (0.25, 0.5, 0.75):
        for turn in range(3):
            ends = np.roll([[share, 1 - share, 0], [share, 0, 1 - share]], turn, axis=1)
            ax.plot(*(ends @ _CORNERS).T, color="0.88", linewidth=0.7, zorder=0)
    ax.plot(*_CORNERS[[0, 1, 2, 0]].T, color="0.3", linewidth=1)
    for item in clouds:
        cloud = shares[:: len(shares) // 1000 + 1, item] @ _CORNERS
        ax.scatter(
            cloud[:, 0], cloud[:, 1], s=6, color=palette[groups[item]], alpha=0.2, linewidths=0
        )
    xy, area = means @ _CORNERS, float(np.clip(5000 / len(means), 4, 45))
    ax.scatter(
        xy[:, 0],
        xy[:, 1],
        s=area,
        c=palette[groups],
        edgecolors="k",
        linewidths=area / 90,
        zorder=3,
    )
    for item in _uncrowded(xy) if items is None and len(means) <= MAX_ITEMS else clouds:
        name = str(item_names[item])
        ax.annotate(name, xy[item], xytext=(4, 3), textcoords="offset points", fontsize="x-small")
    for (x, y), name, colour in zip(_CORNERS, names, palette, strict=False):
        text = f"group {name}" if isinstance(name, int) else str(name)
        ax.text(x, y + (0.025 if y else -0.06), text, ha="center", color=colour, weight="bold")
    ax.set(aspect="equal", xlim=(-0.12, 1.12), ylim=(-0.09, 0.95), title="Membership")
    ax.set_axis_off()
    return ax


def _uncrowded(xy: np.ndarray) -> list[int]:
    """Return the points whose names would not be printed over an earlier one's."""
    named: list[int] = []
    for item, point in enumerate(xy):
        if not (np.abs(xy[named] - point) < (0.045, 0.03)).all(axis=1).any():
            named.append(item)
    return named


@verbatim
def plot_membership(
    membership: Any,
    *,
    probability: float = 0.95,
    items: Any = None,
    var_name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the mean and a credible interval of each item's share in any number of groups.

    Parameters
    ----------
    membership : array_like or trace
        Shares of shape ``(item, group)``, ``(draw, item, group)`` or ``(chain, draw, item,
        group)``, or a trace with such a variable. From draws of labels, each label's probability
        is shown.
    probability : float
        The mass of the equal-tailed intervals.
    items : list of int, optional
        Positions of the items to show. By default up to 30, evenly spread after ordering all items
        by their main group and their share in it.
    var_name : str, optional
        The variable, if the trace has several that fit.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if as_floats("probability", probability).ndim or not 0 < probability <= 1:
        raise ValueError(f"probability must be above 0 and at most 1, but it is {probability!r}.")
    shares, item_names, names = _read_membership(membership, var_name)
    means = shares.mean(axis=0)
    if items is None:
        order = np.lexsort((-means.max(axis=1), means.argmax(axis=1)))
        items = order[np.linspace(0, len(order) - 1, min(len(order), MAX_ITEMS)).astype(int)]
    items = _check_items(items, len(means))
    low, high = np.quantile(
        shares[:, items], [0.5 - probability / 2, 0.5 + probability / 2], axis=0
    )

    ax = get_axes(ax, (9.0, 4.0))
    x = np.arange(len(items))
    for position in x[::2]:
        ax.axvspan(position - 0.5, position + 0.5, color="0.94", linewidth=0, zorder=0)
    for group, (name, colour) in enumerate(zip(names, group_colours(names), strict=True)):
        at = x + 0.8 * ((group + 0.5) / len(names) - 0.5)
        ax.vlines(at, low[:, group], high[:, group], color=colour, linewidth=1, alpha=0.7)
        ax.plot(at, means[items, group], "o", color=colour, markersize=3.5, label=str(name))
    texts = [str(item_names[item]) for item in items]
    ax.set_xticks(x, texts, rotation=90 if sum(map(len, texts)) > 25 else 0, fontsize="small")
    if len(names) <= 12:
        ax.legend(title="group", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set(
        xlim=(-0.5, len(items) - 0.5),
        ylim=(-0.02, 1.02),
        xlabel="item" if len(items) == len(means) else f"{len(items)} of {len(means):,} items",
        ylabel="share",
        title="Membership" + (f", with {probability:.0%} intervals" if len(shares) > 1 else ""),
    )
    return ax


def _read_membership(membership: Any, var_name: str | None) -> _Membership:
    posterior = posterior_of(membership)
    variable = membership
    if posterior is not None:
        if var_name is None:
            found = [name for name in posterior.data_vars if _holds_shares(posterior[name])]
            if len(found) > 1:
                raise ValueError(f"{found} could each be the membership. Choose with var_name.")
            var_name = found[0] if found else None
        if var_name not in posterior.data_vars or posterior[var_name].ndim < 4:
            return _label_probabilities(membership, var_name)
        variable = posterior[var_name]
    if np.asarray(variable).dtype.kind in "iu":
        return _label_probabilities(variable, None)
    shares = as_floats("membership", variable)
    if not 2 <= shares.ndim <= 4 or not shares.size or not _are_shares(shares):
        raise ValueError(
            "membership must hold shares that add up to 1 along its last axis, with shape "
            f"(item, group) or (..., draw, item, group). Its shape is {shares.shape}."
        )
    axes: list[Any] = [np.arange(length) for length in shares.shape[-2:]]
    if hasattr(variable, "dims"):
        axes = [variable[dim].to_numpy() for dim in variable.dims[-2:]]
    elif hasattr(variable, "columns"):
        axes = variable.axes
    return _Membership(shares.reshape(-1, *shares.shape[-2:]), axes[0].tolist(), axes[1].tolist())


def _label_probabilities(samples: Any, var_name: str | None) -> _Membership:
    draws = read_draws(samples, var_name)
    if len(draws.labels) > 100:
        raise ValueError(
            f"The draws have {len(draws.labels):,} labels, too many to plot. Use plot_coclustering."
        )
    shares = draws.label_shares(np.arange(draws.n_items), draws.n_items, draws.labels)
    return _Membership(shares[None], list(range(draws.n_items)), draws.labels.tolist())


def _holds_shares(variable: Any) -> bool:
    return variable.ndim == 4 and _are_shares(variable[0, 0].to_numpy())


def _are_shares(values: np.ndarray) -> bool:
    return bool((values >= 0).all() and np.allclose(values.sum(axis=-1), 1, atol=1e-4))


def _check_items(items: Any, n_items: int) -> list[int]:
    positions = np.ravel(items)
    if positions.dtype.kind not in "iu" or not ((positions >= 0) & (positions < n_items)).all():
        raise ValueError(f"items must be positions from 0 to {n_items - 1}, but is {items!r}.")
    return positions.tolist()
