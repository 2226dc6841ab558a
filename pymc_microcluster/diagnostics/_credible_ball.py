"""How far from one partition the posterior reaches."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.decision._draws import read_draws, read_labels
from pymc_microcluster.decision._losses import check_loss
from pymc_microcluster.diagnostics._stats import DECIMALS, size_statistics

__all__ = ["CredibleBall", "credible_ball"]


@dataclass(frozen=True, eq=False, repr=False)
class CredibleBall:
    """The smallest ball around a partition that holds a given share of the posterior.

    Attributes
    ----------
    radius : float
        In the units of the loss.
    coverage : float
        The share of draws inside, which ties can push above the probability asked for.
    farthest, coarsest, finest : numpy.ndarray of shape (item,)
        Draws that show the ball's extent: the farthest from its centre, and the farthest of those
        with the fewest and with the most clusters.
    distances : numpy.ndarray of shape (chain, draw)
        Each draw's distance from the centre.
    """

    radius: float
    coverage: float
    farthest: np.ndarray
    coarsest: np.ndarray
    finest: np.ndarray
    distances: np.ndarray

    def __repr__(self) -> str:
        fewest, most = len(np.unique(self.coarsest)), len(np.unique(self.finest))
        return (
            f"<CredibleBall: {self.coverage:.1%} of draws within {self.radius:.4g}, "
            f"with {fewest:,} to {most:,} clusters>"
        )


def credible_ball(
    labels: Any,
    samples: Any,
    *,
    probability: float = 0.95,
    loss: str = "vi",
    var_name: str | None = None,
) -> CredibleBall:
    """Find the smallest ball around ``labels`` that holds ``probability`` of the draws.

    The idea is from Wade and Ghahramani (2018), *Bayesian Analysis* 13(2).

    Parameters
    ----------
    labels : array_like of shape (item,)
        The centre, usually the labels of a Bayes action.
    samples : array_like or trace
        Integer labels of shape ``(draw, item)`` or ``(chain, draw, item)``, or what ``pm.sample``
        returns.
    probability : float
        Above 0 and at most 1.
    loss : {"vi", "binder", "misclassification"}
        The distance, as in :func:`bayes_action`.
    var_name : str, optional
        The label variable, if the trace has several vectors of integers.

    Returns
    -------
    CredibleBall
    """
    if as_floats("probability", probability).ndim or not 0 < probability <= 1:
        raise ValueError(f"probability must be above 0 and at most 1, but it is {probability!r}.")
    metric = check_loss(loss)
    draws = read_draws(samples, var_name)
    distances = metric.of_draws(read_labels("labels", labels, draws.n_items), draws)
    radius = np.sort(distances)[max(int(np.ceil(probability * draws.count - 1e-9)), 1) - 1]
    inside = distances <= radius * (1 + 10.0**-DECIMALS)
    n_clusters = size_statistics(draws)["n_clusters"].ravel()

    def farthest(among: np.ndarray) -> np.ndarray:
        return draws.label_of_code[draws.codes(int(np.where(among, distances, -1).argmax()))]

    return CredibleBall(
        radius=float(radius),
        coverage=float(inside.mean()),
        farthest=farthest(inside),
        coarsest=farthest(inside & (n_clusters == n_clusters[inside].min())),
        finest=farthest(inside & (n_clusters == n_clusters[inside].max())),
        distances=distances.reshape(draws.n_chains, -1),
    )
