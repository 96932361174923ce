"""A fit whose covariates have gaps, and whose rows have sampling weights."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msm_jax as msm
from tests.support import quick_fit

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def post():
    """y = 2 x + (town is Ely) + noise of sd 0.5, sampled more often where the noise is positive."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=500), "town": rng.choice(["Ayr", "Ely"], 500)})
    noise = rng.normal(0, 0.5, 500)
    y, weights = 2 * table.x + (table.town == "Ely") + noise, np.where(noise > 0, 1.0, 3.0)
    kept, table = rng.uniform(size=500) < 1 / weights, table.mask(rng.uniform(size=(500, 2)) < 0.2)
    return quick_fit(y[kept], covariates=table[kept], sampling_weights=weights[kept])


def test_complete_rows_get_the_populations_law(post):
    rows = {"x": [-1.0, 0.0, 1.0], "town": ["Ayr", "Ely", "Ely"]}
    np.testing.assert_allclose(post.mean(covariates=rows), [-2, 1, 3], atol=0.2)
    np.testing.assert_allclose(post.std(covariates=rows), 0.5, atol=0.12)
    assert "missing cells" in repr(post)


def test_a_gap_in_a_question_is_integrated_out(post):
    rows, y = {"x": [np.nan, 0.0], "town": ["Ayr", None]}, np.linspace(-4, 4, 9)[:, None]
    sds = post.std(covariates=rows)
    np.testing.assert_allclose(sds, [np.hypot(2, 0.5), np.hypot(0.5, 0.5)], rtol=0.2)
    truth = stats.norm.cdf(y, [0, 0.5], [2.06, 0.71])
    np.testing.assert_allclose(post.cdf(y, covariates=rows), truth, atol=0.1)
    np.testing.assert_allclose(
        post.cdf(post.quantile(0.3, covariates=rows), covariates=rows), 0.3, atol=1e-3
    )
    np.testing.assert_allclose(post.sample(0, 4000, covariates=rows).std(0), sds, rtol=0.1)


def test_rows_with_gaps_are_scored_drawn_and_saved(post, tmp_path, figures):
    post.save(tmp_path / "fit.npz")
    loaded, rows = msm.load(tmp_path / "fit.npz"), {"x": [np.nan, 1.0], "town": [None, "Ely"]}
    np.testing.assert_array_equal(
        loaded.logpdf(1.0, covariates=rows), post.logpdf(1.0, covariates=rows)
    )
    assert -1.5 < post.lpml() / post._fit.data.weight.sum() < -0.8
    assert np.isfinite(post.plot(along="x").lines[0].get_xydata()).all()
