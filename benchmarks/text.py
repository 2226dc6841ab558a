"""``cluster_documents`` at its defaults on labelled texts, beside k-means on the same input.

    python benchmarks/text.py DATA VECTORS

Each CSV file in ``DATA/text`` has the columns ``text`` and ``label``. Embeddings are made
on first use, and kept in the folder ``VECTORS``. Everything runs on one core, and times are CPU
seconds.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _embeddings import stored_vectors
from _harness import print_table
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import normalized_mutual_info_score as nmi
from threadpoolctl import threadpool_limits

import pymc_microcluster as pmc

#: Whether each run has the words, the vectors and the true number of topics.
RUNS = {
    "words": (True, False, True),
    "both": (True, True, True),
    "vectors": (False, True, True),
    "words-no-k": (True, False, False),
    "both-no-k": (True, True, False),
}


def cpu_timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def cluster(texts: Any, k: int | None, vectors: Any, seed: int) -> pmc.DocumentsResult:
    return pmc.cluster_documents(
        texts, k, embeddings=vectors, cores=1, random_seed=seed, progressbar=False
    )


def measure(table: pd.DataFrame, vectors: np.ndarray, run: str, seed: int) -> dict[str, Any]:
    (words, embedded, known), truth = RUNS[run], table["label"]
    k, texts = truth.nunique(), table["text"] if words else None
    with warnings.catch_warnings(record=True) as caught:
        result, seconds = cpu_timed(
            lambda: cluster(texts, k if known else None, vectors if embedded else None, seed)
        )
    labels = result.labels.fillna(-1)
    right = truth == truth.groupby(labels).transform(lambda members: members.mode().iloc[0])
    sure, summary = result.confidence >= 0.9, result.summary()
    row = {
        "run": run,
        "seed": seed,
        "NMI": nmi(truth, labels),
        "seconds": seconds,
        "topics": result.n_topics,
        "interval": "{} to {}".format(*result.n_topics_interval),
        "in stable topics": summary["size"][summary["stable"]].sum() / len(table),
        "purity, confidence ≥ 0.9": right[sure].mean(),
        "of the rest": right[~sure].mean(),
        "warns": any(issubclass(each.category, pmc.ConvergenceWarning) for each in caught),
    }
    if known:
        features = vectors if embedded else TfidfVectorizer().fit_transform(texts)
        peer, seconds = cpu_timed(lambda: KMeans(k, random_state=seed).fit_predict(features))
        row |= {"k-means NMI": nmi(truth, peer), "k-means seconds": seconds}
    return row


def measure_assign(table: pd.DataFrame, vectors: np.ndarray | None, seed: int) -> dict[str, Any]:
    """Hold out a tenth of the labels whole, and a fifth of the other texts."""
    rng, truth = np.random.default_rng(seed), table["label"]
    unseen = truth.isin(rng.permutation(truth.unique())[: truth.nunique() // 10]).to_numpy()
    new = unseen | (rng.random(len(table)) < 0.2)
    old_vectors, new_vectors = (None, None) if vectors is None else (vectors[~new], vectors[new])
    result = cluster(table["text"][~new], truth[~new].nunique(), old_vectors, seed)
    placed, seconds = cpu_timed(lambda: result.assign(table["text"][new], new_vectors))
    names = truth[~new].groupby(result.labels).agg(lambda members: members.mode().iloc[0])
    none, unseen = placed["cluster"].isna(), unseen[new]
    right = placed["cluster"].map(names) == truth[new]
    return {
        "run": "words" if vectors is None else "both",
        "new texts": new.sum(),
        "seconds": seconds,
        "unseen labels: none": none[unseen].mean(),
        "seen labels: none": none[~unseen].mean(),
        "seen labels: right": right[~unseen].fillna(False).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("vectors", type=Path)
    parser.add_argument("--files", default="*")
    parser.add_argument("--runs", nargs="+", choices=[*RUNS, "assign"], default=[*RUNS, "assign"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options = parser.parse_args()
    counts, _ = pmc.datasets.simulate_corpus(40, 2, random_seed=0)
    noise = np.random.default_rng(0).normal(size=(40, 8))
    with warnings.catch_warnings(action="ignore"):  # Tiny calls compile or load the kernels.
        for texts, vectors in (counts, None), (None, noise), (counts, noise):
            cluster(texts, None, vectors, 0).assign(texts, vectors)
        many = np.random.default_rng(0).normal(size=(3000, 8))  # Enough for shortlists.
        pmc.cluster_documents(None, 200, embeddings=many, draws=1, chains=1, progressbar=False)
    for path in sorted((options.data / "text").glob(f"{options.files}.csv")):
        table = pd.read_csv(path)
        vectors = stored_vectors(table["text"].tolist(), options.vectors / f"{path.stem}.npy")
        title = f"{path.stem}: {len(table):,} texts, {table['label'].nunique()} labels"
        with threadpool_limits(1):
            runs = [run for run in options.runs if run in RUNS]
            if runs:
                rows = [measure(table, vectors, run, x) for run in runs for x in options.seeds]
                print_table(rows, title)
            if "assign" in options.runs:
                rows = [measure_assign(table, x, options.seeds[0]) for x in (None, vectors)]
                print_table(rows, f"{path.stem}: assign")


if __name__ == "__main__":
    main()
