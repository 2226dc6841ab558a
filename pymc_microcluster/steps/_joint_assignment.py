"""The step that redraws size-constrained labels jointly."""

import contextlib
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import Competence

from pymc_microcluster.numerics._random import accept
from pymc_microcluster.priors._size_arguments import check_legal
from pymc_microcluster.priors._size_constrained import SizeConstrainedRV
from pymc_microcluster.samplers.assignment._bounds import sizes_from_table
from pymc_microcluster.samplers.assignment._feasibility import legal_assignment
from pymc_microcluster.samplers.assignment._sampler import METHOD_NAMES, AssignmentSampler
from pymc_microcluster.samplers.partition._state import Weights
from pymc_microcluster.steps._base import LabelStep
from pymc_microcluster.steps._item_table import ItemLikelihood
from pymc_microcluster.steps._selection import best_step
from pymc_microcluster.steps.graph._model_logp import Correction
from pymc_microcluster.steps.graph._point_function import Point

__all__ = ["JointAssignment"]

#: A corrected sweep evaluates the whole logp for each proposal, so their number is capped.
_MAX_PROPOSALS = 200


class JointAssignment(LabelStep):
    """Redraw the labels of a :class:`SizeConstrainedCategorical`, many items at once.

    ``pm.sample`` selects this step automatically. Given the other variables, a likelihood that is a
    sum over items is a table with a row for each item, and the samplers of
    :func:`sample_assignment` leave the labels' conditional distribution under that table invariant.
    A term that the model's graph does not show to be such a sum stays out of the table. The step
    then logs a notice, makes small reversible moves, and accepts them by Metropolis-Hastings on
    that term's logp.

    Items that :class:`KnownLinks` joins move as one unit. Those units, and under ``item_weights``
    all items, are redrawn in small blocks that exchange several of them among a few clusters.

    Parameters
    ----------
    vars : list of variables
        The labels to update.
    method : {"auto", "dp", "rejection", "hybrid"}, default "auto"
        As in :func:`sample_assignment`.
    sweeps : int, default 1
        Passes over the items for each recorded draw.
    max_tries, max_difficulty : int, optional
        The hybrid's two settings, as in :func:`sample_assignment`.

    Notes
    -----
    The sampler stats are ``method`` (what ran, as an index into ``method_names``), ``mean_block``
    and ``largest_block`` (items redrawn together), ``moved`` (the share of items that changed
    cluster) and ``accept`` (the share of corrected moves that were kept, and otherwise 1).
    """

    name = "joint_assignment"
    method_names: ClassVar[tuple[str, ...]] = (*METHOD_NAMES, "corrected", "units")
    _takes_balance = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = LabelStep.stats_dtypes_shapes | {
        "method": (np.int8, []),
        "mean_block": (np.float64, []),
        "largest_block": (np.int64, []),
        "accept": (np.float64, []),
    }

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        method: str = "auto",
        sweeps: int = 1,
        max_tries: int | None = None,
        max_difficulty: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(vars, sweeps=sweeps, **kwargs)
        if not isinstance(self._prior, SizeConstrainedRV):
            raise ValueError(
                f"JointAssignment needs a SizeConstrainedCategorical, but {self._name} is a "
                f"{self._prior.name} variable. Use ReseatingGibbs."
            )
        settings = {"max_tries": max_tries, "max_difficulty": max_difficulty}
        self._settings: dict[str, Any] = {"method": method} | {
            k: v for k, v in settings.items() if v is not None
        }
        self._settings["short_sweeps"] = len(self._model.free_RVs) == 1
        self._settings["changing"] = not self._settings["short_sweeps"]
        if method != "auto" and not self._rules.are_only_links:
            raise ValueError(
                f'With item_weights, quotas or scored pairs, method must be "auto", not {method!r}.'
            )
        check_legal(
            f"The starting value of {self._name}", self._initial_point[self._name], self._rv
        )
        p, size_table, log_item, _ = self._prior.dist_params(self._rv.owner)
        self._prior_weights = self._compile([p, log_item])
        self._size_table = self._compile([size_table])
        self._likelihood = self._read_likelihood()
        point = self._first_start()
        self._reset(point)
        self._warm_up(point)

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Competence:
        """Claim size-constrained labels, unless a collapsed likelihood reads them."""
        ours = best_step(var) == JointAssignment.name
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE

    def _read_likelihood(self) -> Any:
        """Return an :class:`ItemLikelihood`, or something faster that is called like one."""
        return ItemLikelihood(self, self._weighed_terms)

    def _warm_up(self, point: Point) -> None:
        """Compile here what each forked worker would otherwise compile again."""
        self._log_weights(point)
        if self._rules:
            self._units.warm_up()
        if not self._rules.are_only_links:
            return
        sizes = sizes_from_table(np.array([[-np.inf, -np.inf, 0.0]] * 2))
        table = np.eye(4, 2)
        sampler = AssignmentSampler(sizes, **self._settings)
        sampler.update(np.random.default_rng(0), table, legal_assignment(table, sizes))

    def _reset(self, point: Point) -> None:
        check_legal(f"The starting value of {self._name}", point[self._name], self._rv)
        self._likelihood.reset(point)
        self._sizes_seen: list[np.ndarray] | None = None
        if self._rules:
            self._units = self._rules.sampler(self._size_table(point)[0])

    def _log_weights(self, point: Point) -> tuple[np.ndarray, Correction | None]:
        """Return the table of prior and likelihood, and bring the sampler up to date."""
        if (size_table := self._size_table(point)) is not self._sizes_seen:
            self._sizes_seen, self._sizes = size_table, sizes_from_table(size_table[0])
            self._sampler = AssignmentSampler(self._sizes, **self._settings)
        if self._distrusted:
            table = np.zeros((self._prior.n, self._prior.n_labels))
            correction = self._logp.correction(self._distrusted, point)
        else:
            table, correction = self._likelihood(point)
        p, log_item = self._prior_weights(point)
        if len(log_item):
            table = table + log_item
        elif p.min() < p.max():
            with np.errstate(divide="ignore"):
                table = table + np.log(p)
        return self._cells.spread(table), correction

    def _repair(self, rng: np.random.Generator, point: Point) -> np.ndarray:
        self._reset(point)
        if self._rules:
            return self._rules.repair(rng, self._labels(point), self._weights(point))
        # If the table leaves no assignment, the search goes on to the other variables.
        with contextlib.suppress(ValueError):
            return self._random_assignment(rng, point)
        return self._labels(point)

    def _disperse(self, point: Point, labels: np.ndarray) -> np.ndarray:
        start = self._random_assignment(self.rng, point)
        if self._rules:
            return self._rules.nearby(self.rng, start, self._weights(point), labels)
        return start

    def _weights(self, point: Point) -> Weights:
        table, _ = self._log_weights(point)
        return Weights(np.zeros(1), self._sizes.log_weights, table, False)

    def _random_assignment(self, rng: np.random.Generator, point: Point) -> np.ndarray:
        table, _ = self._log_weights(point)
        noise = np.where(np.isfinite(table), rng.random(table.shape), -np.inf)
        return legal_assignment(noise, self._sizes)

    def _log_ratio(self, point: Point, labels: np.ndarray) -> float:
        table, correction = self._log_weights(point)
        n, k = table.shape

        def log_weight(z: np.ndarray) -> float:
            if (counts := np.bincount(z, minlength=k)).max() > self._sizes.upper.max():
                return -np.inf
            sizes = self._sizes.log_weights[np.arange(k), counts]
            others = [term(z) for term in (correction, self._rules.logp) if term]
            return table[np.arange(n), z].sum() + sizes.sum() + sum(others)

        return log_weight(labels) - log_weight(self._labels(point))

    def _update(self, point: Point, labels: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        table, correction = self._log_weights(point)
        correction = self._annealed(point, correction)
        if not self._rules:
            return self._item_sweeps(table, correction, labels)
        method = self.method_names.index("units")
        stats = {"method": method, "mean_block": 0.0, "largest_block": 0, "accept": 1.0}
        if self._units.only_linked and not self._rules.links.is_linked.all():
            labels, stats = self._item_sweeps(self._units.pinned(table, labels), correction, labels)
        options: dict[str, Any] = {"log_w": self._sizes.log_weights, "correction": correction}
        for _ in range(self.sweeps):
            self._units.update(self.rng, table if table.any() else None, labels, **options)
        return labels, stats

    def _item_sweeps(
        self, table: np.ndarray, correction: Correction | None, labels: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if correction is not None:
            return self._corrected_sweeps(table, correction, labels)
        info = self._sampler.update(self.rng, table, labels, sweeps=self.sweeps)
        return labels, info._asdict() | {"accept": 1.0}

    def _corrected_sweeps(
        self, table: np.ndarray, correction: Correction, labels: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Propose by a kernel in detailed balance with the table, which cancels from the ratio."""
        current, blocks, accepted = correction(labels), [], 0
        for attempt in range(2 * self.sweeps * min(len(labels), _MAX_PROPOSALS)):
            proposal = labels.copy()
            # The sampler's cycles follow the table, but a sharp correction refuses most of them.
            (_swap if attempt % 2 else self._sampler.propose)(self.rng, table, proposal)
            if changed := np.count_nonzero(proposal != labels):
                blocks.append(changed)
                proposed = correction(proposal)
                if accept(self.rng, proposed - current):
                    labels, current, accepted = proposal, proposed, accepted + 1
        return labels, {
            "method": len(METHOD_NAMES),
            "mean_block": sum(blocks) / max(len(blocks), 1),
            "largest_block": max(blocks, default=0),
            "accept": accepted / len(blocks) if blocks else 1.0,
        }


def _swap(rng: np.random.Generator, table: np.ndarray, labels: np.ndarray) -> None:
    """Let two random items trade labels in place, by Metropolis on the table."""
    first, second = (rng.random(2) * len(labels)).astype(np.int64)
    a, b = labels[first], labels[second]
    if accept(rng, table[first, b] + table[second, a] - table[first, a] - table[second, b]):
        labels[first], labels[second] = b, a
