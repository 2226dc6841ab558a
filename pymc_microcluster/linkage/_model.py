"""The model behind ``deduplicate``."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster._pymc._ops import call_with_gradient
from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.likelihoods.pairs._distribution import PairEvidence
from pymc_microcluster.linkage.evidence._scores import PairScores, score_pairs
from pymc_microcluster.linkage.evidence._size_bands import SizeBands, size_bands
from pymc_microcluster.linkage.evidence.cells._distribution import NoisyRecords
from pymc_microcluster.linkage.reading._encoding import EncodedRecords, encode_records
from pymc_microcluster.linkage.sampling import _parameters as prior
from pymc_microcluster.priors._esc import ESC
from pymc_microcluster.priors._known_links import KnownLinks
from pymc_microcluster.priors.kernels._esc_normaliser import log_renewal
from pymc_microcluster.samplers.rules._links import Links, check_links, name_rows

__all__ = ["deduplication_model"]

MAX_SIZE = 1000
SLIPS = ["closest", "close", "loose", "unrelated"]


def deduplication_model(
    records: Any,
    *,
    one_per_source: Any = False,
    together: Any = None,
    apart: Any = None,
    max_size: int = MAX_SIZE,
) -> pm.Model:
    """Build the model that :func:`deduplicate` samples.

    A register of short cells gets the likelihood :class:`NoisyRecords`. A table of free text, or
    one with look-alikes, gets :class:`PairEvidence`, with scores that are fitted here and then held
    fixed.

    Plain ``pm.sample()`` samples it too, more slowly, with NUTS for the continuous variables.

    Parameters
    ----------
    records : EncodedRecords or pandas.DataFrame
        From :func:`encode_records`, which a table is passed through. Its blocks and shared
        columns, if any, apply.
    one_per_source : bool or list
        Allow an entity at most one record from each source, or from each of those listed.
    together, apart : list of lists, optional
        The positions of records that are known to be one entity, or all different.
    max_size : int
        The most records that one entity may have.

    Returns
    -------
    pymc.Model
        With these variables:

        - ``size_shares``: the share of entities in each band of sizes.
        - ``z``: each record's entity, under an :class:`ESC` prior.

        Under :class:`NoisyRecords` it also has:

        - ``distortion``: for each field, how often a duplicate is not simply a copy.
        - ``slip_shares``: how those differences divide into three grades of similar values, and
          unrelated ones.
        - ``concentration``: for each field, how seldom duplicates repeat each other's mistakes.
    """
    records = records if isinstance(records, EncodedRecords) else encode_records(records)
    exclusive, links = (
        records._exclusive(one_per_source),
        check_links(together, apart, len(records)),
    )
    max_size = check_count("max_size", max_size, minimum=2)
    check_together(links, records, exclusive, max_size, pd.RangeIndex(len(records)))
    bands = entity_bands(records, exclusive, max_size)
    scores = score_pairs(records, exclusive, links, bands)
    return build_model(records, exclusive, scores.bands if scores else bands, links, scores)


def build_model(
    records: EncodedRecords,
    one_per_source: Any,
    bands: SizeBands,
    links: Links,
    scores: PairScores | None,
) -> pm.Model:
    """Build the model from checked arguments; ``scores`` take the place of ``NoisyRecords``."""
    n, coords = len(records), {"sizes": bands.names()}
    if scores is None:
        coords |= {"field": list(map(str, records.fields)), "slip": SLIPS}
    with compiling(), pm.Model(coords=coords) as model:
        size_shares = pm.Dirichlet("size_shares", bands.prior, dims="sizes")
        size_dist = size_shares[bands.band] * bands.within
        z = ESC("z", n, size_dist, dtype="int32")
        # That the sizes add up to n is itself observed, which also makes size_shares conjugate.
        pm.Potential("n_records", call_with_gradient(log_renewal, [pt.log(size_dist)], n=n))

        if scores is None:
            _observe_cells(z, records, one_per_source)
        else:
            seats = records._seats(one_per_source)
            PairEvidence(
                "records",
                z,
                pd.DataFrame(scores.pairs).assign(score=scores.scores),
                default=scores.default,
                sources=np.where(seats < 0, np.nan, seats),
                blocks=records.blocks,
            )
        if not links.is_empty:
            KnownLinks("answers", z, together=links.together.split(), apart=links.apart.split())
    return model


def _observe_cells(z: Any, records: EncodedRecords, one_per_source: Any) -> None:
    distortion = pm.Beta("distortion", *prior.DISTORTION_PRIOR, dims="field")
    slip_shares = pm.Dirichlet("slip_shares", list(prior.SLIP_PRIOR), dims=("field", "slip"))
    concentration = pm.LogNormal("concentration", *prior.CONCENTRATION_PRIOR, dims="field")
    parameters = distortion, slip_shares[:, :-1], concentration
    NoisyRecords("records", z, records, *parameters, one_per_source=one_per_source)


def check_together(
    links: Links, records: EncodedRecords, one_per_source: Any, max_size: int, index: pd.Index
) -> None:
    """Refuse answers that join rows which the other arguments keep apart."""
    rows = np.unique(links.together.items)
    if not len(rows):
        return
    seats = records._seats(one_per_source)[rows]
    blocks = np.zeros(len(rows)) if records.blocks is None else records.blocks[rows]
    joined = pd.DataFrame({"unit": links.unit[rows], "seat": seats, "block": blocks})
    units = joined.groupby("unit")["block"]
    faults = {
        "one of them is empty": (records.codes[rows] < 0).all(axis=1),
        "block_on keeps them apart": units.transform("nunique") > 1,
        "one_per_source keeps them apart": joined.duplicated(["unit", "seat"]) & (seats >= 0),
        f"max_size is {max_size}": units.transform("size") > max_size,
    }
    for reason, is_wrong in faults.items():
        if is_wrong.any():
            members = np.flatnonzero(links.unit == links.unit[rows[np.argmax(is_wrong)]])
            raise ValueError(
                f"together joins {name_rows(index, members)}, but {reason}. Drop that answer, or "
                "change the other argument."
            )


def entity_bands(records: EncodedRecords, one_per_source: Any, max_size: int) -> SizeBands:
    """Return the bands of all the sizes that an entity may have."""
    largest = min(len(records), max_size)
    return size_bands(
        min(largest, len(records._source_shares)) if one_per_source is True else largest
    )
