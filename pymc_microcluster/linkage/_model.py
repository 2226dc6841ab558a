"""The encoding and the model behind ``deduplicate``, for those who sample it themselves."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster._pymc._ops import call_numpy, call_with_gradient
from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.linkage.evidence._base import Evidence, Setting
from pymc_microcluster.linkage.evidence._kinds import Interpretation
from pymc_microcluster.linkage.evidence._size_bands import SizeBands
from pymc_microcluster.linkage.reading._encoding import read_columns
from pymc_microcluster.linkage.reading._records import (
    EncodedRecords,
    Records,
    as_public,
    from_public,
)
from pymc_microcluster.priors._esc import ESC
from pymc_microcluster.priors._known_links import KnownLinks
from pymc_microcluster.priors.kernels._esc_normaliser import log_renewal
from pymc_microcluster.samplers.rules._agreement import disagreeing
from pymc_microcluster.samplers.rules._links import Links, check_links, links_among, name_rows
from pymc_microcluster.tables._columns import Fields
from pymc_microcluster.tables._frames import as_table

__all__ = ["deduplication_model", "encode_records"]

MAX_SIZE = 1000


def encode_records(
    records: Any,
    *,
    fields: Fields = None,
    source: Any = None,
    block_on: Any = None,
    shared: Any = None,
) -> EncodedRecords:
    """Clean a table, choose a comparison for each column, and find its similar values.

    Letter case, accents, spacing, punctuation, dtypes and the spelling of numbers and dates make
    no difference. Empty and constant columns and row ids are left out. The table is not changed.

    Parameters
    ----------
    records : table or path
        One row for each record: a table from pandas, Polars or Arrow, or a file.
    fields : dict or list, optional
        A list names the columns to compare. A dict gives some columns a kind, and leaves the
        others to be chosen. The kinds, and what each takes as a likely slip:

        - ``"category"``: nothing; values are equal or not.
        - ``"code"``: one wrong character, or a longer form of the same code.
        - ``"date"``: a few days apart, one wrong digit or part, or day and month exchanged.
        - ``"list"``: a member in common. Text is split at commas, semicolons and bars.
        - ``"name"``: one or two wrong characters, a shortened form, or many shared letters.
        - ``"number"``: the next value, one wrong digit, or a value nearby.
        - ``"text"``: the same as a name, with finer steps for nearly equal texts.
        - ``"ignore"``: the column is left out.
    source : column name or array_like, optional
        Which file each record came from. That column is not compared.
    block_on : column name, list of names or array_like, optional
        Records may link only if they agree on these. Rows without a value form a block of their
        own. A column named here is still compared, unless ``fields`` calls it ``"ignore"``.
    shared : list of column names, optional
        The columns that distinct entities may have in common, such as an address. They are guessed
        by default. :func:`deduplication_model` uses them, and :class:`NoisyRecords` does not.

    Returns
    -------
    EncodedRecords
    """
    read = read_columns(itertools.starmap, as_table("records", records), fields, source, block_on)
    read = read.with_roles(shared)
    encoded = read.attach(read.repaired().encode_with_text(), "unrepaired")
    found = Interpretation(encoded).shared
    encoded.comparisons["shared"] = [name in found for name in encoded.comparisons.index]
    return as_public(encoded)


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
    one with look-alikes, gets :class:`PairEvidence`, with the scores of its most probable reading.
    :func:`deduplicate` also samples under other readings, so its intervals are wider.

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
    records = from_public(records, one_per_source)
    links = check_links(together, apart, len(records))
    max_size = check_count("max_size", max_size, minimum=2)
    check_together(links, records, max_size, pd.RangeIndex(len(records)))
    interpretation = Interpretation(records)
    setting = Setting(records, links, max_size, np.zeros(len(records), bool))
    return build_model(interpretation.weigh(setting, interpretation.knowledge(setting, links)))


def build_model(evidence: Evidence) -> pm.Model:
    """Build the model of the rows that are sampled."""
    n, bands = len(evidence.rows), evidence.bands
    links = links_among(evidence.links, evidence.rows)
    with compiling(), pm.Model(coords={"sizes": bands.names()}) as model:
        z = _learned_sizes(n, bands) if bands.is_learned else _fixed_sizes(n, bands)
        evidence.observe(z)
        if (agreed := evidence.modelled.agreed).size:
            pm.Potential("must_agree", call_numpy(_log_agreement, [z, agreed], [pt.dscalar])[0])
        if not links.is_empty:
            KnownLinks("answers", z, together=links.together.split(), apart=links.apart.split())
    return model


def _learned_sizes(n: int, bands: SizeBands) -> Any:
    size_dist = pm.Dirichlet("size_shares", bands.prior, dims="sizes")[bands.band] * bands.within
    # That the sizes add up to n is itself observed, which also makes size_shares conjugate.
    pm.Potential("n_records", call_with_gradient(log_renewal, [pt.log(size_dist)], n=n))
    return ESC("z", n, size_dist, dtype="int32")


def _fixed_sizes(n: int, bands: SizeBands) -> Any:
    z = ESC("z", n, bands.size_dist(bands.prior), dtype="int32")
    [shares] = call_numpy(_size_shares, [z, bands.band], [pt.dvector])
    pm.Deterministic("size_shares", shares, dims="sizes")
    return z


def _size_shares(z: np.ndarray, band: np.ndarray) -> tuple[np.ndarray]:
    sizes = np.minimum(np.unique(z, return_counts=True)[1], len(band))
    return (np.bincount(band[sizes - 1], minlength=band[-1] + 1) / len(sizes),)


def _log_agreement(z: np.ndarray, agreed: np.ndarray) -> tuple[float]:
    return (-np.inf if disagreeing(z, agreed).any() else 0.0,)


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
        "must_agree keeps them apart": disagreeing(links.unit[rows], records.agreed[rows]).any(1),
        f"max_size is {max_size}": units.transform("size") > max_size,
    }
    for reason, is_wrong in faults.items():
        if is_wrong.any():
            members = np.flatnonzero(links.unit == links.unit[rows[np.argmax(is_wrong)]])
            raise ValueError(
                f"together joins {name_rows(index, members)}, but {reason}. Leave these rows "
                "out of together, or change the other argument."
            )
