"""The links, weights and balance that a model puts on a vector of labels."""

import contextlib
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant

from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.priors._balance import ImbalanceRV
from pymc_microcluster.priors._known_links import KnownLinksRV
from pymc_microcluster.samplers.partition._scorer import Scorer
from pymc_microcluster.samplers.partition._state import Weights
from pymc_microcluster.samplers.rules._balance import Balance
from pymc_microcluster.samplers.rules._link_scorer import link_scorer
from pymc_microcluster.samplers.rules._links import merge_links
from pymc_microcluster.samplers.rules._rule_set import RuleSet
from pymc_microcluster.samplers.rules._solve import legal_labels, nearby_labels
from pymc_microcluster.samplers.rules._strata import check_links_within
from pymc_microcluster.steps._cells import Cells


class ModelRules:
    """The rules that a step's own moves enforce. It is false if there are none.

    Attributes
    ----------
    terms
        The model's variables that state the rules, which the step need not weigh otherwise.
    """

    def __init__(self, model: pm.Model, labels: Any, *, takes_balance: bool) -> None:
        self._prior, self._node = labels.owner.op, labels.owner
        self.terms, params = [], {KnownLinksRV: [], ImbalanceRV: []}  # type: ignore[var-annotated]
        for rv in model.observed_RVs:
            op = rv.owner.op
            wanted = type(op) is KnownLinksRV or (
                type(op) is ImbalanceRV and takes_balance and not params[ImbalanceRV]
            )
            if wanted and op.dist_params(rv.owner)[0] is labels:
                self.terms.append(rv)
                params[type(op)].append([param.data for param in op.dist_params(rv.owner)[1:]])
        self.links = merge_links([table for [table] in params[KnownLinksRV]], self._prior.n)
        self._cells = Cells(self._prior)
        if self._cells:
            check_links_within(self.links, self._cells.codes)
        self.balance = Balance(*params[ImbalanceRV][0]) if params[ImbalanceRV] else None
        weights = getattr(self._prior, "item_weights", None)
        self.loads = None if weights is None else weights.loads

    def __bool__(self) -> bool:
        return not (self.links.is_empty and self.are_only_links)

    @property
    def are_only_links(self) -> bool:
        """Whether the moves of single items can serve the items that have no links."""
        return self.loads is None and self.balance is None

    def scorers(self, linked: bool) -> tuple[Scorer, ...]:
        """Return an empty scorer of the links, if there are any. Unless ``linked``, it has none."""
        if self.links.is_empty:
            return ()
        return (link_scorer(self.links if linked else merge_links([], self._prior.n)),)

    def rule_set(self, log_w: np.ndarray) -> RuleSet:
        """Combine the rules with the prior's weights of the sizes."""
        return RuleSet(self.links, self._cells.count, log_w, self.loads)

    def repair(self, rng: np.random.Generator, labels: np.ndarray, weights: Weights) -> np.ndarray:
        """Return legal labels near ``labels``, or raise if the rules contradict the prior.

        They also avoid what the likelihood forbids, if they can. That may depend on other
        variables, so it is no contradiction.
        """
        rules, labels = self._problem(labels, weights)
        own, table = self._prior.tables(self._node).log_item, weights.log_item
        own = self._cells.spread(own.data if isinstance(own, Constant) else None)
        labels = legal_labels(rng, rules, None if own is None else _barriers(own), labels)
        if len(table) and table[np.arange(len(labels)), labels].min() == -np.inf:
            with contextlib.suppress(ValueError):
                return legal_labels(rng, rules, _barriers(table[:, : rules.k]), labels)
        return labels

    def nearby(
        self, rng: np.random.Generator, labels: np.ndarray, weights: Weights, legal: np.ndarray
    ) -> np.ndarray:
        """Return legal labels near ``labels`` if a quick search finds some, and else ``legal``."""
        rules, labels = self._problem(labels, weights)
        found = nearby_labels(rng, rules, _barriers(weights.log_item[:, : rules.k]), labels)
        return legal if found is None else found

    def _problem(self, labels: np.ndarray, weights: Weights) -> tuple[RuleSet, np.ndarray]:
        """Return the rules and a start, in no more labels than the prior can use at once."""
        k = self._cells.count
        if self._prior.exchangeable and weights.log_v[-1] == -np.inf:
            k = int(np.flatnonzero(weights.log_v > -np.inf)[-1])
            labels = compact_labels(labels)[0] % k
        return RuleSet(self.links, k, weights.log_w, self.loads), labels


def _barriers(table: np.ndarray) -> np.ndarray | None:
    """Keep only what the table forbids, if it forbids anything."""
    return np.where(table > -np.inf, 0.0, -np.inf) if np.isneginf(table).any() else None
