"""A simulated register of people, some of whom appear more than once."""

import numpy as np
import pandas as pd

from pymc_microcluster._checks import RandomSeed, check_count, check_seed, check_share
from pymc_microcluster.datasets._simulation import Simulation

__all__ = ["simulate_records"]

_ONSETS = "b br c ch d f g gr h j k l l m m n n p r r s s sh st t t th v w z".split()
_VOWELS = "a a a e e e i i o o u ai ea ie ou".split()
_CODAS = ["", "", "", "", "", "l", "m", "n", "n", "r", "r", "s", "t", "ck", "nd", "tt"]
_ROADS = [" Road", " Street", " Lane", " Avenue", " Way"]
#: Of the cells that are distorted, this share gets an unrelated value and the rest a typo.
_UNRELATED = 0.25


def simulate_records(
    n: int = 1000,
    *,
    duplicates: float = 0.2,
    distortion: float = 0.15,
    missing: float = 0.03,
    n_sources: int | None = None,
    random_seed: RandomSeed = None,
) -> Simulation:
    """Simulate ``n`` rows with a given name, surname, birth date, address and town.

    The names are made up, and skewed like real ones: about 1% of people have the commonest
    surname, while most surnames are rare. Typos change, drop, add or exchange characters, which
    is not how :class:`NoisyRecords` assumes they arise.

    Parameters
    ----------
    n : int
        The number of rows.
    duplicates : float
        The share of rows that repeat a person. Each picks its person uniformly.
    distortion : float
        The chance that a cell of a repeat has a typo or, one time in four, an unrelated value.
    missing : float
        The chance that any cell is empty.
    n_sources : int, optional
        Add a ``source`` column, with at most one row for each person in each source.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulation
        The rows in random order, and the person that each describes.
    """
    n = check_count("n", n)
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

    order, columns = rng.permutation(n), {}
    # A repeat's own draw is the unrelated value that it may get.
    for name, own in _draw_people(rng, n).items():
        chance = np.where(np.arange(n) < n_people, 1.0, rng.random(n))
        cells = np.where(chance < distortion * _UNRELATED, own, own[labels])
        typed = np.flatnonzero((chance < distortion) & (chance >= distortion * _UNRELATED))
        cells = cells.astype(object)
        cells[typed] = (_wrong_digit if name == "birth_date" else _typo)(rng, own[labels[typed]])
        cells[rng.random(n) < missing] = None
        columns[name] = cells[order]
    if n_sources is not None:
        columns["source"] = sources[order]
    return Simulation(pd.DataFrame(columns), pd.factorize(labels[order])[0])


def _across_sources(
    rng: np.random.Generator, n: int, n_people: int, n_sources: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the person of each repeat and the source of every row."""
    if n > n_people * n_sources:
        raise ValueError(
            f"{n_people} people in {n_sources} sources fill at most {n_people * n_sources} rows, "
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
