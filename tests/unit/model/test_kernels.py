"""The families of kernels against SciPy's laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import msm_jax as msm
from msm_jax._model import kernels
from tests.support import Gumbel

TURNS = 3 * np.arange(-30, 31)


@jax.jit
def log_span(family, location, sd, lower, upper):
    return family.kernel_table(jnp.asarray(location), sd**2).log_span(lower, upper)


@pytest.mark.parametrize(
    ("kernel", "peer"), [("student", stats.t(4)), (Gumbel(), stats.gumbel_r())]
)
@given(st.floats(-2, 4), st.sampled_from([1e-6, 0.004, 0.02, 1.0, np.inf]))
def test_a_span_of_a_truncated_kernel(kernel, peer, lower, width):
    mass = (
        (peer.sf(lower) - peer.sf(lower + width))
        / peer.sf(-2)
        / (1 if np.isinf(width) else 2 * width)
    )
    family = kernels.choose(np.array([-3.0, np.inf]), kernel)
    found = log_span(family, 1.0, 2.0, 1 + 2 * lower, 1 + 2 * (lower + width))
    assert float(found) == pytest.approx(np.log(mass), abs=1e-3)


@given(st.floats(-4, 4), st.floats(0.3, 5), st.floats(-1, 3), st.floats(0.01, 3))
def test_a_span_of_a_wrapped_kernel(location, sd, lower, width):
    mass = np.ptp(
        stats.norm.cdf([lower + TURNS, lower + width + TURNS], location, sd), axis=0
    ).sum()
    found = log_span(
        kernels.choose(np.array([0.0, 3.0]), periodic=True), location, sd, lower, lower + width
    )
    assert float(found) == pytest.approx(np.log(mass / width), abs=1e-3)


@pytest.mark.parametrize(
    ("kernel", "peer"), [("student", stats.t(4)), (Gumbel(), stats.gumbel_r())]
)
def test_draws_within_bounds(kernel, peer):
    family = kernels.choose(np.array([-1.0, np.inf]), kernel)
    table = jax.device_get(family.kernel_table(jnp.zeros(2000), jnp.ones(2000)))
    values = family.sample(np.random.default_rng(0), table)
    assert stats.kstest(peer.sf(values) / peer.sf(-1), "uniform").pvalue > 0.003


def test_a_kernel_is_known_by_what_it_computes():
    class Logistic(msm.kernels.Kernel):
        rate = 1.0

        def log_density(self, z):
            return jax.scipy.stats.logistic.logpdf(z, 0, 1 / self.rate)

        def cdf(self, z):
            return jax.nn.sigmoid(self.rate * z)

    names = [repr(kernels.choose(None, Logistic())) for _ in range(2)]
    Logistic.rate = 2.0
    assert names[0] == names[1] != repr(kernels.choose(None, Logistic()))


def test_kernels_that_are_none():
    class Unscaled(Gumbel):
        def log_density(self, z):
            return super().log_density(z) + 0.1

    for kernel, cause in (
        (Unscaled(), "integral of its density"),
        (Gumbel, "an instance"),
        ("t", "student"),
    ):
        with pytest.raises(ValueError, match=cause):
            msm.Prior(kernel=kernel)
