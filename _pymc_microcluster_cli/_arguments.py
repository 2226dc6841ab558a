"""The commands and their flags. This module imports only the standard library."""

import argparse
import sys
from pathlib import Path
from typing import Any, NoReturn

COMMANDS = ("deduplicate", "groups", "documents", "survey")
_REPEATABLE = ("COLUMNS", "QUOTA", "ROUNDS", "WEIGHTS")
_SAMPLING = ("random_seed", "draws", "tune", "chains", "cores")


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes no abbreviations, which a new flag could break."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        if "required: FILE" in message:  # --balance takes a file that follows it for a column.
            message += ". Put FILE before the flags"
        self.exit(2, f"Error: {message}. See {self.prog} --help.\n")


class _Once(argparse.Action):
    """Refuses a second, different value, which would silently replace the first."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: Any = None) -> None:
        given = vars(options).setdefault("given", {})
        if given.setdefault(self.dest, value) != value:
            parser.error(f"{flag} is given twice, but it takes one value")
        setattr(options, self.dest, value)


class _WorkflowArgument(argparse.Action):
    """Collects flags in ``options.workflow``, so that the workflow's own defaults hold.

    Repeated columns and numbers by name add up. Any other repeat is refused, except that a later
    setting of the sampler replaces an earlier one with a warning, since scripts append these.
    """

    def __call__(self, parser: Any, options: Any, value: Any, flag: Any = None) -> None:
        given = options.workflow = dict(options.workflow)
        if value is self.const or self.nargs == 0:
            value = self.const
        elif self.metavar in _REPEATABLE:
            value = [value]
        earlier = given.setdefault(self.dest, value)
        if earlier == value:
            return
        if self.metavar in _REPEATABLE and True not in (earlier, value):
            value = earlier + value
        elif type(earlier) is type(value) is dict and not earlier.keys() & value.keys():
            value = earlier | value
        elif self.dest in _SAMPLING:
            print(f"Warning: {flag} is given twice, and {value} holds.", file=sys.stderr)
        else:
            parser.error(f"{flag} is given twice, with values that contradict each other")
        given[self.dest] = value


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = _Parser(
        prog="pymc-microcluster",
        description="Cluster the rows of a CSV, Excel or Parquet file, and write them back with "
        "the answer and its confidence.",
        epilog="Each command has its own --help.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_flags in zip(COMMANDS, (_deduplicate, _groups, _documents, _survey), strict=True):
        purpose = add_flags.__doc__ or ""
        files = "FILE [FILE ...]" if name == "deduplicate" else "FILE"
        command = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            prog=f"{parser.prog} {name}",
            usage=f"%(prog)s {files} {'-k K ' * (name in ('groups', 'survey'))}-o OUT [options]",
        )
        command.set_defaults(workflow={}, ask=0, answers=[], audit=0, report=None, pairs=None)
        command.set_defaults(entities=None, changes=None, prefer=[])
        command.add_argument(
            "files",
            metavar="FILE",
            type=Path,
            nargs="+" if name == "deduplicate" else 1,
            help="a CSV, TSV, Excel, Parquet or JSON Lines file; text may be gzipped",
        )
        add_flags(command.add_argument_group("the task"))
        _output(command.add_argument_group("output"))
        _reading(command.add_argument_group("reading (recognised from the file by default)"))
        _sampling(command.add_argument_group("sampling"))
        command.set_defaults(flags=set(command._option_string_actions))
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: Any, *_: Any) -> None:  # type: ignore[override]
        from importlib.metadata import version

        print(parser.prog, version("pymc-microcluster"))
        parser.exit()


def _flag(group: Any, names: str, metavar: str | None, purpose: str, **settings: Any) -> None:
    """Add a flag that stands for the workflow's argument of the same name."""
    if metavar == "N":
        settings["type"] = int
    group.add_argument(
        *names.split(), action=_WorkflowArgument, metavar=metavar, help=purpose, **settings
    )


def _fields(group: Any, kinds: str) -> None:
    purpose = f"the only columns to use, as in a,b; or kinds for some, as in a=ignore ({kinds})"
    _flag(group, "--fields", "COLUMNS", purpose)


def _bounds(group: Any, forms: str) -> None:
    _flag(group, "--min-size", "SIZE", f"the smallest size: {forms}", type=_numbers)
    _flag(group, "--max-size", "SIZE", "the largest size, in the same forms", type=_numbers)


def _deduplicate(group: Any) -> None:
    """Find the rows that describe the same entity. Adds entity and confidence."""
    _fields(group, "category, code, date, name, number, text, ignore")
    purpose = "how rows are compared (default: average over the methods that may suit the table)"
    _flag(group, "--method", None, purpose, choices=("auto", "cells", "look-alikes", "text"))
    _flag(group, "--shared", "COLUMNS", "columns that distinct entities may have in common")
    _flag(group, "--source", "COLUMN", "where each row came from; several files are sources")
    _flag(group, "--one-per-source", None, "no source has duplicates", nargs=0, const=True)
    _flag(group, "--together", "COLUMN", "rows with the same value here are one entity")
    _flag(group, "--must-agree", "COLUMNS", "rows that differ in one of these are never one entity")
    _flag(group, "--block-on", "COLUMNS", "link only rows that agree on these columns")
    _flag(group, "--max-size", "N", "the most rows that one entity may have")
    _flag(group, "--sweeps", "N", "passes over the rows for each draw")
    _flag(group, "--checkpoint", "FILE", "save the run as it goes, and resume it", type=Path)
    group.add_argument("--ask", metavar="N", type=int, default=0, help="ask about N pairs of rows")
    group.add_argument(
        "--answers",
        metavar="FILE",
        type=Path,
        action="append",
        default=[],
        help="answers to use and to add to (with --ask: OUT.answers.csv), or a judged audit to "
        "evaluate; may be repeated",
    )
    purpose = "the probability that each answer is right (default: 1, which makes it a rule)"
    group.add_argument("--reliability", metavar="X", type=float, default=1, help=purpose)
    purpose = "write an HTML page to read the result and answer pairs in"
    group.add_argument("--report", metavar="FILE", type=Path, help=purpose)
    purpose = "draw N random pairs to judge, into the report or else into OUT.audit"
    group.add_argument("--audit", metavar="N", type=int, default=0, help=purpose)
    purpose = "write the pairs that may match, with their probabilities and cells"
    group.add_argument("--pairs", metavar="FILE", type=Path, help=purpose)
    purpose = "write one merged row for each entity"
    group.add_argument("--entities", metavar="FILE", type=Path, help=purpose)
    purpose = "for --entities: a column whose greatest value wins, or sources in order of trust"
    group.add_argument("--prefer", metavar="NAMES", action="append", default=[], help=purpose)
    purpose = "an earlier output, or a result saved as .npz, whose entities keep their ids"
    _flag(group, "--previous", "FILE", purpose, type=Path)
    purpose = "write the entities that have merged or split since --previous"
    group.add_argument("--changes", metavar="FILE", type=Path, help=purpose)


def _groups(group: Any) -> None:
    """Divide the rows into groups of bounded size. Adds group and confidence."""
    _flag(group, "-k", "K", "the number of groups, or names: red,blue", type=_names, required=True)
    _bounds(group, "5, or 5,8 in order, or red=5 by name (default: equal sizes)")
    _fields(group, "number, date, category, list, ignore")
    purpose = "spread these columns evenly over the groups; without a value, all of them"
    _flag(group, "--balance", "COLUMNS", purpose, nargs="?", const=True)
    _flag(group, "--together", "COLUMNS", "rows with the same value here share a group")
    _flag(group, "--apart", "COLUMNS", "rows with the same value here are in different groups")
    _flag(group, "--weights", "COLUMN", "how much each row counts towards the sizes")
    _flag(group, "--allowed", "COLUMN", "the groups that each row may join; an empty cell is any")
    _flag(
        group, "--choices", "COLUMNS", "columns that name the groups that a row wants, best first"
    )
    purpose = "columns that name other rows to be with; add a strength to avoid, as in rivals=-1"
    _flag(group, "--wishes", "COLUMNS", purpose)
    purpose = "earlier groups, as columns or earlier outputs; few pairs meet again"
    _flag(group, "--met-before", "ROUNDS", purpose)
    _flag(group, "--previous", "ROUND", "earlier groups, as a column or an output; few rows move")
    purpose = "a level's count in each group, as in role=driver:1..2, role=driver:1.. or role:..2"
    _flag(group, "--quotas", "QUOTA", f"{purpose}; may be repeated")
    purpose = "no group has exactly one row of a level; for one level, as in sex=f"
    _flag(group, "--never-alone", "COLUMNS", purpose)
    _flag(group, "--importance", "WEIGHTS", "the weights of goals and columns: wishes=2,age=0.5")
    _flag(group, "--coordinates", "COLUMNS", "the latitude and the longitude, in degrees")
    _flag(group, "--covariance", None, "the groups' shape", choices=("spherical", "diag", "tied"))
    purpose = "keep the columns' own scales, if all have one unit"
    _flag(group, "--no-standardize", None, purpose, dest="standardize", nargs=0, const=False)
    _flag(group, "--restarts", "N", "the number of k-means runs that look for a start")


def _documents(group: Any) -> None:
    """Sort the texts of one column into topics. Adds cluster and confidence."""
    group.add_argument("--column", help="the column of texts, if the file has several columns")
    _flag(group, "-k", "N", "the most topics (default: learned from the texts)")
    _flag(group, "--min-size", "N", "the fewest documents in a topic")
    _flag(group, "--max-size", "N", "the most documents in a topic")
    purpose = "a .npy file or a table with a vector for each row"
    _flag(group, "--embeddings", "FILE", purpose, type=Path)
    _flag(group, "--checkpoint", "FILE", "save the run as it goes, and resume it", type=Path)
    _flag(group, "--n-top-words", "N", "how many words to list for each topic")


def _survey(group: Any) -> None:
    """Sort respondents into groups by their answers. Adds group and confidence."""
    _flag(group, "-k", "K", "the number of groups, or names: red,blue", type=_names, required=True)
    purpose = "the groups' shares: equal (the default), none, 2,1,1 or red=2,blue=1"
    _flag(group, "--target", "SHARES", purpose, type=_target)
    _flag(group, "--weight", "X", "how much the target counts", type=float)
    _bounds(group, "5, or 5,8 in order")
    _fields(group, "category, list, ignore")
    _flag(group, "--loss", None, "the loss", choices=("vi", "binder", "misclassification", "log"))
    _flag(group, "--pseudocount", "X", "added to each size before shares are compared", type=float)
    purpose = "let the target's shares go to the groups in any order"
    _flag(group, "--label-invariant", None, purpose, nargs=0, const=True)
    _flag(group, "--alpha", "X", "the Dirichlet parameter of memberships", type=float)
    _flag(group, "--beta", "X", "the Dirichlet parameter of answers", type=float)


def _output(group: Any) -> None:
    purpose = "the table to write: .csv, .tsv, .xlsx or .parquet"
    group.add_argument("-o", "--output", metavar="OUT", type=Path, required=True, help=purpose)
    group.add_argument("--plot", metavar="FILE", type=Path, help="save the plot, as .png or .pdf")
    group.add_argument("--save", metavar="FILE", type=Path, help="save the result, for pmc.load")
    group.add_argument("--overwrite", action="store_true", help="replace files that exist")
    purpose = "in CSV, do not put ' before text that a spreadsheet would run as a formula"
    group.add_argument("--no-escape", dest="escape", action="store_false", help=purpose)
    group.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    group.add_argument("--traceback", action="store_true", help="show where an error arose")


def _reading(group: Any) -> None:
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument(
        "--separator",
        metavar="CHAR",
        type=lambda text: "\t" if text in ("tab", "\\t") else text,
        help="the character between cells, or the word tab",
    )
    group.add_argument("--encoding", metavar="NAME", help="the encoding, such as cp1250")
    group.add_argument("--decimal", metavar="CHAR", help="the decimal mark: a point or a comma")
    purpose = "the line with the names of the columns, or 0 if there is none"
    group.add_argument("--header-line", metavar="N", type=int, help=purpose)


def _sampling(group: Any) -> None:
    _flag(group, "--random-seed --seed", "N", "makes the answer reproducible")
    _flag(group, "--draws", "N", "the draws to keep in each chain")
    _flag(group, "--tune", "N", "the draws to discard first")
    _flag(group, "--chains", "N", "the number of chains")
    _flag(group, "--cores", "N", "the cores to use (default: all)")


def _names(text: str) -> int | list[str]:
    if "," in text:
        names = [name.strip() for name in text.split(",")]
        if all(names):
            return names
    elif text.strip().isdecimal():
        return int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is neither a count nor names such as red,blue")


def _numbers(text: str) -> Any:
    """Read ``5``, ``5,8`` or ``red=5,blue=8``."""
    parts = [part.rpartition("=") for part in text.split(",")]
    try:
        values = [int(x) if x.strip().isdecimal() else float(x) for _, _, x in parts]
    except ValueError:
        values = []
    if values and all(name for name, _, _ in parts):
        return {name.strip(): value for (name, _, _), value in zip(parts, values, strict=True)}
    if values and "=" not in text:
        return values if len(values) > 1 else values[0]
    raise argparse.ArgumentTypeError(f"{text!r} is not of the form 5, or 5,8, or red=5,blue=8")


def _target(text: str) -> Any:
    return None if text == "none" else text if text == "equal" else _numbers(text)
