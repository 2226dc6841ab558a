"""A script that uses PyMC before and after the package is imported, and compares the two."""

import warnings

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt

Y = np.array([4.0, 5.0, 6.0])


def regression():
    pm.Normal("y", pm.Normal("slope") * pm.Data("x", Y), pm.HalfNormal("sigma"), observed=Y)


def discrete():
    z = pm.Categorical("z", [0.5, 0.5], shape=3)
    pm.Normal("y", z + pm.Bernoulli("b", 0.5, shape=3) + pm.Poisson("c", 2), observed=Y)


def missing_counts():
    pm.Poisson("y", 3, observed=np.ma.masked_equal([1, -1, -1], -1))


def symbolic():
    mixed = pm.Mixture("m", [0.5, 0.5], pm.Poisson.dist([1, 9]), shape=3)
    truncated = pm.Truncated("t", pm.Geometric.dist(0.3), upper=5, shape=3)
    pm.Normal("y", mixed + truncated, observed=Y)


def custom(**options):
    def build():
        counts = pm.CustomDist("counts", pm.Bernoulli("a", 0.5, shape=3), **options, shape=3)
        pm.Normal("y", counts, observed=Y)

    return build


def poisson(mu, size):
    return pm.Poisson.dist(mu, size=size)


MODELS = [
    regression,
    discrete,
    missing_counts,
    symbolic,
    custom(dist=lambda a, size: a + poisson(3, size)),
    custom(dist=lambda a, size: pt.switch(a, poisson(9, size), poisson(3, size))),
    custom(logp=lambda x, a: -((x - a) ** 2), random=lambda a, rng, size: a, dtype="int64"),
]


def behaviour(build):
    with pm.Model() as model, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build()
        idata = pm.sample(4, tune=2, chains=1, random_seed=0, progressbar=False)
        found = {name: draws.values for name, draws in idata.posterior.items()}
        if build is regression:
            found["MAP"] = pm.find_MAP(progressbar=False)
    found["warnings"] = {(w.filename, w.lineno) for w in caught if "pymc" in w.filename.lower()}
    return found | {"text": (model.str_repr(), model.str_repr("latex"), pm.model_to_mermaid(model))}


if __name__ == "__main__":
    before = [behaviour(build) for build in MODELS]
    with pm.Model() as earlier:
        regression()

    import pymc_microcluster  # noqa: F401

    np.testing.assert_equal([behaviour(build) for build in MODELS], before)
    assert cloudpickle.loads(cloudpickle.dumps(earlier)).str_repr() == earlier.str_repr()
    print("All alike.")
