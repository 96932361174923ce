"""A fit as a region, a SciPy law and a NumPyro distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.distributions import constraints
from scipy import stats

import msm_jax as msm
from msm_jax._posterior import regions
from tests.support import SAVED, Z, assert_mean, mean_and_error, quick_fit

pytestmark = pytest.mark.slow

LEVELS = np.linspace(0.005, 0.995, 333)


@pytest.fixture(scope="module")
def bounded():
    return quick_fit(np.abs(Z), bounds=(0, None))


@pytest.fixture(params=["galaxy_fit", "bounded"])
def post(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("prob", [0.3, 0.95])
def test_a_region_holds_its_mass_above_one_level(post, prob):
    ends = post.region(prob)
    assert np.diff(post.cdf(ends)).sum() == pytest.approx(prob, abs=1e-3)
    heights = post.pdf(ends[ends > 0])
    np.testing.assert_allclose(heights, heights[0], rtol=0.01)
    x = post.quantile(LEVELS)
    inside = ((x[:, None] >= ends[:, 0]) & (x[:, None] <= ends[:, 1])).any(1)
    assert post.pdf(x[inside]).min() >= 0.99 * post.pdf(x[~inside]).max()


def test_a_region_has_a_piece_for_each_mode(galaxy_fit):
    slow, *rest = galaxy_fit.region(0.9)
    assert slow[0] < 9.7 < slow[1] < 12 < rest[0][0]
    with pytest.raises(ValueError, match="prob"):
        galaxy_fit.region(1.5)


@given(st.lists(st.integers(-5, 5), min_size=2, max_size=12))
def test_stretches_hold_just_the_points_above_the_level(logs):
    z = np.arange(len(logs), dtype=float)
    ends = regions._above(z, np.array(logs, float), 0.5)
    inside = ((z[:, None] >= ends[:, 0]) & (z[:, None] <= ends[:, 1])).any(1)
    np.testing.assert_array_equal(inside, np.array(logs) > 0.5)


def test_scipy_takes_the_law_as_one_of_its_own(post):
    law, x = post.to_scipy(), post.quantile([0.1, 0.5, 0.9])
    np.testing.assert_allclose([law.pdf(x), law.cdf(x)], [post.pdf(x), post.cdf(x)], rtol=1e-3)
    np.testing.assert_allclose(law.interval(0.8), x[::2], rtol=1e-6)
    draws = law.rvs(2000, random_state=0)
    assert stats.kstest(draws, law.cdf).pvalue > 0.001
    assert stats.probplot(draws[:200], dist=law)[1][2] > 0.9
    assert law.expect(np.ones_like, lb=x[0], ub=x[2]) == pytest.approx(0.8, abs=1e-3)
    assert law.mean() == pytest.approx(law.expect(), rel=1e-2)
    assert law.std() > np.diff(x[::2]) / 4 and law.support() == (post.bounds or (-np.inf, np.inf))


def test_the_numpyro_law_is_small_and_close(post, dtype):
    law, x = post.to_numpyro(), post.quantile(LEVELS)
    assert max(map(np.size, jax.tree.leaves(law))) <= 400
    logs = jax.jit(lambda law, x: jax.vmap(law.log_prob)(x))(law, x)
    np.testing.assert_allclose(logs, post.logpdf(x), atol=0.02)
    slopes = jax.jit(jax.vmap(jax.grad(law.log_prob)))(x)
    assert np.isfinite(slopes).all() and np.ptp(slopes) > 0
    draws = np.asarray(jax.jit(law.sample, static_argnums=1)(jax.random.key(0), (4000,)))
    assert stats.kstest(draws, post.cdf).pvalue > 0.001


def test_bounds_become_the_support(bounded):
    law = bounded.to_numpyro()
    assert isinstance(law.support, type(constraints.greater_than_eq(0)))
    assert law.support(0.0) and not law.support(-1e-3)


def test_a_fit_serves_as_a_prior_under_nuts(bounded):
    def model():
        value = numpyro.sample("value", bounded.to_numpyro())
        numpyro.sample("seen", numpyro.distributions.Normal(value, 0.5), obs=0.3)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    grid = np.linspace(0, 5, 2001)
    expected = np.average(grid, weights=bounded.pdf(grid) * stats.norm.pdf(0.3, grid, 0.5))
    mean, error = mean_and_error(mcmc.get_samples()["value"][None])
    assert abs(mean - expected) < 4 * error


def test_a_traced_summary_points_to_the_numpyro_law(galaxy_fit):
    with pytest.raises(TypeError, match=r"post\.to_numpyro\(\)"):
        jax.jit(galaxy_fit.logpdf)(jnp.ones(3))


def test_a_group_or_a_row_is_handed_over():
    grouped, (_, towns) = msm.load(SAVED / "version_1.npz"), msm.load(SAVED / "version_2.npz")
    for post, place in (
        (grouped, {"group": 7}),
        (towns, {"covariates": {"age": 30, "town": "Ely"}}),
    ):
        x = post.quantile([0.2, 0.7], **place)
        np.testing.assert_allclose(post.to_scipy(**place).cdf(x), [0.2, 0.7], atol=1e-3)
        logs = post.to_numpyro(**place).log_prob(x)
        np.testing.assert_allclose(logs, post.logpdf(x, **place), atol=0.02)
        assert np.diff(post.cdf(post.region(0.8, **place), **place)).sum() == pytest.approx(
            0.8, abs=2e-3
        )
    with pytest.raises(ValueError, match="one row"):
        towns.region(covariates={"age": [30, 40], "town": "Ely"})


def test_a_joint_fit_becomes_a_numpyro_law():
    joint = msm.load(SAVED / "version_2_joint.npz")
    law, rows = joint.to_numpyro(), joint.sample(1, 2000)
    logs = joint.logpdf(rows)
    central = logs > np.quantile(logs, 0.02)
    np.testing.assert_allclose(jax.jit(law.log_prob)(rows)[central], logs[central], atol=0.02)
    assert np.isfinite(jax.jit(jax.vmap(jax.grad(law.log_prob)))(rows)).all()
    draws = jax.jit(law.sample, static_argnums=1)(jax.random.key(0), (2000,))
    assert_mean((draws < np.median(rows, 0)) * 1.0 - (rows < np.median(rows, 0)), 0)
