"""Teaching a result, and asking it why."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import pymc_microcluster as pmc
from pymc_microcluster._pymc._compat import make_trace
from pymc_microcluster.decision import _draws
from pymc_microcluster.decision._settled import SettledLabels
from pymc_microcluster.linkage.sampling import _trace
from pymc_microcluster.linkage.sampling._field_draws import add_field_draws
from tests.linkage.runs import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")
AGAIN = {"draws": 20, "tune": 10, "cores": 1}


@pytest.fixture(scope="module", params=["people", "households", "products"])
def fitted(request):
    table, truth = pmc.datasets.simulate_records(150, kind=request.param, random_seed=1)
    table = table.rename(index="r{}".format)
    shared = [] if request.param == "people" else None
    return table, truth, pmc.deduplicate(table, shared=shared, **QUICK | AGAIN)


def test_answers_hold_in_every_draw_and_leave_the_old_result(fitted):
    table, _, result = fitted
    before, sure = result.labels.copy(), result.pairs().iloc[0]
    alone = before.drop_duplicates(keep=False).index
    first = result.update(together=[alone[:2]], **AGAIN)
    second = first.update(apart=[[sure["left"], sure["right"]]], **AGAIN)
    z = pd.DataFrame(second.idata.posterior["z"].to_numpy().reshape(-1, 150), columns=table.index)
    z.loc["labels"] = second.labels
    assert (z[alone[0]] == z[alone[1]]).all() and (z[sure["left"]] != z[sure["right"]]).all()
    pd.testing.assert_series_equal(result.labels, before)
    assert "answers" in second.model.named_vars and "answers" not in result.model.named_vars
    with pytest.raises(ValueError, match=f"apart separates rows '{alone[0]}' and '{alone[1]}'"):
        second.update(apart=[alone[:2]])


def test_questions_are_never_implied(fitted):
    _, _, result = fitted
    asked = result.questions(6)
    assert list(asked) == list(result.pairs()) and len(asked) == 6
    pairs = asked[["left", "right"]].to_numpy().tolist()
    later = result.update(together=pairs[:3], apart=pairs[3:], **AGAIN).questions(10**4)
    assert not later.merge(asked, on=["left", "right"]).size


def test_the_bits_add_up_to_the_models_bayes_factor(fitted):
    table, _, result = fitted
    model, means = result.model, result.idata.posterior.mean(("chain", "draw"))
    point = model.initial_point()
    for name in {variable.name for variable in model.free_RVs} - {"z"}:
        transform = model.rvs_to_transforms[model[name]]
        point[model.rvs_to_values[model[name]].name] = transform.forward(means[name].values).eval()
    logp, alone = model.compile_logp([model["records"]]), np.arange(150, dtype=np.int32)
    pairs = pd.concat([result.pairs()[:3], result.questions(3)])
    for left, right in [*pairs[["left_row", "right_row"]].to_numpy(), (0, 1)]:
        joined = np.where(alone == right, alone[left], alone)
        factor = logp(point | {"z": joined}) - logp(point | {"z": alone})
        explanation = result.explain(*table.index[[left, right]])
        assert explanation["bits"].sum() == pytest.approx(factor / np.log(2), abs=1e-4)


def test_the_waterfall_names_the_rows(fitted):
    _, _, result = fitted
    left, right = result.pairs().iloc[0][["left", "right"]]
    explanation = result.explain(left, right, plot=True)
    assert f"{left} and {right}" in plt.gca().get_title()
    assert explanation.loc["(given all rows)", "probability"] == result.pairs()["probability"][0]
    plt.close("all")


def test_new_rows_find_their_entities(fitted):
    table, truth, whole = fitted
    shared = table.columns[whole.comparisons["shared"]]
    result = pmc.deduplicate(table[:110], shared=shared, **QUICK | AGAIN)
    new = table[110:].iloc[:, ::-1].assign(extra=1)
    found = result.match(new)
    expected = pd.Series(truth[110:]).map(result.labels.groupby(truth[:110]).first())
    assert found.index.equals(new.index) and found["probability"].between(0.3, 1).all()
    assert expected.count() > 5
    assert np.sum(found["entity"].fillna(-1).to_numpy() != expected.fillna(-1)) <= 2
    fewer = result.match(table[:20].iloc[:, :-1])["entity"]
    assert np.sum(fewer.fillna(-1) != result.labels[:20]) <= 1
    with pytest.raises(ValueError, match="none of those that were compared"):
        result.match(new.rename(columns=str.upper))


def test_new_rows_that_are_single_empty_or_misnamed(fitted):
    table, _, result = fitted
    for row in (table.iloc[0], table.iloc[0].to_dict()):
        assert result.match(row)["entity"].tolist() == [result.labels.iloc[0]]
    assert result.match([dict.fromkeys(table, "n/a")]).isna().all(axis=None)
    with pytest.warns(UserWarning, match=f"lacks the columns..'{table.columns[0]}'.*'other'"):
        result.match(table[:2].rename(columns={table.columns[0]: "other"}))


def test_one_exception_is_honoured_and_spoils_nothing(fitted):
    table, truth, result = fitted
    alone, asked = result.labels.drop_duplicates(keep=False).index[:2], result.questions(2)
    same = truth[asked["left_row"]] == truth[asked["right_row"]]
    taught = result.update(asked[same], asked[~same], **AGAIN).update([alone], **AGAIN)
    assert taught.match(table)["entity"].fillna(-1).eq(taught.labels)[alone].all()
    assert abs(taught.n_entities - result.n_entities) <= 3
    assert taught.explain(*alone, plot=True).loc["(known to be together)", "probability"] == 1
    plt.close("all")


def test_a_row_from_a_further_source_joins_a_full_entity():
    table, _ = pmc.datasets.simulate_records(150, n_sources=2, duplicates=0.4, random_seed=0)
    result = pmc.deduplicate(table, source="source", one_per_source=True, shared=[], **QUICK)
    full = table[result.labels.duplicated()]
    assert result.match(full)["entity"].isna().all()
    found = result.match(full.assign(source="later"))["entity"]
    assert found.tolist() == result.labels[full.index].tolist()


def test_every_trace_tells_how_the_duplicates_differ(fitted):
    table, _, result = fitted
    posterior = result.idata.posterior
    assert posterior["slip_shares"].dims == ("chain", "draw", "field", "slip")
    assert posterior["concentration"].shape == (2, 20, table.shape[1])
    assert list(posterior["field"]) == list(table)
    np.testing.assert_allclose(posterior["slip_shares"].sum("slip"), 1)


def test_parameters_drawn_afterwards_agree_with_those_of_the_sampler():
    table = pmc.datasets.simulate_records(1500, distortion=0.3, random_seed=0).data
    result = pmc.deduplicate(table, shared=[], **QUICK | {"draws": 200, "tune": 100})
    sampled = result.idata.posterior
    later = make_trace({"posterior": {"z": sampled["z"].to_numpy()}}, {}, {})
    add_field_draws(later, result._problem.evidence)
    for name in ("distortion", "slip_shares", "concentration"):
        gap = (later.posterior[name] - sampled[name]).mean(("chain", "draw"))
        assert (abs(gap) < sampled[name].std(("chain", "draw"))).all(), name


def test_no_method_writes_out_a_compact_trace(monkeypatch, tmp_path):
    table = pmc.datasets.simulate_records(600, random_seed=0).data
    monkeypatch.setattr(_trace, "_MANY_LABELS", 0)
    monkeypatch.setattr(_draws, "CHUNK", 1000)
    result = pmc.deduplicate(table[:590], **QUICK | AGAIN)
    read, sizes = SettledLabels.__getitem__, []

    def counted(labels, key):
        sizes.append((found := read(labels, key)).size)
        return found

    monkeypatch.setattr(SettledLabels, "__getitem__", counted)
    asked = result.questions(2)[["left", "right"]].to_numpy()
    result.explain(*asked[0])
    result.update(asked[:1], **AGAIN)
    result.save(tmp_path / "result.npz")
    pmc.load(tmp_path / "result.npz").match(table[590:])
    result.pairs(), result.summary(), result.entities(), result.plot()
    plt.close("all")
    assert 0 < max(sizes) < result.idata.posterior["z"].size / 4


def test_a_few_answers_change_many_pairs():
    # Here the user counts the products of one range as one entity.
    table, _ = pmc.datasets.simulate_records(300, kind="products", duplicates=0, random_seed=0)
    ranges = table["title"].str.split().str[:2].str.join(" ")
    result = pmc.deduplicate(table[["title"]], **QUICK | AGAIN)
    assert pmc.pairwise_scores(result.labels, ranges).f1 < 0.2
    for _ in range(3):
        pairs = result.questions(8)[["left", "right"]].to_numpy()
        same = np.equal(*ranges.to_numpy()[pairs].T)
        result = result.update(pairs[same], pairs[~same], **AGAIN)
    assert pmc.pairwise_scores(result.labels, ranges).f1 > 0.8


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"block_on": [0, 1, 0, 0]}, "block_on"),
        ({"source": [0, 0, 1, 1], "one_per_source": True}, "one_per_source"),
        ({"together": [[0, 1, 2]], "max_size": 2}, "max_size"),
    ],
)
def test_answers_that_other_arguments_rule_out(options, reason):
    table = pmc.datasets.simulate_records(4, random_seed=0).data
    with pytest.raises(ValueError, match=f"together joins rows 0.*1.*but {reason}"):
        pmc.deduplicate(table, **{"together": [[0, 1]], **options})
