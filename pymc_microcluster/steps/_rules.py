"""The links, weights, quotas, balance and scored pairs that a model puts on a vector of labels."""

import contextlib
import functools
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant

from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.priors._balance import ImbalanceRV
from pymc_microcluster.priors._known_links import KnownLinksRV
from pymc_microcluster.priors._pair_scores import PairScoresRV
from pymc_microcluster.priors._quotas import QuotasRV
from pymc_microcluster.samplers.partition._scorer import Scorer
from pymc_microcluster.samplers.partition._state import Weights
from pymc_microcluster.samplers.rules._balance import Balance
from pymc_microcluster.samplers.rules._link_scorer import link_scorer
from pymc_microcluster.samplers.rules._links import merge_links
from pymc_microcluster.samplers.rules._quotas import LevelQuotas, from_table, quota_scorer
from pymc_microcluster.samplers.rules._rule_set import RuleSet
from pymc_microcluster.samplers.rules._sampler import RuleSampler
from pymc_microcluster.samplers.rules._solve import legal_labels, nearby_labels
from pymc_microcluster.samplers.rules._strata import check_links_within
from pymc_microcluster.samplers.rules._ties import NO_TIES, Ties, tie_scorer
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
        self._cells, n = Cells(self._prior), self._prior.n
        self.terms: list[Any] = []
        self.balance, self.ties, links, quotas = None, NO_TIES, [], []
        for rv in model.observed_RVs:
            kind = type(rv.owner.op)
            if kind not in (KnownLinksRV, ImbalanceRV, PairScoresRV, QuotasRV):
                continue
            z, *params = rv.owner.op.dist_params(rv.owner)
            values = [param.data for param in params]
            # What is passed over here is weighed by the model's own logp.
            if z is not labels or (self._cells and kind is not KnownLinksRV):
                continue
            if kind is KnownLinksRV:
                links += values
            elif kind is PairScoresRV:
                self.ties = self.ties.join(Ties(*values))
            elif kind is ImbalanceRV and takes_balance and self.balance is None:
                self.balance = Balance(*values)
            elif kind is QuotasRV:
                quotas.append(from_table(values[0], n, repr(rv.name)))
            else:
                continue
            self.terms.append(rv)
        self.links = merge_links(links, n)
        self.quotas = functools.reduce(LevelQuotas.join, quotas) if quotas else None
        if self._cells:
            check_links_within(self.links, self._cells.codes)
        weights = getattr(self._prior, "item_weights", None)
        self.loads = None if weights is None else weights.loads

    def __bool__(self) -> bool:
        return not (self.links.is_empty and self.are_only_links)

    @property
    def are_only_links(self) -> bool:
        """Whether a table says all that there is to say about the items that have no links."""
        others = self.loads, self.balance, self.quotas
        return all(rule is None for rule in others) and not len(self.ties.scores)

    def scorers(self, linked: bool) -> tuple[Scorer, ...]:
        """Return empty scorers of the rules. Unless ``linked``, they forbid nothing."""
        n, scorers = self._prior.n, list[Scorer]()
        if not self.links.is_empty:
            scorers.append(link_scorer(self.links if linked else merge_links([], n)))
        if self.quotas is not None:
            levels = np.full(len(self.quotas.names), linked)
            scorers.append(quota_scorer(self.quotas.select(levels)))
        if len(self.ties.scores):
            scorers.append(tie_scorer(self.ties, n))
        return tuple(scorers)

    def rule_set(self, log_w: np.ndarray, k: int | None = None) -> RuleSet:
        """Combine the rules with the prior's weights of the sizes, in the first ``k`` labels."""
        k, quotas = k or self._cells.count, self.quotas
        quotas = quotas and quotas.for_clusters(np.arange(k))
        return RuleSet(self.links, k, log_w, self.loads, quotas=quotas)

    def sampler(self, log_w: np.ndarray) -> RuleSampler:
        """Return a sampler that weighs all the rules."""
        options: dict[str, Any] = {"only_linked": self.are_only_links, "ties": self.ties}
        return RuleSampler(self.rule_set(log_w), self.balance, **options)

    def logp(self, labels: np.ndarray) -> float:
        """Return the log of the terms that legal labels differ in."""
        return self.ties.logp(labels) + (self.balance.logp(labels) if self.balance else 0.0)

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
        return self.rule_set(weights.log_w, k), labels


def _barriers(table: np.ndarray) -> np.ndarray | None:
    """Keep only what the table forbids, if it forbids anything."""
    return np.where(table > -np.inf, 0.0, -np.inf) if np.isneginf(table).any() else None
