"""Fits with another base measure, another kernel, or a period."""

import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import msm_jax as msm
from tests.support import Gumbel, Z, l1, quick_fit, read

RNG = np.random.default_rng(0)
HOURS = np.round(np.append(RNG.normal(24, 1.5, 300), RNG.normal(10, 2, 100))) % 24


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"transform": "log"}], ids=["as chosen", "in logs"])
def test_a_base_is_in_the_units_of_the_data(options, tmp_path, figures):
    y, prior = 500 + 100 * Z[:5], msm.Prior(base=dist.Uniform(300.0, 2000.0))
    quick_fit(y, prior, **options).save(tmp_path / "fit.npz")
    post = msm.load(tmp_path / "fit.npz")
    locations = post.preparation.transform.inverse(
        post.preparation.scaling.restore(post._fit.draws.locations)
    )
    assert post.prior == prior.replace(depth=4) and "Uniform(300, 2000)" in repr(post)
    assert 299 < locations.min() < 310 and 1990 < locations.max() < 2001
    assert np.quantile(locations[..., 1], 1) == pytest.approx(1150, abs=5)
    assert post.plot_tree().collections


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_base_in_a_model():
    y = stats.gamma(30, scale=10).rvs(60, random_state=0)

    def model():
        numpyro.sample("y", msm.density("f", msm.Prior(depth=2, base=dist.Gamma(30.0, 0.1))), obs=y)

    mcmc = numpyro.infer.MCMC(
        msm.MSMGibbs(model), num_warmup=100, num_samples=200, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    levels = [0.25, 0.5, 0.75]
    np.testing.assert_allclose(
        msm.Posterior.from_mcmc(mcmc, "f").quantile(levels), np.quantile(y, levels), atol=15
    )


@pytest.mark.slow
@pytest.mark.long_run
@pytest.mark.parametrize(
    ("kernel", "truth"), [("student", stats.t(4)), (Gumbel(), stats.gumbel_r())]
)
def test_every_summary_takes_another_kernel(kernel, truth, tmp_path, figures):
    post = quick_fit(
        truth.rvs(120, random_state=1), msm.Prior(kernel=kernel), transform=None, bounds=None
    )
    grid, levels = np.linspace(-30, 30, 1201), np.array([0.001, 0.3, 0.99])
    assert l1(post.pdf(grid), truth.pdf(grid), grid) < 0.2
    np.testing.assert_allclose(post.cdf(post.quantile(levels)), levels, rtol=2e-3)
    assert stats.kstest(post.sample(0, 1500), post.cdf).pvalue > 0.003
    assert np.diff(post.cdf(post.region(0.9))).sum() == pytest.approx(0.9, abs=0.005)
    assert post.quantile_draws(0.5).mean() == pytest.approx(post.quantile(0.5), abs=0.05)
    assert post.mean() == pytest.approx(truth.mean(), abs=0.4)
    assert post.modes().probabilities.argmax() == 1 and not post.clusters().labels.any()
    assert post.lpml() == pytest.approx(-120 * truth.entropy(), abs=25) and post.plot().lines
    assert pickle.loads(pickle.dumps(post)).pdf(0.0) == post.pdf(0.0)
    with pytest.raises(ValueError, match="to_numpyro merges normal kernels"):
        post.to_numpyro()
    if kernel == "student":
        post.save(tmp_path / "fit.npz")
        assert msm.load(tmp_path / "fit.npz").pdf(0.0) == post.pdf(0.0)
    else:
        with pytest.raises(TypeError, match="kernel Gumbel cannot be saved"):
            post.save(tmp_path / "fit.npz")


@pytest.mark.slow
@pytest.mark.long_run
def test_hours_join_up(tmp_path, figures):
    quick_fit(HOURS, period=24).save(tmp_path / "fit.npz")
    post, grid = msm.load(tmp_path / "fit.npz"), np.linspace(0, 24, 481)
    truth = sum(0.75 * stats.norm.pdf(grid, x, 1.5) for x in (0, 24)) + 0.25 * stats.norm.pdf(
        grid, 10, 2
    )
    assert l1(post.pdf(grid), truth, grid) < 0.15
    np.testing.assert_allclose(post.pdf([-1e-9, 24, 48 + 1e-9]), post.pdf(0.0), rtol=1e-6)
    np.testing.assert_allclose([np.trapezoid(post.pdf(grid), grid), post.cdf(24)], 1, atol=1e-4)
    assert stats.kstest(post.sample(0, 1500), post.cdf).pvalue > 0.003
    away = (post.mean() - stats.circmean(HOURS, 24) + 12) % 24 - 12
    assert abs(away) < 0.15 and post.std() == pytest.approx(stats.circstd(HOURS, 24), abs=0.2)
    modes = post.modes()
    np.testing.assert_allclose(np.sort((modes.locations + 6) % 24 - 6), [0, 10], atol=0.7)
    assert (np.diff(modes.intervals) < 3).all() and post.plot().get_xlim() == (0, 24)
    assert post.region(0.6)[[0, -1], [0, 1]].tolist() == [0, 24]


def test_any_turn_of_the_circle_reads_alike():
    turned = read(HOURS + 24 * RNG.integers(-3, 4, 400), period=24)
    assert turned.preparation == read(HOURS, period=24).preparation
    assert (turned.lower == HOURS).all() and turned.resolution == 1
    assert read(HOURS, period=24, bounds=(-12, 12)).lower.min() == -12


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((HOURS,), {"period": -1}, "period"),
        ((HOURS,), {"period": 24, "bounds": (0, 23)}, "that far apart"),
        ((HOURS,), {"period": 24, "transform": "log"}, "join up"),
        ((HOURS,), {"period": 24, "covariates": HOURS[::-1]}, "covariates"),
        ((msm.Intervals([1, 2, 3], [1, 2, np.inf]),), {"period": 24}, "position 2"),
        ((HOURS, msm.Prior(kernel="student")), {"period": 24}, "no other kernel"),
        ((Z, msm.Prior(kernel="student")), {"covariates": Z[::-1]}, "needs normal kernels"),
        ((Z**2, msm.Prior(base=dist.Normal())), {"transform": "log"}, "below 0"),
    ],
)
def test_what_does_not_combine(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        msm.fit(*arguments, **options)
