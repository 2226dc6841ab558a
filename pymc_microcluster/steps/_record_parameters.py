"""The step for all continuous variables of the deduplication model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_microcluster.likelihoods.records._distribution import RecordObservations
from pymc_microcluster.likelihoods.records._evidence import sample_tallies
from pymc_microcluster.likelihoods.records._posterior import FieldPriors, update_fields
from pymc_microcluster.likelihoods.records._scorer import KEEP, REDRAW, field_rates, place_all
from pymc_microcluster.steps._base import SeededStep
from pymc_microcluster.steps._point_function import Point


class RecordParameters(SeededStep):
    """Update the size shares and the fields' parameters in one pass over the linked records.

    It is written for :func:`deduplication_model`, whose variables it takes in this order:
    ``size_shares``, ``distortion``, ``slip_shares`` and ``concentration``. The size shares are
    conjugate. The others are updated given a fresh, exact draw of each cluster's latent history,
    which is then forgotten, so the collapsed posterior is invariant.

    Parameters
    ----------
    observations
        The model's records.
    band_of_size
        The entry of ``size_shares`` that each size, from one, belongs to.
    """

    name = "record_parameters"

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        observations: RecordObservations,
        band_of_size: np.ndarray,
        **kwargs: Any,
    ) -> None:
        super().__init__(vars, **kwargs)
        self._names = [variable.name for variable in self.vars]
        self._observations, self._band_of_size = observations, band_of_size
        rvs = [self._model.values_to_rvs[variable] for variable in self.vars]
        params = self._compile([p for rv in rvs for p in rv.owner.op.dist_params(rv.owner)])
        self._size_weights, alpha, beta, slips, mean, deviation = params({})
        ones = np.ones((observations.codes.shape[1], 1))
        pairs = (
            np.column_stack(np.broadcast_arrays(*pair))
            for pair in ((alpha, beta), (mean, deviation))
        )
        betas, normals = (ones * pair for pair in pairs)
        self._priors = FieldPriors(betas, ones * slips, normals)
        self._compile_kernels()

    def _compile_kernels(self) -> None:
        """Run the kernels once, so that forked workers inherit them compiled."""
        scorer, rng = self._observations.scorer(1), np.random.default_rng(0)
        place_all(scorer, np.zeros(1, np.int64))
        log_rates = np.zeros((len(scorer.rates), KEEP + 1))
        tallies, graded = sample_tallies(rng, scorer), self._observations.vocabulary.graded
        update_fields(rng, log_rates, np.zeros(len(log_rates)), tallies, self._priors, graded)

    def _start_chain(self, point: Point) -> Point:
        self._scorer = self._observations.scorer(len(self._observations.codes))
        return point

    def _step(self, point: Point) -> tuple[Point, dict[str, Any]]:
        _, log_odds, log_ratios, log_concentration = (point[name] for name in self._names)
        log_rates = np.empty((len(log_odds), KEEP + 1))
        log_rates[:, :REDRAW], log_rates[:, REDRAW] = log_ratios, -log_ratios.sum(axis=1)
        log_rates[:, :KEEP] -= np.logaddexp.reduce(log_rates[:, :KEEP], axis=1)[:, None]
        slip_shares, log_distortion = np.exp(log_rates[:, :REDRAW]), -np.logaddexp(0, -log_odds)
        log_rates[:, :KEEP] += log_distortion[:, None]
        log_rates[:, KEEP] = log_distortion - log_odds
        log_concentration = np.array(log_concentration, np.float64)

        graded, labels = self._observations.vocabulary.graded, point["z"].astype(np.int64)
        self._scorer.rates[:] = field_rates(
            graded, np.exp(log_distortion), slip_shares, np.exp(log_concentration)
        )
        place_all(self._scorer, labels)
        tallies = sample_tallies(self.rng, self._scorer)
        update_fields(self.rng, log_rates, log_concentration, tallies, self._priors, graded)

        histogram = np.bincount(np.bincount(labels))[1:]
        bands = self._band_of_size[: len(histogram)]
        counts = np.bincount(bands, histogram, len(self._size_weights))
        values = (
            _log_ratios(draw_log_gammas(self.rng, self._size_weights + counts)),
            np.logaddexp.reduce(log_rates[:, :KEEP], axis=1) - log_rates[:, KEEP],
            _log_ratios(log_rates[:, :KEEP]),
            log_concentration,
        )
        return dict(zip(self._names, values, strict=True)), {}


def draw_log_gammas(rng: np.random.Generator, shapes: np.ndarray) -> np.ndarray:
    """Return a Dirichlet draw as unnormalised logs, which small weights cannot underflow."""
    return np.log(rng.standard_gamma(shapes + 1)) + np.log1p(-rng.random(len(shapes))) / shapes


def _log_ratios(log_shares: np.ndarray) -> np.ndarray:
    """Apply PyMC's simplex transform to the logs of shares on any scale."""
    centre = log_shares.sum(axis=-1, keepdims=True) / log_shares.shape[-1]
    return log_shares[..., :-1] - centre
