import json
import re

import numpy as np
import pandas as pd
import pytest

from pymc_microcluster.linkage.review import _report
from tests.linkage.review.results import result_with


def write(table, labels, n_pairs, path):
    rows = np.arange(n_pairs) * 2
    asked = pd.DataFrame({"left_row": rows, "right_row": rows + 1})
    _report.write_report(result_with(table, labels), table, asked, path)
    return json.loads(re.search('id="data">(.*?)</script>', path.read_text("utf-8"))[1])


def test_a_million_rows_make_a_small_page(tmp_path):
    table = pd.DataFrame({"number": np.arange(1_000_000)})
    data = write(table, np.minimum(table.index, 999_000), 20, tmp_path / "page.html")
    assert (tmp_path / "page.html").stat().st_size < 100_000
    assert data["largest"][0]["size"] == 1000 and len(data["largest"][0]["rows"]) == 8


def test_long_cells_of_a_wide_table_are_cut_to_fit_and_still_marked(tmp_path):
    table = pd.DataFrame([["<語" * 300 + str(row)] * 120 for row in range(20)])
    data = write(table, np.arange(20) // 2, 10, tmp_path / "page.html")
    assert (tmp_path / "page.html").stat().st_size < 5_000_000
    assert data["hidden"] == 120 - len(data["columns"]) > 0
    assert data["records"]["0"][1].endswith("…") and set(data["pairs"][0]["marks"][0]) == {"1"}


def test_only_cells_that_differ_from_most_are_marked():
    rows = [["Ann", "Ely", "1"], ["ann", "", "2"], ["Anne", "n/a", "3"]]
    assert _report._marks(rows) == ["001", "001", "101"]


def test_a_page_that_cannot_fit_leaves_the_old_one(tmp_path, monkeypatch):
    monkeypatch.setattr(_report, "_MOST_BYTES", 1000)
    (path := tmp_path / "page.html").write_text("old")
    with pytest.raises(ValueError, match="Show fewer"):
        write(pd.DataFrame({"name": ["a", "b"]}), [0, 1], 1, path)
    assert path.read_text() == "old" and len(list(tmp_path.iterdir())) == 1
