"""Bringing an action back within the quotas of its model, which the search does not know."""

import numpy as np

from pymc_microcluster.decision._constraints import Constraints
from pymc_microcluster.decision._draws import Draws
from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.samplers.rules._links import check_links
from pymc_microcluster.samplers.rules._rule_set import RuleSet, size_table
from pymc_microcluster.samplers.rules._solve import legal_labels

#: So many repairs of the action are offered, and as many repairs of evenly spaced draws.
_CANDIDATES = 16


def within_quotas(
    rng: np.random.Generator, labels: np.ndarray, draws: Draws, rules: Constraints
) -> list[np.ndarray]:
    """Return ``labels`` if they meet the quotas, and else some that meet them and all the rules."""
    quotas, n, names = draws.model_quotas, draws.n_items, rules.names
    assert quotas is not None
    sizes = size_table(rules.lower, rules.upper)
    if names is None:
        sizes[:, 0] = 0.0
        k = min(len(rules.lower), rules.max_clusters)
    else:
        k = len(names)
    clusters = np.minimum(np.arange(k) if names is None else names, len(quotas.lower) - 1)
    links = rules.links or check_links(None, None, n)
    rule_set = RuleSet(links, k, sizes[:k], rules.loads, quotas=quotas.for_clusters(clusters))

    def places(labels: np.ndarray) -> np.ndarray:
        return (compact_labels(labels)[0] if names is None else np.searchsorted(names, labels)) % k

    if not rule_set.quotas.broken_by(places(labels)).any():
        return [labels]
    table = None if rules.allowed is None else np.where(rules.allowed, 0.0, -np.inf)
    drawn = np.linspace(0, draws.count - 1, _CANDIDATES).astype(int)
    starts = [draws.label_of_code[draws.codes(at)] for at in drawn]
    # A repair knows nothing of strata, which the draws already meet.
    starts += [labels] * _CANDIDATES * (rules.strata is None)
    found = [legal_labels(rng, rule_set, table, places(start)) for start in starts]
    return found if names is None else [names[each] for each in found]
