"""What the checkpoint of ``deduplicate`` holds.

The file is a NumPy ``.npz`` archive without pickles. Format 3 holds:

- ``header``: JSON with the format's name and version, the run's settings and its finished rounds.
- ``shard<s>/chain<c>/pair_homes`` and ``item_homes``, which may be absent: the reference states.
- ``shard<s>/chain<c>/unlisted``, ``shares`` and ``tuned``, if present: the learned probabilities
  of unlisted and of listed clusters, and the number of sweeps that tuning has made.
- ``digest``: the SHA-256 of all other entries.
- ``now/<parameter>`` by chain, and ``kept/<parameter or stat>`` by chain and draw.
- ``shard<s>/rows``, ``pairs`` and ``weights``: the shard's layout.
- ``shard<s>/chain<c>/labels``, ``pair_activity`` and ``item_activity``: the chain's state, and
  ``changes`` with ``ends``: its kept draws, as the differences between successive ones.
"""

import hashlib
import itertools
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster.linkage.reading._calls import StarMap, call
from pymc_microcluster.linkage.sampling._executors import States
from pymc_microcluster.linkage.sampling._parameters import RecordParameters
from pymc_microcluster.linkage.sampling._shards import ShardLayout, ShardState
from pymc_microcluster.samplers.moves._chaperones_sweep import GroupVisits, Visits
from pymc_microcluster.samplers.moves._schedule import make_schedule
from pymc_microcluster.tables._cells import spell_column
from pymc_microcluster.workflows.rounds._checkpoint import CheckpointFile, checkpoint_format

CHECKPOINT = checkpoint_format("checkpoint", version=3)
_DIGESTS = {
    "records": "other records",
    "source": "another source",
    "block_on": "another block_on",
    "must_agree": "another must_agree",
    "answers": "other answers in together and apart",
    "random_seed": "another random_seed",
}


class Snapshot(NamedTuple):
    """Everything about a run after ``rounds`` rounds."""

    rounds: int
    parameters: tuple[RecordParameters, ...]
    #: The parameters and stats of the kept draws, by chain and draw.
    kept: dict[str, np.ndarray]
    layouts: list[ShardLayout]
    states: States


def fingerprint(table: Any, starmap: StarMap = itertools.starmap) -> str:
    """Digest a table's names and cells, one column at a time."""
    digest = hashlib.sha256()
    for name in table.columns:
        digest.update(call(starmap, spell_column, name, table[name]))
    return digest.hexdigest()


class Checkpoint(CheckpointFile):
    """A file that holds a :class:`Snapshot`."""

    format, digests = CHECKPOINT, _DIGESTS
    saved: Snapshot | None

    def pack(self, snapshot: Snapshot) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"rounds": snapshot.rounds, "shards": len(snapshot.layouts)}, _pack(snapshot)

    def unpack(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Snapshot:
        return _unpack(header, arrays)


def _pack(snapshot: Snapshot) -> dict[str, Any]:
    now = zip(RecordParameters._fields, zip(*snapshot.parameters, strict=True), strict=True)
    arrays: dict[str, Any] = {f"now/{name}": np.array(values) for name, values in now}
    arrays |= {f"kept/{name}": values for name, values in snapshot.kept.items()}
    for number, (layout, states) in enumerate(zip(snapshot.layouts, snapshot.states, strict=True)):
        arrays |= {f"shard{number}/{name}": array for name, array in layout._asdict().items()}
        for chain, (labels, visits, changes) in enumerate(states):
            entries = {
                "labels": labels,
                "pair_activity": visits.pairs.activity,
                "item_activity": visits.items.activity,
                "pair_homes": visits.pairs.references,
                "item_homes": visits.items.references,
                "tuned": np.array(visits.items.tuned_sweeps),
                "changes": np.concatenate([np.empty((2, 0), np.int32), *changes], axis=1),
                "ends": np.cumsum([part.shape[1] for part in changes], dtype=np.int64),
            }
            learned = {"unlisted": visits.unlisted, "shares": visits.shares}
            if visits.groups:
                schedule, learned["group_unlisted"], learned["group_shares"] = visits.groups
                entries |= {"group_activity": schedule.activity, "group_homes": schedule.references}
                entries["group_tuned"] = np.array(schedule.tuned_sweeps)
            entries |= {name: array for name, array in learned.items() if array is not None}
            arrays |= {f"shard{number}/chain{chain}/{k}": array for k, array in entries.items()}
    return arrays


def _unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Snapshot:
    settings, rounds = header["settings"], header["rounds"]
    chains, tuned = (
        range(settings["chains"]),
        settings["sweeps"] * min(rounds, settings["tune"] + 1),
    )

    def state(shard: int, chain: int) -> ShardState:
        prefix = f"shard{shard}/chain{chain}/"
        labels, weights = arrays[prefix + "labels"], arrays[f"shard{shard}/weights"]
        pairs, items = (
            make_schedule(
                rates,
                arrays[f"{prefix}{kind}_activity"],
                int(arrays.get(prefix + "tuned", tuned)),
                arrays.get(f"{prefix}{kind}_homes"),
            )
            for kind, rates in (("pair", weights), ("item", np.ones(len(labels))))
        )
        visits = Visits(
            pairs, items, arrays.get(prefix + "unlisted"), arrays.get(prefix + "shares")
        )
        if (activity := arrays.get(prefix + "group_activity")) is not None:
            sweeps, homes, unlisted, shares = (
                arrays[f"{prefix}group_{name}"] for name in ("tuned", "homes", "unlisted", "shares")
            )
            schedule = make_schedule(np.ones(len(activity)), activity, int(sweeps), homes)
            visits = visits._replace(groups=GroupVisits(schedule, unlisted, shares))
        changes = np.split(arrays[prefix + "changes"], arrays[prefix + "ends"], axis=1)[:-1]
        return ShardState(labels, visits, tuple(changes))

    shards = range(header["shards"])
    return Snapshot(
        rounds,
        tuple(
            RecordParameters(*(arrays[f"now/{name}"][c] for name in RecordParameters._fields))
            for c in chains
        ),
        {name[5:]: array for name, array in arrays.items() if name.startswith("kept/")},
        [
            ShardLayout(*(arrays[f"shard{s}/{name}"] for name in ShardLayout._fields))
            for s in shards
        ],
        [[state(shard, chain) for chain in chains] for shard in shards],
    )
