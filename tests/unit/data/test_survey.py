import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import msm_jax as msm
from benchmarks.recorded import l1_of
from msm_jax._data import survey
from tests.support import Z, quick_fit, read, rows_of


@given(st.lists(st.floats(0.01, 100), min_size=2, max_size=80), st.floats(-200, 200))
def test_the_pseudo_sample_has_the_weighted_cdf_at_any_scale(weights, log_scale):
    weights, ones = np.array(weights), np.ones(len(weights), int)
    y = np.sort(Z[: len(weights)])
    counts, _ = survey.pseudo_sample(y, y, 0 * ones, ones, weights * 10**log_scale)
    assert abs(counts.sum() - weights.sum() ** 2 / (weights @ weights)) <= 0.5001
    assert np.abs(counts.cumsum() - counts.sum() * weights.cumsum() / weights.sum()).max() < 0.5001


def test_equal_weights_change_nothing():
    np.testing.assert_equal(
        *map(tuple, (rows_of(Z, sampling_weights=np.full(200, 0.37)), rows_of(Z)))
    )


def test_each_group_keeps_its_own_worth():
    data = read(
        Z, groups=np.arange(200) < 50, sampling_weights=np.where(np.arange(200) < 50, 1e6, 1)
    )
    assert np.all(data.weight == 1)


@pytest.mark.slow
def test_weights_undo_informative_sampling(tmp_path):
    rng = np.random.default_rng(0)
    y = rng.normal(size=900)
    y = y[rng.uniform(size=900) < np.where(y > 0, 1, 0.25)]
    post = quick_fit(y, sampling_weights=np.where(y > 0, 1, 4.0))
    assert l1_of(post.pdf, stats.norm()) < 0.13 and post.cdf(0) == pytest.approx(0.5, abs=0.07)
    post.save(tmp_path / "fit")
    assert "weighted rows, worth" in repr(msm.load(tmp_path / "fit"))
    assert len(post.clusters().labels) == len(y)


@pytest.mark.slow
def test_weights_combine_with_groups_bounds_and_rounding():
    rng = np.random.default_rng(0)
    scales = np.repeat([2.0, 6.0], 400)
    y = rng.gamma(np.where(rng.uniform(size=800) < 0.5, 1, 2)) * scales
    options = {"groups": scales, "bounds": (0, None), "sampling_weights": 1 / (1 + y / scales)}
    post = quick_fit(np.round(y), **options)
    assert post.resolution == 1
    for scale in (2.0, 6.0):
        assert post.quantile(0.5, group=scale) == pytest.approx(np.log(2) * scale, rel=0.2)
