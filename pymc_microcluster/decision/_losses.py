"""Losses between partitions, and the Aitchison distance between their sizes."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_microcluster._runtime._checks import as_floats, check_option
from pymc_microcluster.decision._comparison import Comparison, compare
from pymc_microcluster.decision._draws import (
    Draws,
    positions_in,
    read_draws,
    read_labels,
)
from pymc_microcluster.numerics._labels import number_clusters

__all__ = ["aitchison_distance", "expected_loss", "variation_of_information"]


class Loss(NamedTuple):
    """A checked loss.

    The VI and Binder's loss both split in two. In terms of a :class:`Comparison`, they are
    ``(false_link * (own - shared) + missed_link * (drawn - shared)) / scale``.
    """

    kind: str = "vi"
    false_link: float = 1.0
    missed_link: float = 1.0
    target: np.ndarray | None = None
    weight: float = 0.0
    pseudocount: float = 0.1
    label_invariant: bool = False

    @property
    def by_label(self) -> bool:
        """Whether the loss compares the labels themselves, and so is a sum over items."""
        return self.kind in ("misclassification", "log")

    def of_shares(self, shares: np.ndarray) -> np.ndarray:
        """Return what a label costs, under a loss by label, if the draws give it these shares."""
        with np.errstate(divide="ignore"):
            return 0.0 - np.log(shares) if self.kind == "log" else 1 - shares

    def table(self, n_items: int) -> np.ndarray:
        """Return the function of a cluster's size that is summed, for sizes 0 to ``n_items``."""
        size = np.arange(n_items + 1.0)
        if self.kind == "binder":
            return size * (size - 1) / 2
        return scipy.special.xlogy(size, size) / np.log(2)

    def scale(self, n_items: int) -> float:
        """Return what the sums are divided by."""
        return n_items**2 / 2 if self.kind == "binder" else float(n_items)

    def of_comparison(self, sums: Comparison, n_items: int) -> np.ndarray:
        """Return the VI or Binder's loss in each draw."""
        false, missed = sums.own - sums.shared, sums.drawn - sums.shared
        losses = (self.false_link * false + self.missed_link * missed) / self.scale(n_items)
        # Equal partitions are at distance zero, in whatever order their sums were taken.
        return np.where(np.maximum(false, missed) < 0.5, 0.0, losses)

    def of_draws(self, labels: np.ndarray, draws: Draws) -> np.ndarray:
        """Return the loss in each draw, without the size term."""
        if self.kind == "log":
            raise ValueError(
                'loss="log" scores labels against the whole posterior, and is no distance to one '
                'draw. Use loss="misclassification".'
            )
        if not self.by_label:
            sums = compare(labels, draws, self.table(draws.n_items))
            return self.of_comparison(sums, draws.n_items)
        codes = positions_in(draws.label_of_code, self._whole(labels))
        return np.concatenate([(rows != codes).mean(axis=1) for _, rows in draws.chunks()])

    def mean(self, labels: np.ndarray, draws: Draws) -> float:
        """Return the posterior expected loss, without the size term."""
        if self.by_label:
            return float(self.of_shares(draws.agreement(self._whole(labels))).mean())
        return float(self.of_draws(labels, draws).mean())

    def of_sizes(self, sizes: np.ndarray) -> float:
        """Return the size term."""
        if self.target is None or self.weight == 0:
            return 0.0
        parts, target = sizes + self.pseudocount, self.target
        if self.label_invariant:
            parts, target = np.sort(parts), np.sort(target)
        return self.weight * aitchison_distance(target, parts) if parts.all() else np.inf

    def _whole(self, labels: np.ndarray) -> np.ndarray:
        if labels.dtype.kind != "i":
            raise ValueError(f'loss="{self.kind}" needs integer labels, as in the draws.')
        return labels


def check_loss(
    loss: str,
    false_link_cost: float = 1.0,
    missed_link_cost: float = 1.0,
    target: Any = None,
    weight: float = 1.0,
    pseudocount: float = 0.1,
    label_invariant: bool = False,
) -> Loss:
    """Check the arguments that define a loss."""
    kind = check_option("loss", loss, ("vi", "binder", "misclassification", "log"))
    costs = (
        _check_number("false_link_cost", false_link_cost, positive=True),
        _check_number("missed_link_cost", missed_link_cost, positive=True),
    )
    if kind != "binder" and costs != (1, 1):
        raise ValueError(
            f'false_link_cost and missed_link_cost belong to loss="binder", but loss is {loss!r}.'
        )
    weight = _check_number("weight", weight, positive=False)
    pseudocount = _check_number("pseudocount", pseudocount, positive=False)
    if target is None:
        return Loss(kind, *costs)
    target = check_composition("target", target)
    return Loss(kind, *costs, target, weight, pseudocount, bool(label_invariant))


def check_composition(name: str, value: Any) -> np.ndarray:
    """Return ``value`` as a vector of positive parts."""
    parts = as_floats(name, value)
    if parts.ndim != 1 or parts.size == 0:
        raise ValueError(f"{name} needs one number for each group, as in [2, 1, 1], not {value!r}.")
    wrong = ~(np.isfinite(parts) & (parts > 0))
    if wrong.any():
        raise ValueError(
            f"{name} must be positive and finite, but it holds {parts[wrong][0]:g}. A share cannot "
            "be negative or zero: leave out a group that should be empty."
        )
    return parts


def group_names(draws: Draws, n_groups: int, *, by_label: bool) -> np.ndarray:
    """Return the labels of ``n_groups`` groups: those of the draws, or else ``0..n_groups-1``.

    Far more labels than groups are no names for them, unless the loss goes ``by_label``.
    """
    if draws.lowest >= 0 and draws.highest < n_groups:
        return np.arange(n_groups)
    if len(draws.labels) > 2 * n_groups and not by_label:
        return np.arange(n_groups)
    spare = draws.highest + np.arange(1, n_groups - len(draws.labels) + 1)
    return np.concatenate([draws.labels[:n_groups], spare])


def expected_loss(
    labels: Any,
    samples: Any,
    *,
    loss: str = "vi",
    target: Any = None,
    weight: float = 1.0,
    pseudocount: float = 0.1,
    label_invariant: bool = False,
    false_link_cost: float = 1.0,
    missed_link_cost: float = 1.0,
    var_name: str | None = None,
) -> float:
    """Return the posterior expected loss of any labels: what :func:`bayes_action` minimises.

    Parameters
    ----------
    labels : array_like of shape (item,)
        The partition to score. With a ``target``, label ``j`` is the group that ``target[j]``
        describes; if the draws number their groups otherwise, say from 1, their labels serve too.
    samples : array_like or trace
        Integer labels of shape ``(draw, item)`` or ``(chain, draw, item)``, or what ``pm.sample``
        returns.
    loss, target, weight, pseudocount, label_invariant, false_link_cost, missed_link_cost, var_name
        As in :func:`bayes_action`.

    Returns
    -------
    float
        The mean loss over the draws, plus the size term.
    """
    checked = check_loss(
        loss, false_link_cost, missed_link_cost, target, weight, pseudocount, label_invariant
    )
    draws = read_draws(samples, var_name)
    labels = read_labels("labels", labels, draws.n_items)
    total = checked.mean(labels, draws)
    if checked.target is None or checked.weight == 0:
        return total
    return total + checked.of_sizes(_target_sizes(labels, draws, checked))


def variation_of_information(a: Any, b: Any) -> float:
    """Return the variation of information between two partitions, in bits.

    It is ``2 H(a, b) - H(a) - H(b)``: a metric that is zero only for partitions which differ in
    nothing but their labels, and at most ``log2(n)``.

    Parameters
    ----------
    a, b : array_like of shape (item,)
        Integer or string labels.
    """
    a = read_labels("a", a)
    b = number_clusters(read_labels("b", b, len(a)))
    return float(Loss().of_draws(a, Draws(b[None, None]))[0])


def aitchison_distance(x: Any, y: Any) -> float:
    """Return the Euclidean distance between the centred log-ratios of two compositions.

    Parameters
    ----------
    x, y : array_like of shape (part,)
        Positive counts or shares. Only their ratios matter.
    """
    x, y = check_composition("x", x), check_composition("y", y)
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} parts and y has {len(y)}. They need the same number.")
    ratios = np.log(x) - np.log(y)
    return float(np.linalg.norm(ratios - ratios.mean()))


def _target_sizes(labels: np.ndarray, draws: Draws, loss: Loss) -> np.ndarray:
    """Return the size of each of the target's groups."""
    assert loss.target is not None
    n_groups = len(loss.target)
    used, counts = np.unique(labels, return_counts=True)
    if len(used) > n_groups:
        raise ValueError(
            f"labels has {len(used)} groups, but target describes {n_groups}. "
            "Give target a share for each group."
        )
    if loss.label_invariant or not np.ptp(loss.target):
        return np.pad(counts, (0, n_groups - len(used)))
    if labels.dtype.kind == "i":
        own_names = group_names(draws, n_groups, by_label=loss.by_label)
        for names in (own_names, np.arange(n_groups)):
            groups = positions_in(names, used)
            if groups.min() >= 0:
                return np.bincount(groups, counts, n_groups)
    raise ValueError(
        f"labels holds {used.tolist()}, so it is unclear which share of target each group has. "
        f"Number the groups 0 to {n_groups - 1}, or pass label_invariant=True."
    )


def _check_number(name: str, value: Any, *, positive: bool) -> float:
    number = as_floats(name, value)
    if number.ndim or not np.isfinite(number) or number < 0 or (positive and number == 0):
        least = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {least}, but it is {value!r}.")
    return float(number)
