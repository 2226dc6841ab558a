"""How often the intervals of repeated audits hold the truth, and how wide they are."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from _harness import print_table
from records import read, run

import pymc_microcluster as pmc
from pymc_microcluster.linkage.review._audit import draw_sample, rank_pairs

#: The search is the slow part of an audit, so so many audits share one.
AUDITS_PER_SEARCH = 50


def repeat(result: Any, truth: np.ndarray, arguments: argparse.Namespace) -> dict[str, Any]:
    """Judge audits by the truth, and summarise their intervals."""
    rng, limits = np.random.default_rng(arguments.seed), result._problem.records.limits
    found, began = [], time.process_time()
    result.audit(arguments.pairs, random_seed=rng)
    seconds = time.process_time() - began
    for turn in range(arguments.audits):
        if turn % AUDITS_PER_SEARCH == 0:
            rankings = rank_pairs(result, result._table, limits, arguments.pairs, rng)
        sample = draw_sample(result, rankings, limits, arguments.pairs, rng)
        sample["same"] = truth[sample["left_row"]] == truth[sample["right_row"]]
        found.append(result.accuracy(sample).to_numpy())
    scores, (_, low, high) = pmc.pairwise_scores(result.labels, truth), np.transpose(found)
    values = {"Precision": scores.precision, "Recall": scores.recall, "Entities": len(set(truth))}
    row: dict[str, Any] = {}
    for at, (name, value) in enumerate(values.items()):
        form = ",.0f" if name == "Entities" else ".3f"
        held = (low[at] <= value + 1e-9) & (value - 1e-9 <= high[at])
        row |= {name: f"{value:{form}}", f"{name} held": f"{held.mean():.0%}"}
        row[f"{name} ±"] = f"{np.median(high[at] - low[at]) / 2:{form}}"
    return row | {"CPU seconds": seconds}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds records/*.csv")
    parser.add_argument("--results", type=Path, help="a folder of saved results, NAME.npz")
    parser.add_argument("--files", nargs="+", help="by default all")
    parser.add_argument("--audits", type=int, default=100)
    parser.add_argument("--pairs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    names = sorted((path.stem for path in arguments.data.glob("records/*.csv")), key=str.lower)
    rows = []
    for name in arguments.files or names:
        table, truth = read(arguments.data, name)
        saved = arguments.results and arguments.results / f"{name}.npz"
        result = pmc.load(saved) if saved and saved.exists() else run(table, arguments.seed)
        rows.append({"File": name, **repeat(result, truth, arguments)})
        print(*rows[-1].values(), flush=True)
    print_table(rows, "The truth, the share of intervals that hold it, and their median half-width")
