"""The groups' names, their bounds, and who may join which and with whom."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.samplers.assignment._bounds import check_bounds, name_some
from pymc_microcluster.samplers.assignment._feasibility import optimal_labels
from pymc_microcluster.samplers.assignment._min_cost_flow import Envelope, flat_envelope
from pymc_microcluster.samplers.rules._contradictions import check_plain_faults
from pymc_microcluster.samplers.rules._links import Links, check_links
from pymc_microcluster.samplers.rules._loads import Loads, check_loads
from pymc_microcluster.samplers.rules._quotas import LevelQuotas
from pymc_microcluster.samplers.rules._rule_set import RuleSet, size_table
from pymc_microcluster.samplers.rules._solve import legal_labels, nearby_labels
from pymc_microcluster.workflows._warnings import warn

#: Without bounds, each group's total weight is within this share of the average, if it can be.
EVEN = 0.02


class Rules(NamedTuple):
    """What an answer must meet. A rule that is not in force is None.

    ``envelope`` bounds the numbers of rows. Where rows have weights it is slack, and ``loads``
    holds the bounds, which ``load_bounds`` gives in the user's units.
    """

    rows: pd.Index
    names: pd.Index
    envelope: Envelope
    allowed: np.ndarray | None
    links: Links | None = None
    loads: Loads | None = None
    load_bounds: tuple[Any, Any] | None = None
    quotas: LevelQuotas | None = None

    @property
    def is_flow(self) -> bool:
        """Whether a minimum-cost flow can meet the rules."""
        return self.links is None and self.loads is None and self.quotas is None

    @property
    def treats_groups_alike(self) -> bool:
        """Whether any group may take the same rows as any other."""
        bounds = [*self.envelope[:2], *(self.loads or ())[1:3]]
        return self.allowed is None and not any(map(np.ptp, bounds))

    def size_weights(self) -> np.ndarray:
        """Return the log-weight of each size, with a row for each group."""
        return size_table(*self.envelope[:2]) + np.zeros((len(self.names), 1))

    def rule_set(self) -> RuleSet:
        """Return all but ``allowed``, in the form that the samplers take."""
        links = self.links or check_links(None, None, len(self.rows))
        sizes = size_table(self.envelope.lower, self.envelope.upper)
        return RuleSet(
            links, len(self.names), sizes, self.loads, self.rows, self.names, self.quotas
        )

    def barriers(self) -> np.ndarray:
        """Return a table that is minus infinity where a row is not allowed, and otherwise zero."""
        zeros = np.zeros((len(self.rows), len(self.names)))
        return zeros if self.allowed is None else np.where(self.allowed, zeros, -np.inf)

    def legal_labels(self) -> np.ndarray:
        """Return labels that meet every rule, or name the rows at fault."""
        table = None if self.allowed is None else self.barriers()
        return legal_labels(np.random.default_rng(0), self.rule_set(), table)

    def best(self, table: np.ndarray) -> np.ndarray:
        """Return the best labels under ``envelope`` and ``allowed``, or name the rows at fault."""
        if self.allowed is not None:
            table = np.where(self.allowed, table, -np.inf)
        return optimal_labels(table, self.envelope, self.rows, self.names, ("row", "group"))


def read_names(k: Any, n: int) -> pd.Index:
    """Return the names in ``k``, or a RangeIndex if it is a count."""
    if pd.api.types.is_list_like(k):
        names = pd.Index(list(k), name="group", tupleize_cols=False)
        if names.empty or names.has_duplicates or names.hasnans:
            raise ValueError(f"k must be a count or different names, but it is {list(names)}.")
    else:
        names = pd.RangeIndex(check_count("k", k), name="group")
    if len(names) > n:
        raise ValueError(f"k is {len(names)}, but data has only {n} rows. Use at most {n} groups.")
    return names


def read_bounds(
    names: pd.Index, min_size: Any, max_size: Any, arguments: Any = ("min_size", "max_size")
) -> tuple[Any, Any]:
    """Put bounds that are given by name in the groups' order; a group left out is free."""
    bounds = []
    for what, bound, free in zip(arguments, (min_size, max_size), (0, np.inf), strict=True):
        if isinstance(bound, Mapping | pd.Series):
            bound = dict(bound)
            if unknown := [repr(name) for name in bound if name not in names]:
                raise ValueError(
                    f"{what} has a bound for {name_some('group', unknown)}, but there are only "
                    f"{name_some('group', [repr(name) for name in names])}."
                )
            bound = [free if bound.get(name) is None else bound[name] for name in names]
        bounds.append(bound)
    return bounds[0], bounds[1]


def total_bounds(
    n: int, names: pd.Index, min_size: Any, max_size: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Check bounds that are in order. With neither, sizes differ by at most one."""
    k = len(names)
    if min_size is None and max_size is None:
        min_size, max_size = n // k, -(-n // k)
    return check_bounds(n, k, min_size, max_size, names)


def free_rules(
    rows: pd.Index, names: pd.Index, allowed: Any, links: Links, quotas: LevelQuotas | None
) -> Rules:
    """Return rules that leave the sizes open."""
    slack = flat_envelope(np.zeros(len(names), np.int64), np.full(len(names), len(rows)))
    return Rules(rows, names, slack, allowed, None if links.is_empty else links, quotas=quotas)


def counted_rules(rules: Rules, lower: np.ndarray, upper: np.ndarray) -> Rules:
    """Bound the numbers of rows, and check that some assignment meets that and ``allowed``."""
    rules = rules._replace(envelope=flat_envelope(lower, upper))
    if rules.allowed is not None:
        rules.best(np.zeros(rules.allowed.shape))
    return rules


def weighted_rules(
    rules: Rules, weights: np.ndarray, bounds: tuple[Any, Any], held: np.ndarray | None = None
) -> Rules:
    """Bound the groups' total weights, which include what other rows already have ``held``.

    With neither bound, the totals stay within the first of ever wider margins around the average
    for which legal labels are found. The average then leaves out what fills a group by itself.
    """
    n, k, names = len(rules.rows), len(rules.names), rules.names
    given = np.append(weights, np.zeros(k) if held is None else held)
    is_free, everyone = bounds[0] is None and bounds[1] is None, given
    if is_free:
        unit = np.arange(n) if rules.links is None else rules.links.unit
        everyone = _capped(given, np.append(unit, n + np.arange(k)), k)

    def within(min_size: Any, max_size: Any) -> Rules:
        loads = check_loads(everyone, k, min_size, max_size).after(n)
        limits = 0 if min_size is None else min_size, np.inf if max_size is None else max_size
        limits = np.full(k, limits[0], float), np.full(k, limits[1], float)
        return rules._replace(loads=loads, load_bounds=limits)

    loose = within(*bounds)
    assert loose.loads is not None
    if (over := loose.loads.upper < 0).any():
        raise ValueError(
            f"max_size is below the present weight of {name_some('group', names[over])}, and "
            "members do not move. Raise max_size."
        )
    check_plain_faults(loose.rule_set(), rules.allowed)
    if not is_free:
        return loose
    mean, table = everyone.sum() / k, None if rules.allowed is None else rules.barriers()
    margins = [EVEN / (2 + EVEN)] * bool((everyone < given).any())
    margins += [*EVEN * 1.5 ** np.arange(np.log(k / EVEN) / np.log(1.5))]
    # Placing each row in the lightest group meets the margin that the heaviest row sets.
    for margin in np.sort(np.append(margins, everyone[:n].max() * (k - 1) / k / mean)):
        even = within(mean * max(1 - margin, 0.0), mean * (1 + margin))
        if nearby_labels(np.random.default_rng(0), even.rule_set(), table) is not None:
            break
    else:
        even, margin = loose, np.inf
    if margin > EVEN and held is None:
        allowed = f"They may be {margin:.0%} off" if margin < np.inf else "They are left free"
        warn(
            f"No groups were found whose total weights are within {EVEN:.0%} of the average. "
            f"{allowed}. Give min_size and max_size to choose the bounds yourself."
        )
    return even


def _capped(weights: np.ndarray, unit: np.ndarray, k: int) -> np.ndarray:
    """Let a unit that outweighs a fair share count as just one share, of what the others weigh."""
    totals = np.bincount(unit, weights)
    heaviest = np.sort(totals)[::-1][:k]
    shares = (totals.sum() - heaviest.cumsum() + heaviest) / np.arange(k, 0, -1)
    share = shares[np.argmax(heaviest <= shares)]
    if share <= 1e-9 * heaviest[0] or heaviest[0] <= (1 + EVEN) * shares[0]:
        return weights
    return weights * (share / np.maximum(totals, share))[unit]


def read_allowed(allowed: Any, rows: pd.Index, names: pd.Index) -> np.ndarray | None:
    """Return a table of booleans in the order of the rows and groups, or None if all are true."""
    if allowed is None:
        return None
    if isinstance(allowed, pd.DataFrame):
        allowed = allowed.iloc[
            align("allowed", allowed.index, rows, "row"),
            align("allowed", allowed.columns, names, "group"),
        ]
    table = np.asarray(allowed)
    if table.shape != (len(rows), len(names)):
        raise ValueError(
            f"allowed has shape {table.shape}, but there are {len(rows)} rows and {len(names)} "
            "groups. Give True or False for each row in each group."
        )
    if table.dtype != bool:
        wrong = ~pd.DataFrame(table).isin([0, 1]).all(axis=1).to_numpy()
        if wrong.any():
            raise ValueError(
                f"allowed must be True or False, but is not in {name_some('row', rows[wrong])}."
            )
    return None if table.astype(bool).all() else table.astype(bool, order="C")


def align(argument: str, given: pd.Index, wanted: pd.Index, noun: str) -> np.ndarray:
    """Match by label; default labels that do not match are positions."""
    if not given.equals(wanted) and given.is_unique:
        positions = given.get_indexer(wanted)
        if (positions >= 0).all() and (noun == "row" or len(given) == len(wanted)):
            return positions
    if given.equals(wanted) or given.equals(pd.RangeIndex(len(given))):
        return np.arange(len(given))
    absent = wanted[~wanted.isin(given)]
    fault = f"lacks {name_some(noun, absent)}" if len(absent) else f"has other or repeated {noun}s"
    raise ValueError(
        f"{argument} {fault}. Index it like the data, with the groups as its columns, or pass a "
        "plain array in the same order."
    )
