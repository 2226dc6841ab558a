"""``cluster_documents`` at its default settings on labelled texts, beside TF-IDF k-means.

    python benchmarks/text.py DATA

Each CSV file in ``DATA/text`` has the columns ``text`` and ``label``.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _harness import print_table, timed
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import normalized_mutual_info_score as nmi

import pymc_microcluster as pmc


def k_means(texts: pd.Series, k: int, seed: int) -> np.ndarray:
    return KMeans(k, random_state=seed).fit_predict(TfidfVectorizer().fit_transform(texts))


def measure(path: Path, seed: int) -> dict[str, Any]:
    table = pd.read_csv(path)
    texts, truth, k = table["text"], table["label"], table["label"].nunique()
    result, seconds = timed(pmc.cluster_documents, texts, k, random_seed=seed, progressbar=False)
    peer, peer_seconds = timed(k_means, texts, k, seed)
    last_draws = result.idata.posterior["z"].to_numpy()[:, -1]
    right = truth == truth.groupby(result.labels).transform(lambda labels: labels.mode().iloc[0])
    sure = result.confidence >= 0.9
    return {
        "file": path.stem,
        "NMI": nmi(truth, result.labels),
        "seconds": seconds,
        "NMI of a draw": np.mean([nmi(truth, draw) for draw in last_draws]),
        "k-means NMI": nmi(truth, peer),
        "k-means seconds": peer_seconds,
        "confidence ≥ 0.9": sure.mean(),
        "purity of those": right[sure].mean(),
        "of the rest": right[~sure].mean(),
        "converged": str(result.convergence.converged),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--files", default="*")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pmc.ConvergenceWarning)
    counts, _ = pmc.datasets.simulate_corpus(40, 2, random_seed=0)
    _, seconds = timed(pmc.cluster_documents, counts, 2, draws=10, progressbar=False)
    print(f"A first, tiny call compiles or loads the kernels in {seconds:.1f} s.", flush=True)
    paths = sorted((options.data / "text").glob(f"{options.files}.csv"))
    for path in paths:
        print_table([measure(path, options.seed)])


if __name__ == "__main__":
    main()
