"""The term that makes the groups resemble each other: its features, and how strict it is.

The features are the standardised numbers, their squares, an indicator of each level and a
constant. A group's sum of each should be its share of the whole's. The term is as strict as it can
be while chains still mix, and while many assignments remain.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.samplers.rules._balance import Balance
from pymc_microcluster.workflows.groups._table import Encoding

#: The numbers' squares together have this variance as features, where each number has one.
SPREADS = 0.8
#: In groups of this size that is halved. A few rows cannot have both the whole's mean and its
#: spread, and people expect the mean.
SPREAD_SIZE = 16
#: A count's precision is this many times a number's, up to a cap at which draws seldom miss it.
#: The cap is higher where other columns pull against it.
COUNT_RATIO = 10.0
COUNT_CAP, CONTESTED_COUNT_CAP = 4.0, 12.0
MAX_PRECISION = 100.0
#: A sweep should accept this many swaps for each row.
SWAPPED = 0.5
#: With more rows the term is looser, so that one swap for each row takes about this many tries.
SWAPS = 200_000
#: The least share of random swaps that the term accepts: alone, and beside other columns.
ACCEPTANCE, CONTESTED_ACCEPTANCE = 0.004, 0.05
#: The term may use up this share of the log of the number of assignments: alone, and beside others.
ENTROPY, CONTESTED_ENTROPY = 0.4, 0.25
#: The most cells in the table of features.
MAX_FEATURES = 50_000_000
_SAMPLED_PAIRS = 10_000


class Balancing(NamedTuple):
    """How rows become features; new rows are treated the same way.

    Attributes
    ----------
    encoding
        The reading of the balanced columns.
    centre, scale
        What is taken from each raw feature, and what it is then multiplied by.
    steps
        What one row adds to a feature that counts a level, or a number with only two values. It
        is zero for the other features.
    tries
        The swaps that a sweep should try for each row.
    """

    encoding: Encoding
    centre: np.ndarray
    scale: np.ndarray
    steps: np.ndarray
    tries: float

    def features(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the rows' features. A missing number counts as an average one."""
        features = _raw_features(self.encoding, frame)
        features -= self.centre
        features *= self.scale
        return np.nan_to_num(features, copy=False)

    def term(self, features: np.ndarray, shares: np.ndarray) -> Balance:
        """Return the term for these rows, of which the groups should get these shares."""
        precision = 1 / len(shares) / np.maximum(shares, 1 / len(features))
        return Balance(features, np.outer(shares, features.sum(axis=0)), precision, self.tries)


def even_shares(lower: np.ndarray, upper: np.ndarray, total: float) -> np.ndarray:
    """Return each group's share of ``total``, if the groups are as equal as their bounds allow."""
    low, high = 0.0, float(total)
    for _ in range(60):
        level = (low + high) / 2
        low, high = (level, high) if np.clip(level, lower, upper).sum() < total else (low, level)
    sizes = np.clip(high, lower, upper)
    return sizes / sizes.sum()


def plan_balance(
    encoding: Encoding,
    frame: pd.DataFrame,
    shares: np.ndarray,
    importance: Mapping[Any, float],
    *,
    contested: bool,
    dearest: float = np.inf,
) -> Balancing:
    """Choose the features' scales.

    ``contested`` says whether other goals shape the groups, and ``dearest`` how much log-weight the
    numbers may lose by a typical swap, so that those goals can stand against them.
    """
    n, d = len(frame), len(encoding.numeric)
    _check_size(encoding, n)
    raw = _raw_features(encoding, frame)
    centre, scale = np.zeros(raw.shape[1]), np.ones(raw.shape[1])
    centre[: 2 * d] = np.nanmean(raw[:, : 2 * d], axis=0)
    two_valued = frame[encoding.numeric].nunique().to_numpy() == 2
    ranges = np.nanmax(raw[:, :d], axis=0) - np.nanmin(raw[:, :d], axis=0)
    scale[:d] = np.where(two_valued, np.sqrt(2) / ranges, 1.0)
    spreads = np.maximum(np.nanstd(raw[:, d : 2 * d], axis=0), 1e-6)
    variance = SPREADS / (1 + (SPREAD_SIZE * len(shares) / n) ** 2) * importance.get("spreads", 1)
    scale[d : 2 * d] = np.where(two_valued, 0.0, np.sqrt(variance / max(d, 2)) / spreads)
    is_count = np.concatenate([two_valued, np.zeros(d, bool), np.ones(len(scale) - 2 * d, bool)])

    least = max(CONTESTED_ACCEPTANCE if contested else ACCEPTANCE, min(n / SWAPS, 0.5))
    rows = np.random.default_rng(0).integers(n, size=(2, _SAMPLED_PAIRS))
    sample = np.nan_to_num((raw[rows] - centre) * scale)
    numbers, counts, acceptance = _precisions(
        sample, is_count, n * shares, least, contested, dearest
    )
    weights, widths = encoding.weights(importance), list(map(len, encoding.levels.values()))
    weights = np.concatenate([weights[:d], weights[:d], weights[d:].repeat(widths), [1.0]])
    scale *= np.sqrt(weights * np.where(is_count, counts, numbers))
    steps = is_count * scale * np.concatenate([ranges, np.ones(len(scale) - d - 1), [0.0]])
    return Balancing(encoding, centre, scale, steps, SWAPPED / max(acceptance, least))


def _check_size(encoding: Encoding, n: int) -> None:
    widths = {name: len(levels) for name, levels in encoding.levels.items()}
    if widths and max(n, 2 * _SAMPLED_PAIRS) * sum(widths.values()) > MAX_FEATURES:
        name = max(widths, key=widths.__getitem__)
        raise ValueError(
            f"balance cannot count {sum(widths.values()):,} levels in {n:,} rows. Column {name!r} "
            f"has {widths[name]:,}: merge its rare levels, or leave it out."
        )


def _raw_features(encoding: Encoding, frame: pd.DataFrame) -> np.ndarray:
    numbers, codes = encoding.encode(frame)
    levels = [
        column[:, None] == np.arange(len(levels))
        for column, levels in zip(codes.T, encoding.levels.values(), strict=True)
    ]
    return np.ascontiguousarray(np.hstack([numbers, numbers**2, *levels, np.ones((len(frame), 1))]))


def _precisions(
    pairs: np.ndarray,
    is_count: np.ndarray,
    sizes: np.ndarray,
    least: float,
    contested: bool,
    dearest: float,
) -> tuple[float, float, float]:
    """Return the precisions of numbers and of counts, and the share of swaps that they accept.

    ``pairs`` holds the features of random pairs of rows, with the two rows along its first axis.
    """
    k, n = len(sizes), sizes.sum()
    gaps = (pairs[0] - pairs[1]) ** 2
    in_numbers, in_counts = gaps[:, ~is_count].sum(axis=1), gaps[:, is_count].sum(axis=1)
    # Swapping rows with equal numbers is always accepted, but takes a chain nowhere.
    differ = (in_numbers > 0) | ~in_numbers.any()
    numbers = pairs[0][:, ~is_count]
    variances = n / k * np.maximum(np.linalg.eigvalsh(numbers.T @ numbers / len(numbers)), 0)
    count_variances = n / k * pairs[0][:, is_count].var(axis=0)
    entropy = scipy.special.gammaln(n + 1) - scipy.special.gammaln(sizes + 1).sum()

    highest = min(MAX_PRECISION, dearest / max(in_numbers.mean(), 1e-9))
    for precision in highest * 0.9 ** np.arange(150):
        of_counts = min(COUNT_RATIO * precision, CONTESTED_COUNT_CAP if contested else COUNT_CAP)
        # In equilibrium a swap's cost is about normal, with a variance of twice its mean.
        chances = scipy.special.erfc(np.sqrt(precision * in_numbers) / 2)
        acceptance = (chances * np.exp(-of_counts * in_counts))[differ].mean()
        # Narrowing a normal sum divides the number of assignments by the ratio of the two widths.
        narrowing = np.log1p(precision * variances).sum()
        narrowing += np.log1p(min(of_counts, COUNT_CAP) * count_variances).sum()
        is_roomy = (k - 1) / 2 * narrowing <= entropy * (
            CONTESTED_ENTROPY if contested else ENTROPY
        )
        if acceptance >= least and is_roomy:
            break
    return float(precision), float(of_counts), float(acceptance)
