"""Precision, recall and the number of entities, from the verdicts on an audit's pairs."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.review._audit import Design, fingerprint, read_tickets
from pymc_microcluster.linkage.review._cells import read_verdict
from pymc_microcluster.tables._frames import as_table

_DRAWS = 4000
#: The log odds of a match that a stratum of unlinked pairs may have.
_GRID = np.arange(-24.0, 6.1, 0.25)
#: They are normal in the first stratum, with this mean and deviation.
_FIRST = (-1.0, 2.5)
#: From one stratum to the next they fall by a Student-t step, of this scale and these degrees.
_SCALE, _DEGREES = 0.6, 4
#: With this chance they drop to any lower value instead, as where a good ranking's matches end.
_DROP = 0.1
#: The step's usual size. Strata triple, so log 3 = 1.1 would put equally many misses in each. The
#: steep fall gives the optimistic end of an interval. The gentle one gives the fewest entities,
#: since small entities count most there, and a sample of pairs seldom holds them.
_FALL, _STEEP_FALL, _GENTLE_FALL = 1.5, 3.0, 1.3


def check_sample(name: str, sample: Any, columns: list[str], result: Any) -> pd.DataFrame:
    """Return a table that has these columns of an audit of ``result``."""
    table = as_table(name, sample)
    if missing := [column for column in columns if column not in table]:
        raise ValueError(
            f"{name} lacks the columns {missing} of the table that audit() returns. Other pairs, "
            "such as questions, are not drawn at random, and cannot measure accuracy."
        )
    table = table[table[columns].notna().any(axis=1)]
    if table.empty or read_tickets(table["audit"])[0].fingerprint != fingerprint(result):
        raise ValueError(
            f"{name} was drawn from another result, so its weights do not fit this one. Use the "
            "result that drew it, which save() can keep, or draw a new audit."
        )
    return table


def read_sample(sample: pd.DataFrame) -> tuple[Design, np.ndarray, np.ndarray]:
    """Return an audit's design, and for each stratum the pairs that were judged and that match."""
    verdicts = [read_verdict(cell, f"Row {row}") for row, cell in sample["same"].items()]
    is_judged = np.array([verdict is not None for verdict in verdicts], bool)
    if not is_judged.any():
        raise ValueError("No pair of the audit is judged. Write yes or no in the column 'same'.")
    design, strata = read_tickets(sample["audit"][is_judged])
    matches = np.array(verdicts)[is_judged].astype(float)
    judged, same = (np.bincount(strata, x, len(design.totals)) for x in (None, matches))
    return design, judged, same.astype(np.int64)


def estimate(design: Design, judged: np.ndarray, same: np.ndarray) -> pd.DataFrame:
    """Weight each stratum's share of matches by its size, and carry the doubt through by draws."""
    rng, links, others = (
        np.random.default_rng(0),
        slice(design.n_linked),
        slice(design.n_linked, None),
    )
    sizes, least, most = design.totals.T.copy()

    def shares(part: slice, rates: np.ndarray) -> np.ndarray:
        """Draw the share of matches in whole strata, whose judged pairs are known."""
        unjudged = (sizes - judged)[part].astype(np.int64)
        return (same[part] + rng.binomial(unjudged, rates)) / sizes[part]

    few_true, many_true = (
        shares(links, _link_rates(sizes[links], judged[links], same[links], is_true, rng))
        for is_true in (False, True)
    )
    missed, few_missed, many_missed = (
        shares(others, _miss_rates(judged[others], same[others], fall, rng))
        for fall in (_FALL, _STEEP_FALL, _GENTLE_FALL)
    )
    # No sample can show that there are misses unless it holds one.
    few_missed *= same[others].any()
    # The estimates take the plain shares. The draws speak for a stratum without a match, and keep
    # one lucky find among a million pairs from standing for too many.
    plain, (middle, top) = same / np.maximum(judged, 1), np.quantile(missed, [0.5, 0.975], axis=0)
    seen = np.where(judged[links], plain[links], 0.5)
    typical = np.where(same[others], np.minimum(plain[others], top), middle)
    cases = (seen, typical), (few_true, missed), (many_true, few_missed)
    with np.errstate(invalid="ignore"):
        precision = [x @ sizes[links] / sizes[links].sum() for x, _ in cases]
        recall = [x @ sizes[links] / (x @ sizes[links] + y @ sizes[others]) for x, y in cases]

    # Where links are false, the pieces that a miss joins are smaller than the entities.
    most[others] *= (sizes / most)[others] ** (1 - np.nan_to_num(precision[0], nan=1.0))
    # Each missed link joins two entities while misses are rare, and fewer as they overlap.
    overlap = np.maximum(most / np.maximum(least, 1e-9) - 1, 0)[others]
    changes = [
        (1 - seen) @ np.sqrt(least * most)[links]
        - typical / (1 + typical * overlap) @ most[others],
        (1 - many_true) @ least[links] - many_missed @ most[others],
        (1 - few_true) @ most[links] - few_missed @ least[others],
    ]
    count = np.maximum(design.n_entities + _interval(*changes).round(), 1)
    rows = {"precision": _interval(*precision), "recall": _interval(*recall), "n_entities": count}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "low", "high"])


def _interval(value: Any, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return an estimate and its 95% interval. A share of no pairs at all could be anything."""
    low = np.quantile(np.nan_to_num(lower, nan=0.0), 0.025)
    high = np.quantile(np.nan_to_num(upper, nan=1.0), 0.975)
    return np.array([value, np.fmin(low, value), np.fmax(high, value)])


def _link_rates(
    sizes: np.ndarray, judged: np.ndarray, same: np.ndarray, is_true: bool, rng: np.random.Generator
) -> np.ndarray:
    """Draw each stratum's share of true links, with one further link that is true or false.

    That link may be any of them. For a single stratum this gives the Clopper-Pearson interval.
    """
    if not len(sizes):
        return np.empty((_DRAWS, 0))
    further = rng.multinomial(1, sizes / sizes.sum(), _DRAWS) | (judged == 0)
    true = rng.gamma(same + further * is_true)
    false = rng.gamma(judged - same + further * (not is_true))
    return true / (true + false)


def _miss_rates(
    judged: np.ndarray, same: np.ndarray, fall: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw each stratum's share of matches, under a random walk that falls along the ranking.

    This is forward filtering and backward sampling on a grid of log odds.
    """
    chance = scipy.special.expit(_GRID)
    # While nearly all pairs match, the ranking has not yet reached the end of the misses.
    surprise = ((_GRID - fall * (1 - chance**4))[:, None] - _GRID) / _SCALE
    steps = (1 + surprise**2 / _DEGREES) ** (-(_DEGREES + 1) / 2)
    # A share can rise a little by chance, but a heavy tail upwards would invent millions of misses.
    steps *= _GRID <= _GRID[:, None] + 1
    drops = np.tri(len(_GRID))
    steps, drops = (x / x.sum(axis=1, keepdims=True) for x in (steps, drops))
    steps += _DROP * (drops - steps)
    belief, filtered = np.exp(-(((_GRID - _FIRST[0]) / _FIRST[1]) ** 2) / 2), []
    for count, matches in zip(judged, same, strict=True):
        fit = matches * np.log(chance) + (count - matches) * np.log1p(-chance)
        belief = (belief + 1e-100) * np.exp(fit - fit.max())
        filtered.append(belief / belief.sum())
        belief = filtered[-1] @ steps
    rates, state = np.empty((_DRAWS, len(judged))), np.zeros(_DRAWS, np.int64)
    for stratum in reversed(range(len(judged))):
        onward = steps.T + 1e-100 if stratum + 1 < len(judged) else np.ones_like(steps)
        sums = (filtered[stratum] * onward).cumsum(axis=1)
        # Row i of the table runs from i to i + 1, so one search serves all draws.
        table = sums / sums[:, -1:] + np.arange(len(sums))[:, None]
        state = np.searchsorted(table.ravel(), state + rng.random(_DRAWS)) % len(sums)
        rates[:, stratum] = chance[state]
    return rates
