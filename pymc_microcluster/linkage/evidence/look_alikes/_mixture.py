"""The classes of related pairs in a register, each of which has some columns in common.

This extends the mixture of Fellegi and Sunter (1969), "A theory for record linkage". A class copies
some columns, with slips, and agrees in the others by chance. Duplicates, people who have moved,
families and neighbours come out as classes. Which of them are one entity is not decided here.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster.linkage.evidence.cells._pair_factors import MISSING, UNRELATED

#: The Dirichlet prior of the levels of a copied cell.
_PRIOR = np.array([0.5, 0.3, 0.2, 0.3, 6.0])
#: A class takes in at most so many pairs with unrelated values in a column for each other pair.
MOST_ERRORS = 1 / 3
#: The fit starts from so many of the commonest patterns of agreement, and takes so many steps.
_PATTERNS, _STEPS = 24, 20


class Mixture(NamedTuple):
    """The classes of pairs that are not unrelated. The first copies every column.

    Attributes
    ----------
    copied
        ``(classes, fields)``: whether a class copies a field.
    counts, total
        The pairs of the table in each class, and in all.
    rates
        ``(fields, levels)``: how often a copied cell reaches each level.
    """

    copied: np.ndarray
    counts: np.ndarray
    total: float
    rates: np.ndarray

    def evidence(self, levels: np.ndarray, surprise: np.ndarray) -> np.ndarray:
        """Return each cell's log Bayes factor for being copied."""
        rates = np.pad(self.rates, ((0, 0), (0, 1))).astype(np.float32)
        related = rates[np.arange(len(rates)), levels] * (levels != UNRELATED)
        factors = related * np.exp(surprise, dtype=np.float32) + rates[:, UNRELATED]
        return np.log(np.where(levels == MISSING, 1, factors))

    def shares(self, evidence: np.ndarray) -> np.ndarray:
        """Return ``(pairs, classes)`` probabilities. What they leave is that of unrelated rows."""
        log_odds = evidence @ self.copied.T.astype(np.float32) + np.log(self.counts / self.total)
        top = log_odds.max(axis=1, keepdims=True, initial=0)
        odds = np.exp(log_odds - top)
        return odds / (odds.sum(axis=1, keepdims=True) + np.exp(-top))


def fit_mixture(
    levels: np.ndarray,
    surprise: np.ndarray,
    weights: np.ndarray,
    listed: int,
    n: int,
    expected: np.ndarray,
) -> Mixture:
    """Run EM over the classes' sizes, what each copies, and the levels of copied cells.

    Each pair stands for ``weights`` pairs of ``n`` rows. The first ``listed`` are plausible ones
    and the rest random. The classes ``expected`` are always kept.
    """
    n_fields, total = levels.shape[1], max(n * (n - 1) / 2, 2)
    fixed = np.vstack([np.ones(n_fields, bool), expected])
    mixture = Mixture(fixed, np.ones(1), total, np.tile(_PRIOR / _PRIOR.sum(), (n_fields, 1)))
    evidence, is_listed = mixture.evidence(levels, surprise), np.arange(len(levels)) < listed
    is_close = is_listed & (np.maximum(evidence, 0).sum(axis=1) > np.log(n) - 3)
    patterns, counts = np.unique(evidence[is_close] >= 0, axis=0, return_counts=True)
    copied = np.vstack([fixed, patterns[np.argsort(-counts, kind="stable")[:_PATTERNS]]])
    mixture = mixture._replace(copied=copied, counts=n / np.r_[10, np.full(len(copied) - 1, 100)])
    cells = (levels + (MISSING + 1) * np.arange(n_fields)).ravel()
    for step in range(_STEPS):
        evidence = mixture.evidence(levels, surprise)
        shares = mixture.shares(evidence)
        copies = shares * is_listed[:, None] @ mixture.copied * (levels != MISSING)
        redrawn = copies * np.minimum(mixture.rates[:, UNRELATED] * np.exp(-evidence), 1)
        seen = np.bincount(cells, (copies - redrawn).ravel(), (MISSING + 1) * n_fields)
        seen = seen.reshape(n_fields, -1)[:, :MISSING] + _PRIOR
        errors = redrawn.sum(axis=0) + _PRIOR[UNRELATED]
        seen[:, UNRELATED] = np.minimum(errors, MOST_ERRORS * seen.sum(axis=1))
        # One or two random pairs in a class would make its size a matter of luck.
        shares[listed:] *= shares[listed:].sum(axis=0) > 3
        copied, counts = mixture.copied, weights @ shares
        counts[: len(fixed)] += 0.5
        if step > 1:
            # A class copies a column unless its pairs speak against that.
            copied = np.vstack([fixed, (shares.T * weights @ evidence > -2)[len(fixed) :]])
            kept = (np.arange(len(counts)) < len(fixed)) | ((counts > 1.5) & copied.any(axis=1))
            _, first, same = np.unique(copied[kept], axis=0, return_index=True, return_inverse=True)
            order = np.argsort(first)
            copied, counts = (
                copied[kept][first[order]],
                np.bincount(same.ravel(), counts[kept])[order],
            )
        mixture = Mixture(copied, counts + 1e-9, total, seen / seen.sum(axis=1, keepdims=True))
    return mixture
