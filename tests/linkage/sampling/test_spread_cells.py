import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.linkage.evidence import _kinds
from pymc_microcluster.linkage.reading import _encoding
from tests.linkage.runs import QUICK, assert_same
from tests.workflows.rounds.test_cluster import threads

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def awkward_register():
    table = pmc.datasets.simulate_records(500, random_seed=0).data
    table["region"] = table["town"].str[0].map(lambda x: "abc"[ord(x) % 3], na_action="ignore")
    table["coast"] = table["region"].map({"a": "north", "b": "south", "c": "south"})
    table["coast"] = table["coast"].where(np.arange(500) % 9 > 0, "north")
    table.iloc[3] = None
    table = pd.concat([table, table.iloc[[7] * 70]], ignore_index=True)
    return table.assign(file=np.arange(570) % 4)


@pytest.mark.parametrize("is_register", [True, False])
def test_a_register_in_blocks_is_never_joined_and_gives_the_same_run(is_register, monkeypatch):
    monkeypatch.setattr(_kinds, "_SEARCHED_ROWS", 400)
    options = {**QUICK, "draws": 4, "tune": 2, "chains": 1}
    if is_register:
        table = awkward_register()
        options |= {"block_on": "town", "source": "file", "apart": [[0, 1]]}
    else:
        table = pmc.datasets.simulate_records(500, kind="households", random_seed=0).data
        options |= {"block_on": np.arange(500) // 250, "method": "look-alikes"}
    expected, joins, join = pmc.deduplicate(table, **options), [], _encoding.join_fields
    monkeypatch.setattr(_encoding, "join_fields", lambda *x, **y: joins.append(1) or join(*x, **y))
    with threads(1) as client:
        found = pmc.deduplicate(dd.from_pandas(table, npartitions=2), client=client, **options)
    assert_same(found, expected)
    pd.testing.assert_frame_equal(found.comparisons, expected.comparisons)
    assert found.doubts == expected.doubts and len(joins) == (not is_register)
    assert found.comparisons["note"].str.contains("depends on").any() or not is_register
