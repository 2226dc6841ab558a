import csv
import datetime
import sys

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

import pymc_microcluster as pmc
from pymc_microcluster.tables.files import _decoding, _source

pytestmark = pytest.mark.filterwarnings("ignore:.*(Skipped|Guessed|Took|Kept|Read the)")
CLEAN = """name,zip,hours,score,joined
Zoë Müller,01067,2217.6,3,2021-03-28
René Lee,10115,987.5,,2020-02-12
Ann Díaz,04109,1192.25,7,2022-04-14
Null,20095,3025.8,4,2021-11-30
"""
EXPECTED = {
    "name": ["Zoë Müller", "René Lee", "Ann Díaz", "Null"],
    "zip": ["01067", "10115", "04109", "20095"],
    "hours": [2217.6, 987.5, 1192.25, 3025.8],
    "score": [3, None, 7, 4],
    "joined": ["2021-03-28", "2020-02-12", "2022-04-14", "2021-11-30"],
}
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return pmc.read_table(path, **options)

    return read


def cells(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "old line ends": CLEAN.replace("\n", "\r").strip(),
    "decimal commas": GERMAN.replace("\n", "\r\n"),
    "thousands points": GERMAN.replace("2217", "2.217").replace("3025", "3\xa0025"),
    "thousands commas": CLEAN.replace("2217.6", '"2,217.6"'),
    "a marker": CLEAN.replace("987.5,,", "987.5,n/a,"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "titles": "Class of 2024,,,,\n,,,,\nExported,2024-01-05\n# by hand, mostly\n" + CLEAN,
    "a title with commas": "Leeds, York and Hull\n" + GERMAN,
    "details": "Course,Maths,,,\nTeacher:,Lee,,,\nDate,2024-01-05,,,\n" + CLEAN,
    "groups of columns": "Person,,Work,,\n" + CLEAN,
    "units": f"{HEADER}\n,,h,(points),\n{BODY}",
    "empty rows": CLEAN.replace("\nAnn", "\n\n  \n,,,,\nAnn") + ",,,,\n",
    "an empty last column": CLEAN.replace("\n", ",\n"),
    "the header again": CLEAN.replace("\nAnn", f"\n{HEADER}\nAnn"),
    "totals": CLEAN + "Total:,,7423.15,14,\nAverage,,1855.8,,\n\nSource: the office\n",
    "totals without a label": CLEAN + ",,7423.15,14,\n",
    "a code fence": f"```csv\n{CLEAN}```\n",
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in "utf-8-sig utf-16 utf-16-be utf-32 cp1252 mac_roman cp850".split()
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_gives_the_same_table(read, form):
    assert cells(read(FORMS[form])) == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", ["Michał Wałęsa", "Bożena Dąbrowska", "Jan Kowalski"]),
        ("cp1251", ["Иван Петров", "Мария Смирнова", "Алексей Кузнецов", "Ольга Попова"]),
        ("cp932", ["山田 さくら", "鈴木 ひろし", "田中 ゆうこ", "佐藤 たけし"]),
    ],
)
def test_other_alphabets(read, encoding, names):
    text = "name,age\n" + "".join(f"{name},3{row}\n" for row, name in enumerate(names))
    assert read(text.encode(encoding))["name"].tolist() == names


def test_it_says_what_it_skipped(read):
    with pytest.warns(UserWarning, match=r"line 1 \(above the header\).*line 8 \(totals\)"):
        table = read("Report\n" + CLEAN.replace("\nAnn", "\n\nAnn") + "Sum,,7423.15,14,\n")
    assert table.attrs["notes"][-1] == "Skipped empty rows: 1."


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("firm,staff\nAcme,5\nBolt,7\nTotal,90\n", {"firm": ["Acme", "Bolt", "Total"]}),
        ("firm,staff\nAcme,5\nBolt,7\nTotal,12\n", {"firm": ["Acme", "Bolt"]}),
        ("name,a,b\nAnn,,\nBo,1,2\nCy,3,4\nDi Lee,,\n", {"name": ["Ann", "Bo", "Cy", "Di Lee"]}),
        ("name,a,b\nAnn,1,2\nBo,1\n", {"b": [2, None]}),
        ("name,town\nAnn,Ely\nSource Ltd,\n", {"name": ["Ann", "Source Ltd"]}),
        ("Course:,Maths\n\nname,town\nAnn,Ely\nBo,Rye\n", {"name": ["Ann", "Bo"]}),
        ("name,age,\nAnn,3,x\nBo,4,y\n", {"age": [3, 4]}),
        (",x\n0,1.5\n1,2.5\n", {"Unnamed: 0": [0, 1]}),
        ("#,name,name\n1,a,b\n2,c,d\n", {"#": [1, 2], "name.1": ["b", "d"]}),
        ("town,2023,2024\nEly,5,6\nRye,7,8\n", {"2024": [6, 8]}),
        ("Ranks\nid;1;2;3\nx;1;2;3\ny;3;2;1\n", {"1": [1, 3]}),
        ("score\n1,5\n2,25\n3,0\n", {"score": [1.5, 2.25, 3]}),
        ("name\nLee, Ann\nRoy, Bo\nDay, Cy\n", {"name": ["Lee, Ann", "Roy, Bo", "Day, Cy"]}),
        (
            'text\nOne, two\n"Three,\nfour"\nFive\nSix\n',
            {"text": ["One, two", "Three,\nfour", "Five", "Six"]},
        ),
        ('a,b\n"Ann,1\nBo,2\n"Cy" Lee,3\n"D,i" ,4\n', {"a": ['"Ann', "Bo", '"Cy" Lee', "D,i"]}),
        ("a;b\n1.234;0,5\n950;2\n", {"a": [1234, 950]}),
        ("a;b\n1.234;0.5\n950;2\n", {"a": [1.234, 950]}),
        ('a,b\n"1,234",x\n950,y\n', {"a": [1234, 950]}),
        ("a;b\n1.234,50 €;12%\n7 €;3%\n", {"a": [1234.5, 7], "b": [12, 3]}),
        (
            "a,b\n+4915112345,12345678901234567\n1,2\n",
            {"a": ["+4915112345", "1"], "b": ["12345678901234567", "2"]},
        ),
        ("| a | b |\n|---|---|\n| 1 | 2 |\n| 3 | 4 |\n", {"a": [1, 3]}),
    ],
)
def test_tables_that_invite_a_misreading(read, text, expected):
    assert cells(read(text)[list(expected)]) == expected


@pytest.mark.parametrize(
    ("content", "message", "way_out"),
    [
        ("a;b\nx;950\ny;1.234\n", "'1.234' in column 'b' on line 3", {"decimal": ","}),
        (BODY, "first row, on line 1, looks like data", {"header_line": 0}),
        (
            f"{HEADER}\nWho,Where,How long,How good,When\n{BODY}",
            "header on line 2",
            {"header_line": 2},
        ),
        (CLEAN.replace("987.5", "987,5"), "6 cells on line 3", None),
        (CLEAN.encode() + b"Zo\xeb\n", "Line 6 is not valid utf-8", {"encoding": "latin-1"}),
        ("Who,Who\nfirst,last\nAnn,Lee\nBo,Roy\n", "header on line 2", {"header_line": 2}),
        (HEADER, "no rows below", None),
        ("\n\n", "is empty", None),
        (bytes(range(256)), "neither text", None),
        ("<html><table>", "web page", None),
        (b"PK\x03\x04 cut short", "as a workbook", None),
    ],
)
def test_an_error_names_the_cause_and_the_line(read, content, message, way_out):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert way_out is None or len(read(content, **way_out))


@pytest.mark.parametrize("name", ["sheet", "separator", "encoding", "decimal", "header_line"])
@pytest.mark.parametrize("value", ["many", -1, 1.5, []])
def test_a_wrong_argument_is_refused_by_name(read, name, value):
    with pytest.raises(ValueError, match=name):
        read(CLEAN, **{name: value})


def test_what_is_too_large_is_refused(read, monkeypatch):
    limit = csv.field_size_limit()
    assert len(read(f"a,b\n1,{'word ' * 40_000}\n")["b"][0]) == 200_000
    assert csv.field_size_limit() == limit
    monkeypatch.setattr(_decoding, "MAX_LINE", 2**20)
    with pytest.raises(ValueError, match="Line 2 is longer than 1 MB"):
        read("a,b\n" + "x" * 2**22)
    monkeypatch.setattr(_source, "available_bytes", lambda: 10**6)
    with pytest.raises(MemoryError, match="1 MB are free"):
        read(HEADER + "\n" + BODY * 2000)


def test_a_workbook(tmp_path, monkeypatch):
    path = tmp_path / "book.xlsx"
    with xlsxwriter.Workbook(path, {"default_date_format": "d/m/yy"}) as book:
        book.add_worksheet("Cover").write_column("A1", ["Read me", "See the next sheet"])
        sheet = book.add_worksheet("People")
        sheet.write("B2", "Class of 2024")
        dated = EXPECTED | {
            "joined": list(map(datetime.datetime.fromisoformat, EXPECTED["joined"]))
        }
        for place, (name, column) in enumerate(dated.items(), 1):
            sheet.write_column(3, place, [name, *column])
        sheet.write_row("B9", ["Total", None, 7423.15])
        book.add_worksheet("Rooms").write_column("A1", ["room", 1, 2])
    with pytest.warns(UserWarning, match=r"sheet 'People'.*row 2 \(above.*row 9 \(totals"):
        assert cells(pmc.read_table(path)) == dated
    assert (
        cells(pmc.read_table(path, sheet="Rooms"))
        == cells(pmc.read_table(path, sheet=2))
        == {"room": [1, 2]}
    )
    with pytest.raises(ValueError, match="Its sheets are"):
        pmc.read_table(path, sheet="Staff")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"pymc-microcluster\[files\]"):
        pmc.read_table(path)


def test_workflows_take_the_path_of_a_file(read, tmp_path):
    table = read(GERMAN)
    table.set_axis([3, 9, 4, 1]).to_parquet(tmp_path / "table.parquet")
    assert cells(pmc.read_table(tmp_path / "table.parquet")) == EXPECTED
    for path in (tmp_path / "table.parquet", str(tmp_path / "table.csv")):
        assert np.array_equal(
            pmc.encode_records(path).codes, pmc.encode_records(pd.DataFrame(EXPECTED)).codes
        )
