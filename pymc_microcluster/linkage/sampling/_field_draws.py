"""How the duplicates differ in each field, for a run that was sampled from scores of pairs.

Such a run has no parameters of ``NoisyRecords``. They are drawn afterwards, given the run's
partitions, on which they have no influence.
"""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from pymc_microcluster.linkage.evidence._base import Evidence
from pymc_microcluster.linkage.evidence._size_bands import SizeBands
from pymc_microcluster.linkage.evidence.cells._distribution import RecordObservations
from pymc_microcluster.linkage.evidence.cells._parameter_updates import SLIPS
from pymc_microcluster.linkage.evidence.cells._scorer import place_all
from pymc_microcluster.linkage.evidence.cells._tallies import sample_tallies
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.linkage.sampling._parameters import (
    RecordParameters,
    ShardSummary,
    first_parameters,
    update_parameters,
)
from pymc_microcluster.numerics._labels import compact_labels

#: A chain reads its partition anew at evenly spaced draws: as many as hold the first number of
#: linked cells in all, and at least the second number.
_CELLS, _FEWEST_LOOKS = 300_000, 10
#: The looks at the first partition that precede the first draw, and the updates after each.
_WARM_UP, _UPDATES = 10, 5


def add_field_draws(idata: Any, evidence: Evidence) -> None:
    """Give the trace ``distortion``, ``slip_shares`` and ``concentration``, if it lacks them."""
    if "distortion" in idata.posterior:
        return
    z, rows = idata.posterior["z"], evidence.rows
    last = z[:, -1].to_numpy()
    cells = np.sum(np.bincount(last[0])[last[0]] > 1) * len(evidence.records.fields)
    step = -(-z.shape[1] // max(_CELLS // max(cells, 1), _FEWEST_LOOKS))
    is_linked = np.zeros(len(rows), bool)
    for chain, draw in np.ndindex(z[:, ::step].shape[:2]):
        labels = z.variable[chain, draw * step].to_numpy()[rows]
        is_linked |= np.bincount(labels)[labels] > 1
    # Single rows say nothing about the parameters, but the scorer needs some row.
    is_linked[0] = True
    records = evidence.records
    records = records if records.roles.compares_cells else records.recoded(records.columns)
    records = records.take(rows[is_linked])
    rng = np.random.default_rng(zlib.crc32(last.tobytes()))
    chains = [
        list(_follow(rng, evidence.bands, records, own[::step, rows[is_linked]].to_numpy(), step))
        for own in z.variable
    ]
    names = {"field": list(map(str, records.fields)), "slip": SLIPS}
    for name in ("distortion", "slip_shares", "concentration"):
        values = np.array([[getattr(x, name) for x in own[: z.shape[1]]] for own in chains])
        dims = ("chain", "draw", *names)[: values.ndim]
        idata.posterior[name] = xr.DataArray(values, {dim: names[dim] for dim in dims[2:]}, dims)


def _follow(
    rng: np.random.Generator,
    bands: SizeBands,
    records: Records,
    partitions: np.ndarray,
    step: int,
) -> Iterator[RecordParameters]:
    """Yield ``step`` draws for each partition, by the sampler's own update of the parameters."""
    observations = RecordObservations.of(records.limited(False))
    scorer, graded = observations.scorer(len(records)), records.vocabulary.graded
    parameters = first_parameters(rng, len(records), bands, len(graded))
    for turn in range(-_WARM_UP, len(partitions)):
        labels = compact_labels(partitions[max(turn, 0)])[0]
        observations.set_parameters(scorer, labels, *parameters.of_fields())
        place_all(scorer, labels)
        counts = ShardSummary(*sample_tallies(rng, scorer), bands.tally(labels), 0, 0)
        for _ in range(_UPDATES if turn < 0 else step):
            parameters = update_parameters(rng, parameters, counts, graded, bands)
            if turn >= 0:
                yield parameters
