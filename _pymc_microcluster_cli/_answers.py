"""Files of answers about pairs of rows, from the terminal, the review page or a spreadsheet."""

import codecs
import csv
import hashlib
import os
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import pandas as pd

from _pymc_microcluster_cli._messages import for_terminal
from pymc_microcluster.linkage.review._accuracy import read_sample
from pymc_microcluster.linkage.review._cells import cell_text, read_verdict, row_digest
from pymc_microcluster.tables.files._read import TableFile, read_file

_HEADER = ["left", "right", "same", "left_digest", "right_digest"]

Pair = tuple[Hashable, Hashable]


class Answers:
    """The files of answers about the rows of ``file``. Each new answer goes to the first at once.

    A line names two rows by their line numbers, and says yes or no. Digests of the rows' cells
    find them again if the table has been sorted or extended since. A file with the column ``audit``
    goes to ``audits`` instead, since a result that had learned from it would flatter itself.
    """

    def __init__(self, paths: list[Path], file: TableFile, *, will_add: bool) -> None:
        self.path, self.cells = paths[0].expanduser() if paths else Path(), file.cells
        self.known: dict[Pair, bool] = {}
        self.audits: dict[Path, Any] = {}
        self._header, self._separator = _HEADER, ","
        # A digest's first letter says whether it is of the cells as written, or of their values.
        self._digests = {"r": (file.cells, _digest), "v": (file.table, row_digest)}
        self._rows_by_digest: dict[str, dict[str, Hashable]] = {}
        for path in map(Path.expanduser, paths):
            is_continued = will_add and path == self.path
            if not is_continued or (path.exists() and path.stat().st_size):
                self._load(path, is_continued)

    def links(self) -> dict[str, Any]:
        """Return the answers as the arguments ``together`` and ``apart``."""
        return {
            name: [list(pair) for pair, answer in self.known.items() if answer == same] or None
            for name, same in (("together", True), ("apart", False))
        }

    def add(self, pair: Pair, same: bool) -> None:
        """Write one answer through to the disk."""
        values = [*pair, "yes" if same else "no", *(self._digest(row, "r") for row in pair)]
        line = dict(zip(_HEADER, values, strict=True))
        earlier = self.path.read_bytes() if self.path.exists() else b""
        with self.path.open("a", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter=self._separator, lineterminator="\n")
            if not earlier.endswith(b"\n"):
                writer.writerow([] if earlier else self._header)
            writer.writerow([line.get(name, "") for name in self._header])
            file.flush()
            os.fsync(file.fileno())
        self.known[pair] = same

    def _load(self, path: Path, is_continued: bool) -> None:
        file = read_file(path)
        header = [str(name).strip().lower() for name in file.cells]
        lines = file.table.set_axis(header, axis=1).set_axis(file.lines)
        needed = {"same", "audit"} if "audit" in header else set(_HEADER[:3])
        if not needed <= set(header) or len(set(header)) < len(header):
            raise ValueError(f"{path} is no file of answers, which has columns {_HEADER[:3]}.")
        for note in file.notes:
            warnings.warn(f"{path}: {note}", stacklevel=1)
        if is_continued:
            is_utf_8 = file.plain or path.read_bytes().startswith(codecs.BOM_UTF8)
            if "audit" in header or file.separator is None or not is_utf_8:
                raise ValueError(
                    f"--ask cannot add to {path}, which is an audit or is not CSV in UTF-8. Put "
                    "another --answers before it, with a file for the new answers."
                )
            self._header, self._separator = header, file.separator
        verdicts = [read_verdict(x, f"Line {n} of {path}") for n, x in lines["same"].items()]
        if "audit" in header:
            try:
                self.audits[path] = read_sample(lines)
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from None
            return
        labels, lost = {str(label): label for label in self.cells.index}, 0
        for answer, same in zip(lines.map(cell_text).to_dict("records"), verdicts, strict=True):
            if same is None:
                continue
            left, right = (
                self._find(labels.get(answer[side]), answer.get(f"{side}_digest", "").lower())
                for side in ("left", "right")
            )
            if left is None or right is None or left == right:
                lost += 1
            else:
                self.known.pop((right, left), None)
                self.known[left, right] = same
        if lost:
            message = f"Left out {lost} of the answers in {path}"
            warnings.warn(f"{message}, whose rows have changed or gone.", stacklevel=1)

    def _find(self, row: Hashable, digest: str) -> Hashable:
        if not digest:
            return row
        if (kind := digest[0]) not in self._digests:
            return None
        if row is not None and self._digest(row, kind) == digest:
            return row
        if kind not in self._rows_by_digest:
            table, digest_of = self._digests[kind]
            rows = table.itertuples(name=None)
            self._rows_by_digest[kind] = {digest_of(cells): label for label, *cells in rows}
        return self._rows_by_digest[kind].get(digest)

    def _digest(self, row: Hashable, kind: str) -> str:
        table, digest_of = self._digests[kind]
        return digest_of(table.loc[row].tolist())


def plain_text(cell: Any) -> str:
    """Spell a cell as it is shown at the terminal."""
    return "" if pd.api.types.is_scalar(cell) and pd.isna(cell) else for_terminal(cell).strip()


def _digest(cells: list[Any]) -> str:
    """Digest the filled cells, in any order. The letter keeps spreadsheets from seeing a number."""
    texts = sorted(filter(None, map(plain_text, cells)))
    return "r" + hashlib.sha256("\n".join(texts).encode(errors="replace")).hexdigest()[:12]
