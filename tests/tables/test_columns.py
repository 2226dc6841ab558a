import numpy as np
import pandas as pd
import pytest

from pymc_microcluster.linkage.reading._cleaning import clean_column
from pymc_microcluster.tables._columns import choose_readings, read_column

NAN = np.nan


def read(cells, name="x"):
    table = pd.DataFrame({name: cells})
    reading = choose_readings(table, None)[name]
    return (None, reading) if reading.kind == "ignore" else read_column(name, table[name], reading)


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,5", "n/a", "2", "-"], [1.5, NAN, 2, NAN]),
        (["1.234,5", "1.234", "0,125"], [1234.5, 1234, 0.125]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1,234.5", "1,234", "None"], [1234.5, 1234, NAN]),
        (["2\xa0217,6", "２２．５", "−3"], [2217.6, 22.5, -3]),
    ],
)
def test_records_and_traits_read_the_same_numbers(cells, numbers):
    np.testing.assert_array_equal(read(cells)[0], numbers)
    cleaned = clean_column(pd.Series(cells)).cells()
    np.testing.assert_array_equal([float(cell or "nan") for cell in cleaned], numbers)


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["$1,200", "-$3.50", "4"], [1200, -3.5, 4]),
        (["70 kg", "80,5 kg"], [70, 80.5]),
        (["12%", "7 %"], [12, 7]),
        (["1.200.000", "1.200", "950"], [1200000, 1200, 950]),
        (["12,34,567", "1e3"], [1234567, 1000]),
        ([1.234, "2,5", True], [1.234, 2.5, 1]),
        (pd.to_timedelta(["36h", None]), [1.5, NAN]),
        (["1970-01-02", "3 Jan 1970", "n/a"], [1, 2, NAN]),
        (["01/13/1970", "02/01/1970"], [12, 31]),
        (["02.01.1970", "03.01.1970"], [1, 2]),
        ([19700102, 19700201], [1, 31]),
        (pd.to_datetime(["1970-01-02 13:00+01:00", None]), [1.5, NAN]),
    ],
)
def test_quantities_and_dates(cells, numbers):
    values, reading = read(cells)
    np.testing.assert_array_equal(values, numbers)
    assert not reading.doubt


def test_dates_that_read_either_way_are_flagged():
    values, reading = read(["02/01/1970", "03/01/1970"])
    assert values.tolist() == [1, 2] and "day or the month first" in reading.doubt


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["70 kg", "71 kg", "150 lb"], "'150 lb' in row 2"),
        (["2021-01-01", "2021-01-02", "2021-02-31", "2021-03-01"], "'2021-02-31' in row 2"),
    ],
)
def test_a_cell_of_another_kind_is_named(cells, message):
    with pytest.raises(ValueError, match=message):
        read(cells)


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("studentId", [17, 4, 230], "ignore"),
        ("No.", [1.0, 2.0, NAN, 5.0], "ignore"),
        ("Unnamed: 0", [0, 1, 2], "ignore"),
        ("code", ["A17", "B4", "C9", "D1", "E5"], "ignore"),
        ("First name", ["Ann", "Bo", "Cy"], "ignore"),
        ("Mobile", [5550101234, 5550101234, 5550109999], "ignore"),
        ("contact", [f"555 010 123{digit}" for digit in range(6)], "ignore"),
        ("host", [f"192.168.1.{digit}" for digit in range(6)], "ignore"),
        ("age", pd.array([31, None, 45], "int64[pyarrow]"), "number"),
        ("account", ["00417", "10032", "20999"], "ignore"),
        ("Timestamp", ["2024-01-05 10:30", "2024-01-05 11:02"], "ignore"),
        ("team_id", [1, 2, 1, 2], "category"),
        ("area", ["01067", "10115"] * 2, "category"),
        ("grade", ["K", "1", "2"] * 3, "category"),
        ("paid", [True, None, False], "category"),
        ("number of children", [0, 1, 2, 3], "number"),
        ("rank", range(1, 13), "number"),
        ("salary", [51000, 62500, 48200, 120000], "number"),
        (0, range(12), "number"),
    ],
)
def test_names_ids_and_codes_are_told_from_traits(name, cells, kind):
    assert read(cells, name)[1].kind == kind


def test_levels_merge_spellings_and_keep_answers_that_look_like_gaps():
    levels, _ = read(["Yes", " yes.", "N/A", "None", "?", "Sí", "SI"] * 2)
    assert levels.codes.tolist()[:7] == [2, 2, -1, 0, -1, 1, 1]
    assert levels.categories.tolist() == ["None", "Sí", "Yes"]
    assert not pd.isna(read(["+", "-"] * 2)[0]).any()
