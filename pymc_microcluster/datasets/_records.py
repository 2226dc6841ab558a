"""Simulated tables of people or products, some of which appear more than once."""

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import (
    RandomSeed,
    check_count,
    check_option,
    check_seed,
    check_share,
)
from pymc_microcluster.datasets._simulation import Simulation

__all__ = ["simulate_records"]

_ONSETS = "b br c ch d f g gr h j k l l m m n n p r r s s sh st t t th v w z".split()
_VOWELS = "a a a e e e i i o o u ai ea ie ou".split()
_CODAS = ["", "", "", "", "", "l", "m", "n", "n", "r", "r", "s", "t", "ck", "nd", "tt"]
_ROADS = [" Road", " Street", " Lane", " Avenue", " Way"]
#: Of the cells that are distorted, this share gets an unrelated value and the rest a typo.
_UNRELATED = 0.25
#: A household has the columns of ``_HOME`` in common. This share of its repeats have moved.
_HOME, _MOVED = ("address", "town", "postcode", "phone"), 0.3
_GOODS = "camera speaker kettle monitor printer drill blender router headphones lamp".split()
_TRAITS = "black white silver compact wireless digital portable classic premium slim".split()


def simulate_records(
    n: int = 1000,
    *,
    kind: str = "people",
    duplicates: float = 0.2,
    distortion: float = 0.15,
    missing: float = 0.03,
    n_sources: int | None = None,
    random_seed: RandomSeed = None,
) -> Simulation:
    """Simulate ``n`` rows about people, households or products, with duplicates among them.

    The names are made up, and skewed like real ones: about 1% of people have the commonest
    surname, while most surnames are rare. Typos change, drop, add or exchange characters, which
    is not how :class:`NoisyRecords` assumes they arise.

    Parameters
    ----------
    n : int
        The number of rows.
    kind : str
        - ``"people"``: unrelated people, with a given name, surname, birth date, address and town.
        - ``"households"``: the same with a postcode and a phone, but two or three people share a
          home and mostly a surname. Three repeats in ten have moved.
        - ``"products"``: a title and a price. The products of one range differ only in a model
          code and a word, while repeats drop and reorder words, and write the code in other ways.
    duplicates : float
        The share of rows that repeat an entity. Each picks its entity uniformly.
    distortion : float
        The chance that a cell of a repeat has a typo or, one time in four, an unrelated value.
        For a product, the chance that a word of its title is dropped.
    missing : float
        The chance that any cell but a title is empty.
    n_sources : int, optional
        Add a ``source`` column, with at most one row for each entity in each source.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulation
        The rows in random order, and the entity that each describes.
    """
    n = check_count("n", n)
    kind = check_option("kind", kind, ("people", "households", "products"))
    duplicates = check_share("duplicates", duplicates)
    distortion = check_share("distortion", distortion)
    missing = check_share("missing", missing)
    rng = check_seed(random_seed)
    n_people = max(n - round(n * duplicates), 1)
    if n_sources is None:
        repeats = rng.integers(n_people, size=n - n_people)
    else:
        repeats, sources = _across_sources(rng, n, n_people, check_count("n_sources", n_sources))
    labels = np.concatenate([np.arange(n_people), repeats])

    order = rng.permutation(n)
    if kind == "products":
        columns = _products(rng, labels, n_people, distortion, missing)
    else:
        columns = _people(rng, labels, n_people, distortion, missing, kind == "households")
    columns = {name: cells[order] for name, cells in columns.items()}
    if n_sources is not None:
        columns["source"] = sources[order]
    return Simulation(pd.DataFrame(columns), pd.factorize(labels[order])[0])


def _people(
    rng: np.random.Generator,
    labels: np.ndarray,
    n_people: int,
    distortion: float,
    missing: float,
    in_households: bool,
) -> dict[str, np.ndarray]:
    """Return the columns; the first ``n_people`` rows are the originals."""
    n, columns = len(labels), {}
    drawn = _draw_households(rng, n, n_people) if in_households else _draw_people(rng, n)
    has_moved = rng.random(n) < _MOVED if in_households else False
    # A repeat's own draw is the unrelated value that it may get.
    for name, own in drawn.items():
        chance = np.where(np.arange(n) < n_people, 1.0, rng.random(n))
        copied = np.where(has_moved & (name in _HOME), own, own[labels])
        cells = np.where(chance < distortion * _UNRELATED, own, copied).astype(object)
        typed = np.flatnonzero((chance < distortion) & (chance >= distortion * _UNRELATED))
        cells[typed] = (_wrong_digit if name == "birth_date" else _typo)(rng, copied[typed])
        cells[rng.random(n) < missing] = None
        columns[name] = cells
    return columns


def _draw_households(rng: np.random.Generator, n: int, n_people: int) -> dict[str, np.ndarray]:
    columns = _draw_people(rng, n)
    columns["postcode"] = (10_000 + 7 * pd.factorize(columns["town"])[0]).astype("U5")
    columns["phone"] = np.array(
        [f"555-{a}-{b:04}" for a, b in rng.integers((200, 0), (999, 9999), (n, 2))]
    )
    is_head = (rng.random(n) < 0.4) | (np.arange(n) >= n_people)
    heads = np.maximum.accumulate(np.arange(n) * is_head)
    surnames = np.where(rng.random(n) < 0.8, columns["surname"][heads], columns["surname"])
    return columns | {"surname": surnames} | {name: columns[name][heads] for name in _HOME}


def _products(
    rng: np.random.Generator, labels: np.ndarray, n_products: int, distortion: float, missing: float
) -> dict[str, np.ndarray]:
    """Return titles such as "Tomar Kesli wireless slim kettle KE-4821 black", and prices."""
    n, count = len(labels), n_products // 3 + 1
    ranges = rng.integers(count, size=n_products)
    brands, lines = (_names(rng, count, pool=pool, flat=pool // 10) for pool in (100, 100_000))
    goods, traits = rng.choice(_GOODS, count), rng.choice(_TRAITS, (count, 2))
    numbers = 1000 + rng.choice(max(9000, n_products), n_products, replace=False)
    finishes, titles = rng.choice(_TRAITS[:3], n_products), []
    for row, product in enumerate(labels.tolist()):
        own, is_repeat = ranges[product], row >= n_products
        dash = "" if is_repeat and rng.random() < 0.5 else "-"
        code = f"{lines[own][:2].upper()}{dash}{numbers[product]}"
        words = [lines[own], *traits[own], goods[own], code, finishes[product]]
        if is_repeat:
            words = [w for w in rng.permutation(words) if w == code or rng.random() >= distortion]
        titles.append(" ".join([brands[own], *words]))
    prices = rng.lognormal(4, 1, count)[ranges] * rng.lognormal(0, 0.2, n_products)
    prices = np.round(prices[labels] * rng.lognormal(0, 0.05, n), 2)
    return {"title": np.array(titles), "price": np.where(rng.random(n) < missing, np.nan, prices)}


def _across_sources(
    rng: np.random.Generator, n: int, n_people: int, n_sources: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the person of each repeat and the source of every row."""
    if n > n_people * n_sources:
        raise ValueError(
            f"{n_people} entities in {n_sources} sources fill at most {n_people * n_sources} rows, "
            f"but n is {n}. Lower duplicates or raise n_sources."
        )
    homes = rng.integers(n_sources, size=n_people)
    seats = rng.choice(n_people * (n_sources - 1), n - n_people, replace=False)
    shifts, repeats = np.divmod(seats, n_people)
    return repeats, np.concatenate([homes, (homes[repeats] + 1 + shifts) % n_sources])


def _draw_people(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    days = np.datetime64("1930-01-01") + rng.integers(80 * 365, size=n)
    houses = np.char.add(np.exp(rng.random(n) * 5.5).astype(int).astype("U3"), " ")
    return {
        "given_name": _names(rng, n, pool=5_000, flat=6),
        "surname": _names(rng, n, pool=300_000, flat=10),
        "birth_date": days.astype("U10"),
        "address": np.char.add(houses, _names(rng, n, pool=50_000, flat=50, endings=_ROADS)),
        "town": _names(rng, n, pool=3_000, flat=2),
    }


def _names(
    rng: np.random.Generator, n: int, *, pool: int, flat: int, endings: list[str] | None = None
) -> np.ndarray:
    """Draw from ``pool`` made-up names, the one of rank r with probability ∝ 1 / (r + flat)."""
    ranks = (flat * (1 + pool / flat) ** rng.random(n)).astype(int)
    picks, distinct = pd.factorize(ranks)
    names = np.full(len(distinct), "")
    for syllable in range(3):
        sounds = [rng.choice(part, len(names)) for part in (_ONSETS, _VOWELS, _CODAS)]
        sound = np.char.add(np.char.add(sounds[0], sounds[1]), sounds[2] if syllable else "")
        names = np.char.add(
            names, np.where((syllable > 0) | (rng.random(len(names)) < 0.4), sound, "")
        )
    names = np.char.capitalize(names)
    return (names if endings is None else np.char.add(names, rng.choice(endings, len(names))))[
        picks
    ]


def _characters(cells: np.ndarray) -> np.ndarray:
    """Return a matrix of code points with two spare columns, padded with zeros."""
    width = cells.itemsize // 4 + 2
    return cells.astype(f"U{width}").view(np.uint32).reshape(len(cells), width)


def _typo(rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
    """Change, drop, add or exchange a character of each cell, other than its first."""
    characters = _characters(cells)
    width = characters.shape[1] - 1
    at = rng.integers(1, np.char.str_len(cells) - 1)[:, None]
    change, drop, add, exchange = rng.integers(4, size=at.shape) == np.arange(4)[:, None, None]
    position = np.arange(width)
    taken = position + (drop & (position >= at)) - (add & (position > at))
    taken = taken + (exchange & (position == at)) - (exchange & (position == at + 1))
    letters = rng.integers(ord("a"), ord("z") + 1, at.shape, dtype=np.uint32)
    typed = np.where(
        (change | add) & (position == at), letters, np.take_along_axis(characters, taken, 1)
    )
    return typed.view(f"U{width}").ravel()


def _wrong_digit(rng: np.random.Generator, dates: np.ndarray) -> np.ndarray:
    """Change the last digit of the year, month or day, or the decade."""
    characters = _characters(dates)
    cells = np.arange(len(dates)), rng.choice([2, 3, 6, 9], len(dates))
    digits = characters[cells] - ord("0") + rng.integers(1, 10, len(dates))
    characters[cells] = ord("0") + digits % 10
    return characters.view(f"U{characters.shape[1]}").ravel()
