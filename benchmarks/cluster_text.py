"""cluster_documents on texts in Parquet files that the client of a local Dask cluster never reads.

    python benchmarks/cluster_text.py FOLDER --workers 2 [--documents 1000000 --topics 1000]

The first call writes the simulated corpus to FOLDER, and later ones reuse it. With ``--workers 0``
one process reads all the texts and runs the usual sampler.
"""

import argparse
import contextlib
import hashlib
import multiprocessing
import os
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from _harness import print_table, timed
from cluster import kill_a_worker, usage
from scaling import cluster, watch

import pymc_microcluster as pmc
from pymc_microcluster.workflows.documents.spread._rounds import Run

PARTITIONS, WORDS, LENGTH, TOPIC_SHARE = 16, 50_000, 50, 0.3


def write_corpus(folder: Path, n: int, k: int) -> None:
    """Write the texts and, apart from them, the truth."""
    shape = {"n_words": WORDS, "length": LENGTH, "topic_share": TOPIC_SHARE}
    counts, truth = pmc.datasets.simulate_corpus(n, k, **shape, random_seed=0)
    words = np.array([f"w{word}" for word in range(WORDS)], object)
    (folder / "texts").mkdir(parents=True)
    for number, rows in enumerate(np.array_split(np.arange(n), PARTITIONS)):
        part = counts[rows]
        tokens = words[part.indices.repeat(part.data)].reshape(-1, LENGTH)
        table = pd.DataFrame({"text": list(map(" ".join, tokens))}, rows)
        table.to_parquet(folder / "texts" / f"part.{number}.parquet")
    np.save(folder / "truth.npy", truth)


@contextlib.contextmanager
def watch_sweeps() -> Iterator[list[dict[str, float]]]:
    """Collect each sweep's seconds and its bytes on loopback, whoever sends them."""
    sweeps, advance = [], Run.advance

    def now() -> np.ndarray:
        devices = psutil.net_io_counters(pernic=True).items()
        sent = sum(device.bytes_sent for name, device in devices if name.startswith("lo"))
        return np.array([time.perf_counter(), sent / 1e6])

    def watched(run: Run) -> None:
        before = now()
        advance(run)
        sweeps.append(dict(zip(("seconds", "MB"), now() - before, strict=True)))

    with mock.patch.object(Run, "advance", watched):
        yield sweeps


def warm_up(k: int) -> None:
    """Load the kernels, so that neither imports nor compiling count."""
    counts, _ = pmc.datasets.simulate_corpus(3 * k, k, n_words=500, length=20, random_seed=0)
    with warnings.catch_warnings(action="ignore"):
        pmc.cluster_documents(counts, k, draws=4, chains=1, random_seed=0, progressbar=False)


def run(folder: Path, arguments: argparse.Namespace) -> None:
    """Make the one call, and take the peaks before the truth is read."""
    options: dict[str, Any] = {"chains": arguments.chains, "random_seed": 0, "progressbar": False}
    with cluster(arguments.workers) as client:
        client.run(warm_up, 10) if client else warm_up(10)
        texts = dd.read_parquet(folder / "texts")["text"]
        with watch() as (phases, _), watch_sweeps() as sweeps:
            if arguments.kill_at:
                victim = min(client.run(os.getpid).values()), sweeps, arguments.kill_at
                threading.Thread(target=kill_a_worker, args=victim, daemon=True).start()
            call = pmc.cluster_documents, texts, arguments.topics
            result, seconds = timed(*call, client=client, **options)
        processes = {"client": usage(), **(client.run(usage) if client else {})}

    from sklearn.metrics import normalized_mutual_info_score

    labels, truth = result.labels.to_numpy(), np.load(folder / "truth.npy")
    row = {"documents": len(labels), "topics": result.n_topics, "seconds": seconds}
    row["NMI"] = f"{normalized_mutual_info_score(truth, labels):.4f}"
    row["confidence"] = f"{result.confidence.mean():.4f}"
    row["labels"] = hashlib.sha256(labels.tobytes()).hexdigest()[:8]
    print_table([row])
    print_table(
        [{"process": x, "peak GB": gb, "CPU seconds": cpu} for x, (gb, cpu) in processes.items()]
    )
    print_table([phases], "Seconds in each phase")
    if sweeps:
        kept = pd.DataFrame(sweeps[2:]).median().to_dict()
        rows = [{"sweep": f"tuning {at + 1}"} | each for at, each in enumerate(sweeps[:2])]
        print_table([*rows, {"sweep": "median draw"} | kept], "A sweep of all chains")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--documents", type=int, default=1_000_000)
    parser.add_argument("--topics", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--kill-at", type=int, help="kill a worker after so many sweeps")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pmc.ConvergenceWarning)
    folder = arguments.folder / f"{arguments.documents}_in_{arguments.topics}"
    if not (folder / "truth.npy").exists():
        # Another process makes the corpus, so that it does not count towards the client's peak.
        size = folder, arguments.documents, arguments.topics
        writer = multiprocessing.get_context("spawn").Process(target=write_corpus, args=size)
        writer.start()
        writer.join()
    run(folder, arguments)
