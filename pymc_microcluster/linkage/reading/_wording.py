"""Removing the differences of wording that follow a writer's habits and not the thing described.

Habits show in several fields at once, so left in, they split a much-cited entity by style.
"""

import functools
import re
from collections import Counter

import numpy as np

from pymc_microcluster.linkage.reading._cleaning import Column, letters, recode
from pymc_microcluster.linkage.reading._readers import Rule

_WORD = re.compile(r"\d+|[^\d\s!-/:-@\[-`{-~]+")
#: A word is frequent when it occurs in this share of the distinct values, and in at least five.
_FREQUENT = 0.02


def without_style(column: Column) -> tuple[Column, Rule]:
    """Put a text's words in order, and drop frequent short ones such as "the" and initials.

    The rule does the same to later rows.
    """
    phrases = _split(column)
    fillers = {word for word in _frequent(phrases) if len(word) <= 3 and word.isascii()}
    rule = functools.partial(_without_words, dropped=fillers, sort=True)
    return rule(column, phrases), rule


def without_labels(column: Column) -> tuple[Column, Rule | None]:
    """Drop words such as "pp." or "tel" from codes, if many cells do without any word."""
    bare = np.array([value.isdigit() for value in column.values])
    if bare.all() or column.counts() @ bare < 0.2 * column.counts().sum():
        return column, None
    phrases = _split(column)
    labels = {word for word in _frequent(phrases) if len(word) > 1}
    rule = functools.partial(_without_words, dropped=labels, sort=False)
    return rule(column, phrases), rule


def _split(column: Column) -> list[list[str]]:
    return [_WORD.findall(phrase) for phrase in column.phrases]


def _frequent(phrases: list[list[str]]) -> set[str]:
    counts = Counter(word for words in phrases for word in set(words))
    least = max(5, _FREQUENT * len(phrases))
    return {word for word, count in counts.items() if count >= least and word.isalpha()}


def _without_words(
    column: Column, phrases: list[list[str]] | None = None, *, dropped: set[str], sort: bool
) -> Column:
    kept = (
        sorted(set(words) - dropped) if sort else [word for word in words if word not in dropped]
        for words in phrases or _split(column)
    )
    pairs = zip(kept, column.values, strict=True)
    return recode(column, [letters("".join(words)) or value for words, value in pairs])
