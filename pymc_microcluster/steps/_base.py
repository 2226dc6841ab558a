"""What every step method of this package shares: one variable, seeds, and chains."""

import functools
import logging
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.traversal import toposort

from pymc_microcluster._pymc._compat import ChainHooks
from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.priors._base import LabelPrior, check_not_resized
from pymc_microcluster.steps import _safety_net
from pymc_microcluster.steps._cells import Cells
from pymc_microcluster.steps._legal_start import StartSearch, no_start_error
from pymc_microcluster.steps._naming import MAX_COUNTS, ClusterNamer
from pymc_microcluster.steps._rules import ModelRules
from pymc_microcluster.steps.graph._dependence import influenced, is_lookup
from pymc_microcluster.steps.graph._model_logp import Correction, ModelLogp
from pymc_microcluster.steps.graph._point_function import Point, PointFunction

log = logging.getLogger("pymc.microcluster")

#: A chain settles for this many tuning draws, in cycles that raise its correction's power to one.
_SETTLING_DRAWS, _CYCLE, _WEAKEST = 200, 10, 0.25
#: In this many draws of a cycle the labels see jittered parameters.
_SHAKEN_DRAWS = 3


class SeededStep(ChainHooks, BlockedStep):
    """A step that owns a generator and is told when a chain begins.

    One instance may run several chains in a row, or be pickled to a worker. A chain's draws must
    depend on its seed alone, so whatever a subclass learns or caches is dropped in
    ``_start_chain``.
    """

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._model = pm.modelcontext(model)
        vars = list(vars) if isinstance(vars, list | tuple) else [vars]
        self.vars = get_value_vars_from_user_vars(vars, self._model)
        self._compile_kwargs = compile_kwargs or {}
        self._functions: list[PointFunction] = []
        self._begin_chain(get_random_generator(rng))

    def _begin_chain(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.tune = True
        self._started = False
        for function in self._functions:
            function.forget()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Return the next point, leaving ``point`` as it is, and this step's stats."""
        if not self._started:
            point = self._start_chain(point)
            self._started = True
        changes, stats = self._step(point)
        return {**point, **changes}, [stats]

    def _compile(self, outputs: Sequence[Any], **options: Any) -> PointFunction:
        """Compile graphs over the model's random or value variables into a function of a point."""
        self._functions.append(PointFunction(self._model, outputs, self._compile_kwargs, **options))
        return self._functions[-1]

    def _start_chain(self, point: Point) -> Point:
        """Forget earlier chains, and return the point to start from."""
        return point

    def _step(self, point: Point) -> tuple[Point, dict[str, Any]]:
        """Return the new values of this step's variables, and its stats."""
        raise NotImplementedError


class LabelStep(SeededStep):
    """A step for one vector of labels; given several, PyMC makes one step for each.

    It starts each chain at random labels that the model allows, names the clusters alike in all
    chains during tuning, and now and then checks the subclass's moves against the model's logp.
    Under strata, the labels that a subclass gets and returns are :class:`Cells`.
    """

    default_blocked = False
    #: A subclass extends these; ``moved`` is the share of items whose label changed.
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"moved": (np.float64, [])}
    #: False for a step that is written for one model, and takes care of its starts and names.
    _reads_model: ClassVar[bool] = True
    #: Whether the step's own moves weigh the balance term of ``groups_model``.
    _takes_balance: ClassVar[bool] = False

    def __init__(self, vars: Sequence[Any], *, sweeps: int = 1, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        kind = type(self).__name__
        if len(self.vars) != 1:
            raise ValueError(f"{kind} updates one variable at a time. Leave out blocked=True.")
        self._rv = self._model.values_to_rvs[self.vars[0]]
        self._name: str = self.vars[0].name
        self._prior = self._rv.owner.op
        if not isinstance(self._prior, LabelPrior) or self._rv.ndim != 1:
            raise ValueError(
                f"{kind} needs one vector of labels with a prior from pymc_microcluster, "
                f"but {self._name} is a {self._prior.name} variable of {self._rv.ndim} dimensions."
            )
        self._cells = Cells(self._prior)
        check_not_resized(self._model, self._rv)
        self._rules = ModelRules(self._model, self._rv, takes_balance=self._takes_balance)
        self.sweeps = check_count("sweeps", sweeps)
        #: The model's own starting point, for compiling kernels and reading shapes.
        self._default_point: Point = self._model.initial_point(random_seed=0)
        self._has_initval = self._model.rvs_to_initial_values[self._rv] is not None
        self._initial_point: Point = kwargs.get("initial_point") or self._default_point
        #: The terms that the model's own logp weighs in this chain, since a shortcut has failed.
        self._distrusted: list[Any] = []
        #: Whether the model rules out its own start, so that no other step may run before this one.
        self._moves_start = False

    @functools.cached_property
    def _logp(self) -> ModelLogp:
        return ModelLogp(self._model, self._rv, self._compile_kwargs)

    @property
    def _weighed_terms(self) -> list[Any]:
        """The terms that read the labels, apart from the rules that the moves enforce."""
        return [term for term in self._logp.dependent if term not in self._rules.terms]

    @functools.cached_property
    def _has_parameters(self) -> bool:
        """Whether the labels index something that continuous variables decide, as in ``mu[z]``."""
        graphs = [self._logp.graphs[term] for term in self._weighed_terms]
        labelled = influenced(self.vars, graphs)
        continuous = influenced(self._model.continuous_value_vars, graphs)
        return any(
            is_lookup(node, labelled) and node.inputs[0] in continuous
            for node in toposort(graphs)
            if node.outputs[0] in labelled
        )

    @property
    def _is_settling(self) -> bool:
        """Whether the chain is leaving a random start, at which its parameters know nothing."""
        early = self.tune and self._is_dispersed and self._draw < _SETTLING_DRAWS
        return early and self._has_parameters

    def _annealed(self, point: Point, correction: Correction | None) -> Correction | None:
        """Weaken and shake a correction in cycles while the chain settles.

        In a block model, labels and parameters can lock on to a pattern in the noise, or two
        clusters can share two blocks evenly. The first state melts at the start of a cycle, and
        jittered parameters tip the second over. Real structure survives both.
        """
        if correction is None or not self._is_settling:
            return correction
        phase = self._draw % _CYCLE
        power = _WEAKEST ** (1 - phase / (_CYCLE - 1))
        if phase == 0:
            names = [variable.name for variable in self._model.continuous_value_vars]
            self._jitter = {name: self.rng.uniform(-1, 1, point[name].shape) for name in names}
        if phase >= _SHAKEN_DRAWS:
            return lambda labels: power * correction(labels)
        shaken = point | {name: point[name] + noise for name, noise in self._jitter.items()}
        plain, jittered = (self._logp.correction(self._weighed_terms, p) for p in (point, shaken))

        def annealed(labels: np.ndarray) -> float:
            shift = jittered(labels) - plain(labels)
            return power * (correction(labels) + (shift if np.isfinite(shift) else 0.0))

        return annealed

    @functools.cached_property
    def _search(self) -> StartSearch:
        return StartSearch(self._model, self._rv, self._logp, self._compile_kwargs)

    def _first_start(self) -> Point:
        """Return a legal point for a constructor to work with, or raise before sampling begins."""
        point = self._initial_point
        self._read_data(point)
        if self._is_legal(point):
            return point
        if given := self._is_given(point):
            self._check_given(point)
        start = self._legal_start(np.random.default_rng(0), point)
        moved = [name for name in point if not np.array_equal(start[name], point[name])]
        self._moves_start = bool(moved)
        if moved and (given or moved != [self._name]):
            log.warning(
                "The model rules out its starting values, so each chain searches for other values "
                f"of {' and '.join(moved)}."
            )
        return start

    def _start_chain(self, point: Point) -> Point:
        self._draw, self._distrusted, self._namer = 0, [], None
        self._read_data(point)
        given = self._is_given(point)
        self._jitter = {}
        self._is_dispersed = self._reads_model and not given
        if not self._is_legal(point):
            if given:
                self._check_given(point)
            # With this seed the constructor has seen the search succeed.
            point = self._legal_start(np.random.default_rng(0), point)
        self._reset(point)
        if given:
            return point
        if self._reads_model and self._prior.n * self._prior.n_labels <= MAX_COUNTS:
            self._namer = ClusterNamer(self._model, self._rv, self._logp, self._initial_point)
        # PyMC starts every chain alike, which would hide different modes from R-hat.
        start = self._with(point, self._disperse(point, self._labels(point)))
        if not self._is_legal(start):
            start = self._towards_legal(self.rng, start)
            start = start if self._is_legal(start) else point
            self._reset(start)
        return start

    def _is_given(self, point: Point) -> bool:
        """Tell whether the user chose the labels that a chain starts from."""
        default = np.array_equal(point[self._name], self._default_point[self._name])
        return self._has_initval or not default

    def _is_legal(self, point: Point) -> bool:
        self._labels(point)  # This raises if they are no labels at all.
        return not (self._reads_model and self._logp.impossible(point))

    def _legal_start(self, rng: np.random.Generator, point: Point) -> Point:
        point = self._towards_legal(rng, point)
        if impossible := self._logp.impossible(point):
            raise no_start_error(self._name, impossible)
        return point

    def _towards_legal(self, rng: np.random.Generator, point: Point) -> Point:
        """Move an illegal point as near to a legal one as can be found. ``_reset`` must follow."""
        repaired = self._with(point, self._repair(rng, point))
        if self._is_legal(repaired):
            return repaired
        self._logp.compile()
        return point if self._is_legal(point) else self._search(rng, repaired)

    def _step(self, point: Point) -> tuple[Point, dict[str, Any]]:
        if self.tune and self._namer is not None:
            point = self._namer(point)
        labels, stats = self._update(point, self._labels(point))
        if self._reads_model and _safety_net.is_due(self._draw):
            while mismatch := self._find_mismatch(point, labels):
                self._fall_back(point, mismatch)
                labels, stats = self._update(point, self._labels(point))
        self._draw += 1
        labels = self._cells.labels(labels)
        stats.setdefault("moved", np.count_nonzero(labels != point[self._name]) / len(labels))
        return {**point, self._name: labels.astype(self._rv.dtype)}, stats

    def _find_mismatch(self, point: Point, labels: np.ndarray) -> str | None:
        drawn = self._with(point, labels)

        def log_ratio(other: np.ndarray) -> float:
            return self._log_ratio(drawn, self._cells.of(other))

        earlier = point[self._name].astype(np.int64)
        return _safety_net.find_mismatch(self._logp, drawn, self._name, earlier, log_ratio)

    def _fall_back(self, point: Point, mismatch: str) -> None:
        """Hand the table's terms over to the model's logp, and if that fails, the scorers' too."""
        problem = f"{type(self).__name__} disagrees with the model about {self._name}: {mismatch}."
        others = [t for t in self._logp.terms if t is not self._rv and t not in self._rules.terms]
        unscored = [term for term in others if term not in self._scored_terms()]
        wider = [terms for terms in (unscored, others) if len(terms) > len(self._distrusted)]
        if not wider:
            raise RuntimeError(f"{problem} The step has no slower path left. Please report this.")
        self._distrusted = wider[0]
        earlier = "" if self.tune or not self._draw else " Its earlier draws may be wrong."
        log.warning(
            f"{problem} From draw {self._draw} on, this chain checks every move against the "
            f"model's logp, which is exact but much slower.{earlier} Please report this model."
        )
        self._reset(point)

    def _with(self, point: Point, labels: np.ndarray) -> Point:
        return {**point, self._name: self._cells.labels(labels).astype(self._rv.dtype)}

    def _labels(self, point: Point) -> np.ndarray:
        """Copy the labels, which kernels index with, out of the point."""
        labels = np.array(point[self._name], dtype=np.int64)
        n, n_labels = self._prior.n, self._prior.n_labels
        if labels.shape != (n,) or labels.min() < 0 or labels.max() >= n_labels:
            raise ValueError(
                f"{self._name} must hold {n} labels in 0..{n_labels - 1}, but it has shape "
                f"{labels.shape} and runs from {labels.min()} to {labels.max()}."
            )
        return self._cells.of(labels)

    def _reset(self, point: Point) -> None:
        """Drop whatever earlier chains left behind."""

    def _read_data(self, point: Point) -> None:
        """Check the model's data, which may have changed, before the logp stumbles over them."""

    def _check_given(self, point: Point) -> None:
        """Raise if the step cannot hold the labels that the user gave as a start."""

    def _repair(self, rng: np.random.Generator, point: Point) -> np.ndarray:
        """Return labels that the step's own weights allow, if it has a quick way to find some."""
        return self._labels(point)

    def _disperse(self, point: Point, labels: np.ndarray) -> np.ndarray:
        """Return random labels that the prior allows; the legal ``labels`` may be changed."""
        return labels

    def _scored_terms(self) -> list[Any]:
        """Return the terms that the step weighs by scorers."""
        return []

    def _log_ratio(self, point: Point, labels: np.ndarray) -> float:
        """Return the step's log-weight of ``labels``, less that of the point's labels."""
        raise NotImplementedError

    def _update(self, point: Point, labels: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """Run ``self.sweeps`` sweeps from ``labels``, an int64 copy; return labels and stats."""
        raise NotImplementedError
