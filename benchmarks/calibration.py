"""Simulation-based calibration of one whole model for each sampler, with rank plots.

python benchmarks/calibration.py docs/images/calibration.png
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from _harness import print_table
from matplotlib.figure import Figure
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.calibration import CASES, p_value, ranks
from tests.diagnostics.test_cluster_parameters import FAMILIES, smallest_p_value

KEPT = 9


def plot(found: dict[str, dict[str, np.ndarray]], repeats: int) -> Figure:
    """Draw a row of rank histograms for each sampler, over the band that holds 99% of bars."""
    width = max(map(len, found.values()))
    figure = Figure(figsize=(2.1 * width, 1.65 * len(found)), layout="constrained")
    grid = figure.subplots(len(found), width, sharex=True, sharey=True, squeeze=False)
    band = stats.binom.interval(0.99, repeats, 1 / (KEPT + 1))
    for axes, (name, quantities) in zip(grid, found.items(), strict=True):
        axes[0].set_ylabel(name)
        for ax, (quantity, values) in zip(axes, quantities.items(), strict=False):
            ax.axhspan(*band, color="0.88")
            ax.bar(range(KEPT + 1), np.bincount(values, minlength=KEPT + 1))
            ax.set_title(quantity, fontsize=9)
        for ax in axes[len(quantities) :]:
            ax.set_visible(False)
    figure.supxlabel(f"rank of the truth among {KEPT} posterior draws", fontsize=10)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--repeats", type=int, default=400)
    arguments = parser.parse_args()
    options = {"repeats": arguments.repeats, "tune": 60, "kept": KEPT, "thin": 10}
    found, rows = {}, []
    for name, case in CASES.items():
        found[name] = ranks(case(), np.random.default_rng(1), **options)
        values = {key: p_value(value, KEPT) for key, value in found[name].items()}
        worst = min(values, key=values.__getitem__)
        rows.append(
            {"sampler": name, "quantities": len(values), "least uniform": worst, "p": values[worst]}
        )
    print_table(rows)
    plot(found, arguments.repeats).savefig(arguments.picture, dpi=80)
    rows = [
        {"likelihood": kind.__name__, "p": smallest_p_value(simulate, arguments.repeats)}
        for simulate, (kind, *_) in FAMILIES.items()
    ]
    print_table(rows, "cluster_parameters")
