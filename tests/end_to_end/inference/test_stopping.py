"""A run of automatic length stops when its answer is good, or when its time is up."""

import dataclasses
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msm_jax as msm
from msm_jax._inference import chains, planning, stopping
from msm_jax._inference.chains import Stage
from msm_jax._inference.stopping import Goal
from tests.support import Z, quick_fit

pytestmark = pytest.mark.slow

Y = Z[:50]
USUAL = Goal(250, 48, stated=False)


def verdict(density, log_likelihood):
    """Each is (R-hat, ESS)."""
    r_hat, ess = np.transpose([density, log_likelihood])
    return msm.Diagnostics(("density", "log likelihood"), np.array([0, np.nan]), r_hat, ess, ess)


@pytest.fixture
def ticking(monkeypatch):
    """Every stretch of sweeps takes 10 ms on this clock, however long it is."""
    ticks = itertools.count()
    monkeypatch.setattr(chains, "time", SimpleNamespace(perf_counter=lambda: next(ticks) / 100))
    monkeypatch.setattr("msm_jax._inference.batching.num_cores", lambda: 1)
    return ticks


def test_a_default_run_meets_its_goal_and_keeps_its_shape(galaxy_fit):
    found = galaxy_fit.diagnostics()
    assert found.ess[:-1].min() >= 250 and found.r_hat[:-1].max() <= 1.025
    assert galaxy_fit.pdf_draws(20.0).shape == (4, 1000)


@pytest.mark.parametrize(
    ("goal", "density", "log_likelihood", "expected"),
    [
        (USUAL, (1.01, 500), (1.01, 60), 0.5),
        (USUAL, (1.01, 125), (1.01, 500), 2),
        (USUAL, (1.075, 500), (1.01, 500), 3),
        (USUAL, (1.01, 500), (1.09, 500), 2),
        (USUAL, (1.01, 500), (3.0, 5), 0.5),
        (USUAL, (np.nan, 500), (1.01, 500), np.inf),
        (Goal(250, 48, stated=True), (1.01, 500), (1.01, 50), 5),
        (Goal(50, 48, stated=True), (1.04, 100), (1.01, 100), 0.8),
    ],
)
def test_the_shortfall(goal, density, log_likelihood, expected):
    assert goal.shortfall(verdict(density, log_likelihood), 4) == pytest.approx(expected)


@given(st.integers(8, 2000), st.integers(1, 60), st.floats(0, 50), st.floats(0, 1e6))
def test_an_extension_fills_the_draws_within_its_limits(draws, thinning, shortfall, sweeps_left):
    last = Stage(500, draws, thinning, 7)
    stage = stopping.extension(USUAL, last, draws, shortfall, sweeps_left)
    if stage is None:
        assert shortfall <= 1 or thinning >= 48 or sweeps_left < 2 * draws * thinning
        return
    kept = stopping.kept_draws(draws, thinning, stage.thinning)
    assert thinning < stage.thinning <= 48 and stage.num_sweeps <= sweeps_left
    assert stage.first_sweep == 7 + last.num_sweeps and len(kept) + stage.num_samples == draws
    assert np.all(np.diff(kept) > 0) and kept[0] >= 0 and kept[-1] == draws - 1


def test_an_extended_run_is_one_chain_with_a_longer_warm_up(monkeypatch):
    shortfalls = iter([2, 1])
    monkeypatch.setattr(Goal, "shortfall", lambda *_: next(shortfalls))
    longer = msm.fit(Y, progress_bar=False)
    assert "thinned by 2" in repr(longer)
    same_chain = quick_fit(Y, num_chains=4, num_warmup=500, num_samples=1125, thinning=2)
    np.testing.assert_array_equal(longer.pdf_draws(0.0), same_chain.pdf_draws(0.0)[:, 125:])


@pytest.mark.parametrize(("min_ess", "draws"), [(2000, 1000), (3600, 1200)])
def test_min_ess_is_reached(min_ess, draws):
    post = msm.fit(Y[:20], min_ess=min_ess, progress_bar=False)
    assert post.diagnostics().ess.min() >= min_ess and post.pdf_draws(0.0).shape == (4, draws)


def test_each_of_many_fits_reaches_min_ess_as_it_would_alone():
    options = {"min_ess": 900, "progress_bar": False}
    posts = msm.fit_many([Y, msm.datasets.galaxy(), Y[:5]], **options)
    assert posts.diagnostics().ess.min() >= 900
    assert len({post._fit.origin.thinning for post in posts}) > 1
    np.testing.assert_array_equal(
        posts[0].pdf_draws(0), msm.fit_many([Y], **options)[0].pdf_draws(0)
    )


def test_a_run_that_ends_short_of_min_ess_warns(monkeypatch):
    monkeypatch.setattr(planning, "Goal", lambda ess, _, stated: Goal(ess, 1, stated))
    with pytest.warns(msm.ConvergenceWarning, match="short of min_ess=2900"):
        msm.fit(Y, min_ess=2900, progress_bar=False)
    with pytest.warns(msm.ConvergenceWarning, match="an ESS under 2900"):
        msm.fit_many([Y], min_ess=2900, progress_bar=False)


def test_too_little_time_gives_fewer_draws_and_a_warning():
    with pytest.warns(msm.ConvergenceWarning, match="disagree"):
        post = msm.fit(msm.datasets.galaxy(), max_seconds=1e-6, progress_bar=False)
    assert post.pdf_draws(20.0).shape == (4, 8) and np.isfinite(post.pdf(20.0))


def test_sampling_stops_when_its_time_is_up(ticking):
    post = quick_fit(Y, num_warmup=10**6, num_samples=5000, thinning=1000, max_seconds=0.6)
    # A stretch reads the clock twice, and each of two chains may overrun by one stretch.
    assert 58 <= next(ticking) / 2 <= 62 and 8 < post.pdf_draws(0.0).shape[1] < 5000


def test_time_enough_changes_nothing(galaxy_fit):
    post = msm.fit(msm.datasets.galaxy(), max_seconds=1e4, progress_bar=False)
    np.testing.assert_array_equal(post.pdf_draws(20.0), galaxy_fit.pdf_draws(20.0))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"min_ess": 0}, ValueError, "min_ess must be positive"),
        ({"min_ess": np.inf}, ValueError, "min_ess must be positive and finite"),
        ({"max_seconds": np.nan}, ValueError, "max_seconds must be positive"),
        ({"max_seconds": "10"}, TypeError, "max_seconds must be a number"),
        ({"min_ess": 900, "num_samples": 100}, ValueError, "too few for min_ess=900"),
        ({"min_ess": 100, "method": "svi"}, ValueError, "takes no min_ess"),
    ],
)
def test_bad_limits(options, error, message):
    with pytest.raises(error, match=message):
        msm.fit(Y, **options)
    if "method" not in options:
        with pytest.raises(error, match=message):
            msm.fit_joint(Z.reshape(-1, 2), **options)


def test_the_ends_of_a_band_are_held_to_the_goal():
    good = verdict((1.0, 1000), (1.0, 1000))
    sticky = dataclasses.replace(good, tail_ess=np.array([125, 10]))
    assert USUAL.shortfall(good, 1) < 1 and USUAL.shortfall(sticky, 1) == 2


@pytest.mark.parametrize(("r_hat", "budget"), [(1.04, 8), (1.07, 16), (1.5, 8)])
def test_the_budget_doubles_only_if_that_should_spare_a_warning(r_hat, budget):
    found = msm.Diagnostics(("density",), np.zeros(1), *np.array([[r_hat], [100.0], [100.0]]))
    assert Goal(250, 8, False).given(found).max_thinning == budget
