"""The model behind ``deduplicate``."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster._pymc._ops import call_with_gradient
from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.linkage.evidence._base import Evidence, Participants
from pymc_microcluster.linkage.evidence._kinds import evidence_kind
from pymc_microcluster.linkage.reading._encoding import encode_records
from pymc_microcluster.linkage.reading._records import EncodedRecords, Records, from_public
from pymc_microcluster.priors._esc import ESC
from pymc_microcluster.priors._known_links import KnownLinks
from pymc_microcluster.priors.kernels._esc_normaliser import log_renewal
from pymc_microcluster.samplers.rules._links import Links, check_links, links_among, name_rows

__all__ = ["deduplication_model"]

MAX_SIZE = 1000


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
    records, rows = from_public(records, one_per_source), np.arange(len(records))
    links = check_links(together, apart, len(rows))
    max_size = check_count("max_size", max_size, minimum=2)
    check_together(links, records, max_size, pd.RangeIndex(len(rows)))
    kind = evidence_kind(records.roles)
    return build_model(kind(records, Participants(rows, rows), links, max_size))


def build_model(evidence: Evidence) -> pm.Model:
    """Build the model of the rows that are sampled."""
    n, bands = len(evidence.rows), evidence.bands
    links = links_among(evidence.links, evidence.rows)
    with compiling(), pm.Model(coords={"sizes": bands.names()}) as model:
        size_shares = pm.Dirichlet("size_shares", bands.prior, dims="sizes")
        size_dist = size_shares[bands.band] * bands.within
        z = ESC("z", n, size_dist, dtype="int32")
        # That the sizes add up to n is itself observed, which also makes size_shares conjugate.
        pm.Potential("n_records", call_with_gradient(log_renewal, [pt.log(size_dist)], n=n))
        evidence.observe(z)
        if not links.is_empty:
            KnownLinks("answers", z, together=links.together.split(), apart=links.apart.split())
    return model


def check_together(links: Links, records: Records, max_size: int, index: pd.Index) -> None:
    """Refuse answers that join rows which the other arguments keep apart."""
    rows = np.unique(links.together.items)
    if not len(rows):
        return
    blocks, sources = (limit[rows] for limit in records.limits)
    joined = pd.DataFrame({"unit": links.unit[rows], "source": sources, "block": blocks})
    units = joined.groupby("unit")["block"]
    faults = {
        "one of them is empty": (records.codes[rows] < 0).all(axis=1),
        "block_on keeps them apart": units.transform("nunique") > 1,
        "one_per_source keeps them apart": joined.duplicated(["unit", "source"]) & (sources >= 0),
        f"max_size is {max_size}": units.transform("size") > max_size,
    }
    for reason, is_wrong in faults.items():
        if is_wrong.any():
            members = np.flatnonzero(links.unit == links.unit[rows[np.argmax(is_wrong)]])
            raise ValueError(
                f"together joins {name_rows(index, members)}, but {reason}. Drop that answer, or "
                "change the other argument."
            )
