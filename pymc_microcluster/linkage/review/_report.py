"""The review page: one HTML file that holds its style, its script and its data.

The data travel as JSON, and the script puts them on the page as text, so no cell becomes markup.
"""

import base64
import hashlib
import json
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._atomic import replacing
from pymc_microcluster.linkage.review._cells import cell_text, read_verdict, row_digest
from pymc_microcluster.tables._cells import fold, is_absent

#: Each list shows so many entities, and each entity so many rows.
_ENTITIES, _ROWS = 10, 8
#: The page keeps the first of these limits on columns and on a cell's characters that fits.
_LIMITS = ((200, 2000), (100, 500), (60, 200), (40, 100), (20, 60), (10, 40))
_MOST_BYTES = 4_900_000
_SHARES = ("missing", "differs")


def write_report(result: Any, table: pd.DataFrame, asked: pd.DataFrame, path: Path) -> None:
    """Write the page, with the pairs of ``asked`` to answer. They are an audit if they say so."""
    facts, groups = _facts(result), _entities(result)
    groups["pairs"] = _pairs(asked)
    rows = np.unique([row for part in groups.values() for x in part for row in x["rows"]])
    shown = table.iloc[rows.astype(np.int64)].astype(object)
    cells = {row: list(map(cell_text, x)) for row, x in zip(rows, shown.to_numpy(), strict=True)}
    names = dict(zip(rows, map(str, shown.index.tolist()), strict=True))
    for pair in groups["pairs"]:
        pair["names"] = [names[row] for row in pair["rows"]]
        pair["digests"] = [row_digest(cells[row]) for row in pair["rows"]]
    for group in (group for part in groups.values() for group in part):
        group["marks"] = _marks([cells[row] for row in group["rows"]])
    identity = [(pair["names"], pair["digests"], pair["audit"]) for pair in groups["pairs"]]
    facts |= {"key": _sha256(repr(identity)), "file": path.stem, "isAudit": "audit" in asked}

    is_ignored = result.comparisons["kind"].reindex(table.columns).isin(["ignore"]).to_numpy()
    for most_columns, length in _LIMITS:
        kept = np.sort(np.argsort(is_ignored, kind="stable")[:most_columns]).tolist()
        content = facts | {
            "reading": _reading(result.comparisons, table.columns[kept], length),
            "columns": [_cut(str(table.columns[place]), length) for place in kept],
            "hidden": table.shape[1] - len(kept),
            "records": {
                str(row): [_cut(text, length) for text in (names[row], *(x[at] for at in kept))]
                for row, x in cells.items()
            },
        }
        for name, part in groups.items():
            marks = (["".join(line[at] for at in kept) for line in x["marks"]] for x in part)
            content[name] = [x | {"marks": lines} for x, lines in zip(part, marks, strict=True)]
        if len(page := _page(content)) <= _MOST_BYTES:
            with replacing(path) as file:
                file.write(page)
            return
    raise ValueError(
        f"A page with {len(asked):,} pairs would take over 5 MB. Show fewer of them at a time."
    )


def _facts(result: Any) -> dict[str, Any]:
    doubts = list(result.doubts)
    if not result.convergence.converged:
        doubts.append("The sampler's chains do not agree, so the probabilities may be too sure.")
    return {
        "nRows": len(result.labels),
        "nEntities": result.n_entities,
        "interval": result.n_entities_interval(),
        "nUnsure": int((result.confidence < 0.8).sum()),
        "method": result.method,
        "doubts": [_cut(doubt, 2000) for doubt in doubts],
    }


def _entities(result: Any) -> dict[str, list[dict[str, Any]]]:
    """Describe the largest entities and the least sure ones, each with its likeliest outsider."""
    labels, confidence = result._numbers, result.confidence.to_numpy()
    sizes = np.bincount(labels)
    sureness = np.bincount(labels, confidence) / sizes
    unlinked = result.pairs().query("not linked")
    ends = unlinked[["left_row", "right_row"]].to_numpy()

    def describe(entity: int) -> dict[str, Any]:
        rows = np.flatnonzero(labels == entity)
        rows = rows[np.argsort(-confidence[rows], kind="stable")]
        rows = np.delete(rows, np.s_[_ROWS // 2 : -_ROWS // 2])
        name = int(result.labels.iloc[rows[0]])
        found = {"entity": name, "size": int(sizes[entity]), "rows": rows.tolist()}
        found["confidence"] = confidence[rows].round(3).tolist()
        if len(near := np.argwhere(labels[ends] == entity)):
            found["rows"] = [*rows.tolist(), int(ends[near[0, 0], 1 - near[0, 1]])]
            found["rival"] = float(unlinked["probability"].iloc[near[0, 0]])
        return found

    largest = np.argsort(-sizes, kind="stable")[:_ENTITIES]
    unsure: dict[frozenset[int], dict[str, Any]] = {}
    for entity in np.argsort(sureness, kind="stable")[: 2 * _ENTITIES]:
        if sureness[entity] < 0.99:
            # Two lone rows that may match would otherwise appear twice.
            unsure.setdefault(frozenset((found := describe(entity))["rows"]), found)
    return {
        "largest": [describe(entity) for entity in largest[sizes[largest] > 1]],
        "unsure": list(unsure.values())[:_ENTITIES],
    }


def _pairs(asked: pd.DataFrame) -> list[dict[str, Any]]:
    """Leave out the model's verdicts, which would sway the reviewer."""
    return [
        {
            "rows": [int(pair["left_row"]), int(pair["right_row"])],
            "audit": pair.get("audit"),
            "same": read_verdict(pair.get("same"), f"Row {row}"),
        }
        for row, pair in zip(asked.index, asked.to_dict("records"), strict=True)
    ]


def _marks(rows: list[list[str]]) -> list[str]:
    """Give each row a 1 for every filled cell that most of the others do not share, or else a 0."""
    columns = []
    for cells in zip(*rows, strict=True):
        texts = [fold(cell) for cell in cells]
        filled = [text for text in texts if not is_absent(text)]
        columns.append([0 < 2 * filled.count(text) <= len(filled) for text in texts])
    return ["".join("01"[mark] for mark in marks) for marks in zip(*columns, strict=True)]


def _reading(comparisons: pd.DataFrame, names: pd.Index, length: int) -> list[list[str]]:
    def spell(field: str, value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" * bool(value)
        return f"{value:.0%}" if field in _SHARES and pd.notna(value) else cell_text(value)

    lines = [["column", *map(str, comparisons.columns)]]
    for name, *values in comparisons[comparisons.index.isin(names)].itertuples():
        lines.append([str(name), *map(spell, comparisons.columns, values)])
    return [[_cut(text, max(length, 300)) for text in line] for line in lines]


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def _sha256(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode(errors="replace")).digest()).decode()


def _page(content: dict[str, Any]) -> bytes:
    """Fill in the template, whose policy admits no script or style but these two."""
    html, style, script = (
        (resources.files(__package__) / f"page.{kind}").read_text(encoding="utf-8")
        for kind in ("html", "css", "js")
    )
    # Without a < the data cannot end their element.
    data = json.dumps(content, ensure_ascii=False, separators=(",", ":")).replace("<", r"\u003c")
    parts = {"style": style, "script": script}
    hashes = {f"{name}_hash": _sha256(text) for name, text in parts.items()}
    return Template(html).substitute(parts | hashes, data=data).encode(errors="replace")
