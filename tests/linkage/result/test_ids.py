"""Ids that last from run to run."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pymc_microcluster as pmc
from pymc_microcluster._pymc._compat import make_trace
from pymc_microcluster.linkage.result._close_calls import undo_close_calls
from pymc_microcluster.linkage.result._ids import carry_ids, list_changes
from tests.linkage.runs import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TABLE = pmc.datasets.simulate_records(150, distortion=0.05, random_seed=0).data
SHORT = {"draws": 20, "tune": 10, "cores": 1}
RUN = QUICK | SHORT | {"method": "cells"}


@pytest.fixture(scope="module")
def first():
    return pmc.deduplicate(TABLE, **RUN)


def test_an_id_goes_with_most_of_its_rows_and_the_changes_are_listed():
    earlier = np.array([5, 5, 5, 2, 7, 9, 9, 4, 4, -1, 3])
    ids = carry_ids(np.array([0, 1, 1, 2, 2, 3, 4, 4, 4, 5, 6]), 20, earlier)
    assert ids.tolist() == [20, 5, 5, 2, 2, 9, 4, 4, 4, 21, 3]
    assert list_changes(earlier, ids).to_numpy().tolist() == [
        [9, 4, 1, "both"],
        [2, 2, 1, "merged"],
        [7, 2, 1, "merged"],
        [4, 4, 2, "merged"],
        [5, 5, 2, "split"],
        [9, 9, 1, "split"],
        [5, 20, 1, "split"],
    ]


@pytest.mark.parametrize("form", ["result", "labels", "file"])
def test_ids_survive_a_shuffle_and_a_loss_of_rows(first, form, tmp_path):
    kept = TABLE.sample(140, random_state=0)
    TABLE.assign(entity=first.labels).to_csv(tmp_path / "last.csv", index=False)
    previous = {"result": first, "labels": first.labels, "file": tmp_path / "last.csv"}[form]
    table = kept if form == "labels" else kept.reset_index(drop=True)
    second = pmc.deduplicate(table, previous=previous, **RUN)
    assert second.labels.tolist() == first.labels[kept.index].tolist()
    assert second.changes.empty and second.n_entities == second.labels.nunique()
    assert second.entities().index.tolist() == sorted(set(second.labels))
    assert second.match(table[:5])["entity"].tolist() == second.labels[:5].tolist()


@pytest.mark.parametrize("form", ["result", "labels", "table"])
def test_a_retired_id_is_never_given_again(first, form, tmp_path):
    top = first.labels.max()
    table = TABLE[first.labels < top]
    pmc.deduplicate(table, previous=first, **RUN).save(tmp_path / "second")
    second = pmc.load(tmp_path / "second")
    written = table.assign(entity=second.labels, next_entity=second.next_id)
    previous = {"result": second, "labels": second.labels, "table": written}[form]
    stranger = pmc.datasets.simulate_records(1, random_seed=9).data.set_axis([999])
    third = pmc.deduplicate(pd.concat([table, stranger]), previous=previous, **RUN)
    assert third.labels[999] == top + 1


def test_an_edited_row_keeps_its_id_but_a_stranger_in_its_place_does_not(first):
    edited, replaced = TABLE.dropna().index.intersection(
        first.labels.drop_duplicates(keep=False).index
    )[:2]
    table = TABLE.copy()
    table.loc[edited, "town"] = "Zedby"
    table.loc[replaced] = pmc.datasets.simulate_records(1, random_seed=9).data.iloc[0]
    labels = pmc.deduplicate(table, previous=first, **RUN).labels
    assert labels[edited] == first.labels[edited] and labels[replaced] == first.next_id


def test_answers_keep_the_ids_and_undo_a_merge(first, tmp_path):
    ids = first.labels * 10**12 + 7
    a, b = ids.index[ids.duplicated(keep=False) & (ids == ids[ids.duplicated()].iloc[0])][:2]
    ids[b] = 3
    second = pmc.deduplicate(TABLE, previous=ids, **RUN)
    assert set(second.changes["previous"]) == {3, ids[a]}
    second.report(tmp_path / "page.html", audit=second.audit(5, random_seed=0))
    third = second.update(apart=[[a, b]], **SHORT)
    assert third.labels[[a, b]].tolist() == [ids[a], 3] and set(ids) <= set(third.labels)
    assert 3 not in set(third.changes["previous"])


def test_labels_on_the_wrong_rows_get_a_warning(first):
    shuffled = TABLE.sample(frac=1, random_state=0, ignore_index=True)
    with pytest.warns(UserWarning, match="may name other rows"):
        pmc.deduplicate(shuffled, previous=first.labels, **RUN)


@pytest.mark.parametrize(
    ("previous", "message"),
    [
        (pd.Series(["C-1"]), "the id 'C-1'"),
        (pd.Series([0.5]), "whole numbers"),
        (pd.Series([1], ["x"]), "none in common"),
        (pd.Series([1, 2], [0, 0]), "repeat labels"),
        (TABLE, "none called 'entity'"),
        (pd.DataFrame({"entity": [0], "other": [1]}), "none of the columns"),
    ],
)
def test_bad_previous(previous, message):
    with pytest.raises(ValueError, match=message):
        pmc.deduplicate(TABLE, previous=previous, **RUN)


def test_close_calls_stay_as_they_were_and_clear_ones_change():
    # Rows 0 and 1 match in 55% of the draws, 2 and 3 in 45%, 4 and 5 in 80%, and 6 and 7 in none.
    z = np.tile(np.arange(8), (1, 100, 1))
    z[0, :55, 1], z[0, :45, 3], z[0, :80, 5] = 0, 2, 4
    action = pmc.bayes_action(z, loss="binder")
    result = SimpleNamespace(
        _numbers=pd.factorize(action.labels)[0],
        _settings={"max_size": 9},
        idata=make_trace({"posterior": {"z": z}}, {}, {}),
        confidence=pd.Series(action.confidence),
        expected_loss=action.expected_loss,
    )
    found = undo_close_calls(result, np.array([0, 1, 2, 2, 3, 4, 5, 5]))
    assert found["_numbers"].tolist() == [0, 1, 2, 2, 3, 3, 4, 5]
    assert found["confidence"].tolist() == pytest.approx([0.45] * 4 + [0.8, 0.8, 1, 1])
    loss = pmc.expected_loss(found["_numbers"], z, loss="binder")
    assert found["expected_loss"] == pytest.approx(loss)
