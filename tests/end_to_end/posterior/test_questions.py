"""Modes, clusters, hazards and means."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from msm_jax._posterior import peaks
from tests.support import Z, quick_fit

RNG = np.random.default_rng(5)
TRUTH = RNG.choice(3, 500, p=[0.55, 0.38, 0.07])
Y = np.choose(TRUTH, [RNG.gamma(2, size=500), RNG.normal(13, 1, 500), RNG.normal(20, 0.03, 500)])


@pytest.fixture(scope="module")
def three():
    return quick_fit(Y, thinning=8)


@pytest.fixture(scope="module")
def plain():
    return quick_fit(Z)


def test_a_hump_needs_its_excess_mass():
    heights = np.array([1, 5, 2, 3, 1, 0, 4, 0.0])
    found = [peaks.find(heights, np.ones(8), least)[0] for least in (0.5, 1.5, 4.5)]
    assert found == [[1, 3, 6], [1, 6], [1]]


@given(st.lists(st.integers(0, 9), min_size=1, max_size=40), st.floats(0.1, 20))
def test_peaks_and_valleys_alternate_and_a_higher_bar_leaves_fewer(heights, least):
    heights, widths = np.array(heights, float), np.ones(len(heights))
    tops, valleys = peaks.find(heights, widths, least)
    assert all(a < valley < b for a, valley, b in zip(tops[:-1], valleys, tops[1:], strict=True))
    assert heights[tops].max() == heights.max()
    assert len(peaks.find(heights, widths, 2 * least)[0]) <= len(tops)


def test_modes_are_counted_and_placed(three):
    modes = three.modes()
    assert modes.probabilities[3] > 0.7 and modes.probabilities.sum() == pytest.approx(1)
    assert np.all(np.abs(modes.locations - [1, 13, 20]) < [0.6, 0.4, 0.02])
    assert np.all(
        (modes.intervals[:, 0] <= modes.locations) & (modes.locations <= modes.intervals[:, 1])
    )
    assert three.modes(min_mass=0.15).probabilities[2] > 0.9 and "3: " in repr(modes)


@pytest.mark.parametrize("law", [stats.t(3), stats.lognorm(1)], ids=["student", "lognormal"])
@pytest.mark.slow
def test_one_hump_is_one_mode_and_one_cluster(law):
    posts = [quick_fit(law.rvs(500, random_state=seed), thinning=8) for seed in range(3)]
    assert np.mean([post.modes().probabilities[1] for post in posts]) > 0.8
    assert not any(post.clusters().labels.any() for post in posts)


def test_the_blur_joins_no_narrow_humps():
    edges = np.linspace(-1, 12, 1301)
    masses = np.diff(stats.norm.cdf(edges, np.arange(12)[:, None], 0.15)).mean(0, keepdims=True)
    heights = peaks.blurred(masses, edges, 500, 1.0)[0]
    assert len(peaks.find(heights, np.diff(edges), 0.015)[0]) == 12
    assert heights @ np.diff(edges) == pytest.approx(1)


def test_clusters_are_the_humps(three):
    clusters = three.clusters()
    assert clusters.probabilities.shape == (500, 3) and np.mean(clusters.labels == TRUTH) > 0.99
    np.testing.assert_allclose(clusters.probabilities.sum(1), 1)
    assert np.mean(clusters.probabilities[np.arange(500), TRUTH]) > 0.98


def test_the_hazard_and_the_other_bands(galaxy_fit):
    post, x = galaxy_fit, np.array([10.0, 20.0, 25.0])
    np.testing.assert_allclose(post.hazard(x), post.pdf(x) / post.sf(x), rtol=1e-5)
    assert post.hazard([-np.inf, np.inf]).tolist() == [0, np.inf] and post.hazard(1e3) > 0
    for of in ("cdf", "sf", "hazard"):
        lower, upper = post.band(x, 0.9, of=of)
        assert np.all((lower < getattr(post, of)(x)) & (getattr(post, of)(x) < upper))
    np.testing.assert_allclose(
        post.band(x, of="cdf"), 1 - np.array(post.band(x, of="sf"))[::-1], 1e-4
    )


def test_the_interval_of_a_mean_is_close_to_students(plain):
    draws, error = plain.expectation_draws(lambda y: y), stats.sem(Z)
    expected = stats.t.interval(0.95, 199, Z.mean(), error)
    assert draws.shape == (2, 250)
    np.testing.assert_allclose(np.quantile(draws, [0.025, 0.975]), expected, atol=0.5 * error)
    for fn, truth in ((np.square, 1), (np.exp, np.exp(0.5))):
        found = [plain.expectation_draws(fn, tail=tail).mean() for tail in (0.1 / len(Z), None)]
        assert found == pytest.approx([fn(Z).mean(), truth], abs=stats.sem(fn(Z)))


def test_the_mean_of_an_indicator_is_a_probability(plain):
    x = np.array([-1.234, 0.5])
    draws = plain.expectation_draws(lambda y: y[:, None] <= x)
    np.testing.assert_allclose(
        np.quantile(draws, [0.05, 0.95], (0, 1)), plain.band(x, 0.9, of="cdf"), atol=5e-4
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda post: post.expectation_draws(np.mean), "one result for each"),
        (lambda post: post.expectation_draws(np.log), "not finite at .*bounds="),
        (lambda post: post.expectation_draws("mean"), "must be a function"),
        (lambda post: post.modes(min_mass=0), "min_mass must"),
        (lambda post: post.band(0, of="ppf"), "of must be one of"),
        (lambda post: post.plot(of="ppf"), "of must be one of"),
    ],
)
def test_bad_arguments(plain, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(plain)
