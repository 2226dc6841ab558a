import io
import unicodedata

import numpy as np
import pandas as pd
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.linkage.reading._cleaning import clean_column
from pymc_microcluster.linkage.reading._records import from_public


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    people = pmc.datasets.simulate_records(150, distortion=0, random_seed=0).data
    return people.assign(
        surname=people["surname"].str.replace("e", "é").str.replace("ss", "ß"),
        year=pd.Series(rng.integers(1930, 2000, 150), dtype="Int64").mask(rng.random(150) < 0.1),
        height=rng.integers(150, 200, 150) / 100,
        postcode=[f"{code:05}" for code in rng.integers(3000, 30000, 150) // 500 * 501],
    )


def texts(change):
    columns = ["given_name", "surname", "address", "town"]
    return lambda t: t.assign(**{c: t[c].map(change, na_action="ignore") for c in columns})


def dates(spelling):
    return lambda t: t.assign(birth_date=pd.to_datetime(t["birth_date"]).dt.strftime(spelling))


def through_csv(read, **write):
    return lambda t: pd.read_csv(io.StringIO(t.to_csv(index=False, **write)), **read)


def some_rows(change):
    """Change every other row, so that a column holds both spellings."""
    return lambda t: t.astype(object).where(pd.Series(t.index % 2 == 0), change(t), axis=0)


SAME = {
    "upper case": some_rows(texts(str.upper)),
    "stray spaces": some_rows(texts(lambda s: f" {s.replace(' ', '  ')}\t")),
    "unbreakable spaces": some_rows(texts(lambda s: s.replace(" ", "\xa0") + "\xa0\u200b")),
    "decomposed accents": some_rows(texts(lambda s: unicodedata.normalize("NFD", s))),
    "full-width letters": some_rows(texts(lambda s: s.replace("a", "ａ"))),
    "floats": lambda t: t.astype({"year": float, "postcode": float, "height": "float32"}),
    "numbers as text": some_rows(lambda t: t.astype({"year": float}).astype({"year": str})),
    "datetimes": lambda t: t.assign(birth_date=pd.to_datetime(t["birth_date"])),
    "time zones": lambda t: t.assign(birth_date=pd.to_datetime(t["birth_date"], utc=True)),
    "date objects": some_rows(
        lambda t: t.assign(birth_date=pd.to_datetime(t["birth_date"]).dt.date)
    ),
    "day first": some_rows(dates("%d.%m.%Y")),
    "month first": some_rows(dates("%m/%d/%Y")),
    "two-digit years": dates("%d-%b-%y"),
    "named months": some_rows(dates("%B %d, %Y")),
    "dates as numbers": lambda t: dates("%Y%m%d")(t).astype({"birth_date": float}),
    "None": lambda t: t.astype(object).where(t.notna(), None),
    "empty strings": lambda t: t.astype(object).where(t.notna(), " "),
    "markers": through_csv({"keep_default_na": False}, na_rep="N/A"),
    "dashes": through_csv({}, na_rep="-"),
    "csv": through_csv({}),
    "decimal commas": through_csv({"sep": ";"}, sep=";", decimal=","),
    "categorical": lambda t: t.astype("category"),
    "nullable": lambda t: t.convert_dtypes(),
    "repeated index": lambda t: t.set_axis([7] * len(t)),
    "empty and constant columns": lambda t: t.assign(a=None, b=np.nan, c="", d="same"),
    "row numbers": lambda t: t.assign(id=np.arange(len(t))[::-1] * 7),
    "stacked row numbers": lambda t: t.assign(id=np.arange(len(t)) % 75),
    "row names": lambda t: t.assign(id=[f"rec-{row}-org" for row in range(len(t))]),
    "entry times": lambda t: t.assign(at=pd.date_range("2020", periods=len(t), freq="7min")),
    "a copied column": lambda t: t.assign(city=t["town"]),
    "a full name": lambda t: t.assign(n=t["given_name"].fillna("") + " " + t["surname"].fillna("")),
    "a dictionary": lambda t: t.to_dict("list"),
}


@pytest.mark.parametrize("change", SAME.values(), ids=SAME)
def test_a_messy_table_is_encoded_like_the_clean_one(table, change):
    messy = change(table)
    before = pd.DataFrame(messy).copy()
    found, expected = pmc.encode_records(messy), pmc.encode_records(table)
    assert np.array_equal(found.codes, expected.codes)
    assert all(map(np.array_equal, from_public(found).vocabulary, from_public(expected).vocabulary))
    pd.testing.assert_frame_equal(pd.DataFrame(messy), before)


def test_row_order_leaves_no_trace(table):
    order = np.random.default_rng(0).permutation(len(table))
    found, expected = pmc.encode_records(table.iloc[order]), pmc.encode_records(table).take(order)
    assert np.array_equal(found.codes, expected.codes)
    assert all(map(np.array_equal, from_public(found).vocabulary, from_public(expected).vocabulary))


@pytest.mark.parametrize(
    ("cells", "codes"),
    [
        (["Иванов", "ИВАНОВ", "Иванова"], [0, 0, 1]),
        (["ΟΔΟΣ", "οδός", "Işık", "IŞIK"], [0, 0, 1, 1]),
        (["王伟", "王 伟", "王芳"], [0, 0, 1]),
        (["किरण", "करण"], [0, 1]),
        (["かき", "がき", unicodedata.normalize("NFD", "がき")], [0, 1, 1]),
        (["١٩٦٧", 1967, 1967.0, "1967", "1,967"], [0] * 5),
        ([1.5, 15, -15, "1.50"], [0, 1, 2, 0]),
        ([10**19 + 1, 10**19 + 2], [0, 1]),
        (["A+", "A-", "a+"], [0, 1, 0]),
        ([True, "TRUE", False], [0, 0, 1]),
        ([["a"], ["a"], {"b": 1}], [0, 0, 1]),
        (["404/237-2700", "(404) 237 2700", 4042372700.0], [0, 0, 0]),
        (["2020-01-02 13:05", "1/2/2020 1:05 PM", "2020-01-02"], [0, 0, 1]),
    ],
)
def test_which_cells_are_equal(cells, codes):
    found = clean_column(pd.Series(cells, dtype=object)).codes
    assert found.min() >= 0
    assert pd.factorize(found)[0].tolist() == codes


def test_kinds_are_chosen_and_can_be_overridden(table):
    table = table.assign(sex=["f", "m"] * 75, about=table["address"].str.upper().str[::-1] * 3)
    kinds = pmc.encode_records(table).comparisons["kind"]
    assert kinds.tolist() == "name name date name name number number code category text".split()
    chosen = pmc.encode_records(table, fields={"year": "category", "town": "ignore"})
    changed = chosen.comparisons["kind"][lambda kind: kind != kinds]
    assert changed.to_dict() == {"town": "ignore", "year": "category"}
    assert pmc.encode_records(table, fields=["town", "surname"]).fields == ("surname", "town")


def test_swapped_names_are_put_back_but_return_trips_are_not(table):
    names = table[["given_name", "surname"]].dropna()
    swapped = names[:4].set_axis(["surname", "given_name"], axis=1)
    codes = pmc.encode_records(pd.concat([names, swapped])).codes
    assert np.array_equal(codes[:4], codes[-4:])
    trips = pd.concat([names, names.set_axis(["surname", "given_name"], axis=1)])
    there, back = np.split(pmc.encode_records(trips).codes, 2)
    assert np.all(there != back)


def test_style_is_removed_from_texts_and_labels_from_codes(table):
    first, second = (table[column].dropna().unique()[:30] for column in ("surname", "town"))
    authors = [f"J. {a} and K. {b}" for a, b in zip(first, second, strict=True)]
    authors += [f"{b}, K. & {a}, J." for a, b in zip(first, second, strict=True)]
    pages = [f"{label}{page}-{page + 9}" for label in ("", "pp. ") for page in range(100, 130)]
    records = pmc.encode_records(
        {"authors": authors, "pages": pages}, fields={"authors": "text", "pages": "code"}
    )
    assert np.array_equal(*np.split(records.codes, 2))
    assert len(np.unique(records.codes)) == 60


def test_only_real_dependence_is_modelled():
    rng = np.random.default_rng(0)
    age, coin = rng.integers(20, 90, 500), rng.integers(2, size=500)
    notes = pmc.encode_records({"retired": age > 65, "age": age, "coin": coin}).comparisons["note"]
    assert notes.tolist() == ["depends on age", "", ""]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"records": pd.DataFrame({"a": []})}, "records is empty"),
        ({"records": "people.csv"}, "must be a table"),
        ({"records": pd.DataFrame([[1, 2]], columns=["a", "a"])}, "several columns named"),
        ({"fields": ["twon"]}, "fields names 'twon'"),
        ({"fields": {"town": "place"}}, "must be one of"),
        ({"fields": {"town": "date"}}, "calls 'town' a date"),
        ({"fields": []}, "leave none of the columns"),
        ({"source": "file"}, "source names 'file'"),
        ({"source": [1, 2]}, "one value for each of the 150"),
        ({"source": pd.Series(range(150))[::-1]}, "another index"),
    ],
)
def test_bad_arguments(table, arguments, message):
    with pytest.raises(ValueError, match=message):
        pmc.encode_records(**{"records": table, **arguments})
