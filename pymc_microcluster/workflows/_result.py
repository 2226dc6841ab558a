"""The result that every workflow returns."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_microcluster.diagnostics._axes import verbatim
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.storage._results import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["ClusteringResult", "ConvergenceWarning"]


class ConvergenceWarning(UserWarning):
    """A workflow's chains disagree, or mix too slowly to be relied on."""


class _RebuiltModel:
    """The field ``model``, without a default. If it is None, the first use builds the model."""

    def __get__(self, result: "ClusteringResult | None", owner: type) -> Any:
        if result is None:
            raise AttributeError("model")
        if vars(result)["model"] is None:
            vars(result)["model"] = result._build_model()
        return vars(result)["model"]

    def __set__(self, result: "ClusteringResult", model: pm.Model | None) -> None:
        vars(result)["model"] = model


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClusteringResult:
    """One answer, how sure it is, and the posterior behind it.

    Attributes
    ----------
    labels : pandas.Series
        The Bayes action: each item's cluster, on the caller's index.
    confidence : pandas.Series
        How firmly the posterior puts each item with its cluster, from 0 to 1.
    expected_loss : float
        The posterior expected loss of ``labels``.
    convergence : ConvergenceReport
        What :func:`check_convergence` found.
    idata : InferenceData or DataTree
        What ``pm.sample`` returned; the labels are its variable ``z``.
    model : pymc.Model
        The model that was sampled. A loaded result builds it again when it is first used.
    """

    labels: pd.Series
    confidence: pd.Series
    expected_loss: float
    convergence: Any
    idata: Any
    model: pm.Model = _RebuiltModel()  # type: ignore[assignment]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file, which :func:`load` reads.

        **The file holds your data**, so keep it as private as the data itself.

        Parameters
        ----------
        path : path
            The file, which is a NumPy archive whatever its name. An existing file is replaced only
            when the new one is complete.
        """
        save(self, path)

    def _build_model(self) -> pm.Model | None:
        """Build the model again from the other fields, as a saved result does not hold it."""
        return None

    def summary(self) -> pd.DataFrame:
        """Return one row for each cluster, with its size and its members' mean confidence."""
        clusters = pd.Index(self.labels.array, name=self.labels.name)
        members = pd.Series(self.confidence.to_numpy()).groupby(clusters, observed=False)
        return pd.DataFrame({"size": members.size(), "confidence": members.mean()})

    @verbatim
    def plot(self, *, ax: Any = None) -> np.ndarray:
        """Draw the clusters beside a histogram of confidence.

        Parameters
        ----------
        ax : pair of matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The two axes.
        """
        if ax is None:
            import matplotlib.pyplot as plt

            _, ax = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
        axes = np.ravel(ax)
        if len(axes) != 2:
            raise ValueError(f"ax must be two Matplotlib axes, but there are {len(axes)}.")
        self._plot_clusters(axes[0])
        self._plot_confidence(axes[1])
        return axes

    def _plot_clusters(self, ax: "Axes") -> None:
        from pymc_microcluster.diagnostics._plots import plot_sizes

        plot_sizes(pd.factorize(self.labels, sort=True)[0], ax=ax)

    def _plot_confidence(self, ax: "Axes") -> None:
        placed = self.confidence.to_numpy()[self.labels.notna().to_numpy()]
        counts, _, _ = ax.hist(placed, bins=20, range=(0, 1), rwidth=0.9)
        # The few close calls are what the reader looks for.
        if np.max(counts) > 200:
            ax.set_yscale("log")
            ax.set_ylim(bottom=0.7)
        else:
            ax.locator_params(axis="y", integer=True)
        ax.set(xlabel="confidence", ylabel="items", xlim=(0, 1), title="How sure each placement is")

    def __repr__(self) -> str:
        sizes = self.labels.value_counts()
        sizes = sizes[sizes > 0]
        span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.nunique() > 1 else "")
        verdict = "converged" if self.convergence.converged else "not converged, see .convergence"
        return (
            f"<{type(self).__name__}: {len(self.labels):,} items in {len(sizes):,} clusters "
            f"of {span}; mean confidence {self.confidence.mean():.2f}; {verdict}>"
        )


def result_fields(
    action: Any, convergence: Any, idata: Any, model: pm.Model | None, index: pd.Index, name: str
) -> dict[str, Any]:
    """Return the arguments of :class:`ClusteringResult`, with a warning for unconverged chains."""
    if not convergence.converged:
        message = " ".join([*convergence.problems, "The result's .convergence has the details."])
        warn(message, ConvergenceWarning)
    return {
        "labels": pd.Series(action.labels, index=index, name=name),
        "confidence": pd.Series(action.confidence, index=index, name="confidence"),
        "expected_loss": action.expected_loss,
        "convergence": convergence,
        "idata": idata,
        "model": model,
    }
