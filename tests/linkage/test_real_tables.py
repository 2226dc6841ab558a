"""Look-alikes, text, few columns and odd cells, and the warnings about them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_microcluster as pmc
from tests.linkage.runs import QUICK, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")
SHORT = QUICK | {"draws": 20, "tune": 15}
PEOPLE = pmc.datasets.simulate_records(150, duplicates=0, missing=0, random_seed=0).data
HOUSEHOLDS = pmc.datasets.simulate_records(400, kind="households", random_seed=0)


def f1(table, truth, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("ignore", pmc.ConvergenceWarning)
        return pmc.pairwise_scores(pmc.deduplicate(table, **SHORT | options).labels, truth).f1


def stacked(*tables):
    table = pd.concat(tables)
    return table.reset_index(drop=True), table.index.to_numpy()


@pytest.mark.parametrize(
    "headers",
    [
        list(HOUSEHOLDS.data),
        ["Vorname", "Nachname", "Geburtsdatum", "Straße", "Ort", "PLZ", "Telefon"],
        list("abcdefg"),
    ],
    ids=["English", "German", "none"],
)
def test_relatives_stay_apart_and_movers_are_found(headers):
    result = pmc.deduplicate(HOUSEHOLDS.data.set_axis(headers, axis=1), **SHORT)
    assert pmc.pairwise_scores(result.labels, HOUSEHOLDS.labels).f1 > 0.95
    assert result.comparisons["shared"].tolist() == [False, True, False, True, True, True, True]


def test_shared_overrides_the_guess():
    table, truth = HOUSEHOLDS
    assert f1(table, truth, shared=["surname", "address", "town", "postcode", "phone"]) > 0.95
    merged = pmc.deduplicate(table, shared=[], **SHORT)
    assert pmc.pairwise_scores(merged.labels, truth).precision < 0.5
    assert not pmc.encode_records(PEOPLE).comparisons["shared"].any()


@pytest.mark.parametrize("n_sources", [None, 2, 3])
def test_products_of_one_range_stay_apart(n_sources):
    options = {"kind": "products", "duplicates": 0.3, "n_sources": n_sources, "random_seed": 0}
    table, truth = pmc.datasets.simulate_records(300, **options)
    sources = {"source": "source", "one_per_source": True} if n_sources else {}
    assert f1(table, truth, **sources) > 0.93


def test_text_without_duplicates_stays_unlinked():
    options = {"kind": "products", "duplicates": 0, "n_sources": 2, "random_seed": 0}
    table = pmc.datasets.simulate_records(300, **options).data
    for exclusive in (False, True):
        found = pmc.deduplicate(table, source="source", one_per_source=exclusive, **SHORT)
        assert found.n_entities >= 295


@pytest.mark.parametrize(
    "other",
    [
        PEOPLE.rename(columns=str.upper),
        PEOPLE.rename(
            columns={
                "given_name": "surname",
                "surname": "given_name",
                "town": "address",
                "address": "town",
            }
        ),
        PEOPLE.agg(" ".join, axis=1).to_frame("record"),
    ],
    ids=["other headers", "columns exchanged", "one cell"],
)
def test_sources_need_not_share_columns(other):
    table, truth = stacked(PEOPLE.assign(file="a"), other[:100].assign(file="b"))
    assert f1(table, truth, source="file", one_per_source=True) > 0.97


def test_repeats_in_a_single_column():
    names = (PEOPLE["given_name"] + " " + PEOPLE["surname"]).to_frame("name")
    for column in (
        names,
        names.replace(" ", ".", regex=True) + "@example.org",
        PEOPLE[["address"]],
    ):
        assert f1(*stacked(column, column[:40], column[:10])) > 0.95


def test_lists_phones_and_placeholders():
    lines = np.random.default_rng(0).integers(2 * 10**9, 10**10, (3, 150)).astype(str).tolist()
    people = PEOPLE[["surname"]]
    lists = [
        people.assign(ids=list(map(list, zip(*lines[k : k + 2], strict=True)))) for k in (0, 1)
    ]
    assert f1(*stacked(lists[0], lists[1][:40])) > 0.95
    plain = people.assign(contact=[f"({x[:3]}) {x[3:6]}-{x[6:]}" for x in lines[0]])
    again = plain[:40].assign(contact="+1 " + plain["contact"] + " ext. 5")
    assert f1(*stacked(plain, again)) > 0.95
    unknown = PEOPLE.assign(address=PEOPLE["address"].mask(PEOPLE.index < 40, "see notes"))
    encoded = pmc.encode_records(unknown)
    assert np.all(encoded.codes[:40, 3] < 0) and "see notes" in encoded.comparisons["note"].iloc[3]


@pytest.mark.parametrize("only", [["A"], "A", {"A": True, "B": False}])
def test_one_per_source_may_name_sources(only):
    a, b = PEOPLE[:40].assign(file="A"), PEOPLE[:20].assign(file="B")
    table, _ = stacked(a, a[:1], b, b)
    z = pmc.deduplicate(table, source="file", one_per_source=only, **SHORT).labels.to_numpy()
    assert z[0] != z[40] and np.array_equal(z[42:61], z[62:]) and np.array_equal(z[1:20], z[62:])
    with pytest.raises(ValueError, match="one_per_source names 'C'"):
        pmc.deduplicate(table, source="file", one_per_source=["C"])


def test_copies_by_the_hundred_fill_few_entities():
    table, _ = stacked(PEOPLE, PEOPLE.iloc[[0] * 249])
    with pytest.warns(UserWarning, match="Raise max_size"):
        result = pmc.deduplicate(table, max_size=100, **SHORT)
    assert sorted(result.summary()["size"])[-4:] == [1, 70, 80, 100]
    assert result.model["z"].type.shape == (169,)
    draws = result.idata.posterior["z"].to_numpy()[0]
    assert result.idata.sample_stats["n_clusters"][0].values.tolist() == [
        len(set(z)) for z in draws
    ]


def test_teams_that_share_most_columns_stay_apart():
    table, truth = pmc.datasets.simulate_records(240, random_seed=0)
    teams = PEOPLE.iloc[truth % 12, [0, 1, 4]].set_axis(list("xyz"), axis=1).set_index(table.index)
    table = table[["given_name", "birth_date"]].join(teams)
    result = pmc.deduplicate(table, fields=dict.fromkeys("xyz", "name"), **QUICK)
    assert result.settings["shared"] == list("xyz")
    assert pmc.pairwise_scores(result.labels, truth).f1 > 0.85


def test_columns_that_cannot_link_get_a_warning():
    table = pd.DataFrame({"id": range(100), "sex": list("FM") * 50, "band": list("abcd") * 25})
    with pytest.warns(UserWarning, match=r"cannot tell entities apart.*\['id'\]"):
        pmc.deduplicate(table, **SHORT)


def test_scored_pairs_in_blocks_resume_from_a_checkpoint(tmp_path):
    table = pmc.datasets.simulate_records(120, kind="products", random_seed=0).data
    options = SHORT | {"block_on": table["title"].str[0], "apart": [[0, 1]]}
    pmc.deduplicate(table, checkpoint=tmp_path / "run", **options | {"draws": 5})
    resumed = pmc.deduplicate(table, checkpoint=tmp_path / "run", **options)
    assert_same(resumed, pmc.deduplicate(table, **options))
    assert options["block_on"].groupby(resumed.labels).nunique().max() == 1
    with pytest.raises(ValueError, match="other answers"):
        pmc.deduplicate(table, checkpoint=tmp_path / "run", **options | {"apart": None})


def test_duplicates_with_errors_in_several_columns_are_not_taken_for_look_alikes():
    noisy = pmc.datasets.simulate_records(1000, distortion=0.45, missing=0.12, random_seed=2).data
    assert not pmc.encode_records(noisy).comparisons["shared"].any()
    families = pmc.datasets.simulate_records(400, kind="households", distortion=0.45, random_seed=2)
    assert pmc.encode_records(families.data).comparisons["shared"].any()
