"""From the shards' draws to one ArviZ trace."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_microcluster._pymc._compat import make_trace
from pymc_microcluster.decision._settled import SettledLabels, doubtful_items, settle
from pymc_microcluster.linkage.sampling._checkpoint import Snapshot
from pymc_microcluster.linkage.sampling._shards import ShardLayout, ShardState

_STATS = "n_clusters", "moved", "n_pairs"
#: A trace with fewer labels than this is always a plain array.
_MANY_LABELS = 4_000_000
#: The share of rows that are expected to be in doubt in a larger one.
_USUALLY_DOUBTFUL = 0.1


def expected_label_bytes(n_labels: int) -> float:
    """Return what each of a trace's labels is likely to take."""
    return 4 * (1 if n_labels < _MANY_LABELS else _USUALLY_DOUBTFUL)


def only_draws(snapshot: Snapshot) -> Snapshot:
    """Return the little of a snapshot that a trace is built from."""
    layouts = [ShardLayout(layout.rows) for layout in snapshot.layouts]
    states = [[only_changes(state) for state in chains] for chains in snapshot.states]
    return snapshot._replace(layouts=layouts, states=states)


def only_changes(state: ShardState) -> ShardState:
    """Return a chain's draws, without what it needs to go on."""
    return ShardState._make(getattr(state, x) if x == "changes" else None for x in state._fields)


def build_trace(
    snapshot: Snapshot,
    leaders: np.ndarray,
    draws: int,
    model: Any,
    room: float = math.inf,
    rules: Any = None,
) -> Any:
    """Return the first ``draws`` draws of all rows, or as many as fit in ``room`` bytes.

    A label is the position of one of the entity's records. A row that is in no shard has the label
    of its leader, which may be itself. The arrays ``rules`` become the trace's constant data.
    """
    n = len(leaders)
    z = _labels(snapshot, leaders, draws, room)
    posterior = {name: values[:, : z.shape[1]].copy() for name, values in snapshot.kept.items()}
    stats = {name: posterior.pop(name) for name in _STATS}
    fixed = np.sum(leaders == np.arange(n)) - sum(len(layout.rows) for layout in snapshot.layouts)
    stats["n_clusters"] = stats["n_clusters"] + fixed
    posterior = {name: values for name, values in posterior.items() if name in model.named_vars}
    dims = {name: list(model.named_vars_to_dims[name]) for name in posterior}
    coords = {name: list(values) for name, values in model.coords.items()}
    blank = np.broadcast_to(np.int32(0), z.shape)
    groups = {"posterior": {"z": blank, **posterior}, "sample_stats": stats}
    trace = make_trace(groups | ({"constant_data": rules} if rules else {}), coords, dims)
    trace.posterior["z"].variable.data = z.lazily() if isinstance(z, SettledLabels) else z
    return trace


def _labels(
    snapshot: Snapshot, leaders: np.ndarray, draws: int, room: float
) -> np.ndarray | SettledLabels:
    """Return the labels in an array, or compactly if they are many and mostly settled."""
    chains = range(len(snapshot.parameters))

    def replay(count: int) -> Iterator[np.ndarray]:
        return (z for chain in chains for z in _replay(snapshot, chain, leaders, count))

    def fitting(width: int) -> int:
        return int(np.clip(room / (4 * len(chains) * width), 1, draws))

    if len(chains) * draws * len(leaders) >= _MANY_LABELS:
        base, *others = (next(_replay(snapshot, chain, leaders, 1)) for chain in chains)
        changing = np.zeros(len(leaders), bool)
        for other in others:
            changing[other != base] = changing[other[other != base]] = True
        for layout, states in zip(snapshot.layouts, snapshot.states, strict=True):
            for changes in (each for state in states for each in state.changes[1:draws]):
                changing[layout.rows[changes]] = True
        doubtful = doubtful_items(base, changing)
        if 2 * len(doubtful) <= len(leaders):
            count = fitting(len(doubtful))
            return settle(replay(count), (len(chains), count), base, doubtful)
    count = fitting(len(leaders))
    dense = np.fromiter(replay(count), (np.int32, (len(leaders),)), len(chains) * count)
    return dense.reshape(len(chains), count, -1)


def _replay(
    snapshot: Snapshot, chain: int, leaders: np.ndarray, draws: int
) -> Iterator[np.ndarray]:
    labels = np.arange(len(leaders), dtype=np.int32)
    for draw in range(draws):
        for layout, states in zip(snapshot.layouts, snapshot.states, strict=True):
            changed, firsts = layout.rows[states[chain].changes[draw]]
            labels[changed] = firsts
        yield labels.take(leaders)
