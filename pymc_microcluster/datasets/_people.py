"""The kinds of table in which each row describes a person."""

import numpy as np
import pandas as pd

from pymc_microcluster.datasets._simulation import Columns, Plan
from pymc_microcluster.datasets._spelling import draw_names, mistype, mistype_date

_ROADS = [" Road", " Street", " Lane", " Avenue", " Way"]
#: Of the cells that are distorted, this share gets an unrelated value and the rest a typo.
_UNRELATED = 0.25
#: The columns that the members of a household have in common.
_HOME = ("address", "town", "postcode", "phone")


def people(rng: np.random.Generator, plan: Plan) -> Columns:
    """Return a register of unrelated people."""
    return _copy(rng, plan, _draw_people(rng, len(plan.labels)), {})


def households(rng: np.random.Generator, plan: Plan) -> Columns:
    """Return a register of people who live together, and of whom some have moved."""
    drawn = _draw_households(rng, len(plan.labels), plan.n_entities)
    return _copy(rng, plan, drawn, dict.fromkeys(_HOME, rng.random(len(plan.labels)) < 0.3))


def wages(rng: np.random.Generator, plan: Plan) -> Columns:
    """Return a row for each job. One person in twelve lives in a hostel or barracks."""
    n = len(plan.labels)
    drawn = _draw_households(rng, n, plan.n_entities)
    hostels = _draw_people(rng, n // 600 + 1)["address"]
    columns = {
        "given_name": draw_names(rng, n, pool=2_000, flat=20),
        "middle_initial": drawn["given_name"].astype("U1"),
        "surname": drawn["surname"],
        "address": np.where(rng.random(n) < 1 / 12, rng.choice(hostels, n), drawn["address"]),
        "employer": draw_names(
            rng, n, pool=n // 4 + 1, flat=3, endings=[" Stores", " Care", " Ltd"]
        ),
    }
    changed = {"address": rng.random(n) < 0.15, "employer": rng.random(n) < 0.7}
    return _copy(rng, plan, columns, changed)


def migrants(rng: np.random.Generator, plan: Plan) -> Columns:
    """Return people whose names depend on their nationality, some of which have few names."""
    n = len(plan.labels)
    columns = _draw_people(rng, n)
    del columns["address"]
    columns["nationality"] = draw_names(rng, n, pool=60, flat=1, endings=["n", "nese", "sh"])
    for name in ("given_name", "surname"):
        cells = np.empty(n, object)
        for rows in pd.Series(cells).groupby(columns["nationality"]).indices.values():
            cells[rows] = draw_names(rng, len(rows), pool=int(30 * 300 ** rng.random()), flat=4)
        columns[name] = cells.astype(str)
    # Offices write the first of January for a birthday that is not known.
    born = np.datetime64("1960-01-01") + rng.triangular(0, 11_000, 16_000, n).astype(int)
    columns["birth_date"] = np.where(rng.random(n) < 0.05, born.astype("M8[Y]"), born).astype("U10")
    return _copy(rng, plan, columns, {"town": rng.random(n) < 0.3})


def _copy(rng: np.random.Generator, plan: Plan, drawn: Columns, changed: Columns) -> Columns:
    """Copy the originals to their repeats, which keep their own draw where it has ``changed``."""
    (labels, n_people, distortion, missing), n, columns = plan, len(plan.labels), {}
    # A repeat's own draw is also the unrelated value that it may get.
    for name, own in drawn.items():
        chance = np.where(np.arange(n) < n_people, 1.0, rng.random(n))
        copied = np.where(changed.get(name, False), own, own[labels])
        cells = np.where(chance < distortion * _UNRELATED, own, copied).astype(object)
        typed = (chance < distortion) & (chance >= distortion * _UNRELATED)
        typed &= np.char.str_len(copied) > 2
        cells[typed] = (mistype_date if name == "birth_date" else mistype)(rng, copied[typed])
        cells[rng.random(n) < missing] = None
        columns[name] = cells
    return columns


def _draw_people(rng: np.random.Generator, n: int) -> Columns:
    days = np.datetime64("1930-01-01") + rng.integers(80 * 365, size=n)
    houses = np.char.add(np.exp(rng.random(n) * 5.5).astype(int).astype("U3"), " ")
    return {
        "given_name": draw_names(rng, n, pool=5_000, flat=6),
        "surname": draw_names(rng, n, pool=300_000, flat=10),
        "birth_date": days.astype("U10"),
        "address": np.char.add(houses, draw_names(rng, n, pool=50_000, flat=50, endings=_ROADS)),
        "town": draw_names(rng, n, pool=3_000, flat=2),
    }


def _draw_households(rng: np.random.Generator, n: int, n_people: int) -> Columns:
    columns = _draw_people(rng, n)
    columns["postcode"] = (10_000 + 7 * pd.factorize(columns["town"])[0]).astype("U5")
    columns["phone"] = np.array(
        [f"555-{a}-{b:04}" for a, b in rng.integers((200, 0), (999, 9999), (n, 2))]
    )
    is_head = (rng.random(n) < 0.4) | (np.arange(n) >= n_people)
    heads = np.maximum.accumulate(np.arange(n) * is_head)
    surnames = np.where(rng.random(n) < 0.8, columns["surname"][heads], columns["surname"])
    return columns | {"surname": surnames} | {name: columns[name][heads] for name in _HOME}
