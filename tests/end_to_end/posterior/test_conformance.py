"""The checks that SciPy and NumPyro make of their own laws, on laws with edges, maps and masses."""

from unittest import mock

import jax
import numpy as np
import pytest
from numpyro.distributions import biject_to, gof

from tests.support import quick_fit

# SciPy marks its tests with names that only its own configuration knows.
with mock.patch.object(pytest, "mark"):
    from scipy.stats.tests import common_tests, test_continuous_basic

RNG = np.random.default_rng(0)
COLUMNS = {
    "plain": RNG.normal(size=150),
    "edges": RNG.uniform(0, 100, 150),
    "map": RNG.lognormal(0, 1.5, 150),
    "masses": np.append(np.zeros(50), RNG.lognormal(0, 1.5, 100)),
}
FOR_ANY_LAW = ["cdf_sf", "ppf_isf", "pdf_logpdf", "cdf_logcdf", "sf_logsf", "ppf_broadcast"]
WITHOUT_JUMPS = ["cdf_ppf", "sf_isf", "pdf"]


@pytest.fixture(scope="module", params=COLUMNS)
def post(request):
    fitted = quick_fit(COLUMNS[request.param])
    chosen = fitted.preparation
    shown = {
        "edges": chosen.bounds,
        "map": chosen.transform.kind != "linear",
        "masses": chosen.atoms,
    }
    assert shown.get(request.param, True)
    return fitted


def test_scipys_checks(post):
    law = post.to_scipy().dist
    for name in FOR_ANY_LAW + WITHOUT_JUMPS * (not post.preparation.atoms):
        getattr(test_continuous_basic, f"check_{name}")(law, (), name)
    common_tests.check_normalization(law, (), "msm")
    common_tests.check_moment(law, (), *law.stats(), "msm")
    common_tests.check_mean_expect(law, (), law.mean(), "msm")
    common_tests.check_edge_support(law, ())
    common_tests.check_pickling(law, ())


def test_numpyros_checks(post):
    law = post.to_numpyro()
    draws, logs = jax.jit(lambda key: (x := law.sample(key, (4000,)), law.log_prob(x)))(
        jax.random.key(0)
    )
    assert law.support(draws).all() and law.support(biject_to(law.support)(0.0))
    draws, chances = np.asarray(draws, float), np.exp(np.asarray(logs, float))
    at_mass = np.isin(draws, post.preparation.atoms)
    rest = 1 - post.atoms().probabilities.sum()
    assert gof.auto_goodness_of_fit(draws[~at_mass], chances[~at_mass] / rest) > 0.001
    shares, counts = np.array([1 - rest, rest]), np.array([at_mass.sum(), (~at_mass).sum()])
    assert not at_mass.any() or gof.multinomial_goodness_of_fit(shares, counts) > 0.001
