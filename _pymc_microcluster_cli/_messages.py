"""Errors and warnings of the library, worded for someone at a terminal."""

import contextlib
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from typing import Any

_ARGUMENTS = (
    "min_size|max_size|header_line|block_on|must_agree|one_per_source|random_seed|n_top_words"
)
#: These are ordinary words too, so they are taken for flags only where they are set.
_WORDS = "decimal|encoding|sheet|separator|fields|draws|shared|source|balance|weights|embeddings"
_PYTHON = re.compile(
    rf"fields=\{{'(?P<column>[^']*)': '(?P<kind>\w+)'\}}|(?<!\w)'[^']*'"
    rf"|\b(?P<name>{_ARGUMENTS}|(?:k|{_WORDS})(?==))\b(?P<equals>=(?=\w)|=)?"
    rf"|(?P<verb>\b(?:[Ss]et|[Uu]se|[Pp]ass|leave|it in) )(?P<word>{_WORDS})\b(?!=)"
)
_QUOTED = re.compile(r"'([^']*)'")
#: Other wording that fits a call in Python, with what takes its place.
_PHRASES: dict[str, Any] = {
    r" The result's \.convergence has the details\.": "",
    r"summary\(\)": "the summary",
    r", a numpy\.random\.Generator or None": "",
    r"but (data|responses) has": "but the file has",
    r"but n is": "but the number of rows is",
    r"^fields\[('.*?')\]": r"The kind that --fields gives \1",
    r"(^|\banother )k\b": r"\1-k",
    r"(^|, but )(together|apart|allowed|weights|target|draws|tune|chains|cores) ": r"\1--\2 ",
    r"^reliability ": "--reliability ",
    r"update\(together=.*?\) or update\(apart=\[\[.*?\]\]\)": "--ask or --answers",
    r"see the result's teach\(\), or its questions\(\) and update\(\)": "use --ask or --report",
    r"other answers in together and apart": "other answers, or another --together",
    r"\bmethod='([\w-]+)'": r"--method \1",
    r"--shared\[(.*?)\]": lambda x: "--shared " + shlex.quote(",".join(_QUOTED.findall(x[1]))),
    r"--fields(\{.*?\})": lambda x: "--fields " + _kinds(_QUOTED.findall(x[1])),
    r"Tune for longer and take more draws": "Raise --tune and --draws",
    r"Take more draws": "Raise --draws",
}


def for_terminal(text: Any) -> str:
    """Blank out control characters, with which a cell could redraw the screen."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text))


def say(text: str) -> None:
    """Print lines, whichever characters the terminal lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    lines = "\n".join(for_terminal(line).rstrip() for line in text.split("\n"))
    print(lines.encode(encoding, "replace").decode(encoding), flush=True)


def describe_error(error: Exception) -> str:
    """Return the one message that the user gets."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | MemoryError | ImportError):
        return in_flags(str(error)) or "There is not enough memory."
    return f"Unexpected {type(error).__name__}: {error}. Add --traceback to see where it arose."


def in_flags(message: str) -> str:
    """Name flags where a message names the arguments of a Python function."""

    def flag(match: re.Match[str]) -> str:
        if match["kind"]:
            return "--fields " + shlex.quote(f"{match['column']}={match['kind']}")
        if match["word"]:
            return f"{match['verb']}--{match['word']}"
        if name := match["name"]:
            dashes = "-" if name == "k" else "--"
            valued = match["equals"] and message[match.end() : match.end() + 1].isalnum()
            return dashes + name.replace("_", "-") + (" " if valued else "")
        return match[0]

    message = _PYTHON.sub(flag, message)
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    return for_terminal(message)


def _kinds(words: list[str]) -> str:
    """Spell columns and their kinds, which alternate, as the value of ``--fields``."""
    return shlex.quote(",".join(map("=".join, zip(words[::2], words[1::2], strict=False))))


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning that is meant for users once, as a sentence."""
    seen = set()

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, UserWarning) and str(message) not in seen:
            seen.add(str(message))
            print(f"Warning: {in_flags(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
