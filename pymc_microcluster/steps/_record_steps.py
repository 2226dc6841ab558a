"""The two steps of the deduplication model, which evaluate no graph while they sample.

Both read that model's variables by name, and expect them without transforms.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln

from pymc_microcluster.likelihoods.records._distribution import RecordObservations
from pymc_microcluster.likelihoods.records._evidence import sample_tallies
from pymc_microcluster.likelihoods.records._posterior import FieldPriors, update_fields
from pymc_microcluster.likelihoods.records._scorer import KEEP, REDRAW, place_all
from pymc_microcluster.samplers._partition import make_weights
from pymc_microcluster.steps._base import SeededStep
from pymc_microcluster.steps._chaperones import Chaperones
from pymc_microcluster.steps._point_function import Point
from pymc_microcluster.steps._record_sizes import SizeBands

PARAMETERS = "size_shares", "distortion", "slip_shares", "concentration"
#: A share that underflowed to zero would rule its sizes out.
_LEAST_SHARE = 1e-300


class RecordChaperones(Chaperones):
    """:class:`Chaperones`, with the prior's weights and the scorer's rates computed in NumPy."""

    def __init__(self, vars: Sequence[Any], *, bands: SizeBands, **kwargs: Any) -> None:
        self._band = bands.band
        self._log_within = gammaln(np.arange(len(bands.band)) + 2) + np.log(bands.within)
        self._log_v = np.empty(0)
        super().__init__(vars, **kwargs)

    def _follow(self, point: Point, labels: np.ndarray) -> None:
        if not len(self._log_v):
            self._log_v = gammaln(np.arange(len(labels) + 1) + 1)
        [term] = self._target.collapsed
        term.observations.set_parameters(term.scorer, labels, *_field_parameters(point))
        log_w = np.append(0.0, self._log_within + np.log(point["size_shares"])[self._band])
        self._chain.weights = make_weights(self._log_v, log_w[None], None, True)
        if not self._chain.assign(labels):
            raise ValueError("The records rule out the starting value of z. Start from singletons.")


class RecordParameters(SeededStep):
    """Update the size shares and the fields' parameters in one pass over the linked records.

    The size shares are conjugate. The others are updated given a fresh, exact draw of each
    cluster's latent history, which is then forgotten, so the collapsed posterior is invariant.
    """

    name = "record_parameters"

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        observations: RecordObservations,
        bands: SizeBands,
        **kwargs: Any,
    ) -> None:
        super().__init__(vars, **kwargs)
        self._observations, self._bands = observations, bands
        nodes = [self._model[name].owner for name in PARAMETERS]
        constants = self._compile([param for node in nodes for param in node.op.dist_params(node)])
        self._size_weights, alpha, beta, slips, mean, deviation = constants({})
        ones = np.ones((observations.codes.shape[1], 1))
        self._priors = FieldPriors(
            ones * np.column_stack([alpha, beta]),
            ones * slips,
            ones * np.column_stack([mean, deviation]),
        )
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
        labels, graded = point["z"].astype(np.int64), self._observations.vocabulary.graded
        self._observations.set_parameters(self._scorer, labels, *_field_parameters(point))
        place_all(self._scorer, labels)
        tallies = sample_tallies(self.rng, self._scorer)

        distortion = point["distortion"][:, None]
        log_rates = np.log(np.concatenate([distortion * point["slip_shares"], 1 - distortion], 1))
        log_concentration = np.log(point["concentration"])
        update_fields(self.rng, log_rates, log_concentration, tallies, self._priors, graded)
        slips = np.exp(log_rates[:, :KEEP])
        distortion = slips.sum(axis=1)

        size_shares = self.rng.dirichlet(self._size_weights + self._bands.count(labels))
        return {
            "size_shares": np.maximum(size_shares, _LEAST_SHARE),
            "distortion": distortion,
            "slip_shares": slips / distortion[:, None],
            "concentration": np.exp(log_concentration),
        }, {}


def _field_parameters(point: Point) -> tuple[np.ndarray, ...]:
    return point["distortion"], point["slip_shares"][:, :REDRAW], point["concentration"]
