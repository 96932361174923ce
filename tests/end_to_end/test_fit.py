"""`fit` on one group, with awkward data too."""

import os
import tracemalloc
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import stats

import msm_jax as msm
from msm_jax._inference import chains
from msm_jax.gibbs import _sweep
from tests.support import UNMIXED, Z, l1, quick_fit, read

GRID = np.linspace(-4, 4, 161)


@pytest.fixture(scope="module")
def plain():
    return quick_fit(Z)


def test_the_seed_alone_decides(plain, monkeypatch):
    monkeypatch.setattr(chains, "_STRETCH_SECONDS", 1e-3)
    for seed in (0, jax.random.key(0), jax.random.PRNGKey(0)):
        np.testing.assert_array_equal(
            quick_fit(Z[::-1], seed=seed).pdf_draws(0.0), plain.pdf_draws(0.0)
        )
    assert quick_fit(Z, seed=1).pdf(0.0) != plain.pdf(0.0)
    assert len(np.unique(plain.pdf_draws(0.0)[:, 0])) == 2


@pytest.mark.parametrize(("shift", "factor"), [(1e9, 1.0), (0, 1e-20), (0, 1e30)])
def test_units_do_not_matter(plain, shift, factor):
    post = quick_fit(shift + factor * Z)
    assert l1(post.pdf(shift + factor * GRID) * factor, plain.pdf(GRID), GRID) < 0.03
    assert post.lpml() + 200 * np.log(factor) == pytest.approx(plain.lpml(), abs=1)


def test_two_distinct_values_fit():
    assert 0.2 < quick_fit([3, 5]).cdf(4) < 0.8


def test_outliers_leave_the_bulk_resolved(plain):
    outliers = [10, 1e3, 1e5]
    post = quick_fit([*Z, *outliers], thinning=4)
    assert l1(post.pdf(GRID), plain.pdf(GRID), GRID) < 0.08
    assert post.logpdf(outliers).min() > -40


@pytest.mark.slow
def test_a_heavy_tail_and_a_far_cluster():
    rng = np.random.default_rng(1)
    losses, x = stats.pareto(1.2), np.linspace(1, 8, 200)
    assert l1(quick_fit(losses.rvs(1000, rng)).pdf(x), losses.pdf(x), x) < 0.15
    post = quick_fit([*Z[:170], *(1000 + Z[170:])])
    assert post.cdf(1004) - post.cdf(996) == pytest.approx(0.15, abs=0.03)


@pytest.mark.parametrize("prior", [None, msm.Prior.paper(depth=5)], ids=["default", "paper"])
def test_far_tails_are_finite_and_ordered(prior):
    post = quick_fit(Z, prior)
    for values in (
        post.logpdf([5, 50, 1e3]),
        post.logsf([5, 50, 1e3]),
        np.log(post.sf([5, 10, 25])),
    ):
        assert np.isfinite(values).all() and np.all(np.diff(values) < 0)


def test_rounded_values_do_not_collapse():
    def error(post):
        return l1(post.pdf(3 * GRID), stats.norm.pdf(3 * GRID, 0, 3), 3 * GRID)

    post = quick_fit(np.round(3 * Z))
    assert post.resolution == 1 and "resolution  1" in repr(post)
    # One sample can hold a bump by chance, as this one does at -4, so the error is an average.
    others = np.round(3 * np.random.default_rng(1).normal(size=(5, len(Z))))
    assert np.mean([error(fit) for fit in (post, *map(quick_fit, others))]) < 0.15
    assert error(quick_fit(np.round(3 * Z), resolution=0)) > 1
    assert post.lpml() == pytest.approx(stats.norm.logpdf(3 * Z, 0, 3).sum(), abs=8)


def test_counts_give_the_posterior_of_the_repeats():
    counted, repeated = quick_fit([0, 1, 5], weights=[3, 0, 2]), quick_fit([0, 0, 0, 5, 5])
    np.testing.assert_array_equal(counted.pdf(GRID), repeated.pdf(GRID))
    assert counted.lpml() == pytest.approx(repeated.lpml())


def test_mostly_zeros():
    post = quick_fit([0] * 90 + [7, 9, 394, 640, 1271])
    assert post.cdf(1) - post.cdf(-1) == pytest.approx(0.95, abs=0.03)
    assert np.isfinite(post.lpml())


def test_a_point_mass_does_not_roughen_the_rest():
    post = quick_fit([*Z[:100], *[3.0] * 100], thinning=16)
    assert post.cdf(3.02) - post.cdf(2.98) == pytest.approx(0.5, abs=0.03)
    x = GRID[GRID < 2.5]
    assert l1(2 * post.pdf(x), quick_fit(Z[:100], thinning=16).pdf(x), x) < 0.1
    assert "atoms at 3" in repr(post)


def test_new_sizes_reuse_the_compiled_program(monkeypatch):
    quick_fit(Z[:100], num_warmup=5, num_samples=8)
    monkeypatch.setattr(_sweep, "sweep", lambda *_: pytest.fail("The sweep was traced again."))
    live = []
    for size in range(100, 150):
        quick_fit(Z[:size], num_warmup=size % 7, num_samples=8 + size % 5)
        live.append(len(jax.live_arrays()))
    assert live[-1] <= live[0] + 10


@pytest.mark.slow
def test_summaries_at_many_points_need_little_memory(plain):
    x = np.linspace(-3, 3, 100_000)
    many = msm.Posterior(replace(plain._fit, data=read(x)))
    tracemalloc.start()
    results = plain.pdf(x), plain.cdf(x), *plain.band(x), many.lpml()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert all(np.isfinite(result).all() for result in results)
    assert peak < 500 * len(x) * 8 / 10, "a tenth of one table of draws by points"


@pytest.mark.slow
def test_a_large_sample_by_gibbs_and_by_svi(figures):
    rng = np.random.default_rng(3)
    y = np.where(
        rng.uniform(size=20_000) < 0.8, rng.normal(size=20_000), rng.normal(1, 0.1, 20_000)
    )
    x = np.linspace(-4, 4, 801)
    truth = 0.8 * stats.norm.pdf(x) + 0.2 * stats.norm.pdf(x, 1, 0.1)
    widths = []
    for method in ("gibbs", "svi"):
        post = quick_fit(y, method=method, num_chains=4)
        assert l1(post.pdf(x), truth, x) < 0.03
        assert post.pdf_draws(0.0).shape == (4, 250) and f"by {method}" in repr(post)
        draws = post.pdf_draws([0.0, *np.quantile(y, np.linspace(0.05, 0.95, 10))])
        at_zero, *elsewhere = np.ptp(np.quantile(draws, [0.025, 0.975], (0, 1)), axis=0)
        assert 0.004 < at_zero < 0.03 and "adaptive bins" in repr(post)
        assert len(post.plot().collections) == (method == "gibbs")
        widths.append(np.array(elsewhere))
    with pytest.raises(ValueError, match="SVI has no credible band"):
        post.band(0.0)
    # SVI keeps to one arrangement of the kernels. By seed, its widest ratio runs from 1.2 to 1.7.
    gaps = np.abs(np.log(widths[1] / widths[0]))
    assert np.median(gaps) < np.log(1.5) and gaps.max() < np.log(2)


@UNMIXED
@pytest.mark.slow
def test_hyperpriors_with_inner_arrays(tmp_path):
    prior = msm.Prior(depth=2, delta=dist.Beta(1.0, 4.0), k=dist.TruncatedNormal(2.0, 1.0, low=1.0))
    quick_fit(Z, prior).save(tmp_path / "fit")
    assert msm.load(tmp_path / "fit").prior == prior
    batch = prior.replace(delta=dist.Beta(np.array([1.0, 40.0]), 4.0))
    posts = msm.fit_many(Z[:20], batch, num_chains=1, num_samples=200, progress_bar=False)
    low, high = posts.hyperparameters["delta"].mean((1, 2))
    assert low < 0.5 < high

    def model():
        numpyro.sample("y", msm.density("f", prior), obs=Z[:20])

    mcmc = MCMC(msm.MSMGibbs(model), num_warmup=10, num_samples=10, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert repr(msm.Posterior.from_mcmc(mcmc, "f").prior) == repr(prior)


def test_a_fork_is_told_what_to_do(galaxy_fit, monkeypatch):
    monkeypatch.setattr(os, "getpid", lambda: -1)
    for call in (lambda: msm.fit(Z), lambda: msm.fit_many([Z]), lambda: galaxy_fit.pdf(20.0)):
        with pytest.raises(RuntimeError, match=r"fit_many.*spawn"):
            call()
