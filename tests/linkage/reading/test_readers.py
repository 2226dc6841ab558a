"""Later rows are cleaned as those of the fitted table were."""

import pickle

import numpy as np
import pandas as pd

import pymc_microcluster as pmc
from pymc_microcluster.linkage.reading._records import from_public


def untidy_table():
    table = pmc.datasets.simulate_records(300, random_seed=0).data
    rng, twins = np.random.default_rng(0), table[:12].copy()
    twins[["given_name", "surname"]] = twins[["surname", "given_name"]].to_numpy()
    table = pd.concat([table, twins], ignore_index=True)
    numbers = rng.integers(10**8, 10**9, len(table))
    born = pd.to_datetime(table.pop("birth_date"), errors="coerce")
    return table.assign(
        born=born.dt.strftime("%m/%d/%Y"),
        phone=[f"+44 {x}" if x % 2 else f"0{x}" for x in numbers],
        weight=[f"{x % 9 + 1},{x % 1000:03}" if x % 3 else f"{x % 90},5" for x in numbers],
        pages=[f"pp. {x % 50000}-9" if x % 2 else f"{x % 50000}-9" for x in numbers],
        employer=[f"firm {chr(97 + x % 26) * 3}" if x % 5 else "unknown" for x in numbers],
        label=table["town"] + " " + table["address"].str[::-1],
        tags=[[f"t{x % 7}", f"u{x % 11}"] for x in numbers],
    )


def test_each_row_alone_is_read_as_in_the_whole_table():
    table = untidy_table()
    records = pmc.encode_records(table, shared=[])
    notes = " ".join(records.comparisons["note"])
    assert all(repair in notes for repair in ("exchanged", "without what", "taken as missing"))
    for name, field in from_public(records).columns.items():
        reader, expected = pickle.loads(pickle.dumps(field.reader)), field.column.cells()
        assert reader(table).cells().tolist() == expected.tolist(), name
        for row in range(0, len(table), 17):
            assert reader(table[row : row + 1]).cells()[0] == expected[row], (name, row)
