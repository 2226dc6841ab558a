"""A mixture of normal and categorical columns: its table, and its parameters given the labels.

Numeric columns are centred and of about unit scale, which the constant priors here assume.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_microcluster._numba._jit import kernel

COVARIANCES = ("spherical", "diag", "tied")
#: The prior standard deviation of a group's mean.
MEAN_SCALE = 2.0
#: Inverse-gamma priors of the variances. One that a single group informs needs the firmer floor.
VARIANCE_SHAPE = 2.0
VARIANCE_SCALE = {"spherical": 0.02, "diag": 0.1}
#: A tied covariance of d columns is inverse-Wishart(d + EXTRA_DEGREES, TIED_SCALE · I).
EXTRA_DEGREES = 2
TIED_SCALE = 0.1
#: The Dirichlet prior's weight for each level of a category.
LEVEL_WEIGHT = 1.0


class MixtureParameters(NamedTuple):
    """The groups' ``(k, d)`` means, their spread, and ``(k, levels)`` shares for each category.

    ``precision`` is a scalar if spherical, ``(k, d)`` if diagonal and ``(d, d)`` if tied.
    """

    means: np.ndarray
    precision: np.ndarray
    shares: list[np.ndarray]


class Mixture:
    """Rows of ``numbers`` (NaN for missing) and category ``codes`` (-1), in ``k`` groups."""

    def __init__(
        self,
        numbers: np.ndarray,
        codes: np.ndarray,
        n_levels: list[int],
        k: int,
        covariance: str,
        level_weights: np.ndarray | None = None,
    ) -> None:
        """``level_weights`` replaces ``LEVEL_WEIGHT`` for each category."""
        given = level_weights is not None
        self.level_weights = np.full(len(n_levels), level_weights if given else LEVEL_WEIGHT)
        self.numbers, self.codes, self.n_levels = np.ascontiguousarray(numbers), codes, n_levels
        self.k, self.covariance = k, covariance
        missing = np.isnan(self.numbers)
        self.complete = not missing.any()
        self.filled = self.numbers if self.complete else np.where(missing, 0.0, self.numbers)
        self.present = None if self.complete else (~missing).astype(float)
        #: Rows that lack equally many numbers, and which ones, for batched linear algebra.
        self.holes: list[tuple[np.ndarray, np.ndarray]] = []
        if covariance == "tied" and not self.complete:
            lacking = missing.sum(axis=1)
            for count in np.unique(lacking[lacking > 0]):
                rows = np.flatnonzero(lacking == count)
                self.holes.append((rows, np.nonzero(missing[rows])[1].reshape(-1, count)))

    def take(self, rows: np.ndarray) -> "Mixture":
        """Return the mixture of some of the rows."""
        return self.with_rows(self.numbers[rows], self.codes[rows])

    def with_rows(self, numbers: np.ndarray, codes: np.ndarray) -> "Mixture":
        """Return the same mixture of other rows."""
        return Mixture(numbers, codes, self.n_levels, self.k, self.covariance, self.level_weights)

    def completed(
        self, rng: np.random.Generator | None, parameters: MixtureParameters, labels: np.ndarray
    ) -> "Mixture":
        """Under a tied covariance, return the mixture with its missing numbers drawn."""
        if not self.holes:
            return self
        return self.with_rows(self._completed(rng, parameters, labels), self.codes)

    def table(self, parameters: MixtureParameters, power: np.ndarray | None = None) -> np.ndarray:
        """Return each row's log-likelihood in each group, up to a constant for the row.

        ``power`` multiplies that of the numbers, and then that of each category.
        """
        means, precision, shares = parameters
        weighted = means @ precision if self.covariance == "tied" else means * precision
        table = self.filled @ weighted.T
        offsets = -0.5 * weighted * means
        if self.covariance == "diag":
            offsets += 0.5 * np.log(precision)
            table -= self.filled**2 @ (0.5 * precision.T)
        if self.present is None or self.covariance == "tied":
            table += offsets.sum(axis=1)
        else:
            table += self.present @ offsets.T
        for rows, columns in self.holes:
            # Integrating the missing numbers out gives back the best that they could do.
            factor, pull = self._missing_block(rows, columns, precision)
            whitened = np.linalg.solve(factor, pull[:, :, None] - weighted.T[columns])
            table[rows] += 0.5 * (whitened**2).sum(axis=1)
        if power is not None:
            table *= power[0]
        for j, share in enumerate(shares):
            logs = np.log(share.T) * (1.0 if power is None else power[1 + j])
            table += np.vstack([logs, np.zeros(self.k)])[self.codes[:, j]]
        return table

    def log_likelihood(
        self, parameters: MixtureParameters, labels: np.ndarray, power: np.ndarray | None = None
    ) -> float:
        """Return the log-likelihood of all rows, without its powers of 2π."""
        means, precision, shares = parameters
        if self.covariance == "tied":
            residuals = self._completed(None, parameters, labels) - means.take(labels, axis=0)
            total = len(labels) * np.log(cholesky(precision).diagonal()).sum()
            total -= np.vdot(residuals.T @ residuals, precision) / 2
            for rows, columns in self.holes:
                factor, _ = self._missing_block(rows, columns, precision)
                total -= np.log(np.diagonal(factor, axis1=1, axis2=2)).sum()
        else:
            counts, sums, squares = self.moments(self.numbers, labels)
            scatter = squares - 2 * means * sums + counts * means**2
            total = (counts * np.log(precision) - scatter * precision).sum() / 2
        pairs = zip(self.level_counts(labels), shares, strict=True)
        parts = [total, *((counts * np.log(share)).sum() for counts, share in pairs)]
        return float(sum(parts) if power is None else power @ parts)

    def draw(
        self, rng: np.random.Generator | None, current: MixtureParameters, labels: np.ndarray
    ) -> MixtureParameters:
        """Redraw the means given the spread, the spread given the means, and the shares.

        Each comes from its full conditional. Under a tied covariance the missing numbers are drawn
        first and then forgotten, so that the table may integrate them out. Without a generator
        every draw is replaced by its mean.
        """
        tied = self.covariance == "tied"
        numbers = self._completed(rng, current, labels) if tied else self.numbers
        counts, sums, squares = self.moments(numbers, labels)
        precision, d = current.precision, numbers.shape[1]
        if tied:
            # The prior of a mean is round, so the axes of the covariance are independent.
            precision, axes = _solved(*lapack.dsyevd(precision))
            sums = sums @ axes
        certainty = counts * precision + MEAN_SCALE**-2
        noise = 0.0 if rng is None else rng.standard_normal(sums.shape)
        means = sums * precision / certainty + noise / np.sqrt(certainty)
        if tied:
            means = means @ axes.T
            residuals = numbers - means.take(labels, axis=0)
            scatter = residuals.T @ residuals
            scatter.flat[:: d + 1] += TIED_SCALE
            precision = _wishart(rng, d + EXTRA_DEGREES + len(labels), scatter)
        else:
            scatter = np.maximum(squares - 2 * means * sums + counts * means**2, 0)
            if self.covariance == "spherical":
                counts, scatter = counts.sum(), scatter.sum()
            rate = VARIANCE_SCALE[self.covariance] + scatter / 2
            precision = np.asarray(_gamma(rng, VARIANCE_SHAPE + counts / 2) / rate)
        if not self.n_levels:
            return MixtureParameters(means, precision, [])
        pairs = zip(self.level_weights, self.level_counts(labels), strict=True)
        # A draw with a tiny shape can round to zero, and its logarithm is needed.
        weights = [_gamma(rng, weight + counts) + 1e-300 for weight, counts in pairs]
        return MixtureParameters(
            means, precision, [w / w.sum(axis=1, keepdims=True) for w in weights]
        )

    def fit(self, labels: np.ndarray) -> MixtureParameters:
        """Return typical parameters for these labels, with no randomness."""
        parameters = self._round(100.0)
        for _ in range(6 if self.holes else 2):
            parameters = self.draw(None, parameters, labels)
        return parameters

    def among(self, nearby: np.ndarray) -> MixtureParameters:
        """Return parameters whose spread is that between each row and a few ``nearby`` ones."""
        near = nearby[:, : max(len(nearby) // self.k - 1, 1)]
        squares = np.array([(self.filled - self.filled[column]) ** 2 for column in near.T])
        spread = np.median(squares.mean(axis=(0, 2))) / 2 if squares.size else 1.0
        return self._round(1 / (spread + VARIANCE_SCALE["spherical"] / len(nearby)))

    def _round(self, precision: float) -> MixtureParameters:
        d = self.numbers.shape[1]
        unit = {"spherical": np.ones(()), "diag": np.ones((self.k, d)), "tied": np.eye(d)}
        return MixtureParameters(np.zeros((self.k, d)), precision * unit[self.covariance], [])

    def fitted_table(self, labels: np.ndarray) -> np.ndarray:
        """Return the table under the parameters that suit these labels."""
        return self.table(self.fit(labels))

    def tempered_table(
        self,
        rng: np.random.Generator,
        labels: np.ndarray,
        power: np.ndarray,
        fitted: MixtureParameters,
    ) -> np.ndarray:
        """Return a table under these powers of the likelihood, with means drawn to match.

        The ``fitted`` means would hold each row in its group, because the row itself attracts them.
        """
        noise = self.draw(rng, fitted, labels).means - fitted.means
        return self.table(fitted._replace(means=fitted.means + noise / np.sqrt(power[0])), power)

    def fitness(self, labels: np.ndarray, power: np.ndarray | None = None) -> float:
        """Return the log-likelihood of these labels under the parameters that suit them."""
        return self.log_likelihood(self.fit(labels), labels, power)

    def moments(self, numbers: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return each group's counts, sums and sums of squares of the known ``numbers``."""
        moments = np.zeros((3, self.k, numbers.shape[1]))
        _add_moments(numbers, labels, moments)
        return moments

    def level_counts(self, labels: np.ndarray) -> list[np.ndarray]:
        """Return a ``(group, level)`` table for each category."""
        return [
            np.bincount((labels * count + codes)[codes >= 0], minlength=self.k * count).reshape(
                self.k, count
            )
            for codes, count in zip(self.codes.T, self.n_levels, strict=True)
        ]

    def _missing_block(
        self, rows: np.ndarray, columns: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Cholesky factor of the missing numbers' precision, and the others' pull."""
        factor = np.linalg.cholesky(precision[columns[:, :, None], columns[:, None, :]])
        return factor, np.take_along_axis(self.filled[rows] @ precision, columns, axis=1)

    def _completed(
        self, rng: np.random.Generator | None, parameters: MixtureParameters, labels: np.ndarray
    ) -> np.ndarray:
        """Fill in the missing numbers from their conditional normal distribution."""
        numbers = self.filled.copy() if self.holes else self.filled
        for rows, columns in self.holes:
            weighted = parameters.means @ parameters.precision
            factor, pull = self._missing_block(rows, columns, parameters.precision)
            shift = weighted[labels[rows, None], columns] - pull
            whitened = np.linalg.solve(factor, shift[:, :, None])
            whitened += 0.0 if rng is None else rng.standard_normal(whitened.shape)
            numbers[rows[:, None], columns] = np.linalg.solve(factor.mT, whitened)[:, :, 0]
        return numbers


@functools.cache
def below_diagonal(d: int) -> np.ndarray:
    """Return the mask of a square matrix's entries below the diagonal."""
    return np.tri(d, k=-1, dtype=bool)


def _gamma(rng: np.random.Generator | None, shape: np.ndarray) -> np.ndarray:
    return shape if rng is None else rng.standard_gamma(shape)


def _wishart(rng: np.random.Generator | None, degrees: int, scatter: np.ndarray) -> np.ndarray:
    """Draw a precision whose mean is ``degrees`` over ``scatter``, by Bartlett's decomposition."""
    root = np.zeros_like(scatter)
    if rng is None:
        root.flat[:: len(root) + 1] = degrees**0.5
    else:
        _fill_bartlett(rng, degrees, root)
    [root] = _solved(*lapack.dtrtrs(cholesky(scatter), root, lower=True, trans=1))
    return root @ root.T


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower factor. On a small matrix, NumPy's checks take several times as long."""
    return _solved(*lapack.dpotrf(matrix, lower=True))[0]


def _solved(*results: Any) -> tuple[np.ndarray, ...]:
    """Return what a routine of LAPACK has worked out, without the status that comes last."""
    if results[-1]:
        raise np.linalg.LinAlgError("The covariance of the columns is singular.")
    return results[:-1]


@kernel
def _fill_bartlett(rng: np.random.Generator, degrees: int, root: np.ndarray) -> None:
    for row in range(len(root)):
        root[row, row] = math.sqrt(2.0 * rng.standard_gamma((degrees - row) / 2))
        for column in range(row):
            root[row, column] = rng.standard_normal()


@kernel
def _add_moments(numbers: np.ndarray, labels: np.ndarray, moments: np.ndarray) -> None:
    for row in range(len(numbers)):
        for column in range(numbers.shape[1]):
            value = numbers[row, column]
            if not np.isnan(value):
                moments[0, labels[row], column] += 1.0
                moments[1, labels[row], column] += value
                moments[2, labels[row], column] += value * value
