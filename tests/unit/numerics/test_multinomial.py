import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from msm_jax._numerics import multinomial
from tests.support import assert_mean

SEED, DRAWS = np.array([1, 2], np.uint32), 100_000
binomial = jax.jit(multinomial.binomial)


@pytest.mark.parametrize(
    ("count", "chance"),
    [(1, 0.3), (19, 0.5), (21, 0.5), (900, 0.99), (1100, 0.01), (10**9, 3e-9), (2 * 10**9, 0.37)],
)
def test_binomial_in_float32(count, chance):
    odds = (np.full(DRAWS, x, np.float32) for x in (3 * chance, 3 * (1 - chance)))
    draws, law = binomial(SEED, np.full(DRAWS, count, np.int32), *odds), stats.binom(count, chance)
    edges = np.unique(law.ppf([1e-4, 1e-3, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999]))
    edges = edges[edges < count]
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    assert stats.chisquare(seen, DRAWS * np.diff(law.cdf(edges), prepend=0, append=1)).pvalue > 1e-3


@pytest.mark.parametrize("method", ["in_turn", "by_halves"])
def test_counts_are_split_whole_and_fairly(method):
    chances, size = np.array([0.1, 0, 0.6, 1e-3, 0.299, 0, 0], np.float32), 20_000
    order = [jnp.arange(7)[::-1]] * (method == "in_turn")
    table = jnp.tile(5 * chances[:, None], size)
    shares = np.asarray(getattr(multinomial, method)(SEED, jnp.full(size, 400), table, *order))
    assert np.all(shares.sum(0) == 400) and not shares[chances == 0].any()
    covariance = 400 * (np.diag(chances) - np.outer(chances, chances))
    sd = np.sqrt(np.diag(covariance))
    assert np.all(np.abs(shares.mean(1) - 400 * chances) <= 4 * sd / np.sqrt(size))
    assert np.all(np.abs(np.cov(shares) - covariance) <= 8 * np.outer(sd, sd) / np.sqrt(size))


@pytest.mark.parametrize("rate", [0.0, 0.3, 9.0, 40.0, 3e5])
def test_poisson(rate, dtype):
    rates = jnp.full(DRAWS, rate, dtype)
    draws, law = np.asarray(jax.jit(multinomial.poisson)(SEED, rates)), stats.poisson(rate)
    cuts = law.ppf([0.01, 0.2, 0.5, 0.8, 0.99])
    assert_mean(draws[:, None] <= cuts, law.cdf(cuts))
