import numpy as np
import pymc as pm
import pytest

from tests.calibration import CASES, p_value, ranks
from tests.enumeration import FALSE_ALARM

SHORT = {"repeats": 40, "tune": 8, "kept": 4, "thin": 3}


def smallest_p_value(case):
    found = ranks(case, np.random.default_rng(0), **SHORT)
    return len(found) * min(p_value(values, SHORT["kept"]) for values in found.values())


@pytest.mark.parametrize("name", CASES)
def test_the_truth_ranks_uniformly_among_the_draws(name):
    assert smallest_p_value(CASES[name](pm.Slice)) > FALSE_ALARM


def test_a_sampler_that_sees_other_data_is_caught():
    case = CASES["deduplicate"]()
    posterior = case.posterior
    case.posterior = lambda rng, x, *length: posterior(rng, rng.permutation(x), *length)
    assert smallest_p_value(case) < FALSE_ALARM
