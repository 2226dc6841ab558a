"""Whether a prior's partitions look like an observed one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_microcluster._runtime._checks import RandomSeed, check_count, check_seed
from pymc_microcluster.diagnostics._axes import verbatim
from pymc_microcluster.diagnostics._stats import summarise_sizes
from pymc_microcluster.priors._evaluate import is_fixed
from pymc_microcluster.priors._fit import PriorFit, fit_prior
from pymc_microcluster.priors._labels import cluster_codes
from pymc_microcluster.priors._probabilities import fixed_values, read_prior

__all__ = ["plot_prior_check", "prior_check"]

_TITLES = {
    "singletons": "Singleton clusters",
    "max_size": "Largest size",
    "mean_size": "Mean size",
    "quantile_90": "90% quantile of sizes",
}


def prior_check(
    labels: Any, priors: Any, *, draws: int = 1000, random_seed: RandomSeed = None
) -> pd.DataFrame:
    """Compare four statistics of a partition with their distributions under several priors.

    They are the number of singletons, and the largest, mean and 90% quantile of the sizes. The
    arguments are those of :func:`plot_prior_check`.

    Returns
    -------
    pandas.DataFrame
        A row for each prior and statistic: the ``observed`` value; the ``mean``, ``lower`` (2.5%)
        and ``upper`` (97.5%) of the draws; and ``tail``, the share of draws that are at least as
        far out on the same side. A ``tail`` near zero is a misfit.
    """
    observed, simulated = _simulate(labels, priors, draws, random_seed)
    tables = {}
    for name, values in simulated.items():
        lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
        tail = np.minimum((values <= observed).mean(axis=0), (values >= observed).mean(axis=0))
        columns = {"mean": values.mean(axis=0), "lower": lower, "upper": upper, "tail": tail}
        tables[name] = pd.DataFrame({"observed": observed, **columns}, index=list(_TITLES))
    return pd.concat(tables, names=["prior", "statistic"])


@verbatim
def plot_prior_check(
    labels: Any, priors: Any, *, draws: int = 1000, random_seed: RandomSeed = None, ax: Any = None
) -> np.ndarray:
    """Draw box plots of four statistics under several priors, against their observed values.

    The statistics are those of :func:`prior_check`. Whiskers span 95% of the draws.

    Parameters
    ----------
    labels : array_like of shape (n,)
        The observed partition, as any ids.
    priors : list or dict
        Each is a result of :func:`fit_prior`, a prior such as ``CRP.dist(n, 2.0)``, or a family
        such as ``NBNB``, which is then fitted. A dict gives them names.
    draws : int, default 1000
        The number of partitions to draw from each prior.
    random_seed : int or numpy.random.Generator, optional
    ax : array_like of four Matplotlib axes, optional

    Returns
    -------
    numpy.ndarray of four Matplotlib axes
    """
    import matplotlib.pyplot as plt

    if ax is not None and np.size(ax) != len(_TITLES):
        raise ValueError(f"ax must hold 4 axes, one for each statistic, but has {np.size(ax)}.")
    observed, simulated = _simulate(labels, priors, draws, random_seed)
    if ax is None:
        size = (12, 1.4 + 0.4 * len(simulated))
        _, ax = plt.subplots(1, len(_TITLES), figsize=size, sharey=True, layout="constrained")
    axes, rows = np.ravel(ax), np.arange(len(simulated))
    for column, (panel, title) in enumerate(zip(axes, _TITLES.values(), strict=True)):
        values = np.stack([table[:, column] for table in simulated.values()])
        low, first, median, third, high = np.quantile(values, [0.025, 0.25, 0.5, 0.75, 0.975], 1)
        panel.hlines(rows, low, high, color="C0", linewidth=1)
        panel.hlines(rows, first, third, color="C0", linewidth=8)
        panel.plot(median, rows, "o", color="C0", markerfacecolor="white", zorder=3)
        panel.axvline(observed[column], color="black", linestyle="--", linewidth=1)
        panel.set_yticks(rows, [str(name) for name in simulated])
        panel.set_xlabel(f"observed (dashed): {observed[column]:,.6g}")
        panel.set(title=title, ylim=(len(rows) - 0.5, -0.5))
        panel.locator_params(
            axis="x", nbins=5, integer=title != _TITLES["mean_size"], min_n_ticks=1
        )
    return axes


def _simulate(
    labels: Any, priors: Any, draws: int, random_seed: RandomSeed
) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
    """Return the observed statistics, and a ``(draw, statistic)`` table for each prior."""
    codes, draws = cluster_codes("labels", labels), check_count("draws", draws)
    rng, simulated = check_seed(random_seed), {}
    for name, dist in _named_priors(priors, codes).items():
        op, params = read_prior(f"priors[{name!r}]", dist)
        if op.n != len(codes):
            raise ValueError(f"The prior {name} has n={op.n}, but labels has {len(codes)} items.")
        if is_fixed(params):
            settings = [fixed_values(op, params)] * draws
        else:
            random = pm.draw(params, draws + 1, random_seed=rng, mode="FAST_COMPILE")
            settings = [[param[index] for param in random] for index in range(draws)]
        simulated[name] = np.array([_statistics(op.draw(rng, *values)) for values in settings])
    return _statistics(codes), simulated


def _named_priors(priors: Any, codes: np.ndarray) -> dict[Any, Any]:
    if not isinstance(priors, Mapping | list | tuple):
        priors = [priors]
    if not priors:
        raise ValueError("priors is empty. Give at least one, such as [NBNB, CRP].")
    named: dict[Any, Any] = {}
    for key, prior in priors.items() if isinstance(priors, Mapping) else enumerate(priors):
        if isinstance(prior, type):
            prior = fit_prior(prior, codes)
        dist = prior.dist if isinstance(prior, PriorFit) else prior
        op, _ = read_prior(f"priors[{key!r}]", dist)
        if not isinstance(priors, Mapping):
            name = prior.name or op._print_name[0]
            key = f"{name} ({key + 1})" if name in named else name
        named[key] = dist
    return named


def _statistics(labels: np.ndarray) -> np.ndarray:
    stats = summarise_sizes(np.bincount(np.bincount(labels))[None], len(labels))
    return np.ravel([stats[name] for name in ("n_singletons", "max_size", "mean_size", "size_q90")])
