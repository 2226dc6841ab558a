"""Appending rows, by a full run and by sampling only the part near them."""

import numpy as np
import pandas as pd
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.decision._settled import settled_labels
from pymc_microcluster.linkage._problem import Problem
from pymc_microcluster.linkage.result import _appending, _result
from pymc_microcluster.linkage.sampling import _trace
from tests.linkage.runs import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RUN = QUICK | {"draws": 30, "tune": 15, "method": "cells"}


@pytest.fixture(params=["whole", "part", "part of a compact trace"])
def way(request, monkeypatch):
    monkeypatch.setattr(Problem, "default_lengths", staticmethod(lambda n: (500, 15)))
    if request.param != "whole":
        monkeypatch.setattr(_appending, "_MANY_ROWS", 0)
        monkeypatch.setattr(_appending, "_FEW_NEW", 1)
        monkeypatch.setattr(_result, "fit", None)
    if "compact" in request.param:
        monkeypatch.setattr(_trace, "_MANY_LABELS", 0)
    return request.param


def test_new_rows_join_old_entities_and_each_other(way, tmp_path):
    table, truth = pmc.datasets.simulate_records(400, duplicates=0.3, random_seed=0)
    a, b = np.flatnonzero(truth == np.bincount(truth[:300]).argmax())[:2]
    rules = {"apart": [[a, b]], "together": [[290, 291]]}
    first = pmc.deduplicate(table[:300], **rules, **RUN)
    longer = first.append(table[300:].reset_index(drop=True), cores=1)
    longer.save(tmp_path / "longer")
    longer = pmc.load(tmp_path / "longer")
    assert (settled_labels(longer.idata.posterior["z"]) is not None) == ("compact" in way)
    assert longer.labels.index.equals(table.index) and len(first.labels) == 300
    assert (longer.labels[:300] == first.labels).mean() > 0.98
    fresh = np.flatnonzero(~np.isin(truth, truth[:300]))
    assert longer.labels[fresh].min() == first.next_id
    assert pmc.pairwise_scores(longer.labels[fresh], truth[fresh]).f1 > 0.9
    assert pmc.pairwise_scores(longer.labels, truth).f1 > 0.95

    z = longer.idata.posterior["z"].to_numpy()
    assert (z[..., a] != z[..., b]).all() and (z[..., 290] == z[..., 291]).all()
    counts = [[len(set(draw)) for draw in chain] for chain in z]
    assert longer.idata.sample_stats["n_clusters"].to_numpy().tolist() == counts
    loss = pmc.expected_loss(longer.labels.to_numpy(), z, loss="binder")
    assert longer.expected_loss == pytest.approx(loss)


def test_rules_by_column_hold_for_new_rows(way):
    table = pmc.datasets.simulate_records(200, n_sources=2, random_seed=0).data
    table = table.assign(key=[f"k{i}" for i in range(200)], sex="f", area="north")
    rules = {"source": "source", "one_per_source": True, "together": "key", "must_agree": "sex"}
    fields = dict.fromkeys(["key", "sex"], "ignore")
    first = pmc.deduplicate(table, **rules, block_on="area", fields=fields, **RUN)
    rows = table.dropna().index.intersection(first.labels.drop_duplicates(keep=False).index)[:5]
    new = table.loc[rows].assign(key=None, source=1 - table["source"]).set_axis(list("abcde"))
    new.loc["b", "source"] = 1 - new.loc["b", "source"]
    new.loc["c", "sex"], new.loc["d", "area"] = "m", "south"
    new.loc["e", table.columns[:5]] = ["Zed", "Quux", "1901-02-03", "9 Far Way", "Zedby"]
    new.loc["e", "key"] = table.loc[rows[4], "key"]
    labels = first.append(new, cores=1).labels
    assert (labels[list("abcde")].to_numpy() == first.labels[rows]).tolist() == [1, 0, 0, 0, 1]


def test_the_part_has_the_probabilities_of_a_full_run(monkeypatch):
    monkeypatch.setattr(_appending, "_MANY_ROWS", 0)
    monkeypatch.setattr(_appending, "_FEW_NEW", 1)
    monkeypatch.setattr(_result, "fit", None)
    table = pmc.datasets.simulate_records(1500, duplicates=0.4, distortion=0.3, random_seed=0).data
    table = table[["given_name", "surname", "town"]]
    run = RUN | {"draws": 150, "tune": 60}
    results = (
        pmc.deduplicate(table[:1350], **run).append(table[1350:]),
        pmc.deduplicate(table, **run),
    )
    found = [x.pairs().query("right >= 1350").set_index(["left", "right"]) for x in results]
    part, full = pd.concat([x["probability"] for x in found], axis=1).fillna(0).to_numpy().T
    is_open = (full > 0.05) & (full < 0.95)
    assert is_open.sum() >= 10 and np.abs(part - full)[is_open].mean() < 0.1
    assert part.sum() == pytest.approx(full.sum(), rel=0.1)


def test_text_is_sampled_again_with_its_answers():
    table, truth = pmc.datasets.simulate_records(120, kind="products", random_seed=0)
    first = pmc.deduplicate(table[:100], **QUICK | {"draws": 16, "tune": 4})
    asked = first.pairs()[:1]
    longer = first.update(apart=asked, draws=16, cores=1).append(table[100:], cores=1)
    assert longer.labels[asked["left"][0]] != longer.labels[asked["right"][0]]
    assert longer.method == "text" and pmc.pairwise_scores(longer.labels, truth).recall > 0.7


def test_bad_rows():
    table = pmc.datasets.simulate_records(20, random_seed=0).data
    result = pmc.deduplicate(table, source=np.arange(20) % 2, **RUN | {"draws": 2, "tune": 0})
    with pytest.raises(ValueError, match=r"columns \['city'\]"):
        result.append(table.rename(columns={"town": "city"}))
    with pytest.raises(ValueError, match="source= as the name of a column"):
        result.append(table)
