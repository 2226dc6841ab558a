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
from pymc_microcluster.samplers.rules._rule_set import RuleSet, size_table
from pymc_microcluster.samplers.rules._solve import legal_labels, nearby_labels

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

    def rule_set(self) -> RuleSet:
        """Return all but ``allowed``, in the form that the samplers take."""
        links = self.links or check_links(None, None, len(self.rows))
        sizes = size_table(self.envelope.lower, self.envelope.upper)
        return RuleSet(links, len(self.names), sizes, self.loads, self.rows, self.names)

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


def read_bounds(names: pd.Index, min_size: Any, max_size: Any) -> tuple[Any, Any]:
    """Put bounds that are given by name in the groups' order; a group left out is free."""
    bounds = []
    for what, bound, free in (("min_size", min_size, 0), ("max_size", max_size, np.inf)):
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


def make_rules(
    rows: pd.Index, names: pd.Index, lower: np.ndarray, upper: np.ndarray, allowed: Any
) -> Rules:
    """Check that some assignment meets the bounds and ``allowed`` together."""
    rules = Rules(rows, names, flat_envelope(lower, upper), allowed)
    if rules.allowed is not None:
        rules.best(np.zeros(rules.allowed.shape))
    return rules


def weighted_rules(
    rows: pd.Index,
    names: pd.Index,
    allowed: np.ndarray | None,
    links: Links,
    weights: np.ndarray,
    bounds: tuple[Any, Any],
    held: np.ndarray | None = None,
) -> Rules:
    """Bound the groups' total weights, which include what other rows already have ``held``.

    With neither bound, the totals stay within the first of ever wider margins around the average
    for which legal labels are found.
    """
    n, k = len(rows), len(names)
    held = np.zeros(k) if held is None else held
    everyone, slack = np.append(weights, held), flat_envelope(np.zeros(k, np.int64), np.full(k, n))

    def within(min_size: Any, max_size: Any) -> Rules:
        loads = check_loads(everyone, k, min_size, max_size).after(n)
        limits = 0 if min_size is None else min_size, np.inf if max_size is None else max_size
        limits = np.full(k, limits[0], float), np.full(k, limits[1], float)
        return Rules(rows, names, slack, allowed, None if links.is_empty else links, loads, limits)

    rules = within(*bounds)
    assert rules.loads is not None
    if (over := rules.loads.upper < 0).any():
        raise ValueError(
            f"max_size is below the present weight of {name_some('group', names[over])}, and "
            "members do not move. Raise max_size."
        )
    check_plain_faults(rules.rule_set(), allowed)
    if bounds[0] is None and bounds[1] is None:
        # Placing each row in the lightest group meets the margin that the heaviest row sets.
        mean, table = everyone.sum() / k, None if allowed is None else rules.barriers()
        margins = EVEN * mean * 1.5 ** np.arange(np.log(k / EVEN) / np.log(1.5))
        for margin in np.sort(np.append(margins, weights.max() * (k - 1) / k)):
            even = within(max(mean - margin, 0.0), mean + margin)
            if nearby_labels(np.random.default_rng(0), even.rule_set(), table) is not None:
                return even
    return rules


def read_allowed(allowed: Any, rows: pd.Index, names: pd.Index) -> np.ndarray | None:
    """Return a table of booleans in the order of the rows and groups, or None if all are true."""
    if allowed is None:
        return None
    if isinstance(allowed, pd.DataFrame):
        allowed = allowed.iloc[
            _align(allowed.index, rows, "row"), _align(allowed.columns, names, "group")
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


def _align(given: pd.Index, wanted: pd.Index, noun: str) -> np.ndarray:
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
        f"allowed {fault}. Index it like the data, with the groups as its columns, or pass a plain "
        "array in the same order."
    )
