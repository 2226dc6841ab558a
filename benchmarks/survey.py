"""Accuracy with and without the size term, over simulations like those of the Sorting Hat paper.

Usage: python benchmarks/survey.py [--repeats N]
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from _harness import print_table
from scipy.optimize import linear_sum_assignment

from pymc_microcluster import bayes_action, survey_model, variation_of_information
from pymc_microcluster.datasets import simulate_survey

DESIGNS = {"even": [7, 7, 6], "uneven": [8, 7, 5]}


def actions(z: np.ndarray, sizes: list[int], design: str) -> dict[str, np.ndarray]:
    """Return the paper's three actions, and the one that goes by label."""
    target = [1, 1, 1] if design == "even" else sizes
    options: dict[str, dict[str, Any]] = {
        "VI alone": {"target": target, "weight": 0},
        "VI + sizes, label-sensitive": {"target": target},
        "VI + sizes, label-invariant": {"target": target[::-1], "label_invariant": True},
        "misclassification alone": {"loss": "misclassification"},
        "misclassification + sizes": {"loss": "misclassification", "target": target},
    }
    return {name: bayes_action(z, cores=1, **given).labels for name, given in options.items()}


def simulate(design: str, seed: int, draws: int) -> list[dict[str, Any]]:
    """Score each action on one survey, with the true Dirichlet parameters plus noise as prior."""
    rng = np.random.default_rng(seed)
    truth = simulate_survey(DESIGNS[design], random_seed=rng)
    beta = {question: table + rng.random(table.shape) for question, table in truth.beta.items()}
    with survey_model(truth.data, 3, alpha=0.5, beta=beta):
        idata = pm.sample(
            draws,
            tune=300,
            chains=1,
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
        )
    z = rng.multinomial(1, idata.posterior["theta"].to_numpy()).argmax(axis=-1)
    rows = []
    for name, labels in actions(z, DESIGNS[design], design).items():
        table = np.eye(3)[labels].T @ np.eye(3)[truth.labels]
        rows.append(
            {
                "sizes": design,
                "loss": name,
                "accuracy": np.trace(table) / len(labels),
                "best-named accuracy": table[linear_sum_assignment(-table)].sum() / len(labels),
                "VI from truth": variation_of_information(labels, truth.labels),
            }
        )
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    runs = [
        row
        for number, design in enumerate(DESIGNS)
        for repeat in range(arguments.repeats)
        for row in simulate(design, 2 * repeat + number, arguments.draws)
    ]
    grouped = pd.DataFrame(runs).groupby(["sizes", "loss"], sort=False)
    cells = grouped.mean().map("{:.2f}".format) + grouped.sem().map(" ± {:.2f}".format)
    print_table(cells.reset_index().to_dict("records"), "Means and their standard errors")
