"""Whether ``cluster_documents``' confidence is a probability, on corpora drawn from its model.

    python benchmarks/text_confidence.py [--cases small] [--chains 4 8]

A document is right if the true topics agree with its label, in the sense in which ``confidence``
counts the draws that do. The topics overlap heavily, so that many documents are in doubt.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pymc as pm
import scipy
from _harness import print_table

import pymc_microcluster as pmc
from pymc_microcluster.decision._comparison import compare
from pymc_microcluster.decision._draws import Draws
from pymc_microcluster.decision._losses import Loss

#: Documents, topics, words a document, the topics' smoothing, and whether there are vectors.
CASES = {
    "few": (600, 10, 8, 250.0, False),
    "large": (10_000, 100, 8, 190.0, False),
    "small": (2000, 200, 3, 150.0, True),
}
_WORDS, _EVENNESS, _DIMENSIONS, _KAPPA = 2000, 5.0, 128, 50.0


def simulate(case: str, seed: int) -> tuple[Any, Any, np.ndarray]:
    (n, k, length, smoothing, embedded), rng = CASES[case], np.random.default_rng(seed)
    truth = rng.choice(k, n, p=rng.dirichlet(np.full(k, _EVENNESS)))
    alpha = smoothing * scipy.special.softmax(-np.log(np.arange(_WORDS) + 10))
    words = pmc.CollapsedMultinomial.dist(truth, alpha, lengths=length)
    vectors = pmc.CollapsedVonMisesFisher.dist(truth, _KAPPA, shape=(n, _DIMENSIONS))
    counts, vectors = pm.draw([words, vectors], random_seed=rng, mode="FAST_COMPILE")
    return scipy.sparse.csr_array(counts), vectors if embedded else None, truth


def measure(case: str, chains: int, corpora: int) -> dict[str, Any]:
    given, right, seconds, warned = [], [], 0.0, 0
    for seed in range(corpora):
        counts, vectors, truth = simulate(case, seed)
        options = {"chains": chains, "cores": 1, "random_seed": seed, "progressbar": False}
        with warnings.catch_warnings(record=True, action="always") as caught:
            start = time.process_time()
            result = pmc.cluster_documents(counts, CASES[case][1], embeddings=vectors, **options)
            seconds += time.process_time() - start
        warned += any(issubclass(each.category, pmc.ConvergenceWarning) for each in caught)
        labels, table = result.labels.to_numpy(), Loss().table(len(truth))
        right.append(compare(labels, Draws(truth[None, None]), table, confidence=True).confidence)
        given.append(result.confidence)
    confidence, agrees = np.concatenate(given), np.concatenate(right)
    row = {"corpus": case, "chains": chains, "seconds": seconds / corpora, "warned": warned}
    row |= {"mean confidence": confidence.mean(), "right": agrees.mean()}
    for low, high in (0.45, 0.55), (0.85, 0.95), (0.95, 1.01):
        rows = (confidence >= low) & (confidence < high)
        shares = f"{agrees[rows].mean():.3f} of {rows.sum():,}" if rows.any() else ""
        row[f"right, {low} to {min(high, 1)}"] = shares
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=[*CASES])
    parser.add_argument("--chains", nargs="+", type=int, default=[4])
    parser.add_argument("--corpora", type=int, default=4)
    options = parser.parse_args()
    print_table([measure(c, m, options.corpora) for c in options.cases for m in options.chains])


if __name__ == "__main__":
    main()
