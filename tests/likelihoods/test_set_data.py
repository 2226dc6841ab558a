"""New data of another shape are refused, since the labels belong to the old items."""

import numpy as np
import pymc as pm
import pytest

import pymc_microcluster as pmc
from pymc_microcluster._pymc._compat import make_trace

TABLE = np.array([[1, 0], [0, 1], [1, 1], [1, 0]])
LIKELIHOODS = {
    "normal": lambda z, data: pmc.CollapsedNormal("x", z, 0, 1, 2, 1, observed=data),
    "poisson": lambda z, data: pmc.CollapsedPoisson("x", z, 1, 1, observed=data),
    "categorical": lambda z, data: pmc.CollapsedCategorical("x", z, 1, observed=data),
    "multinomial": lambda z, data: pmc.CollapsedMultinomial("x", z, 1, observed=data),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_predictions_for_another_number_of_rows_are_refused(name):
    idata = make_trace({"posterior": {"z": np.zeros((1, 3, 4), int)}}, {}, {})

    def predict(table):
        pm.set_data({"data": table})
        return pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)

    with pm.Model():
        LIKELIHOODS[name](pmc.CRP("z", 4, 1.0), pm.Data("data", TABLE))
        with pytest.raises(ValueError, match=r"now have shape \(3, 2\).*predict_clusters"):
            predict(TABLE[:3])
        assert predict(TABLE[::-1]).predictions["x"].shape == (1, 3, 4, 2)


@pytest.mark.parametrize("use", [lambda z: pm.sample(), lambda z: pmc.ReseatingGibbs([z])])
def test_a_resized_dimension_asks_for_a_new_model(use):
    with pm.Model(coords={"item": range(4)}):
        z = pmc.DirichletCategorical("z", k=2, alpha=2, dims="item")
        pm.Normal("x", z, observed=pm.Data("data", np.zeros(4), dims="item"), dims="item")
        pm.set_data({"data": np.zeros(3)}, coords={"item": range(3)})
        with pytest.raises(ValueError, match=r"'item' now has length 3.*build a new model"):
            use(z)
