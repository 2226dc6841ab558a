"""Choices, wishes, quotas and rounds in form_groups, beside exact optima and plain methods.

python benchmarks/goals.py [goals] [everything] [confidence] [--seeds 3]
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from _harness import print_table, timed
from scipy import optimize, sparse

import pymc_microcluster as pmc
from pymc_microcluster.decision._comparison import compare
from pymc_microcluster.decision._draws import Draws

#: What is measured, our value, what it is compared with, and that value.
Finding = tuple[str, float, str, float]


def form(data: Any, k: Any, seed: int, **options: Any) -> Any:
    """Run the whole workflow at its defaults."""
    return pmc.form_groups(data, k, random_seed=seed, progressbar=False, **options)


def ranked(rng: np.random.Generator, n: int, k: int, count: int) -> np.ndarray:
    """Draw each row's best few of ``k`` groups, of which some are far more popular than others."""
    return np.argsort(-rng.normal(0, 0.7, k) - rng.gumbel(size=(n, k)), axis=1)[:, :count]


def friends(rng: np.random.Generator, n: int, count: int) -> np.ndarray:
    """Draw whom each row names: mostly rows that are near it in a hidden social space."""
    places = rng.random((n, 2))
    closeness = -np.sqrt(n) * np.linalg.norm(places[:, None] - places, axis=2)
    np.fill_diagonal(closeness, -np.inf)
    return np.argsort(-closeness - rng.gumbel(size=(n, n)), axis=1)[:, :count]


def choices(rng: np.random.Generator, seed: int) -> Iterator[Finding]:
    """120 students rank 4 of 24 projects that have 5 seats each."""
    picks, ranks = ranked(rng, 120, 24, 4), np.full((120, 24), 5)
    np.put_along_axis(ranks, picks, np.arange(1, 5), axis=1)
    labels = form(pd.DataFrame(picks), 24, seed, choices=[0, 1, 2, 3]).labels
    best = ranks.repeat(5, axis=1)[optimize.linear_sum_assignment(ranks.repeat(5, axis=1))].mean()
    yield "Mean rank of choices", ranks[range(120), labels].mean(), "linear_sum_assignment", best


def quotas(rng: np.random.Generator, seed: int) -> Iterator[Finding]:
    """40 students, of whom 10 are women and 12 have each of three skills, form 10 teams."""
    has = np.column_stack([rng.permutation(40) < 12 for _ in range(3)])
    skills, women = np.array(["code", "write", "design"]), rng.permutation(40) < 10
    table = pd.DataFrame({"gender": np.where(women, "f", "m"), "grade": rng.normal(size=40)})
    table["skills"] = [", ".join(skills[row]) for row in has]
    rules = {"never_alone": {"gender": "f"}, "quotas": {"skills": (1, None)}}
    found = [form(table, 10, seed, balance=True, **more).labels for more in (rules, {})]
    alone = [(np.bincount(labels, women) == 1).sum() for labels in found]
    lacking = [(~pd.DataFrame(has).groupby(z).any().all(axis=1)).sum() for z in found]
    yield "Women who are alone", alone[0], "balance only", alone[1]
    yield "Teams that lack a skill", lacking[0], "balance only", lacking[1]


def wishes(rng: np.random.Generator, seed: int) -> Iterator[Finding]:
    """40 students in 10 teams each name two friends, and ten name someone to avoid."""
    named = friends(rng, 40, 3)
    triples = [(row, other, 1) for row in range(40) for other in named[row, :2]]
    triples += [(row, named[row, 2], -1) for row in range(10)]
    labels = form(pd.DataFrame({"id": range(40)}), 10, seed, wishes=triples).labels
    scores = np.zeros((40, 40))
    np.add.at(scores, tuple(np.transpose(triples)[:2]), np.transpose(triples)[2])
    # Choosing among all possible teams gives a far tighter program than placing each student.
    teams = np.array(list(itertools.combinations(range(40), 4)))
    worth = scores[teams[:, :, None], teams[:, None, :]].sum(axis=(1, 2))
    covers = sparse.csc_array((np.ones(teams.size), teams.ravel(), 4 * np.arange(len(teams) + 1)))
    relaxed = optimize.linprog(-worth, A_eq=covers, b_eq=np.ones(40))
    ours = sum(strength for row, other, strength in triples if labels[row] == labels[other])
    # A team whose reduced cost exceeds our distance from the bound is in no solution as good.
    kept = relaxed.lower.marginals <= -relaxed.fun - ours + 1e-6
    exact = optimize.milp(-worth[kept], constraints=(covers[:, kept], 1, 1), integrality=1)
    yield "Wishes met, less aversions", ours, "milp", -exact.fun


def rounds(rng: np.random.Generator, seed: int) -> Iterator[Finding]:
    """12 people meet in threes four times. Each round is compared with the best one possible."""
    table, earlier, met = pd.DataFrame({"id": range(12)}), [], np.zeros((12, 12))
    teams = np.array(list(itertools.combinations(range(12), 3)))
    covers, ours, best = (teams == np.arange(12)[:, None, None]).any(axis=2), 0.0, 0.0
    for _ in range(4):
        earlier.append(form(table, 4, seed + len(earlier), met_before=list(earlier)).labels)
        costs = met[teams[:, :, None], teams[:, None, :]].sum(axis=(1, 2))
        best += optimize.milp(costs, constraints=(covers, 1, 1), integrality=1).fun
        together = np.triu(np.equal.outer(*[earlier[-1].to_numpy()] * 2), 1)
        ours, met = ours + met[together].sum(), met + together
    yield "Repeats in four rounds", ours, "milp, given the earlier rounds", best


def drop_outs(rng: np.random.Generator, seed: int) -> Iterator[Finding]:
    """4 of 40 students leave, and 10 balanced teams become 9."""
    table = pd.DataFrame({"grade": rng.normal(size=40), "sex": rng.choice(["f", "m"], 40)})
    table = table.set_axis([f"s{row}" for row in range(40)])
    before = form(table, 10, seed, balance=True).labels
    table = table.drop(rng.choice(table.index, 4, replace=False))
    after = form(table, 9, seed, balance=True, previous=before).labels
    shared = pd.crosstab(before[table.index], after).to_numpy()
    moved = 36 - shared[optimize.linear_sum_assignment(-shared)].sum()
    yield "Rows that move", moved, "the least", 36 - np.sort(shared.sum(axis=1))[-9:].sum()


def alike_and_mixed(rng: np.random.Generator, seed: int) -> Iterator[Finding]:
    """48 students of three subjects form 12 teams with balanced grades."""
    table = pd.DataFrame({"subject": np.repeat(list("abc"), 16), "grade": rng.normal(size=48)})
    labels = form(table, 12, seed, balance=["grade"]).labels
    yield "Teams of one subject", (table["subject"].groupby(labels).nunique() == 1).sum(), "all", 12


def even_means(rng: np.random.Generator, seed: int) -> Iterator[Finding]:
    """40 students form 10 teams with even means of one score, which is normal or skewed."""
    for name, score in (("normal", rng.normal(size=40)), ("skewed", rng.gamma(2, size=40))):
        score = pd.Series((score - score.mean()) / score.std(), name="score")
        snake = np.tile(np.r_[0:10, 9:-1:-1], 2)[score.argsort().argsort()]
        theirs = score.groupby(snake).mean().abs().max()
        for label, weights in (("", None), (", spreads off", {"spreads": 0})):
            labels = form(score.to_frame(), 10, seed, balance=True, importance=weights).labels
            gap = score.groupby(labels).mean().abs().max()
            yield f"Largest gap in a {name} mean{label}", gap, "a snake draft", theirs


def heavy_row(rng: np.random.Generator, seed: int) -> Iterator[Finding]:
    """100 stops with loads of 1 to 9 form 5 zones, and one stop has a load of 200."""
    load = np.append(200, rng.integers(1, 10, 99))
    others = np.sort(np.bincount(form(rng.random((100, 2)), 5, seed, weights=load).labels, load))
    yield "Heaviest other zone over lightest", others[-2] / others[0], "the target", 1.02


def latitudes(rng: np.random.Generator, seed: int) -> Iterator[Finding]:
    """300 places in a square of 100 km at 60° N form 12 zones, also across the date line."""
    east, north = rng.uniform(-50, 50, (2, 300))
    ground = pd.DataFrame({"east": east, "north": north})

    def spread(labels: Any) -> float:
        return float(((ground - ground.groupby(labels).transform("mean")) ** 2).sum(axis=1).mean())

    projected, latitude = (
        spread(form(ground, 12, seed, standardize=False).labels),
        60 + north / 111.2,
    )
    for name, middle in (("at 60° N", 10), ("across the date line", 180)):
        longitude = (middle + east / 111.2 / np.cos(np.radians(latitude)) + 180) % 360 - 180
        table = pd.DataFrame({"lat": latitude, "lon": longitude})
        labels = form(table, 12, seed, coordinates=("lat", "lon")).labels
        yield f"Mean squared km {name}", spread(labels), "projected coordinates", projected


def goals(seeds: int) -> None:
    """Each need on its own, with new data for each seed."""
    needs = choices, quotas, wishes, rounds, drop_outs, alike_and_mixed, even_means, heavy_row
    rows: dict[str, dict[str, Any]] = {}
    for need, seed in itertools.product((*needs, latitudes), range(seeds)):
        for measure, ours, peer, theirs in need(np.random.default_rng(seed), seed):
            row = rows.setdefault(measure, {"ours": [], "beside": peer, "its value": []})
            row["ours"].append(f"{ours:.4g}")
            row["its value"].append(f"{theirs:.4g}")
    joined = (
        {k: v if k == "beside" else ", ".join(v) for k, v in r.items()} for r in rows.values()
    )
    print_table([{"measure": name} | row for name, row in zip(rows, joined, strict=True)], "Goals")


def everything(seeds: int) -> None:
    """300 students in 60 teams, with every kind of goal and rule at once."""
    rows = []
    for seed in range(seeds):
        rng, n, k = np.random.default_rng(seed), 300, 60
        names = np.array([f"student {row}" for row in range(n)])
        table = pd.DataFrame({"name": names, "grade": rng.normal(size=n)})
        table[["first", "second", "third"]] = ranked(rng, n, k, 3)
        table["friends"] = [", ".join(row) for row in names[friends(rng, n, 2)]]
        table["gender"] = np.where(rng.permutation(n) < 90, "f", "m")
        table["driver"] = np.where(rng.permutation(n) < 100, "x", None)
        table["last term"], table["draft"] = rng.permutation(n) % k, rng.permutation(n) % k
        table["lat"], table["lon"] = rng.normal([59.9, 10.7], 0.1, (n, 2)).T
        options = {
            "choices": ["first", "second", "third"],
            "wishes": "friends",
            "met_before": "last term",
            "previous": table["draft"].where(rng.random(n) < 0.2),
            "quotas": {"driver": (1, None)},
            "never_alone": {"gender": "f"},
            "balance": ["grade"],
            "coordinates": ("lat", "lon"),
            "together": [[0, 1], [2, 3]],
            "apart": [[4, 5, 6]],
        }
        table = table.drop(columns="draft")
        if not seed:
            form(table, k, seed, draws=10, tune=0, **options)
        start = time.process_time()
        result, seconds = timed(form, table, k, seed, **options)
        reached = {", ".join(key): value for key, value in result.goals["reached"].items()}
        rows.append({"seconds": seconds, "CPU seconds": time.process_time() - start} | reached)
    print_table(rows, "Everything at once")


def confidence(seeds: int) -> None:
    """Simulate from the model, and see how often rows with a confidence near 0.9 are right."""
    rows = []
    settings = [(100, 4, 2, 0.1), (100, 4, 2, 0.2), (100, 4, 4, 0.45), (150, 2, 2, 0.08)]
    settings += [(60, 12, 2, 0.15), (40, 10, 3, 0.7), (8, 40, 2, 1.0), (6, 50, 4, 2.5)]
    for k, size, d, sigma in settings:
        given, right, warned = [], [], 0
        for seed in range(4 * seeds):
            rng = np.random.default_rng(seed)
            truth = rng.permutation(k * size) % k
            points = rng.normal(rng.normal(0, 2, (k, d))[truth], sigma)
            result = form(points, k, seed, standardize=False)
            labels, sizes = result.labels.to_numpy(), np.zeros(len(truth) + 1)
            right.append(compare(labels, Draws(truth[None, None]), sizes, confidence=True)[-1])
            given.append(result.confidence.to_numpy())
            warned += not result.convergence.converged
        given, right = np.concatenate(given), np.concatenate(right)
        near = abs(given - 0.9) <= 0.05
        rows.append(
            {
                "groups": f"{k} of {size}",
                "columns": d,
                "noise": sigma,
                "runs that warned": f"{warned} of {4 * seeds}",
                "rows given 0.85 to 0.95": int(near.sum()),
                "of them right": right[near].mean(),
                "mean confidence": given.mean(),
                "all right": right.mean(),
            }
        )
    print_table(rows, "Confidence")


if __name__ == "__main__":
    parts = {"goals": goals, "everything": everything, "confidence": confidence}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pmc.ConvergenceWarning)
    for part in options.parts:
        parts[part](options.seeds)
