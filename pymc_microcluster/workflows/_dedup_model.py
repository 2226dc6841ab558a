"""The model behind ``deduplicate``, and the steps that sample it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.transform.conditioning import remove_value_transforms

from pymc_microcluster._checks import check_count
from pymc_microcluster._ops import call_with_gradient
from pymc_microcluster.likelihoods.records._distribution import NoisyRecords, RecordObservations
from pymc_microcluster.likelihoods.records._encoding import EncodedRecords, encode_records
from pymc_microcluster.priors._esc import ESC
from pymc_microcluster.samplers._renewal import log_renewal
from pymc_microcluster.steps._record_sizes import SizeBands, size_bands
from pymc_microcluster.steps._record_steps import PARAMETERS, RecordChaperones, RecordParameters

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
    n, bands = len(records), _bands(records, one_per_source, max_size)
    coords = {"sizes": bands.names(), "field": list(map(str, records.fields)), "slip": _SLIPS}
    with pm.Model(coords=coords) as model:
        weights = 1 / np.arange(1, len(coords["sizes"]) + 1)
        size_shares = pm.Dirichlet("size_shares", weights, dims="sizes")
        size_dist = size_shares[bands.band] * bands.within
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


def deduplication_steps(
    model: pm.Model, records: EncodedRecords, *, one_per_source: bool, max_size: int, **options: Any
) -> tuple[pm.Model, list[Any]]:
    """Return a copy without transforms of a model of these arguments, and that copy's steps.

    ``options`` go to :class:`Chaperones`.
    """
    plain, bands = remove_value_transforms(model), _bands(records, one_per_source, max_size)
    observations = RecordObservations.of(records, one_per_source=one_per_source)
    parameters = [plain[name] for name in PARAMETERS]
    return plain, [
        RecordChaperones([plain["z"]], bands=bands, model=plain, **options),
        RecordParameters(parameters, observations=observations, bands=bands, model=plain),
    ]


def _bands(records: EncodedRecords, one_per_source: bool, max_size: int) -> SizeBands:
    largest = min(len(records), check_count("max_size", max_size, minimum=2))
    return size_bands(min(largest, len(records._source_shares)) if one_per_source else largest)
