import itertools
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_microcluster.decision import _action, _draws, _search
from pymc_microcluster.decision._action import bayes_action
from pymc_microcluster.decision._blocks import find_blocks
from pymc_microcluster.decision._losses import expected_loss, variation_of_information
from pymc_microcluster.samplers.rules._solve import best_labels
from tests.decision import oracle


def around(truth, rng, count=30, noise=0.15):
    k = truth.max() + 1
    shape = (count, len(truth))
    return np.where(rng.random(shape) < noise, rng.integers(k, size=shape), truth)


def trace(draws, **constants):
    posterior = xr.Dataset({"z": (("chain", "draw", "item"), draws[None])})
    posterior["mu"] = posterior["z"] * 0.5
    data = {name: ([f"{name}_{i}" for i in range(np.ndim(v))], v) for name, v in constants.items()}
    return SimpleNamespace(posterior=posterior, constant_data=xr.Dataset(data))


def test_blocks_are_the_distinct_clusters(monkeypatch):
    monkeypatch.setattr(_draws, "CHUNK", 30)
    draws = oracle.noisy_draws(np.random.default_rng(0), 9, 5, count=200)
    clusters = Counter(tuple(np.flatnonzero(z == c)) for z in draws for c in set(z))
    blocks = find_blocks(_draws.read_draws(draws))
    owners = np.repeat(np.arange(9), np.diff(blocks.start))
    found = [(tuple(owners[blocks.of_item == b]), p) for b, p in enumerate(blocks.probability)]
    assert sorted(found) == sorted((c, m / 200) for c, m in clusters.items() if len(c) > 1)


@pytest.mark.parametrize(
    "convert",
    [
        lambda z: z.tolist(),
        lambda z: z.astype(float),
        lambda z: z.astype(np.uint8) + 250,
        lambda z: (z * 100 - 100).astype(np.int8),
        lambda z: z * 10**17 - 5,
        lambda z: z + 2**40,
        lambda z: z.reshape(2, 15, -1),
        lambda z: np.broadcast_to(np.asfortranarray(z), z.shape),
        lambda z: pd.DataFrame(z).astype("Int64"),
        lambda z: xr.DataArray(z.T, dims=("item", "draw")),
        lambda z: trace(z),
        lambda z: trace(z).posterior,
    ],
)
def test_any_form_of_draws(convert):
    draws = around(np.arange(12) % 3, np.random.default_rng(0))
    action = bayes_action(convert(draws), restarts=2)
    assert np.array_equal(np.searchsorted(action.groups, action.labels), np.arange(12) % 3)
    assert action.expected_loss == pytest.approx(oracle.vi(action.labels, draws)[0])


def test_smallest_inputs():
    assert bayes_action([[4]]).labels.tolist() == [4]
    assert bayes_action([[4]], target=[1, 1]).sizes.sum() == 1
    assert bayes_action([[0, 1, 2], [2, 0, 1]]).confidence.tolist() == [1, 1, 1]


def test_groups_take_the_posteriors_labels():
    truth = np.array([2, 2, 2, 2, 0, 0, 0, 0, 1, 1])
    draws = around(truth, np.random.default_rng(1))
    for options in ({}, {"target": [2, 1, 2]}, {"target": [1, 2, 2], "label_invariant": True}):
        assert np.array_equal(bayes_action(draws, **options).labels, truth)
        assert np.array_equal(bayes_action(draws + 1, **options).labels, truth + 1)
    # The small group must be called 0; the large group that was 2 can keep its name.
    renamed = np.array([1, 0, 2])[truth]
    assert np.array_equal(bayes_action(draws, target=[1, 2, 2]).labels, renamed)
    assert np.array_equal(bayes_action(draws, max_size=[2, 4, 4]).labels, renamed)


def test_unidentified_clusters_are_numbered_in_order():
    rng = np.random.default_rng(2)
    draws = [rng.permutation(50)[[0, 1, 0, 2, 1]] for _ in range(20)]
    assert bayes_action(draws).labels.tolist() == [0, 1, 0, 2, 1]


def test_confidence_follows_its_definition():
    rng = np.random.default_rng(3)
    for k, options in ((3, {"target": [1, 1, 1]}), (8, {"loss": "binder"})):
        draws = oracle.noisy_draws(rng, 14, k, count=40)
        action = bayes_action(draws, **options)
        expected = np.zeros(14)
        for z, item in itertools.product(draws, range(14)):
            group, cluster = action.labels == action.labels[item], z == z[item]
            row, column = Counter(z[group]).values(), Counter(action.labels[cluster]).values()
            both = (group & cluster).sum()
            if both == max(row) == max(column) and (both > 1 or (group | cluster).sum() == 1):
                expected[item] += 1 / max(list(row).count(both), list(column).count(both)) / 40
        np.testing.assert_allclose(action.confidence, expected)
    action = bayes_action(draws, loss="misclassification")
    np.testing.assert_allclose(action.confidence, (draws == action.labels).mean(axis=0))


def test_link_costs_set_the_threshold():
    draws = [[0, 0]] * 7 + [[0, 1]] * 3
    assert len(bayes_action(draws, loss="binder", false_link_cost=2).sizes) == 1
    assert len(bayes_action(draws, loss="binder", false_link_cost=3).sizes) == 2


def test_the_models_bounds_apply_unless_replaced(tmp_path):
    draws = np.random.default_rng(4).permuted(np.tile([0, 0, 1, 1, 1, 2], (50, 1)), axis=1)
    allowed = np.ones((6, 3), dtype=np.int8)
    allowed[0, :2] = 0
    groups = trace(draws, z_min_size=[2, 3, 1], z_max_size=[2, 3, 1], z_allowed=allowed)
    xr.DataTree.from_dict(vars(groups)).to_netcdf(tmp_path / "trace.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "trace.nc", engine="h5netcdf") as loaded:
        action = bayes_action(loaded)
    assert action.sizes.tolist() == [2, 3, 1] and action.labels[0] == 2
    unbounded = bayes_action(groups, min_size=0)
    assert np.array_equal(unbounded.labels, bayes_action(draws, allowed=allowed).labels)
    assert unbounded.expected_loss < action.expected_loss
    assert bayes_action(groups, allowed=allowed[::-1]).labels[5] == 2
    with pytest.raises(ValueError, match=r"Pass allowed with shape \(6, 2\)"):
        bayes_action(groups, target=[1, 1])


def test_cores_do_not_change_the_answer():
    draws = np.random.default_rng(5).integers(6, size=(10, 60))
    before = draws.copy()
    one, two = (bayes_action(draws, max_size=11, cores=cores, restarts=4) for cores in (1, 2))
    assert np.array_equal(one.labels, two.labels) and np.array_equal(draws, before)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "binder"},
        {"min_size": [150] * 4, "max_size": 150, "allowed": True},
        {"min_size": 140, "max_size": 160},
        {"target": [1, 1, 1, 1]},
        {"target": [1, 1, 1, 1], "loss": "misclassification"},
        {"max_clusters": 4},
    ],
    ids=str,
)
def test_large_groups_are_recovered(options, large, monkeypatch):
    if large:
        monkeypatch.setattr(_search, "LARGE", 1000)
    rng = np.random.default_rng(6)
    truth = rng.permutation(600) % 4
    if "allowed" in options:
        options = {
            **options,
            "allowed": (rng.random((600, 4)) < 0.8) | np.eye(4, dtype=bool)[truth],
        }
    action = bayes_action(around(truth, rng), restarts=1, **options)
    assert np.array_equal(action.labels, truth)


def test_many_pairs_match_the_best_matching():
    from scipy.optimize import linear_sum_assignment

    # Items i and 100 + j pair up, so Binder's optimum is a linear assignment.
    rng = np.random.default_rng(7)
    partners = np.argsort(np.arange(100) + rng.normal(0, 1.5, (40, 100)), axis=1)
    draws = np.hstack([np.tile(np.arange(100), (40, 1)), partners])
    together = oracle.together(draws).mean(axis=0)[:100, 100:]
    best = np.r_[np.arange(100), linear_sum_assignment(together.T, maximize=True)[1]]
    action = bayes_action(draws, loss="binder", min_size=[2] * 100, max_size=2)
    assert action.expected_loss == pytest.approx(expected_loss(best, draws, loss="binder"))


def test_keep_apart_overrules_the_draws():
    action = bayes_action([[0] * 5] * 3, keep_apart=["a", "a", "b", None, None])
    assert action.labels[0] != action.labels[1] and sorted(action.sizes) == [1, 4]


def test_misclassification_with_too_many_labels_for_a_table(monkeypatch):
    monkeypatch.setattr(_action, "MAX_TABLE", 10)
    truth = np.arange(12) % 3
    draws = around(truth, np.random.default_rng(8))
    assert np.array_equal(bayes_action(draws, loss="misclassification").labels, truth)
    with pytest.raises(ValueError, match="12 items by 3 labels"):
        bayes_action(draws, loss="misclassification", max_size=4)


DRAWS = np.array([[0, 0, 1, 1, 2], [0, 1, 1, 2, 2]])


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (DRAWS + 0.5, {}, "fractional labels, such as 0.5"),
        (DRAWS * np.nan, {}, "NaN"),
        (DRAWS[:0], {}, "no draws"),
        (DRAWS[0], {}, "single draw"),
        ([[0, 1], [0]], {}, "different lengths"),
        (DRAWS.astype(str), {}, "integer labels"),
        (np.ma.masked_equal(DRAWS, 2), {}, "masked"),
        (DRAWS, {"loss": "rand"}, "loss must be one of"),
        (DRAWS, {"target": [1, -1]}, "target must be positive"),
        (DRAWS, {"target": [1, 1], "weight": -1}, "weight must be"),
        (DRAWS, {"target": [1] * 6, "pseudocount": 0}, "positive pseudocount"),
        (DRAWS, {"false_link_cost": 2}, "belong to"),
        (DRAWS, {"min_size": 2, "max_size": 2}, "5 items cannot be split"),
        (DRAWS, {"min_size": 6}, "above the 5 items"),
        (DRAWS, {"max_size": 2, "max_clusters": 2}, "hold 4 items, but n is 5"),
        (DRAWS, {"max_size": [2, 2]}, "n is 5"),
        (DRAWS, {"max_size": [2, 2, 2], "max_clusters": 2}, "at most 4 items"),
        (DRAWS, {"min_size": [1, 1, 1], "max_clusters": 2}, "fills 3 groups"),
        (DRAWS, {"min_size": [1, 1], "target": [1, 1, 1]}, "disagree"),
        (DRAWS, {"allowed": np.ones((4, 2))}, r"shape \(5, groups\)"),
        (DRAWS, {"allowed": np.eye(5, 3)}, "no group for item 3"),
        (DRAWS, {"allowed": np.eye(2)[[0, 0, 0, 0, 1]], "max_size": 3}, "room for 3"),
        (DRAWS, {"allowed": np.eye(5), "max_clusters": 4}, "Found no 4 groups"),
        (DRAWS, {"keep_apart": [0, 0, 0, 1, 1], "max_clusters": 2}, "3 items the same code"),
        (DRAWS, {"keep_apart": [0, 0, 0, 1, 1], "min_size": 2}, "keep_apart"),
        (trace(DRAWS), {"var_name": "y"}, r"variables are \['z', 'mu'\]"),
        (trace(DRAWS).posterior.assign(y=lambda d: d.z), {}, r"\['z', 'y'\] could each be"),
        (trace(DRAWS).posterior[["mu"]], {}, "None of"),
    ],
)
def test_bad_input(samples, options, message):
    with pytest.raises(ValueError, match=message):
        bayes_action(samples, **options)


def test_links_among_thousands_of_clusters_leave_the_small_ones_to_the_local_search(monkeypatch):
    widths = []

    def recorded(rng, rules, table, start):
        widths.append(rules.k)
        assert rules.k <= 16
        return best_labels(rng, rules, table, start)

    monkeypatch.setattr(_search, "best_labels", recorded)
    truth = np.repeat(np.arange(1903), [40, 30, 20] + [1] * 1900)
    last = truth.copy()
    last[[0, 1]] = 1
    links = {"together": [[0, 1], [100, 101]], "apart": [[2, 40, 200]]}
    action = bayes_action([truth] * 5 + [last], loss="binder", restarts=1, **links)
    truth[101] = truth[100]
    assert widths and variation_of_information(action.labels, truth) == 0


@pytest.mark.parametrize("length", [2, 60])
def test_together_joins_items_that_no_draw_joins(length):
    units = np.arange(5 * length).reshape(5, length)
    labels = bayes_action([np.arange(1000)] * 2, together=units, restarts=1).labels
    assert not np.ptp(labels[units], axis=1).any()
    assert len(set(labels)) == 1000 - 5 * (length - 1)
