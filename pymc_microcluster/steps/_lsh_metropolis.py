"""The step that finds an item's likely clusters by locality-sensitive hashing."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from pymc_microcluster._runtime._checks import check_cores, check_count
from pymc_microcluster.likelihoods._base import Observations
from pymc_microcluster.numerics.neighbours._projections import project
from pymc_microcluster.samplers.moves._lsh import (
    ACCEPTED,
    REJECTED,
    SCANNED,
    hashed_updates,
    make_proposal,
)
from pymc_microcluster.samplers.moves._lsh_signatures import (
    Signatures,
    empty_signatures,
    select_signatures,
)
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.steps._lsh_cost import default_bits, default_shortlist
from pymc_microcluster.steps._lsh_features import hashed_features
from pymc_microcluster.steps._threads import ThreadedStep

__all__ = ["LSHMetropolis"]

#: Splits and merges score items exactly, so they must be rare to stay a small part of a sweep.
_ITEMS_PER_BACKUP = 400


class LSHMetropolis(ThreadedStep):
    """Move items among thousands of clusters, scoring only those whose hash is close.

    Items and clusters carry signatures: the signs of random projections of their centred features.
    The clusters nearest to an item in Hamming distance are scored exactly, one is proposed, and
    Metropolis-Hastings accepts or rejects it. Some proposals are uniform or open a cluster, so
    that every move stays possible. The posterior is therefore exact whatever the settings, which
    only affect speed. Each sweep also proposes a few splits and merges.

    It needs a ``CollapsedMultinomial``, ``CollapsedVonMisesFisher``, ``CollapsedCategorical``,
    ``CollapsedNormal`` or ``CollapsedPoisson`` likelihood, and pays off when items are long
    vectors.

    Parameters
    ----------
    vars : list of variables
        The labels to update.
    sweeps : int, default 1
        Passes over the items for each recorded draw.
    bits : int, optional
        The length of a signature: by default 1,024, or 512 or 256 where the projections would
        exceed a gigabyte. They take a byte a bit for each item, and four for each label that can be
        in use. More bits tell fainter clusters apart.
    shortlist : int, optional
        The most clusters to score for a proposal: by default about log₂ of the number of labels.
    full_scans : bool, default True
        Whether an item gets a Gibbs update over all clusters when more than ``shortlist`` are about
        equally near, and otherwise once in a hundred sweeps. Without these a sweep is always
        cheap, but an item whose hash misleads hardly moves.
    pairs : array_like of shape (m, 2) or "uniform", optional
        Positions of items that may belong together, on which half of the splits and merges are
        tried. By default the likelihoods find them in their data.
    cores : int, optional
        Threads for hashing the data, which happens once. By default every core is used.
    threads : int, default 1
        Threads for each chain's sweep. The clusters are dealt to them anew in every sweep, and an
        item moves only among its thread's clusters, which keeps the chain exact. Each thread holds
        a copy of the clusters' counts. The draws depend on this number.

    Attributes
    ----------
    bits, shortlist : int
        The settings in use.

    Notes
    -----
    The sampler stats are ``accept`` (the share of hashed proposals accepted, counting those to
    stay), ``scanned`` (the share of items given a full scan), ``moved`` (the share whose label
    changed), ``n_clusters`` and ``split_merge_accept``. If ``scanned`` stays above a half, raise
    ``bits`` or use :class:`ReseatingGibbs`.
    """

    name = "lsh_metropolis"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = ThreadedStep.stats_dtypes_shapes | {
        name: (np.float64, []) for name in ("accept", "scanned", "split_merge_accept")
    }
    _projections: np.ndarray
    _signatures: Signatures

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        sweeps: int = 1,
        bits: int | None = None,
        shortlist: int | None = None,
        full_scans: bool = True,
        pairs: Any = None,
        cores: int | None = None,
        threads: int = 1,
        **kwargs: Any,
    ) -> None:
        # Zero stands for the default until the prior has been read.
        self.bits = 0 if bits is None else check_count("bits", bits)
        self.shortlist = 0 if shortlist is None else check_count("shortlist", shortlist)
        self._full_scans = bool(full_scans)
        self._cores = check_cores(cores)
        self._hashed: list[Observations] | None = None
        super().__init__(vars, sweeps=sweeps, pairs=pairs, threads=threads, **kwargs)
        del self._signatures

    def _begin(self, chain: Chain) -> None:
        super()._begin(chain)
        self.bits = self.bits or default_bits(chain.n, chain.n_labels)
        self.shortlist = min(self.shortlist or default_shortlist(chain.n_labels), chain.n_labels)
        sources = [term.observations for term in self._target.collapsed]
        if sources != self._hashed:
            if (features := hashed_features(sources)) is None:
                raise ValueError(
                    f"LSHMetropolis has nothing to hash: no observed CollapsedMultinomial, "
                    "CollapsedVonMisesFisher, CollapsedCategorical, CollapsedNormal or "
                    f"CollapsedPoisson takes {self._name} as its labels. Use ReseatingGibbs or "
                    "Chaperones."
                )
            self._projections, self._hashed = project(features, self.bits, self._cores), sources
        self._signatures = empty_signatures(self._projections, chain.n_labels)

    def _sweep(self, chain: Chain) -> dict[str, float]:
        proposal = make_proposal(self.bits, self.shortlist, self._full_scans)

        def update(part: Chain, items: np.ndarray) -> np.ndarray:
            # The serial updates come first, and bring the whole chain's signatures up to date.
            signatures = self._signatures
            if part is not chain:
                signatures = select_signatures(signatures, part.partition.order)
            return part.run(hashed_updates, items, signatures, proposal)

        outcomes = self._update_all(chain, update)
        counts = np.bincount(outcomes.astype(np.int64), minlength=SCANNED + 1)
        if self._support.bounded:
            self._eject(chain, chain.n)
        return {
            "accept": 1 - counts[REJECTED] / max(counts[ACCEPTED] + counts[REJECTED], 1),
            "scanned": counts[SCANNED] / chain.n,
            "split_merge_accept": self._split_and_merge(chain),
        }

    def _backup_jobs(self) -> int:
        return max(self._prior.n // _ITEMS_PER_BACKUP, min(self._prior.n, 10))
