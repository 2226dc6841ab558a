"""One chain over the groups: exact draws from the model, and sweeps at other temperatures."""

from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster.samplers.assignment._bounds import Sizes
from pymc_microcluster.samplers.assignment._sampler import AssignmentSampler
from pymc_microcluster.samplers.rules._balance import Balance
from pymc_microcluster.samplers.rules._sampler import RuleSampler
from pymc_microcluster.samplers.rules._ties import NO_TIES, Ties
from pymc_microcluster.steps._joint_assignment import JointAssignment
from pymc_microcluster.workflows.groups._collapsed import mixture_scorer, set_precision
from pymc_microcluster.workflows.groups._mixture import Mixture, MixtureParameters
from pymc_microcluster.workflows.groups._rules import Rules

#: Where no size can change, swaps do nearly all the work, and other moves come once in so many.
_THOROUGH = 8
#: Exchanges end when so many in a row gain nothing.
_PATIENCE = 12
_UNIT_STATS = {"method": JointAssignment.method_names.index("units"), "mean_block": 0.0}


class Target(NamedTuple):
    """All terms of the model. One that is not in force is None.

    Attributes
    ----------
    scores, ties
        The log-weights of the stated goals.
    nearby
        In small groups, some similar rows for each. The means are then integrated out.
    """

    rules: Rules
    mixture: Mixture | None = None
    balance: Balance | None = None
    scores: np.ndarray | None = None
    ties: Ties = NO_TIES
    nearby: np.ndarray | None = None

    @property
    def is_table(self) -> bool:
        """Whether, given the parameters, rows that have no links meet only in the sizes."""
        rules = self.rules
        joins = self.balance or rules.loads or rules.quotas or len(self.ties.scores)
        return not joins and self.nearby is None


class GroupSampler:
    """The moves of one chain. With ``by_swaps`` it never takes the samplers of tables."""

    def __init__(self, target: Target, *, by_swaps: bool = False) -> None:
        self._target, self._sweeps = target, 0
        rules, n = target.rules, len(target.rules.rows)
        self._barriers = None if rules.allowed is None else rules.barriers()
        self._flow = self._units = None
        if target.is_table and not by_swaps:
            self._flow = AssignmentSampler(Sizes(*rules.envelope[:2], rules.size_weights()))
        if self._flow is None or rules.links is not None:
            self._scorer = mixture_scorer(None if target.nearby is None else target.mixture, n)
            self._units = RuleSampler(
                rules.rule_set(),
                target.balance,
                only_linked=self._flow is not None,
                ties=target.ties,
                other=self._scorer,
                nearby=target.nearby,
            )
        is_rigid = rules.loads is None and (rules.envelope.lower == rules.envelope.upper).all()
        self._interval = _THOROUGH if is_rigid and not target.is_table else 1
        self._are_swaps_enough = self._interval > 1 and rules.is_flow and rules.allowed is None

    def draw(
        self, rng: np.random.Generator, labels: np.ndarray, parameters: MixtureParameters | None
    ) -> tuple[MixtureParameters | None, dict[str, Any]]:
        """Redraw ``labels`` in place and then the parameters, which it returns with some stats.

        Where the labels are drawn without the means, the means are drawn anew before anything else
        reads them, which keeps the posterior invariant.
        """
        mixture, table = self._target.mixture, None
        if mixture is None or parameters is None:
            return None, self._sweep(rng, labels, None, 1.0)
        if self._target.nearby is None:
            table = mixture.table(parameters)
        else:
            mixture = mixture.completed(rng, parameters, labels)
            set_precision(self._scorer, mixture, parameters.precision)
            self._scorer.power[:] = 1.0
        stats = self._sweep(rng, labels, table, 1.0)
        return mixture.draw(rng, parameters, labels), stats

    def temper(
        self,
        rng: np.random.Generator,
        labels: np.ndarray,
        power: np.ndarray,
        strictness: float,
        parameters: MixtureParameters | None = None,
    ) -> None:
        """Sweep under these powers of the likelihood's parts and of the other terms.

        The spread is that of ``parameters``, or else the one that suits the labels.
        """
        mixture, table = self._target.mixture, None
        if mixture is not None:
            parameters = parameters or mixture.fit(labels)
            if self._target.nearby is None:
                table = mixture.tempered_table(rng, labels, power, parameters)
            else:
                mixture = mixture.completed(None, parameters, labels)
                set_precision(self._scorer, mixture, parameters.precision)
                self._scorer.power[:] = power
        self._sweep(rng, labels, table, strictness)

    def improve(self, labels: np.ndarray, rounds: int) -> None:
        """In small groups, improve the labels under the weights of the last sweep.

        Swaps are slow to undo a misfit that runs through many groups, which exchanges do at once.
        """
        if self._units is not None and self._target.nearby is not None:
            self._units.improve(labels, rounds, _PATIENCE)

    def _sweep(
        self, rng: np.random.Generator, labels: np.ndarray, table: Any, strictness: float
    ) -> dict[str, Any]:
        scores, links = self._target.scores, self._target.rules.links
        if scores is not None:
            table = strictness * scores if table is None else table + strictness * scores
        if self._barriers is not None:
            table = self._barriers if table is None else table + self._barriers
        stats = _UNIT_STATS | {"largest_block": 0}
        if self._flow is not None and not (links and links.is_linked.all()):
            free = np.zeros((len(labels), len(self._flow.sizes.lower))) if table is None else table
            free = free if self._units is None else self._units.pinned(free, labels)
            stats = self._flow.update(rng, free, labels)._asdict()
        if self._units is not None:
            self._sweeps += 1
            thorough = self._sweeps % self._interval == 0 and not self._are_swaps_enough
            self._units.update(rng, table, labels, strictness=strictness, thorough=thorough)
        return stats
