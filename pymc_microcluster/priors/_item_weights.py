"""What a size-constrained prior does differently when its bounds apply to total weights."""

import hashlib
import pickle
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_microcluster._runtime._checks import name_some
from pymc_microcluster.samplers.rules._links import check_links
from pymc_microcluster.samplers.rules._loads import check_loads, check_weights, whole_bounds
from pymc_microcluster.samplers.rules._rule_set import RuleSet
from pymc_microcluster.samplers.rules._solve import legal_labels

#: A prior draw gives up after drawing this many labels, which takes about a second.
_REJECTION_WORK = 10_000_000


class ItemWeights:
    """Checked weights and bounds. Equal ones compare equal, so they can be a property of an Op."""

    #: Legal labels, once they have been found.
    start: np.ndarray

    def __init__(self, weights: np.ndarray, k: int, min_size: Any, max_size: Any) -> None:
        self.loads = check_loads(weights, k, min_size, max_size)
        bounds = (0 if min_size is None else min_size, np.inf if max_size is None else max_size)
        lower, upper = (np.full(k, bound, float) for bound in bounds)
        #: What goes into a trace's ``constant_data``.
        self.recorded = {"item_weights": weights.copy(), "min_load": lower, "max_load": upper}
        self._key = hashlib.sha256(pickle.dumps([a.tobytes() for a in self.loads[:3]])).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ItemWeights) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"ItemWeights({self._key[:16]})"

    def fit(self, labels: Any) -> Any:
        """Return the graph of whether each row of labels meets the bounds."""
        loads = pt.zeros((labels.shape[0], len(self.loads.lower)), "int64")
        loads = loads[pt.arange(labels.shape[0])[:, None], labels].inc(self.loads.weights)
        return ((loads >= self.loads.lower) & (loads <= self.loads.upper)).all(axis=1)

    def fault(self, labels: np.ndarray) -> str | None:
        """Describe how ``labels`` break the bounds, if they do."""
        if not (wrong := self.loads.broken_by(labels)).size:
            return None
        c, load = wrong[0], self.loads.show(self.loads.of(labels)[wrong[0]])
        return (
            f"breaks the bounds of {name_some('cluster', wrong)}: cluster {c} weighs {load}, "
            f"outside {self.recorded['min_load'][c]:g} to {self.recorded['max_load'][c]:g}"
        )

    def find_start(self, size_table: np.ndarray, log_item: np.ndarray) -> None:
        """Search for legal labels, and raise if none are found."""
        links = check_links(None, None, len(self.loads.weights))
        rules = RuleSet(links, len(size_table), size_table, self.loads)
        table = np.where(log_item > -np.inf, 0.0, -np.inf) if len(log_item) else None
        self.start = legal_labels(np.random.default_rng(0), rules, table)

    def draw(self, rng: np.random.Generator, p: np.ndarray, size_table: np.ndarray) -> np.ndarray:
        """Draw exactly, by rejecting independent labels; ``p`` is ``(k,)`` or ``(n, k)``."""
        (k, width), n = size_table.shape, len(self.loads.weights)
        edges = (p.cumsum(axis=-1) / p.sum(axis=-1, keepdims=True))[..., :-1]
        log_w = np.column_stack([size_table, np.full(k, -np.inf)])
        log_w -= log_w.max(axis=1, keepdims=True)
        tries, batch = 0, 1
        while tries * n * max(k // 8, 1) < _REJECTION_WORK:
            labels = (rng.random((batch, n, 1)) >= edges).sum(axis=2)
            cells = labels + k * np.arange(batch)[:, None]
            loads = np.zeros(batch * k, np.int64)
            np.add.at(loads, cells.ravel(), np.tile(self.loads.weights, batch))
            loads = loads.reshape(batch, k)
            sizes = np.bincount(cells.ravel(), minlength=batch * k).reshape(batch, k)
            kept = rng.random(batch) < np.exp(log_w[np.arange(k), np.minimum(sizes, width)].sum(1))
            kept &= ((loads >= self.loads.lower) & (loads <= self.loads.upper)).all(axis=1)
            if kept.any():
                return labels[kept.argmax()]
            tries, batch = tries + batch, min(8 * batch, 1 + 1_000_000 // (n * k))
        raise ValueError(
            f"An exact prior draw with item_weights is out of reach: none of {tries:,} independent "
            "draws met the bounds. Call pm.sample() on the model without its likelihood instead."
        )


def read_item_weights(
    item_weights: Any, n: int, k: int, min_size: Any, max_size: Any
) -> tuple[ItemWeights | None, Any, Any]:
    """Return the checked weights, or None if each item counts as one, and the bounds on counts."""
    if item_weights is None:
        return None, min_size, max_size
    if isinstance(item_weights, Variable):
        raise TypeError("item_weights must be a constant array, not a random variable or pm.Data.")
    if isinstance(min_size, Variable) or isinstance(max_size, Variable):
        raise TypeError("With item_weights, min_size and max_size must be constant arrays.")
    weights = check_weights("item_weights", item_weights, n)
    checked = ItemWeights(weights, k, min_size, max_size)
    return (None, *whole_bounds(min_size, max_size)) if (weights == 1).all() else (checked, 0, None)
