"""The PyMC distribution of noisy records."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable

from pymc_microcluster._pymc._ops import call_with_gradient
from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.likelihoods._base import (
    CollapsedDistribution,
    CollapsedRV,
    Observations,
    check_labels,
    collapsed_rv,
    static_shape,
)
from pymc_microcluster.linkage.evidence.cells._pairs import candidate_pairs
from pymc_microcluster.linkage.evidence.cells._predictive import draw_codes, draw_copies
from pymc_microcluster.linkage.evidence.cells._scorer import (
    BLANK,
    CONCENTRATION,
    FRESH,
    KEEP,
    REDRAW,
    RecordScorer,
    empty_scorer,
    field_rates,
    place_all,
    source_factors,
)
from pymc_microcluster.linkage.evidence.cells._tallies import log_bayes_factor
from pymc_microcluster.linkage.reading._dependence import Dependence, record_lifts
from pymc_microcluster.linkage.reading._records import EncodedRecords, Records, from_public
from pymc_microcluster.linkage.reading._similarity import N_GRADES
from pymc_microcluster.linkage.reading._vocabulary import Vocabulary
from pymc_microcluster.numerics._labels import compact_labels

__all__ = ["NoisyRecords"]

#: The distortion and the share of each grade under which candidate pairs are ranked.
_GUESS = 0.15, 0.2
#: Shares that were computed to add up to one may pass it by this much.
_ROUNDING = 1e-9


class RecordObservations(Observations):
    """Codes, the blocks and sources that limit who may link, and the encoding's tables.

    ``sources`` is -1 for a record whose source may hold duplicates. ``shares`` holds each source's
    share of all records, and is empty unless all of them are free of duplicates.
    """

    def __init__(
        self,
        codes: np.ndarray,
        blocks: np.ndarray,
        sources: np.ndarray,
        shares: np.ndarray,
        *tables: np.ndarray,
    ) -> None:
        self.codes = np.require(codes, np.int32, ["C", "W"])
        self.vocabulary, dependence = _split_tables(tables)
        self._lifts = record_lifts(dependence, self.codes)
        self._log_sources = float(np.log(shares)[sources].sum()) if len(shares) else 0.0
        self._blocks, self._joining = blocks, source_factors(shares)
        self._sources = np.where((self.codes < 0).all(axis=1), BLANK, sources)

    @classmethod
    def of(cls, records: Records) -> "RecordObservations":
        """Prepare records, or the part of them that ``take`` returned."""
        return cls(*_as_arrays(records))

    def scorer(self, n_labels: int) -> RecordScorer:
        n_fields = self.codes.shape[1]
        distortion, typo_share = (np.full(n_fields, guess) for guess in _GUESS)
        rates = field_rates(
            self.vocabulary.graded, distortion, typo_share[:, None], np.ones(n_fields)
        )
        links = self._sources, self._blocks, self._joining
        return empty_scorer(self.codes, self._lifts, *links, self.vocabulary, rates, n_labels)

    def set_parameters(self, scorer: RecordScorer, labels: np.ndarray, *params: np.ndarray) -> None:
        scorer.rates[:] = field_rates(self.vocabulary.graded, *params[:3])
        scorer.clusters[:, FRESH] = 0

    def similar_pairs(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return candidate_pairs(rng, self.scorer(0), self.vocabulary, len(self.codes))

    def log_likelihood(
        self,
        z: np.ndarray,
        distortion: np.ndarray,
        typo_share: np.ndarray,
        concentration: np.ndarray,
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return the log-likelihood of any integer labels, and its gradient in each parameter."""
        labels, n_clusters = compact_labels(z)
        scorer = self.scorer(n_clusters)
        self.set_parameters(scorer, labels, distortion, typo_share, concentration)
        place_all(scorer, labels)
        slopes = np.zeros_like(scorer.rates)
        total = log_bayes_factor(scorer, slopes) + self._log_link_term(labels)
        total += np.log(self.vocabulary.table[self.codes[self.codes >= 0], 0]).sum()
        total += np.log(np.bincount(labels, self._lifts) / np.bincount(labels)).sum()
        slips = (slopes[:, :N_GRADES] - slopes[:, [REDRAW]]) * self.vocabulary.graded
        by_distortion = (slips * typo_share).sum(axis=1) + slopes[:, REDRAW] - slopes[:, KEEP]
        return total, by_distortion, slips * distortion[:, None], slopes[:, CONCENTRATION].copy()

    def _log_link_term(self, labels: np.ndarray) -> float:
        sizes = np.bincount(labels)
        block_of_cluster = np.empty(len(sizes), self._blocks.dtype)
        block_of_cluster[labels] = self._blocks
        if np.any(block_of_cluster[labels] != self._blocks):
            return -np.inf
        if np.any(sizes[labels[self._sources == BLANK]] > 1):
            return -np.inf
        taken = np.sort(
            (labels * (int(self._sources.max()) + 1) + self._sources)[self._sources >= 0]
        )
        if np.any(taken[1:] == taken[:-1]):
            return -np.inf
        if not len(self._joining):
            return 0.0
        return self._log_sources + float(np.cumsum(self._joining)[sizes - 1].sum())


class NoisyRecordsRV(CollapsedRV):
    """After the three parameters come the arguments of :class:`RecordObservations`."""

    signature = (
        "(n),(f),(f,g),(f),(n,f),(n),(n),(s),(o),(v,t),(w),(e),(f,g),(u),(f,p),(f,b,b,b)->(n,f)"
    )
    dtype = "int32"
    small_clusters = True
    describes_rows = True
    argument_names = ("z", "distortion", "typo_share", "concentration")
    _print_name = ("NoisyRecords", "\\operatorname{NoisyRecords}")

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        z, distortion, typo_share, concentration, codes, _, _, _, *tables = params
        _check_ranges(distortion=distortion, typo_share=typo_share, concentration=concentration)
        vocabulary, dependence = _split_tables(tables)
        rates = field_rates(vocabulary.graded, distortion, typo_share, concentration)
        return draw_codes(rng, z, codes >= 0, vocabulary, dependence, rates)

    def draw_given(
        self, rng: np.random.Generator, observed: Any, *params: np.ndarray
    ) -> np.ndarray:
        records, (labels, count) = (
            self.observations(observed, *params[1:]),
            compact_labels(params[0]),
        )
        scorer = records.scorer(count)
        records.set_parameters(scorer, labels, *params[1:])
        return draw_copies(rng, labels, scorer, records.vocabulary)

    def log_alone(self, observed: np.ndarray, *params: np.ndarray) -> np.ndarray:
        records, (sources, shares) = self.observations(observed, *params), params[5:7]
        cells = np.where(observed >= 0, records.vocabulary.table[observed, 0], 1.0)
        logp = np.log(cells).sum(axis=1) + np.log(records._lifts)
        return logp + np.log(shares)[sources] if len(shares) else logp

    def logp(self, value: Any, z: Any, *params: Any) -> Any:
        distortion, typo_share, concentration, _, *fixed = params
        return check_parameters(
            call_with_gradient(_noisy_records_logp, params[:3], [z, value, *fixed]),
            (distortion >= 0) & (distortion <= 1),
            typo_share >= 0,
            typo_share.sum(axis=1) <= 1 + _ROUNDING,
            concentration > 0,
            msg="0 <= distortion <= 1, 0 <= typo_share <= 1, concentration > 0",
        )

    def observations(self, observed: np.ndarray, *params: np.ndarray) -> RecordObservations:
        return RecordObservations(observed, *params[4:])


def _noisy_records_logp(*inputs: np.ndarray) -> tuple[Any, ...]:
    params, (z, codes, blocks, sources, shares, *tables) = inputs[:3], inputs[3:]
    vocabulary, _ = _split_tables(tables)
    shape = len(sources), len(vocabulary.graded)
    if codes.shape != shape or z.shape != shape[:1]:
        raise ValueError(
            f"The records have shape {shape}, but the value has {codes.shape} and z has {z.shape}."
        )
    in_field = (codes >= vocabulary.offsets[:-1]) & (codes < vocabulary.offsets[1:])
    if not np.all(in_field | (codes == -1)):
        return -np.inf, *map(np.zeros_like, params)
    return RecordObservations(codes, blocks, sources, shares, *tables).log_likelihood(z, *params)


def _split_tables(tables: Sequence[np.ndarray]) -> tuple[Vocabulary, Dependence]:
    cut = len(Vocabulary._fields)
    return Vocabulary(*tables[:cut]), Dependence(*tables[cut:])


class NoisyRecords(CollapsedDistribution):
    r"""Records as distorted copies of each other, with each entity's true values summed out.

    In each field, one record of an entity holds the original value :math:`y`,
    drawn from the field's frequencies :math:`\theta`. Another record holds :math:`x` with
    probability

    .. math::

        P(x \mid y) = (1 - d)\,[x = y] + d \sum_g t_g\,U_g(x \mid y) + d\,(1 - t)\,\theta(x)

    where :math:`U_g` is uniform over the values that resemble :math:`y` in grade :math:`g` (or
    keeps :math:`y` if there are none), and :math:`t = \sum_g t_g`. The copies also repeat each
    other's mistakes, as a Pólya urn. Fields are independent, except that a category follows
    the columns that :func:`encode_records` found it to depend on. Missing cells are skipped, and
    a record with no cells at all shares a cluster with no other. If the records were encoded with
    ``block_on``, an entity lies within one block.

    The records are the observed value, so there is no ``observed`` argument.

    Parameters
    ----------
    z : tensor_like of int
        ``(n,)``: the entity of each record.
    records : EncodedRecords
        From :func:`encode_records`.
    distortion : tensor_like of float
        :math:`d`, the chance that a copy is not simply the original. A scalar or ``(fields,)``.
    typo_share : tensor_like of float
        :math:`t`, the share of distortions that give a similar value and not an unrelated one. A
        scalar or ``(fields,)`` is divided equally among the three grades of similarity;
        ``(fields, 3)`` gives each grade's share, the closest first.
    concentration : tensor_like of float
        The urn's concentration, a scalar or ``(fields,)``. The lower, the more often mistakes are
        repeated. It plays no part in entities of one or two records.
    one_per_source : bool or list
        Allow an entity at most one record from each source. Its sources are then part of the
        data: drawn by their shares of all records, given that they differ. A list names the sources
        to which the limit applies, and then only rules placements out.

    Examples
    --------
    .. code-block:: python

        records = pmc.encode_records(table)
        with pm.Model():
            z = pm.ESC("z", len(records), [0.8, 0.15, 0.05])
            distortion = pm.Beta("distortion", 1, 9, shape=len(records.fields))
            pmc.NoisyRecords("records", z, records, distortion, 0.5, 10)
            idata = pm.sample()
    """

    rv_type = NoisyRecordsRV

    def __new__(cls, name: str, z: Any, records: EncodedRecords, *args: Any, **kwargs: Any) -> Any:
        codes = from_public(records).codes
        if "observed" in kwargs:
            raise ValueError("NoisyRecords observes its records argument. Leave out observed.")
        return super().__new__(cls, name, z, records, *args, observed=codes, **kwargs)

    @classmethod
    def dist(
        cls,
        z: Any,
        records: EncodedRecords,
        distortion: Any = 0.1,
        typo_share: Any = 0.5,
        concentration: Any = 10.0,
        *,
        one_per_source: Any = False,
        **kwargs: Any,
    ) -> Any:
        """Return the unnamed variable; its draws are codes, missing where ``records`` are."""
        fixed = _as_arrays(from_public(records, one_per_source))
        z, _ = check_labels(z, len(records))
        params = {
            "distortion": distortion,
            "typo_share": typo_share,
            "concentration": concentration,
        }
        shaped = [_per_field(name, value, records.fields) for name, value in params.items()]
        return collapsed_rv(NoisyRecordsRV(), z, [*shaped, *map(pt.constant, fixed)], **kwargs)


def _as_arrays(records: Records) -> tuple[np.ndarray, ...]:
    """Return the arguments of :class:`RecordObservations`, in the form that a graph can hold."""
    shares = records.source_shares if records.one_per_source is True else np.empty(0)
    return records.codes, *records.limits, shares, *records.vocabulary, *records.dependence


def _per_field(name: str, value: Any, fields: tuple[Any, ...]) -> Any:
    """Check a parameter, and give it a row for each field."""
    graded = name == "typo_share"
    if not isinstance(value, Variable):
        value = as_floats(name, value)
    shape = static_shape(value) if isinstance(value, Variable) else value.shape
    full = (len(fields), N_GRADES) if graded else (len(fields),)
    if shape not in ((), (1,), full[:1], full):
        raise ValueError(
            f"{name} must be a scalar or have one entry for each of the fields {list(fields)}, "
            f"but it has shape {shape}."
        )
    if graded and len(shape) < 2:
        value = value[..., None] / N_GRADES
    if isinstance(value, Variable):
        return pt.broadcast_to(value.astype("float64"), full)
    value = np.broadcast_to(value, full).copy()
    _check_ranges(**{name: value})
    return pt.constant(value, dtype="float64")


def _check_ranges(**params: np.ndarray) -> None:
    for name, value in params.items():
        total = value.sum(axis=1) - _ROUNDING if name == "typo_share" else value
        if name == "concentration":
            if not np.all((value > 0) & np.isfinite(value)):
                raise ValueError(f"concentration must be positive and finite, but it is {value}.")
        elif not (np.all(value >= 0) and np.all(total <= 1)):
            raise ValueError(f"{name} must lie between 0 and 1, but it is {total.round(6)}.")
