import gzip
import tempfile
import zipfile

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

import pymc_microcluster as pmc
from pymc_microcluster.tables.files import _source
from pymc_microcluster.tables.files._read import read_file
from pymc_microcluster.tables.files._write import write_table

LINES = '{"id": 1152921504606846977, "tags": ["a"]}\n\n{"id": null, "zip": "01", "x": 1.5}\n'


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.fixture
def small_memory(monkeypatch):
    monkeypatch.setattr(_source, "available_bytes", lambda: 10**8)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "texts",
    [
        [f"Great day {row}\n#sun #sea" for row in range(30)],
        ["\n".join(f"line {line}" for line in range(250))] * 5,
        [f'a;b|c,d\n\n"{row}";e|f,g\nh;i|j,k' for row in range(5)],
    ],
)
def test_line_breaks_inside_quotes(path, texts, separator):
    table = pd.DataFrame({"text": texts, "likes": range(len(texts))})
    for columns in ["text", "likes"], ["likes", "text"], ["text"]:
        table[columns].to_csv(path, index=False, sep=separator)
        pd.testing.assert_frame_equal(pmc.read_table(path), table[columns])


@pytest.mark.parametrize(
    "cells",
    [
        ["a;b;c"] * 4,
        ["a;b;c", "b;c;d", "a;c;d"],
        ["a;b;c", "a", "b;c", "c;a"],
        ["code|write", "write|design", "code|design"],
        ["1;2;3", "4;5;6"],
    ],
)
def test_one_column_of_options(path, cells):
    path.write_text("\n".join(["skills", *cells]))
    assert pmc.read_table(path).to_dict("list") == {"skills": cells}


def test_the_header_line_settles_whether_there_is_one_column(path):
    path.write_text("tags\na;b\nc;d\ne;f\n")
    assert list(pmc.read_table(path, header_line=1)) == ["tags"]
    with pytest.warns(UserWarning, match="above the header"):
        assert list(pmc.read_table(path)) == ["a", "b"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_json_lines(path, pack):
    path.write_bytes(pack(LINES.encode()))
    file = read_file(path)
    assert file.table["id"].tolist() == [2**60 + 1, pd.NA] and file.lines.tolist() == [1, 3]
    assert file.table["tags"][0] == ["a"] and file.table.loc[1, ["zip", "x"]].tolist() == [
        "01",
        1.5,
    ]
    path.write_bytes(pack(f"{LINES}[1]\n".encode()))
    with pytest.raises(ValueError, match="Line 4 is not a whole JSON object"):
        pmc.read_table(path)


def test_gzip(path):
    path.write_bytes(packed := gzip.compress("name;x\nZoë;1,5\nBo;2\n".encode("utf-16")))
    assert pmc.read_table(path).to_dict("list") == {"name": ["Zoë", "Bo"], "x": [1.5, 2]}
    path.write_bytes(packed[:-9])
    with pytest.raises(ValueError, match="damaged or cut short"):
        pmc.read_table(path)


def test_small_files_that_unpack_to_too_much_are_refused(path, small_memory):
    path.write_bytes(gzip.compress(b"x" * 2**20) * 10**4)
    with pytest.raises(ValueError, match="longer than 16 MB"):
        pmc.read_table(path)
    rows = gzip.compress((b"x" * 1023 + b"\n") * 2**10) * 10**4
    keys = "".join(f'{{"key {row}": 1}}\n' for row in range(50_000)).encode()
    for content in rows, keys:
        path.write_bytes(content)
        with pytest.raises(MemoryError, match="100 MB are free"):
            pmc.read_table(path)


def test_parquet_that_repeats_a_long_text_is_refused(path, small_memory):

    texts = pa.DictionaryArray.from_arrays([0] * 10_000, ["ab " * 10_000])
    for store_schema in False, True:
        pq.write_table(pa.table({"text": texts}), path, store_schema=store_schema)
        with pytest.raises(MemoryError, match="100 MB are free"):
            pmc.read_table(path)


def test_a_workbook_is_judged_by_its_cells(path, small_memory):
    with xlsxwriter.Workbook(path) as book:
        small, repeating, far = (book.add_worksheet(name) for name in ("small", "repeating", "far"))
        for sheet in small, far:
            sheet.write_column(0, 0, ["x", 1.5, 2.5])
        small.write_blank(1_048_575, 16_383, None, book.add_format({"bold": True}))
        far.write(1_048_575, 16_383, "stray")
        repeating.write_column(0, 0, ["text", *["ab " * 10_000] * 4000])
    assert pmc.read_table(path, sheet="small").to_dict("list") == {"x": [1.5, 2.5]}
    for sheet in "repeating", "far":
        with pytest.raises(MemoryError, match="Cannot read"):
            pmc.read_table(path, sheet=sheet)


def test_no_error_holds_a_huge_cell(path):
    huge = "word " * 20_000
    for text in f"a,b,c\nx,{huge},{huge}x\ny,1,2\nz,3,4\nw,5,6\n", f"{huge};b\n1.234;x\n5;y\n":
        path.write_text(text)
        with pytest.raises(ValueError, match="word") as error:
            pmc.read_table(path)
        assert len(str(error.value)) < 500
    for options in {}, {"fields": ["y"]}:
        with pytest.raises(ValueError, match="word") as error:
            pmc.groups_model({"x": ["1.5", "2", huge, "4"], huge: 1}, 2, **options)
        assert len(str(error.value)) < 500


@pytest.mark.parametrize("name", ["out.csv", "out.tsv"])
def test_a_cell_with_any_separator_is_written_in_quotes(path, name):
    path.write_text('name;x\n"Ann;=1+1;";1,5\n"Bo,=1+1";2\n"C\t=""y""";3\n')
    write_table(out := path.with_name(name), file := read_file(path), {})
    lines = out.read_text().splitlines()
    assert all(line.startswith('"') for line in lines[1:]) and lines[1].endswith("1,5")
    assert read_file(out).cells.equals(file.cells)


def test_a_failed_write_names_its_file_and_leaves_no_other(path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    path.write_text("a,b\n1,2\n")
    monkeypatch.setattr(tempfile, "tempdir", str(path.parent))
    monkeypatch.setattr(zipfile.ZipFile, "write", fail)
    with pytest.raises(OSError, match=r"No space left.*out\.xlsx"):
        write_table(path.with_name("out.xlsx"), read_file(path), {})
    assert list(path.parent.iterdir()) == [path]
