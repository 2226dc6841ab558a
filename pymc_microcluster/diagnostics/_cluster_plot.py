"""A fitted model's points with their clusters and doubt, straight from its trace."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from pymc_microcluster.decision._action import bayes_action
from pymc_microcluster.decision._comparison import compare
from pymc_microcluster.decision._draws import read_draws
from pymc_microcluster.decision._losses import Loss
from pymc_microcluster.diagnostics._axes import read_groups, verbatim
from pymc_microcluster.diagnostics._plots import plot_items

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_clusters"]


@verbatim
def plot_clusters(
    idata: Any,
    points: Any = None,
    *,
    reference: Any = None,
    var_name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the data coloured by cluster, and paler where fewer draws agree with that cluster.

    Parameters
    ----------
    idata : trace
        What ``pm.sample`` returned.
    points : str, or array_like of shape (item,) or (item, feature), optional
        The items' positions, or the name of an observed variable. By default the one observed
        variable with a row for each item. They are shown as by :func:`plot_items`.
    reference : array_like of shape (item,) or BayesAction, optional
        The clusters to show. By default the Bayes action.
    var_name : str, optional
        The label variable, if the trace has several vectors of integers.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws = read_draws(idata, var_name)
    if points is None or isinstance(points, str):
        points = _observed_points(idata, points, draws.n_items)
    if reference is None:
        reference = getattr(idata, "labels", None) if hasattr(idata, "idata") else None
    reference = bayes_action(idata, var_name=var_name) if reference is None else reference
    groups, _ = read_groups(reference, draws.n_items)
    agreement = compare(groups, draws, Loss().table(draws.n_items), confidence=True).confidence
    return plot_items(points, reference, confidence=agreement.clip(0, 1), ax=ax)


def _observed_points(idata: Any, name: str | None, n_items: int) -> pd.DataFrame:
    observed = getattr(getattr(idata, "idata", idata), "observed_data", None)
    tables = {key: x for key, x in getattr(observed, "data_vars", {}).items() if x.ndim in (1, 2)}
    names = [key for key, table in tables.items() if len(table) == n_items]
    if name not in names and (name is not None or len(names) != 1):
        raise ValueError(
            f"The observed variables with a row for each item are {names}. Name one as points, or "
            "pass an array of positions."
        )
    table = tables[name or names[0]].to_pandas()
    if table.ndim == 1:
        return table.to_frame(name or names[0])
    return table.rename(columns=lambda x: x if isinstance(x, str) else f"{name or names[0]}[{x}]")
