"""Evidence from whole cells, under :class:`NoisyRecords` with parameters that are learned."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_microcluster.likelihoods._members import SOURCE
from pymc_microcluster.linkage.evidence._base import Evidence, Judge, Term, Widen, posterior_mean
from pymc_microcluster.linkage.evidence._value_index import ValueIndex
from pymc_microcluster.linkage.evidence.cells import _parameter_updates as prior
from pymc_microcluster.linkage.evidence.cells._distribution import NoisyRecords, RecordObservations
from pymc_microcluster.linkage.evidence.cells._pair_factors import field_factors, placement_scores
from pymc_microcluster.linkage.evidence.cells._pairs import candidate_pairs, rough_log_odds
from pymc_microcluster.linkage.evidence.cells._scorer import field_rates, place_all, source_factors
from pymc_microcluster.linkage.evidence.cells._tallies import Tallies, sample_tallies
from pymc_microcluster.linkage.reading._dependence import record_lifts
from pymc_microcluster.linkage.reading._records import Records, as_public, without_unused_values
from pymc_microcluster.numerics.neighbours._inverted_index import Limits
from pymc_microcluster.samplers.moves._groups import Groups, find_groups


class CellShard:
    """The :class:`ShardEvidence` of some records."""

    def __init__(self, records: Records) -> None:
        self.records = records

    @functools.cached_property
    def _observations(self) -> RecordObservations:
        return RecordObservations.of(self.records)

    def take(self, rows: np.ndarray) -> "CellShard":
        return CellShard(self.records.take(rows))

    def observations(self, draw: int = 0) -> RecordObservations:
        return self._observations

    def restart(self, draw: int, is_first: bool) -> None:
        return None

    def keys(self) -> np.ndarray:
        codes, blocks = self.records.codes, self.records.blocks
        if blocks is None:
            return codes
        cells = blocks[:, None].astype(np.int64) * (codes.max() + 1) + codes
        return np.where(codes < 0, -1, pd.factorize(cells.ravel())[0].reshape(cells.shape))

    def pairs(
        self, rng: np.random.Generator, n_table: int, cores: int
    ) -> tuple[np.ndarray, np.ndarray]:
        scorer, vocabulary = self.observations().scorer(0), self.records.vocabulary
        return candidate_pairs(rng, scorer, vocabulary, n_table, cores)

    def groups(self, pairs: np.ndarray, n_table: int) -> Groups:
        scorer, vocabulary = self.observations().scorer(0), self.records.vocabulary
        return find_groups(pairs, rough_log_odds(scorer, vocabulary, n_table), len(self.records))

    def tallies(self, rng: np.random.Generator, scorer: Any) -> Tallies:
        return sample_tallies(rng, scorer)


class CellEvidence(Evidence):
    """For a register of short cells, in which distinct entities agree only by chance."""

    @property
    def graded(self) -> np.ndarray:
        return self.records.vocabulary.graded

    def observe(self, z: Any) -> None:
        records = self.modelled
        arguments = as_public(records), *self.declare_parameters()
        NoisyRecords("records", z, *arguments, one_per_source=records.one_per_source)

    def declare_parameters(self) -> tuple[Any, Any, Any]:
        """Add the fields' parameters to the current model, and return them for ``NoisyRecords``."""
        pm.modelcontext(None).add_coords(
            {"field": list(map(str, self.records.fields)), "slip": prior.SLIPS}
        )
        distortion = pm.Beta("distortion", *prior.DISTORTION_PRIOR, dims="field")
        slip_shares = pm.Dirichlet("slip_shares", list(prior.SLIP_PRIOR), dims=("field", "slip"))
        concentration = pm.LogNormal("concentration", *prior.CONCENTRATION_PRIOR, dims="field")
        return distortion, slip_shares[:, :-1], concentration

    def shard(self, rows: np.ndarray) -> CellShard:
        return self.shard_of(
            dataclasses.replace(self.records, columns={}, unrepaired={}).take(rows)
        )

    def shard_of(self, records: Records) -> CellShard:
        """Return the evidence about some of the sampled records."""
        return CellShard(
            records if len(records) == len(self.rows) else without_unused_values(records)
        )

    def terms(self, idata: Any, pair: np.ndarray) -> list[Term]:
        records, [factors] = self.records, self._factors(idata, pair[None])
        terms: list[Term] = [(f, (f,), x) for f, x in zip(records.fields, factors, strict=True)]
        if lift := np.log(np.mean(1 / record_lifts(records.dependence, records.codes[pair]))):
            terms.append(("(columns that go together)", (), lift))
        if records.one_per_source is True and len(records.source_shares) > 1:
            terms.append(("(different sources)", (), source_factors(records.source_shares)[1]))
        return terms

    def match(
        self, idata: Any, new: pd.DataFrame, limits: Limits, widen: Widen
    ) -> tuple[np.ndarray, Callable[[np.ndarray], Judge]]:
        """Judge by the predictive of ``NoisyRecords``, at the posterior means of its parameters."""
        cells, prior = self._index.read(new), self.joining_odds(idata)
        pairs = self._index.candidates(cells, limits)
        # A row from a further source may join an entity that was as large as any could be.
        prior[-1] = prior[-2]

        def among(old: np.ndarray) -> Judge:
            joint = self._index.encode(cells, old, widen(pairs))
            scorer = RecordObservations.of(joint).scorer(len(old))
            # The limits of sources are applied afterwards.
            scorer.links[:, SOURCE] = -1
            scorer.rates[:] = _mean_rates(joint, idata)

            def judge(placed: np.ndarray, options: np.ndarray, position: np.ndarray) -> np.ndarray:
                place_all(scorer, placed)
                scores = placement_scores(scorer, options + np.array([len(old), 0]))
                return scores + prior[np.bincount(placed)[options[:, 1]]]

            return judge

        return pairs, among

    @functools.cached_property
    def _index(self) -> ValueIndex:
        return ValueIndex(self.modelled)

    def _factors(self, idata: Any, pairs: np.ndarray) -> np.ndarray:
        records = self.records
        return field_factors(records.vocabulary, _mean_rates(records, idata), records.codes, pairs)


def _mean_rates(records: Records, idata: Any) -> np.ndarray:
    distortion, slips, concentration = (
        posterior_mean(idata, name) for name in ("distortion", "slip_shares", "concentration")
    )
    return field_rates(records.vocabulary.graded, distortion, slips[:, :-1], concentration)
