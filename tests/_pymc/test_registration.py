"""What PyMC's own functions say about a model with labels, and without."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pymc.sampling import mcmc

import pymc_microcluster as pmc
from pymc_microcluster._pymc._compat import make_trace
from pymc_microcluster._registration import WRAPPERS


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_convergence_is_judged_on_partitions_and_on_the_other_variables():
    with pm.Model() as model:
        pmc.CRP("z", 4, 1.0)
        pm.Normal("mu")

    def messages(second_chain, shift):
        z = np.repeat([[[0, 0, 1, 1]], [second_chain]], 500, axis=1)
        mu = np.random.default_rng(0).normal([[0], [shift]], size=(2, 500))
        idata = make_trace({"posterior": {"z": z, "mu": mu}}, {}, {})
        return " ".join(found.message for found in mcmc.run_convergence_checks(idata, model))

    assert messages([3, 3, 2, 2], 0).endswith("computation of convergence diagnostics")
    assert "partitions in z have not converged" in messages([0, 1, 0, 1], 0)
    assert "rhat statistic is larger" in messages([0, 0, 1, 1], 5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_find_map_says_that_it_cannot_find_labels():
    with pm.Model(), pytest.warns(UserWarning, match="cannot optimise the labels in z") as caught:
        z = pmc.SizeConstrainedCategorical("z", 4, 2, 2)
        pm.Normal("x", pm.Normal("mu", shape=2)[z], observed=[0.0, 0, 5, 5])
        pm.find_MAP(progressbar=False)
    assert {w.filename for w in caught if "find_MAP" in str(w.message)} == {__file__}


@pytest.mark.filterwarnings("error:sample_smc")
def test_smc_says_that_it_cannot_find_labels():
    with pm.Model(), pytest.raises(UserWarning, match="moves the labels in z as if"):
        pmc.CRP("z", 4, 1.0)
        pm.sample_smc(10, chains=1)


@pytest.mark.parametrize(("module", "name"), WRAPPERS)
def test_pymc_still_has_and_calls_each_function_that_is_wrapped(module, name):
    assert getattr(sys.modules[module], name).wrapped_for_labels
    source = Path(sys.modules[module].__file__).read_text("utf-8").replace(f"def {name}(", "")
    assert re.search(rf"\b{name}(\(|, \w)", source)


def test_models_without_labels_behave_as_before_the_import():
    script = Path(__file__).with_name("models_without_labels.py")
    environment = os.environ | {"PYTENSOR_FLAGS": "mode=FAST_COMPILE,cxx="}
    run = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert run.stdout.strip().endswith("All alike."), run.stderr
