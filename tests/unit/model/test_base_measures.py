import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from msm_jax import base_measures, sticks
from msm_jax._numerics import binary_tree
from tests.support import assert_mean

KEYS = jax.random.split(jax.random.key(0), 10_000)


@pytest.mark.parametrize(
    "law",
    [dist.Normal(1.0, 2.0), dist.Exponential(0.5), dist.Cauchy(0.0, 1.0)],
    ids=lambda law: type(law).__name__,
)
def test_lemma_two_the_random_measure_has_mean_g0(law):
    def draw(key):
        first, second = jax.random.split(key)
        log_weights = sticks.log_weights(*sticks.sample(first, sticks.shapes(2.0, 0.25, 1.0, 4)))
        return jnp.exp(log_weights), base_measures.sample_locations(second, law.icdf, 4)

    weights, locations = map(np.asarray, jax.jit(jax.vmap(draw))(KEYS))
    lower, upper = base_measures.cells(law.icdf, 4)
    assert np.all((locations >= lower)[:, 1:][:, binary_tree.positions(4)[1:] > 0])
    np.testing.assert_allclose(law.cdf(upper[3:6]) - law.cdf(lower[3:6]), 0.25, atol=1e-6)
    levels = np.array([0.03, 0.3, 0.5, 0.81])
    below = locations[..., None] <= np.asarray(law.icdf(levels))
    assert_mean((weights[..., None] * below).sum(1), levels)


def test_variances_are_c_times_an_inverse_gamma():
    draws = jax.vmap(
        lambda key: base_measures.sample_variances(key, 3.0, 2.0, 2, c=lambda s: 1 / (1 + s))
    )(KEYS)
    unscaled = np.asarray(draws) * (1 + binary_tree.scales(2))
    assert stats.kstest(unscaled.ravel(), stats.invgamma(3, scale=2).cdf).pvalue > 1e-3
