"""Arrow's parser and casts give the same table as Python's."""

import numpy as np
import pandas as pd
import pytest

from pymc_microcluster.tables.files import _read, _source, _text

ODD = [
    *"007 -05 0 -0 0.50 5. .5 -.5 1.2.3 1-2 - -- 1e-05 12E3 +7 1234567890123456 n/a 5% $3".split(),
    *["", " ", "\u2003", " 4", "1,234", "2,5", ",5", "0.1234567890123456789", "１２", "é", "a\0b"],
    *["two\nlines", "a\r\nb", "a\rb", 'say "so"', "\ufeffx", "999999999999999.99"],
]


def outcome(path):
    try:
        file = _read.read_file(path)
    except ValueError as error:
        return str(error), False
    table, cells = (x.astype(object).where(x.notna(), None).to_dict() for x in file[:2])
    rest = file.header, file.lines.tolist(), file.notations, file.table.attrs
    return (table, cells, list(file.table.dtypes), *rest), _source.is_arrow(file.cells["a"])


@pytest.fixture
def both(tmp_path, monkeypatch):
    monkeypatch.setattr(_text, "_LONG", 0)
    monkeypatch.setattr(_text, "_ENDS", 6)
    monkeypatch.setattr("pymc_microcluster.tables.files._typing._SAMPLE", 5)

    def compare(text):
        (path := tmp_path / "table.csv").write_bytes(text.encode())
        quick, used_arrow = outcome(path)
        with monkeypatch.context() as patch:
            patch.setattr(_text, "arrow_text", lambda: None)
            assert outcome(path) == (quick, False), text
        return used_arrow

    return compare


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}])
def test_an_odd_cell_among_numbers(both, form):
    rng, used = np.random.default_rng(0), []
    for cell in ODD:
        numbers = {"a": rng.integers(-99, 99, 20), "b": rng.normal(0, 9, 20).round(2)}
        table = pd.DataFrame(numbers).astype(object)
        table.iloc[9] = cell
        used.append(both(table.to_csv(index=False, **form)))
    assert sum(used) >= len(ODD) - 4


@pytest.mark.parametrize(
    ("middle", "is_regular"),
    [
        ("\n", True),
        (",\n", True),
        ("a,b\n", True),
        ('"x\n\ny",""\n', True),
        ("x\n", False),
        ("x,1,2\n", False),
        ('5" nail,1\n', False),
        ('"x" y,1\n', False),
        ('"x,1\n', False),
        ("x,1\r", False),
    ],
)
def test_an_odd_row_between_a_title_and_totals(both, middle, is_regular):
    rows = "".join(f"row {number},{number}\n" for number in range(10))
    for end in "", "\nTotal,90,,\n\nSource: the office":
        assert both(f"Report\n\na,b\n{rows}{middle}{rows}{end}") == is_regular
