import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.tables._arrow import to_pandas
from pymc_microcluster.tables._columns import choose_readings
from pymc_microcluster.tables._keys import read_keys
from pymc_microcluster.tables._options import split_cells
from pymc_microcluster.workflows.survey._data import read_survey


def reading(cells, name="column", **arguments):
    return choose_readings(pd.DataFrame({name: cells}), None, **arguments)[name]


@pytest.mark.parametrize(
    ("cells", "tick"),
    [
        (["x", "X", "yes", None], "x"),
        ([1, 1, 1, 1, np.nan], "1.0"),
        ([True, None], "True"),
        (["✔️", "", "-"], "✔️"),
        (pd.Categorical(["x", None]), "x"),
        (["vegan", None, None], "vegan"),
        (["Python"] * 9 + [None], "Python"),
        (["UK"] * 9 + [None], None),
        ([7, None, None], None),
        (["x", "x"], None),
        (["yes", "no", None], None),
    ],
)
def test_ticks_are_told_from_constants(cells, tick):
    assert reading(cells, "Knows Python").options == ((tick,) if tick else ())


def test_any_single_value_is_a_tick_once_the_column_is_named():
    assert reading(["UK"] * 9 + [None], wanted=["column"]).options == ("UK",)


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["code, write", "Write", "design, code", "design", None], ("code", "design", "write")),
        (["a;b;", "b;", "c;a;"], ("a", "b", "c")),
        (["Office (Word, Excel), R", "R", "Office (Word, Excel)"], ("Office (Word, Excel)", "R")),
        ([["a", "b"], [], None, np.array(["b"])], ("a", "b")),
        ([{"a": 1}, {"a": 2}], ()),
        (["Yes, often", "Yes, rarely", "No, never", "Yes"], ()),
        (["Lyon, France", "Paris, France", "France", "Bonn, Germany"], ()),
        (["1,2", "2,1", "1", "2"], ()),
    ],
)
def test_several_options_are_told_from_commas_in_one(cells, options):
    assert reading(cells * 4).options == options


def test_known_names_keep_their_commas():
    cells = pd.Series(["Lee, Ann, Bo", "Bo; lee, ann; Bo", 7.0, None, "n/a"], index=list("edcba"))
    found = split_cells(cells, ["Lee, Ann", "Bo"])
    assert found == [["Lee, Ann", "Bo"], ["Bo", "lee, ann"], ["7"], [], []]


def test_a_survey_asks_about_each_tick_and_option():
    table = pd.DataFrame(
        {"pet": ["x", None, None, "x"], "plays": ["go; chess", "go", None, "chess"]}
    )
    survey = read_survey(table, 2, 0.5, {"plays: go": {0: {"yes": 5}}, "pet": {1: {"x": 3}}})
    assert list(survey.options) == ["pet", "plays: chess", "plays: go"]
    assert survey.codes.T.tolist() == [[1, 0, 0, 1], [1, 0, 0, 1], [1, 1, 0, 0]]
    assert survey.beta[0][1].tolist() == [1, 3] and survey.beta[2][0].tolist() == [1, 5]
    skipped = read_survey(table, 2, 0.5, {"pet": {1: {"x": 3, "never": 1}}})
    assert skipped.codes[:, 0].tolist() == [0, -1, -1, 0]


def test_keys_are_text():
    different = ["1.1", "1.10", "01", "1", "1.0", "Na", "Nan", "Null", "a-1", "a1"]
    missing = ["NA", "nan", "NULL", "n/a", " ", "-", None, np.nan]
    codes, _ = read_keys(pd.Series([*different, *missing, 1.0, " A1"]))
    assert len(set(codes[:10]) - {-1}) == 10 and (codes[10:18] == -1).all()
    assert codes[18:].tolist() == [codes[3], codes[9]]


@pytest.mark.parametrize("argument", ["source", "block_on"])
def test_the_keys_of_records_are_text(argument):
    keys = ["1.1", "1.10", "11", "1.11", "11.1", "01", "1", "-1", "Na", "Nan", "Null", None]
    found = pmc.encode_records({"name": list("abcdefghijkl")}, **{argument: keys})
    assert len(set(found.sources if argument == "source" else found.blocks)) == 12


@pytest.mark.parametrize(
    "keys",
    [
        ["123-45-6789", "123456789", "023456789"],
        ["AB1 2CD", "ab12cd", "AB1 2CE"],
        ["1967.0", "1967", "1968"],
        ["28.03.2021", "2021-03-28", "2021-03-29"],
    ],
)
def test_a_key_that_separates_forgives_punctuation(keys):
    blocks = pmc.encode_records({"name": list("abc")}, block_on=keys).blocks
    assert blocks[0] == blocks[1] != blocks[2]


def test_surnames_that_look_like_gaps_are_compared():
    table = {"surname": ["Na", "Nan", "Null", "Kim", "NULL", "nan"], "year": ["Nan", *"12121"]}
    missing = pmc.encode_records(table).codes < 0
    assert missing.T.tolist() == [[False] * 4 + [True] * 2, [True] + [False] * 5]


@pytest.mark.parametrize("first", [2**60, 2**63])
def test_long_ids_with_a_gap_stay_distinct(first):
    polars = pytest.importorskip("polars")
    ids = pa.array([first + 1, first + 2, None], pa.uint64())
    for column in ids, pa.chunked_array([ids]), polars.Series(ids), pa.table({"id": ids}):
        assert read_keys(to_pandas(column).squeeze())[1] == [str(first + 1), str(first + 2)]


def test_a_numbering_in_a_file_stays_text(tmp_path):
    (path := tmp_path / "a.csv").write_text("part,size\n1.1,1.1\n1.9,1.05\n1.10,1.10\n")
    table = pmc.read_table(path)
    assert table["part"].tolist() == ["1.1", "1.9", "1.10"] and table["size"].dtype == float
