"""Asking at the terminal whether two rows are the same entity."""

import shutil
import textwrap
from itertools import zip_longest
from typing import Any

import pandas as pd

from _pymc_microcluster_cli._answers import Answers, Pair, plain_text
from _pymc_microcluster_cli._messages import for_terminal, say

_REPLIES = {"y": "yes", "n": "no", "s": "skip", "q": "quit"}
#: The model learns from the answers after this many questions.
_ROUND = 5


def ask(result: Any, answers: Answers, count: int, sampling: dict[str, int]) -> Any:
    """Put up to ``count`` questions, a few at a time, and return the result that has learned."""
    asked: set[Pair] = set()
    skipped, reply = 0, ""
    try:
        while len(asked) < count and reply != "quit":
            wanted = min(_ROUND, count - len(asked))
            questions = result.questions(wanted + skipped)
            pairs = zip(questions["left"].tolist(), questions["right"].tolist(), strict=True)
            fresh = [pair for pair in pairs if pair not in asked and not answers.settles(pair)]
            if not fresh:
                say("There are no more pairs worth asking about.")
                break
            answered = []
            for pair in fresh[:wanted]:
                if answers.settles(pair):
                    continue
                asked.add(pair)
                say(f"\nQuestion {len(asked)} of {count}\n{_side_by_side(answers.cells, pair)}")
                if (reply := _read_reply()) == "quit":
                    break
                if reply == "skip":
                    skipped += 1
                else:
                    answers.add(pair, reply == "yes")
                    answered.append(pair)
            if answered:
                result = result.update(**answers.links(answered), **sampling)
    except KeyboardInterrupt:
        kept = f" Your answers are in {answers.path}, and the same command goes on from them."
        raise KeyboardInterrupt("Stopped." + (kept if answers.known else "")) from None
    if asked and answers.known:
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
