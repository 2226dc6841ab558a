"""The time to read a CSV file, beside pandas.read_csv.

python benchmarks/reading.py [--rows 500000]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _harness import print_table

import pymc_microcluster as pmc


def roster(n: int) -> pd.DataFrame:
    """Simulate a table with an id, a name, two numbers, a category and a date."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": [f"{number:08}" for number in range(n)],
            "name": rng.integers(97, 123, (n, 9), np.uint32).view("U9").ravel(),
            "hours": rng.normal(2000, 500, n).round(2),
            "age": rng.integers(18, 80, n),
            "track": rng.choice(["arts", "maths", "sport"], n),
            "joined": np.datetime64("2000-01-01") + rng.integers(9000, size=n),
        }
    )


def tables(n: int) -> dict[str, pd.DataFrame]:
    """Simulate a table of each kind of cell."""
    rng = np.random.default_rng(0)
    people = pmc.datasets.simulate_records(20_000, random_seed=0).data
    numbers = {f"x{place}": rng.normal(50, 10, n).round(2) for place in range(4)}
    numbers |= {f"k{place}": rng.integers(1000, size=n) for place in range(2)}
    return {
        "text": people.sample(n, replace=True, random_state=0),
        "numbers": pd.DataFrame(numbers),
        "numbers of 17 digits": pd.DataFrame(rng.normal(size=(n, 6))).add_prefix("x"),
        "mixed": roster(n),
    }


def cpu_seconds(function: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
    """Return the least processor time of three calls."""
    times = []
    for _ in range(3):
        start = time.process_time()
        function(*args, **kwargs)
        times.append(time.process_time() - start)
    return min(times)


def compare(path: Path, table: pd.DataFrame, **form: str) -> dict[str, float]:
    """Time both readers on a table, and check that they find the same cells."""
    table.to_csv(path, index=False, **form)
    # Left to itself, pandas would drop the zeros of the ids, and surnames such as None.
    exact = pd.read_csv(path, dtype={"id": str}, keep_default_na=False, na_values="", **form)
    pd.testing.assert_frame_equal(pmc.read_table(path), exact, check_dtype=False, rtol=1e-12)
    ours, theirs = cpu_seconds(pmc.read_table, path), cpu_seconds(pd.read_csv, path, **form)
    return {"read_table": ours, "pandas.read_csv": theirs, "ratio": ours / theirs}


def refuse(path: Path) -> None:
    """Read a file that must be refused."""
    try:
        pmc.read_table(path)
    except (ValueError, MemoryError):
        return
    raise AssertionError(f"{path} was read.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000)
    with tempfile.TemporaryDirectory() as folder:
        plain, huge = Path(folder, "plain.csv"), Path(folder, "huge.csv")
        kinds = tables(parser.parse_args().rows)
        rows = [{"cells": kind} | compare(plain, table) for kind, table in kinds.items()]
        german = compare(plain, kinds["mixed"], sep=";", decimal=",")
        print_table([*rows, {"cells": "mixed, with decimal commas"} | german], "CPU seconds")
        huge.write_bytes(b"x" * 10**8)
        refusals = {"a line of 100 MB": cpu_seconds(refuse, huge)}
        # The rest of the file is a hole, which takes no room on the disk.
        with plain.open("ab") as file:
            file.truncate(10**12)
        refusals["a file of 1 TB"] = cpu_seconds(refuse, plain)
        print_table([refusals], "CPU seconds until the file is refused")
