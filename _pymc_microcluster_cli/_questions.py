"""Asking at the terminal whether two rows are the same entity."""

import shutil
import textwrap
import warnings
from itertools import zip_longest
from typing import Any

import pandas as pd

from _pymc_microcluster_cli._answers import Answers, Pair, plain_text
from _pymc_microcluster_cli._messages import for_terminal, say

_REPLIES = {"y": "yes", "n": "no", "s": "skip", "q": "quit"}


class _QuitError(Exception):
    """Ends the questions, after which ``teach`` samples with the answers so far."""


class _Interrupt(BaseException):
    """Carries Ctrl-C through ``teach``, which would otherwise go on to sample."""


def ask(result: Any, answers: Answers, count: int, learning: dict[str, Any]) -> Any:
    """Put up to ``count`` questions, and return the result that has learned from the answers.

    ``learning`` holds arguments of ``update``.
    """
    replies: list[str] = []

    def judge(left: pd.Series, right: pd.Series) -> bool | None:
        pair = left.name, right.name
        try:
            say(f"\nQuestion {len(replies) + 1} of {count}\n{_side_by_side(answers.cells, pair)}")
            replies.append(reply := _read_reply())
        except KeyboardInterrupt:
            raise _Interrupt from None
        if reply == "quit":
            raise _QuitError
        if reply == "skip":
            return None
        answers.add(pair, reply == "yes")
        return reply == "yes"

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The questions were stopped by _QuitError")
            taught = result.teach(judge, count, **learning)
        if {"yes", "no"} & {*replies}:
            result = taught
    except _QuitError:
        pass
    except (KeyboardInterrupt, _Interrupt):
        kept = f" Your answers are in {answers.path}, and the same command goes on from them."
        raise KeyboardInterrupt("Stopped." + (kept if answers.known else "")) from None
    if len(replies) < count and "quit" not in replies:
        say("There are no more pairs worth asking about.")
    if replies and answers.known:
        say(f"\nYour answers are in {answers.path}.\n")
    return result


def _read_reply() -> str:
    while True:
        try:
            typed = input("The same entity? [y]es, [n]o, [s]kip or [q]uit: ").strip().lower()
        except EOFError:
            return "quit"
        if typed and _REPLIES.get(typed[0], "").startswith(typed):
            return _REPLIES[typed[0]]


def _side_by_side(cells: pd.DataFrame, pair: Pair) -> str:
    """Lay two rows out in columns, with a star where they differ."""
    rows = [["", *(f"row {row}" for row in pair)]]
    for name, column in cells.items():
        texts = [plain_text(column.loc[row]) for row in pair]
        if any(texts):
            rows.append(
                [f"{' ' if texts[0] == texts[1] else '*'} {for_terminal(name)[:24]}", *texts]
            )
    first = max(len(row[0]) for row in rows)
    room = max(20, (shutil.get_terminal_size().columns - first - 5) // 2)
    width = min(room, max(len(row[1]) for row in rows))
    lines = []
    for name, left, right in rows:
        parts = [name], *(textwrap.wrap(text, room, max_lines=6) for text in (left, right))
        lines += [f"{a:{first}}  {b:{width}}  {c}" for a, b, c in zip_longest(*parts, fillvalue="")]
    return "\n".join(lines)
