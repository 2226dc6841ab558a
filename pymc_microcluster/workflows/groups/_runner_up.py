"""Each row's second most likely group, found without a table of all rows by all groups."""

import numpy as np
import scipy

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.workflows.groups._mixture import MixtureParameters
from pymc_microcluster.workflows.groups._problem import GroupsProblem

#: The visits are counted in at most so many draws, with about so many labels in all.
_MOST_DRAWS, _MOST_LABELS = 400, 10_000_000
#: The rows are ranked in slices whose tables have about this many entries.
_ENTRIES = 1_000_000


def runner_up(
    problem: GroupsProblem, parameters: MixtureParameters, labels: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """Return the other group that each row visits most, or fits best; -1 if it may join none."""
    mixture, rules, n, k = problem.mixture, problem.rules, len(labels), problem.mixture.k
    draws, wanted = draws.reshape(-1, n), problem.goals.scores(k)
    rows, groups = [], []
    for draw in draws[:: -(-len(draws) // min(_MOST_DRAWS, max(_MOST_LABELS // n, 20)))]:
        draw = draw.astype(np.int64)
        if wanted is None:
            draw = _names_by_majority(draw, labels, k)[draw]
        rows.append(np.flatnonzero(draw != labels).astype(np.int32))
        groups.append(draw[rows[-1]].astype(np.int32))
    places = np.concatenate(rows), np.concatenate(groups)
    visits = scipy.sparse.csr_array((np.ones(len(places[0]), np.float32), places), shape=(n, k))
    found = np.empty(n, np.int64)
    for part in np.array_split(np.arange(n), -(-n * k // _ENTRIES)):
        # The fit is squeezed below one visit, so that it only breaks ties.
        score = mixture.take(part).table(parameters) + (0 if wanted is None else wanted[part])
        score -= score.min(axis=1, keepdims=True)
        score /= 2 * score.max(axis=1, keepdims=True) + 1
        score += visits[part].toarray()
        score[np.arange(len(part)), labels[part]] = -1
        score[:, rules.envelope.upper == 0] = -1
        if rules.allowed is not None:
            score[~rules.allowed[part]] = -1
        found[part] = np.where(score.max(axis=1) >= 0, score.argmax(axis=1), -1)
    return found


@kernel
def _names_by_majority(draw: np.ndarray, labels: np.ndarray, k: int) -> np.ndarray:
    """Name each group of a draw by the label of most of its rows, or else by that of some row.

    This is the vote of Boyer and Moore.
    """
    names, lead = np.zeros(k, np.int64), np.zeros(k, np.int64)
    for row in range(len(draw)):
        if lead[draw[row]] == 0:
            names[draw[row]] = labels[row]
        lead[draw[row]] += 1 if names[draw[row]] == labels[row] else -1
    return names
