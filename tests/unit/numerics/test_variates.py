import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from scipy import special, stats

from msm_jax._numerics import variates
from tests.support import assert_mean

SEED = np.array([7, 11], np.uint32)
SIZE = 40_000
LEVEL = 1e-4


def test_threefry_is_the_generator_of_jax():
    first, second = jax.random.bits(jax.random.key(0), (2, 100), jnp.uint32)
    expected = threefry2x32_p.bind(*SEED, first, second)
    np.testing.assert_array_equal(variates.threefry(SEED, first, second), expected)


def test_streams_are_uniform_and_unrelated(dtype):
    seeds = [variates.stream(jnp.zeros(2, jnp.uint32), x, turn) for turn in range(3) for x in "abc"]
    seeds += [variates.stream(seed, name) for seed in seeds for name in "ab"]
    u = np.array([variates.uniform(s, (5000,), dtype, turn) for s in seeds for turn in range(2)])
    assert u.min() > 0 and u.max() < 1
    assert stats.kstest(u.ravel(), "uniform").pvalue > LEVEL
    assert np.abs(np.corrcoef(u) - np.eye(len(u))).max() < 5 / np.sqrt(5000)


@pytest.mark.parametrize("shape", [1e-3, 0.1, 0.5, 1.0, 3.0, 64.0, 1e6])
def test_log_gamma(dtype, shape):
    draws = np.asarray(jax.jit(variates.log_gamma)(SEED, jnp.full(SIZE, shape)), np.float64)
    assert np.isfinite(draws).all()
    # Where the variate underflows, its cdf is x^shape / Gamma(shape + 1).
    tiny = np.exp(shape * np.minimum(draws, -500) - special.gammaln(shape + 1))
    levels = np.where(draws < -500, tiny, special.gammainc(shape, np.exp(draws)))
    assert stats.kstest(levels, "uniform").pvalue > LEVEL


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-np.inf, np.inf), (-1, 2), (-1e-4, 2e-4), (0, np.inf), (0.5, 0.7), (6, np.inf), (40, np.inf),
     (-np.inf, -40), (40, 40.02), (-8.001, -8), (1000, np.inf)],
)  # fmt: skip
def test_truncated_normal(dtype, lower, upper):
    # The near end is put at 0, where a float can resolve a narrow cell.
    mean = -np.clip(0, lower, upper) * 0.5
    arguments = (jnp.full(SIZE, x, dtype) for x in (mean, 0.5, mean + lower / 2, mean + upper / 2))
    z = (np.asarray(jax.jit(variates.truncated_normal)(SEED, *arguments), np.float64) - mean) * 2
    assert np.isfinite(z).all()
    assert stats.kstest(z, stats.truncnorm(lower, upper).cdf).pvalue > LEVEL


def test_truncated_normal_on_a_point():
    ends = jnp.array([-3.0, 0.0, 50.0])
    np.testing.assert_array_equal(
        variates.truncated_normal(SEED, jnp.zeros(3), jnp.ones(3), ends, ends), ends
    )


@pytest.mark.parametrize("shape", [0.02, 2.0])
def test_log_gamma_gradient(shape):
    slopes = jax.grad(lambda a: variates.log_gamma(SEED, a).sum())(jnp.full(SIZE, shape))
    assert_mean(slopes, special.polygamma(1, shape))
