"""How the duplicates differ in each field, for a run that was sampled from scores of pairs.

Such a run has no parameters of ``NoisyRecords``. They are drawn afterwards, given the run's
partitions, on which they have no influence.
"""

import dataclasses
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from pymc_microcluster.linkage._model import SLIPS
from pymc_microcluster.linkage._problem import Problem
from pymc_microcluster.linkage.evidence.cells._distribution import RecordObservations
from pymc_microcluster.linkage.evidence.cells._scorer import place_all
from pymc_microcluster.linkage.evidence.cells._tallies import sample_tallies
from pymc_microcluster.linkage.reading._dependence import independence
from pymc_microcluster.linkage.reading._encoding import EncodedRecords, encode_fields
from pymc_microcluster.linkage.sampling._parameters import (
    RecordParameters,
    ShardSummary,
    first_parameters,
    update_parameters,
)
from pymc_microcluster.numerics._labels import compact_labels

#: A chain reads its partition anew at evenly spaced draws: as many as hold the first number of
#: linked cells in all, and at least the second number.
_CELLS, _FEWEST_READINGS = 300_000, 10
#: The readings of the first partition that precede the first draw, and the updates after each.
_WARM_UP, _UPDATES = 10, 20


def add_field_draws(idata: Any, problem: Problem) -> None:
    """Give the trace ``distortion``, ``slip_shares`` and ``concentration``, if it lacks them."""
    if "distortion" in idata.posterior:
        return
    z, rows = idata.posterior["z"], problem.participants.rows
    last = z[:, -1].to_numpy()
    cells = np.sum(np.bincount(last[0])[last[0]] > 1) * len(problem.records.fields)
    step = -(-z.shape[1] // max(_CELLS // max(cells, 1), _FEWEST_READINGS))
    is_linked = np.zeros(len(rows), bool)
    for chain, draw in np.ndindex(z[:, ::step].shape[:2]):
        labels = z.variable[chain, draw * step].to_numpy()[rows]
        is_linked |= np.bincount(labels)[labels] > 1
    # Single rows say nothing about the parameters, but the scorer needs some row.
    is_linked[0] = True
    records = _with_similar_values(problem.records).take(rows[is_linked])
    rng = np.random.default_rng(zlib.crc32(last.tobytes()))
    chains = [
        list(_follow(rng, problem, records, own[::step, rows[is_linked]].to_numpy(), step))
        for own in z.variable
    ]
    names = {"field": list(map(str, records.fields)), "slip": SLIPS}
    for name in ("distortion", "slip_shares", "concentration"):
        values = np.array([[getattr(x, name) for x in own[: z.shape[1]]] for own in chains])
        dims = ("chain", "draw", *names)[: values.ndim]
        idata.posterior[name] = xr.DataArray(values, {dim: names[dim] for dim in dims[2:]}, dims)


def _with_similar_values(records: EncodedRecords) -> EncodedRecords:
    """Encode the columns for ``NoisyRecords``, which the scores of pairs had no need of."""
    codes, vocabulary = encode_fields(list(records._columns.values()))
    return dataclasses.replace(
        records, codes=codes, _vocabulary=vocabulary, _dependence=independence(vocabulary.offsets)
    )


def _follow(
    rng: np.random.Generator,
    problem: Problem,
    records: EncodedRecords,
    partitions: np.ndarray,
    step: int,
) -> Iterator[RecordParameters]:
    """Yield ``step`` draws for each partition, by the sampler's own update of the parameters."""
    observations, bands = RecordObservations.of(records, one_per_source=False), problem.bands
    scorer, graded = observations.scorer(len(records)), records._vocabulary.graded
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
