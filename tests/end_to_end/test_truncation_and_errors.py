"""Fits to truncated rows and to readings with errors, against the laws that made them."""

import numpy as np
import pytest
from scipy import stats

import msm_jax as msm
from tests.support import l1, quick_fit

pytestmark = pytest.mark.slow

LIFE = stats.weibull_min(2, scale=3)


@pytest.fixture(scope="module")
def cohort():
    """Late entry and censoring. The second group lives half as long again."""
    rng = np.random.default_rng(0)
    groups = rng.choice(["a", "b"], 1500)
    life, entry = (
        LIFE.rvs(1500, random_state=rng) * np.where(groups == "a", 1, 1.5),
        rng.uniform(0, 5, 1500),
    )
    groups, life, entry = (x[life > entry] for x in (groups, life, entry))
    end = entry + rng.exponential(5, len(life))
    y = msm.Intervals(np.minimum(life, end), np.where(life < end, life, np.inf))
    options = {"num_warmup": 150, "num_samples": 150}
    return quick_fit(y, truncation=(entry, None), groups=groups, **options), y, life


def test_delayed_entry_gives_the_populations_survival(cohort):
    post = cohort[0]
    x = np.array([1.0, 2, 3, 4, 5])
    for group, scale in (("a", 1), ("b", 1.5)):
        draws = 1 - post.cdf_draws(x, group=group)
        assert np.all(np.abs(draws.mean((0, 1)) - LIFE.sf(x / scale)) < 3.5 * draws.std((0, 1)))
        assert draws.std((0, 1)).max() < 0.06
    assert "truncated" in repr(post)


def test_truncated_rows_are_scored_within_their_windows(cohort, figures):
    post = cohort[0]
    assert stats.kstest(post.pit(), "uniform").pvalue > 0.01
    heights, edges, _ = post.plot(group="a").patches[0].get_data()
    below = np.interp(LIFE.median(), edges[1:], np.cumsum(heights * np.diff(edges)))
    assert below == pytest.approx(0.5, abs=0.12)


def test_latent_values_of_censored_rows(cohort):
    post, y, life = cohort
    found, censored = post.latent_values(0.9), np.isinf(y.upper)
    np.testing.assert_array_equal(found.upper[~censored], life[~censored])
    assert np.all(found.draws[..., censored] >= y.lower[censored])
    covered = ((found.lower < life) & (life < found.upper))[censored]
    assert abs(covered.mean() - 0.9) < 3.5 * 0.3 / np.sqrt(len(covered))


@pytest.fixture(scope="module")
def blurred():
    rng = np.random.default_rng(1)
    true, errors = rng.normal(rng.choice([-1.5, 1.5], 250), 0.4), rng.uniform(0, 1.2, 250)
    errors[0] = 0
    y = rng.normal(true, errors)
    return quick_fit(y, errors=errors), true, y


def test_errors_are_taken_out_of_the_law(blurred):
    (post, _, y), x = blurred, np.linspace(-6, 6, 400)
    truth = stats.norm.pdf(np.abs(x), 1.5, 0.4) / 2
    assert l1(post.pdf(x), truth, x) < 0.6 * l1(quick_fit(y).pdf(x), truth, x)
    assert stats.kstest(post.pit(), "uniform").pvalue > 0.01


def test_latent_values_are_shrunken_and_calibrated(blurred):
    post, true, y = blurred
    found = post.latent_values(0.9)
    assert found.lower[0] == found.upper[0] == y[0]
    assert np.std(found.value - true) < 0.85 * np.std(y - true)
    assert abs(np.mean((found.lower < true) & (true < found.upper)) - 0.9) < 3.5 * 0.3 / 250**0.5
    assert np.mean(post.clusters().labels == (true > 0)) > 0.9


def test_the_likelihood_of_a_reading_is_the_convolution(blurred):
    post, _, y = blurred
    exported = post.to_arviz().log_likelihood["y"].values[..., 1:4]
    x, sds = np.linspace(-8, 8, 4001), post._fit.data.errors[1:4]
    blurs = stats.norm.pdf(y[1:4, None], x, sds[:, None]) * (x[1] - x[0])
    np.testing.assert_allclose(np.exp(exported), post.pdf_draws(x) @ blurs.T, rtol=0.02, atol=1e-4)


def test_they_are_saved_whole(cohort, blurred, tmp_path):
    for post in (cohort[0], blurred[0]):
        post.save(tmp_path / "fit.npz")
        loaded = msm.load(tmp_path / "fit.npz")
        assert loaded.lpml() == post.lpml()
        assert repr(loaded.preparation) == repr(post.preparation)
