"""Errors and warnings of the library, worded for someone at a terminal."""

import contextlib
import re
import shlex
import sys
import warnings
from collections.abc import Collection, Iterator
from typing import Any

#: Arguments with an underscore are always named as flags. The others are ordinary words too, so
#: they are taken for flags only where they are set.
_WORDS = "decimal|encoding|sheet|separator|fields|draws|shared|source|balance|weights|embeddings"
#: These are flags where they are the subject of a message.
_SUBJECTS = (
    "together|apart|allowed|weights|choices|wishes|quotas|importance|coordinates|previous|prefer"
    "|target|draws|tune|chains|cores"
)
_PYTHON = re.compile(
    rf"fields=\{{'(?P<column>[^']*)': '(?P<kind>\w+)'\}}|(?<!\w)'[^']*'"
    rf"|(?<![\w./\\-])(?P<name>[a-z]+(?:_[a-z]+)+|(?:k|{_WORDS})(?==))\b(?!\.\w|[/\\])(?P<equals>=(?=\w)|=)?"
    rf"|(?P<verb>\b(?:[Ss]et|[Uu]se|[Pp]ass|leave|it in) )(?P<word>{_WORDS})\b(?!=)"
)
_FLAG = re.compile(r"(?<![\w-])--?[a-z][a-z-]*")
_LONG_CELL = re.compile(r"""(?<!\w)(['"])((?:(?!\1).){60})(?:(?!\1).){200,}\1""", re.DOTALL)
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
    rf"(^|, but )({_SUBJECTS}) ": r"\1--\2 ",
    r"give deduplicate a --source": "give --source",
    r"Give their names as k\.": "Give their names with -k.",
    r"\bcovariance=['\"](\w+)['\"]": r"--covariance \1",
    r"\n *": " ",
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


def describe_error(error: Exception, flags: Collection[str]) -> str:
    """Return the one message that the user gets."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | MemoryError | ImportError):
        return in_flags(str(error), flags) or "There is not enough memory."
    what = f"{type(error).__name__}: {error!s:.1000}"
    return f"Unexpected {what}. Add --traceback to see where it arose."


def in_flags(message: str, flags: Collection[str] | None = None) -> str:
    """Name flags where a message names Python's arguments, but none other than ``flags``."""

    def if_known(replacement: Any) -> Any:
        def replace(match: re.Match[str]) -> str:
            text = replacement(match) if callable(replacement) else match.expand(replacement)
            is_known = set(_FLAG.findall(text)) <= {*(flags or ()), *_FLAG.findall(match[0])}
            return text if is_known else match[0]

        return replacement if flags is None else replace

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

    message = _PYTHON.sub(if_known(flag), _LONG_CELL.sub(r"\1\2...\1", message))
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, if_known(replacement), message)
    return for_terminal(message)


def _kinds(words: list[str]) -> str:
    """Spell columns and their kinds, which alternate, as the value of ``--fields``."""
    return shlex.quote(",".join(map("=".join, zip(words[::2], words[1::2], strict=False))))


@contextlib.contextmanager
def plain_warnings(flags: Collection[str]) -> Iterator[None]:
    """Print each warning that is meant for users once, as a sentence."""
    seen = set()

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, UserWarning) and str(message) not in seen:
            seen.add(str(message))
            print(f"Warning: {in_flags(str(message), flags)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
