"""Run the installed command on two files, and check its answers against the simulated truth.

python .ci/commands.py FORMAT
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pymc_microcluster as pmc

CASES = {
    "entity": (pmc.datasets.simulate_records(200, random_seed=0), ["deduplicate"]),
    "group": (pmc.datasets.simulate_groups(30, 3, separation=9, random_seed=0), ["groups", "-k3"]),
}

for added, ((table, truth), command) in CASES.items():
    with tempfile.TemporaryDirectory() as folder:
        given, output = Path(folder, "given.csv"), Path(folder, f"answer.{sys.argv[1]}")
        table.to_csv(given, sep=";", decimal=",", index=False)
        # The page's template is a data file, which an install could leave out.
        command += ["--report", str(Path(folder, "page.html"))] * (added == "entity")
        subprocess.run(["pymc-microcluster", *command, given, "-o", output, "--seed=0"], check=True)
        answer = pmc.read_table(output)
    assert list(answer) == [*table, added, "confidence"], list(answer)
    assert (scores := pmc.pairwise_scores(answer[added], truth)).f1 > 0.9, scores
