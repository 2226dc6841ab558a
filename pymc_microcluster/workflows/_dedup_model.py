"""The model behind ``deduplicate``, and the steps that sample it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_microcluster._checks import check_count
from pymc_microcluster._ops import call_with_gradient
from pymc_microcluster.likelihoods.records._distribution import NoisyRecords, RecordObservations
from pymc_microcluster.likelihoods.records._encoding import EncodedRecords, encode_records
from pymc_microcluster.priors._esc import ESC
from pymc_microcluster.samplers._renewal import log_renewal
from pymc_microcluster.steps._chaperones import Chaperones
from pymc_microcluster.steps._record_parameters import RecordParameters

__all__ = ["deduplication_model"]

MAX_SIZE = 1000
_SLIPS = ["closest", "close", "loose", "unrelated"]


def deduplication_model(
    records: Any, *, one_per_source: bool = False, max_size: int = MAX_SIZE
) -> pm.Model:
    """Build the model that :func:`deduplicate` samples.

    Plain ``pm.sample()`` samples it too, more slowly, with NUTS for the continuous variables.

    Parameters
    ----------
    records : EncodedRecords or pandas.DataFrame
        From :func:`encode_records`, which a table is passed through.
    one_per_source : bool
        Allow an entity at most one record from each source.
    max_size : int
        The most records that one entity may have.

    Returns
    -------
    pymc.Model
        With these variables:

        - ``size_shares``: the share of entities in each band of sizes.
        - ``z``: each record's entity, under an :class:`ESC` prior.
        - ``distortion``: for each field, how often a duplicate differs from its original.
        - ``slip_shares``: how those differences divide into three grades of similar values, and
          unrelated ones.
        - ``concentration``: for each field, how seldom duplicates repeat each other's mistakes.
    """
    records = records if isinstance(records, EncodedRecords) else encode_records(records)
    n, band = len(records), size_bands(records, one_per_source, max_size)
    sizes = np.arange(1, len(band) + 1)
    within_band = sizes**-2.0 / np.bincount(band, sizes**-2.0)[band]
    spans = [sizes[band == each][[0, -1]] for each in range(band[-1] + 1)]
    coords = {
        "sizes": [f"{low}" if low == high else f"{low}-{high}" for low, high in spans],
        "field": [str(name) for name in records.fields],
        "slip": _SLIPS,
    }
    with pm.Model(coords=coords) as model:
        size_shares = pm.Dirichlet("size_shares", 1 / np.arange(1, len(spans) + 1), dims="sizes")
        size_dist = size_shares[band] * within_band
        z = ESC("z", n, size_dist, dtype="int32")
        # That the sizes add up to n is itself observed, which also makes size_shares conjugate.
        pm.Potential("n_records", call_with_gradient(log_renewal, [pt.log(size_dist)], n=n))

        distortion = pm.Beta("distortion", 1.0, 9.0, dims="field")
        slip_shares = pm.Dirichlet("slip_shares", np.ones(len(_SLIPS)), dims=("field", "slip"))
        concentration = pm.LogNormal("concentration", 2.0, 1.0, dims="field")
        NoisyRecords(
            "records",
            z,
            records,
            distortion,
            slip_shares[:, :-1],
            concentration,
            one_per_source=one_per_source,
        )
    return model


def size_bands(records: EncodedRecords, one_per_source: bool, max_size: int) -> np.ndarray:
    """Return the band of each size from one: 1, 2, 3, 4, then two bands to each doubling."""
    largest = min(len(records), check_count("max_size", max_size, minimum=2))
    if one_per_source:
        largest = min(largest, len(records._source_shares))
    sizes = np.arange(1, max(largest, 2) + 1)
    return np.where(sizes <= 4, sizes - 1, np.ceil(2 * np.log2(sizes) - 1e-9).astype(int) - 1)


def deduplication_steps(
    model: pm.Model, records: EncodedRecords, *, one_per_source: bool, max_size: int, **options: Any
) -> list[Any]:
    """Return the steps for a model of these arguments; ``options`` go to :class:`Chaperones`."""
    names = "size_shares", "distortion", "slip_shares", "concentration"
    return [
        Chaperones([model["z"]], model=model, **options),
        RecordParameters(
            [model[name] for name in names],
            observations=RecordObservations.of(records, one_per_source=one_per_source),
            band_of_size=size_bands(records, one_per_source, max_size),
            model=model,
        ),
    ]
