"""Made-up names, and the mistakes with which they are copied."""

import numpy as np
import pandas as pd

_ONSETS = "b br c ch d f g gr h j k l l m m n n p r r s s sh st t t th v w z".split()
_VOWELS = "a a a e e e i i o o u ai ea ie ou".split()
_CODAS = ["", "", "", "", "", "l", "m", "n", "n", "r", "r", "s", "t", "ck", "nd", "tt"]


def draw_names(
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


def mistype(rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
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


def mistype_date(rng: np.random.Generator, dates: np.ndarray) -> np.ndarray:
    """Change the last digit of the year, month or day, or the decade."""
    characters = _characters(dates)
    cells = np.arange(len(dates)), rng.choice([2, 3, 6, 9], len(dates))
    digits = characters[cells] - ord("0") + rng.integers(1, 10, len(dates))
    characters[cells] = ord("0") + digits % 10
    return characters.view(f"U{characters.shape[1]}").ravel()
