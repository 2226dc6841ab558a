"""The checked description of the groups to form."""

from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster._runtime._checks import check_option
from pymc_microcluster.samplers.rules._balance import Balance
from pymc_microcluster.samplers.rules._links import make_links
from pymc_microcluster.samplers.rules._loads import check_loads, whole_bounds
from pymc_microcluster.tables._columns import Fields, blank_rows
from pymc_microcluster.tables._frames import as_table
from pymc_microcluster.workflows.groups._balancing import Balancing, even_shares, plan_balance
from pymc_microcluster.workflows.groups._goals import (
    NO_GOALS,
    Goals,
    goal_columns,
    read_goals,
    read_importance,
    unit_weight,
    warn_of_idle_goals,
)
from pymc_microcluster.workflows.groups._levels import level_requests, read_quotas
from pymc_microcluster.workflows.groups._mixture import COVARIANCES, LEVEL_WEIGHT, Mixture
from pymc_microcluster.workflows.groups._rule_arguments import (
    balanced_columns,
    coordinate_columns,
    lists_in_column,
    named_columns,
    read_row_lists,
    read_weights,
)
from pymc_microcluster.workflows.groups._rules import (
    Rules,
    counted_rules,
    free_rules,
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

#: Beside stated goals, a random swap costs a perfect balance at most as much as this many ranks.
_BALANCE_IN_RANKS = 4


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
        Labels that meet the rules, if there are links, weights, quotas or balance, and
        otherwise None.
    goals
        The choices, wishes and the like.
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
    goals: Goals = NO_GOALS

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
    quotas: Any = None,
    never_alone: Any = None,
    importance: Any = None,
    coordinates: Any = None,
    **stated: Any,
) -> GroupsProblem:
    """Check everything that describes the groups, and that some labels meet it all.

    ``stated`` holds the arguments that :func:`read_goals` takes.
    """
    check_option("covariance", covariance, COVARIANCES)
    table = as_table("data", data)
    columns = named_columns(table, together=together, apart=apart, weights=weights)
    balanced = balanced_columns(balance, table)
    coordinates = coordinate_columns(coordinates, table, balanced)
    requests = level_requests(table, quotas, never_alone)
    seated = ~blank_rows(table)
    rows = table.index[seated]
    names = read_names(k, len(rows))
    goals = read_goals(table, seated, names, stated)
    warn_of_idle_goals(goals)
    uses = {"quotas": requests[0], "never_alone": requests[1], **goal_columns(table, stated)}
    uses["the rows' names"] = goals.reading.get("naming", ())
    spent = {name: use for use, named in uses.items() for name in named}
    spent |= {name: argument for argument, name in columns.items()}
    roster = read_roster(table, fields, wanted=balanced, spent=spent, coordinates=coordinates)

    bounds = read_bounds(names, min_size, max_size)
    allowed = read_allowed(allowed, table.index, names)
    lists = [
        lists_in_column(table[value][seated])
        if name in columns
        else read_row_lists(name, value, table.index, seated)
        for name, value in (("together", together), ("apart", apart))
    ]
    links = make_links(lists[0], lists[1], rows)
    quotas = read_quotas(table[seated], names, *requests)
    rules = free_rules(rows, names, None if allowed is None else allowed[seated], links, quotas)
    weights = None if weights is None else read_weights(weights, table, seated)
    rules = _bound_sizes(rules, weights, bounds)

    used = [name for name, reading in roster.readings.items() if reading.kind != "ignore"]
    is_all = isinstance(balance, bool | np.bool_) and balance
    balanced = [x for x in used if x in balanced or (is_all and x not in coordinates)]
    importance = read_importance(importance, [*goals.stated, *used, *["spreads"] * bool(balanced)])
    goals = goals._replace(importance=importance, reading={**goals.reading, "quotas": requests})
    is_bare = not (balanced or goals.stated) and weights is None and rules.is_flow
    if is_bare and len(names) > 1:
        check_traits(roster)
    traits = [x for x in used if x not in balanced and importance.get(x) != 0]
    encoding = find_encoding(
        roster, standardize, traits, coordinates * (set(coordinates) <= {*traits})
    )
    encoding, mixture = _mixture(encoding, roster, len(names), covariance, importance)
    balancing = legal = None
    if balanced:
        plan = find_encoding(roster, True, balanced), roster.frame, _shares(rules), importance
        dearest = (
            _BALANCE_IN_RANKS * unit_weight(len(names))
            if set(goals.stated) - {"previous"}
            else np.inf
        )
        contested = bool(encoding.columns or goals.stated)
        balancing = plan_balance(*plan, contested=contested, dearest=dearest)
    if balanced or not rules.is_flow:
        legal = rules.legal_labels()
    return GroupsProblem(
        roster, encoding, mixture, rules, bounds, weights, balancing, columns, legal, goals
    )


def _bound_sizes(rules: Rules, weights: np.ndarray | None, bounds: tuple[Any, Any]) -> Rules:
    if weights is not None and not (weights == 1).all():
        return weighted_rules(rules, weights, bounds)
    if weights is not None:
        check_loads(weights, len(rules.names), *bounds)
        bounds = whole_bounds(*bounds)
    lower, upper = total_bounds(len(rules.rows), rules.names, *bounds)
    if (quotas := rules.quotas) is not None:
        # A group that is closed needs nobody.
        rules = rules._replace(quotas=quotas._replace(lower=quotas.lower * (upper > 0)[:, None]))
    return counted_rules(rules, lower, upper)


def _mixture(
    encoding: Encoding, roster: Roster, k: int, covariance: str, importance: dict[Any, float]
) -> tuple[Encoding, Mixture]:
    """Stretch an important number, and let the shares of an important category vary more."""
    d, weights = len(encoding.numeric), encoding.weights(importance)
    # With fewer than two numeric columns a tied covariance is one variance.
    if d < {"spherical": 0, "diag": 1, "tied": 2}[covariance]:
        covariance = "spherical"
    if d and np.ptp(weights[:d]):
        if covariance != "spherical":
            raise ValueError(
                f"Under covariance={covariance!r} the scale of each number is learned, so all must "
                'have the same importance. Use covariance="spherical".'
            )
        stretch = weights[:d] / weights[:d].mean()
        if encoding.view is not None:
            stretch = np.append(stretch[:-2], [stretch[-2:].mean()] * len(encoding.view))
        encoding = encoding._replace(scale=encoding.scale / np.sqrt(stretch))
    n_levels = [len(levels) for levels in encoding.levels.values()]
    rows = encoding.encode(roster.frame)
    return encoding, Mixture(*rows, n_levels, k, covariance, LEVEL_WEIGHT / weights[d:])


def _shares(rules: Rules) -> np.ndarray:
    if rules.loads is None:
        return even_shares(rules.envelope.lower, rules.envelope.upper, len(rules.rows))
    return even_shares(rules.loads.lower, rules.loads.upper, rules.loads.weights.sum())
