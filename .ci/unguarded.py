"""Run the four workflows as a script without a ``__main__`` guard, under one start method.

python .ci/unguarded.py spawn
"""

import faulthandler
import multiprocessing
import sys
import warnings

import psutil

import pymc_microcluster as pmc

assert __name__ == "__main__", "A child process has imported the script."
faulthandler.dump_traceback_later(900, exit=True)
multiprocessing.set_start_method(sys.argv[1])
warnings.simplefilter("ignore", pmc.ConvergenceWarning)

RUN = {"draws": 20, "tune": 20, "random_seed": 0, "progressbar": False}
for workflow, (data, *_), arguments in [
    (pmc.deduplicate, pmc.datasets.simulate_records(200, random_seed=0), []),
    (pmc.form_groups, pmc.datasets.simulate_groups(3000, 3, random_seed=0), [3]),
    (pmc.cluster_documents, pmc.datasets.simulate_corpus(200, 3, random_seed=0), [3]),
    (pmc.sort_survey, pmc.datasets.simulate_survey([20, 20], random_seed=0), [2]),
]:
    two, one = (workflow(data, *arguments, cores=cores, **RUN) for cores in (2, 1))
    assert one.idata.posterior["z"].equals(two.idata.posterior["z"]), workflow.__name__
    assert one.labels.equals(two.labels), workflow.__name__
    assert not psutil.Process().children(), workflow.__name__
