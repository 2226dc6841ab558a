"""The checked description of the groups to form."""

from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster._runtime._checks import check_option
from pymc_microcluster.samplers.rules._balance import Balance
from pymc_microcluster.samplers.rules._links import make_links
from pymc_microcluster.samplers.rules._loads import check_loads, whole_bounds
from pymc_microcluster.tables._columns import Fields
from pymc_microcluster.tables._frames import as_table
from pymc_microcluster.workflows.groups._balancing import Balancing, even_shares, plan_balance
from pymc_microcluster.workflows.groups._mixture import COVARIANCES, Mixture
from pymc_microcluster.workflows.groups._rule_arguments import (
    balanced_columns,
    lists_in_column,
    named_columns,
    read_row_lists,
    read_weights,
)
from pymc_microcluster.workflows.groups._rules import (
    Rules,
    make_rules,
    read_allowed,
    read_bounds,
    read_names,
    total_bounds,
    weighted_rules,
)
from pymc_microcluster.workflows.groups._table import (
    Encoding,
    Roster,
    check_traits,
    find_encoding,
    read_roster,
)


class GroupsProblem(NamedTuple):
    """The checked input.

    Attributes
    ----------
    encoding, mixture
        The *traits*: the columns that draw alike rows together.
    bounds
        The user's ``min_size`` and ``max_size``, of which either may be None.
    weights
        Each seated row's weight, or None.
    balancing
        The columns that are spread evenly, or None.
    rule_columns
        The column that each of ``together``, ``apart`` and ``weights`` names, if it names one.
    legal
        Labels that meet the rules, if there are links, weights or balance, and otherwise None.
    """

    roster: Roster
    encoding: Encoding
    mixture: Mixture
    rules: Rules
    bounds: tuple[Any, Any]
    weights: np.ndarray | None
    balancing: Balancing | None
    rule_columns: dict[str, Any]
    legal: np.ndarray | None

    @property
    def has_traits(self) -> bool:
        """Whether any column draws alike rows together."""
        return bool(self.encoding.columns)

    def balance(self) -> Balance | None:
        """Return the term that evens the groups out, if there is one."""
        if self.balancing is None:
            return None
        return self.balancing.term(self.balancing.features(self.roster.frame), _shares(self.rules))


def read_problem(
    data: Any,
    k: Any,
    min_size: Any,
    max_size: Any,
    covariance: str,
    allowed: Any,
    standardize: bool,
    *,
    fields: Fields = None,
    together: Any = None,
    apart: Any = None,
    weights: Any = None,
    balance: Any = None,
) -> GroupsProblem:
    """Check everything that describes the groups, and that some labels meet it all."""
    check_option("covariance", covariance, COVARIANCES)
    table = as_table("data", data)
    columns = named_columns(table, together=together, apart=apart, weights=weights)
    balanced = balanced_columns(balance, table)
    roster = read_roster(table, fields, wanted=balanced, spent=columns)
    rows, seated = roster.frame.index, roster.seated
    names = read_names(k, len(rows))
    bounds = read_bounds(names, min_size, max_size)
    allowed = read_allowed(allowed, table.index, names)
    allowed = None if allowed is None else allowed[seated]
    lists = [
        lists_in_column(table[value][seated])
        if name in columns
        else read_row_lists(name, value, table.index, seated)
        for name, value in (("together", together), ("apart", apart))
    ]
    links = make_links(lists[0], lists[1], rows)
    weights = None if weights is None else read_weights(weights, table, seated)
    if weights is None or (weights == 1).all():
        if weights is not None:
            check_loads(weights, len(names), *bounds)
        counts = bounds if weights is None else whole_bounds(*bounds)
        rules = make_rules(rows, names, *total_bounds(len(rows), names, *counts), allowed)
        rules = rules._replace(links=None if links.is_empty else links)
    else:
        rules = weighted_rules(rows, names, allowed, links, weights, bounds)

    used = [name for name, reading in roster.readings.items() if reading.kind != "ignore"]
    is_all = isinstance(balance, bool | np.bool_) and balance
    balanced = [name for name in used if is_all or name in balanced]
    encoding = find_encoding(roster, standardize, [name for name in used if name not in balanced])
    balancing = legal = None
    if balanced:
        plan = find_encoding(roster, True, balanced), roster.frame, _shares(rules)
        balancing = plan_balance(*plan, contested=bool(encoding.columns))
    elif weights is None and links.is_empty and len(names) > 1:
        check_traits(roster)
    if balanced or rules.links or rules.loads or (not encoding.columns and len(names) > 1):
        legal = rules.legal_labels()
    # With fewer than two numeric columns a tied covariance is one variance.
    if len(encoding.numeric) < {"spherical": 0, "diag": 1, "tied": 2}[covariance]:
        covariance = "spherical"
    n_levels = [len(levels) for levels in encoding.levels.values()]
    mixture = Mixture(*encoding.encode(roster.frame), n_levels, len(names), covariance)
    return GroupsProblem(
        roster, encoding, mixture, rules, bounds, weights, balancing, columns, legal
    )


def _shares(rules: Rules) -> np.ndarray:
    if rules.loads is None:
        return even_shares(rules.envelope.lower, rules.envelope.upper, len(rules.rows))
    return even_shares(rules.loads.lower, rules.loads.upper, rules.loads.weights.sum())
