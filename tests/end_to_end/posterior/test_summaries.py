import warnings

import arviz
import jax
import numpy as np
import pytest
from scipy import special, stats

import msm_jax as msm
from msm_jax._posterior import diagnostics
from tests.support import Z, elpd, quick_fit

Y = msm.datasets.galaxy()
X = np.array([[9.5, 15.0, 20.0], [22.2, 33.0, 60.0]])


def by_hand(post, function, x):
    """The mixture of `function` for each draw, straight from the stored arrays and the map."""
    chosen, draws = post.preparation, post._fit.draws
    means, sds = draws.locations.astype(float), np.sqrt(draws.variances.astype(float))
    weights, z = np.exp(draws.log_weights[:, :, 0].astype(float)), chosen.standardise(x)
    values = np.stack([(weights * function(point, means, sds)).sum(-1) for point in z.ravel()], -1)
    slopes = np.exp(chosen.log_slope(x)) if function == stats.norm.pdf else 1
    (_, (start, trace)), values = chosen.beyond, values.reshape(*means.shape[:2], *x.shape)
    leaks = {"pdf": chosen.log_leak_density(x), "sf": trace.log_beyond(x - start)}
    return values * slopes + np.exp(leaks.get(function.__name__, -np.inf))


def test_summaries_match_the_draws(galaxy_fit):
    post, densities = galaxy_fit, by_hand(galaxy_fit, stats.norm.pdf, X)
    np.testing.assert_allclose(post.pdf_draws(X), densities, rtol=1e-3, atol=1e-12)
    np.testing.assert_allclose(post.pdf(X), densities.mean((0, 1)), rtol=1e-4)
    np.testing.assert_allclose(
        post.band(X, 0.8), np.quantile(densities, [0.1, 0.9], (0, 1)), rtol=1e-3
    )
    np.testing.assert_allclose(
        post.cdf(X), by_hand(post, stats.norm.cdf, X).mean((0, 1)), rtol=1e-4
    )
    np.testing.assert_allclose(post.sf(X), by_hand(post, stats.norm.sf, X).mean((0, 1)), rtol=1e-4)


def test_shapes_and_limits(galaxy_fit):
    post = galaxy_fit
    assert (
        np.shape(post.pdf(20)) == np.shape(post.quantile(0.5)) == np.shape(post.sample(0, ())) == ()
    )
    assert post.pdf([]).shape == (0,) and post.pdf_draws(20.0).shape == (4, 1000)
    np.testing.assert_array_equal(post.pdf([-np.inf, np.inf, 1e300]), 0)
    np.testing.assert_array_equal(post.cdf([-np.inf, np.inf]), [0, 1])
    np.testing.assert_array_equal(post.quantile([0, 1]), [-np.inf, np.inf])


def test_quantiles_and_samples(galaxy_fit):
    levels = np.array([1e-4, 0.05, 0.5, 0.9])
    np.testing.assert_allclose(galaxy_fit.cdf(galaxy_fit.quantile(levels)), levels, rtol=1e-4)
    assert galaxy_fit.sf(galaxy_fit.quantile(1 - 1e-6)) == pytest.approx(1e-6, rel=1e-3)
    assert stats.kstest(galaxy_fit.sample(1, 500), galaxy_fit.cdf).pvalue > 1e-3
    np.testing.assert_array_equal(
        galaxy_fit.sample(1, (2, 3)), galaxy_fit.sample(jax.random.key(1), (2, 3))
    )
    upper = galaxy_fit.preparation.standardise(galaxy_fit.quantile_draws([0.8]))
    reached = by_hand(galaxy_fit, lambda _, mean, sd: stats.norm.cdf(upper, mean, sd), np.zeros(1))
    np.testing.assert_allclose(reached, 0.8, atol=1e-4)


def test_scores(galaxy_fit):
    table = np.log(galaxy_fit.pdf_draws(Y)).reshape(-1, len(Y))
    log_size = np.log(len(table))
    assert galaxy_fit.lpml() == pytest.approx(np.sum(log_size - special.logsumexp(-table, 0)))
    assert galaxy_fit.waic() == pytest.approx(
        np.sum(special.logsumexp(table, 0) - log_size - table.var(0, ddof=1))
    )
    assert elpd(galaxy_fit.to_arviz()) == pytest.approx(galaxy_fit.lpml(), abs=1.5)


def test_weight_by_scale(galaxy_fit):
    weights, depth = galaxy_fit.scale_weights(), galaxy_fit.prior.depth
    assert weights.shape == (depth + 1,) and weights.sum() == pytest.approx(1)
    assert weights[0] == pytest.approx(
        np.exp(galaxy_fit._fit.draws.log_weights[..., 0]).mean(), rel=1e-4
    )
    assert galaxy_fit.mean_scale() == pytest.approx(
        float(galaxy_fit.to_arviz().posterior["mean_scale"].mean()), rel=1e-4
    )


def test_diagnostics_agree_with_arviz(galaxy_fit):
    found, exported = galaxy_fit.diagnostics(), galaxy_fit.to_arviz()
    np.testing.assert_allclose(found.r_hat[:20], arviz.rhat(exported)["density"], atol=1e-3)
    np.testing.assert_allclose(found.ess[:20], arviz.ess(exported)["density"], rtol=0.1)
    tails = arviz.ess(exported, method="tail", prob=(0.05, 0.95))["density"]
    np.testing.assert_allclose(found.tail_ess[:20], tails, rtol=0.1)
    assert found.names[-1] == "log likelihood" and found.r_hat[:20].max() < 1.02
    assert "R-hat" in repr(found) and "82 values" in repr(galaxy_fit)


def test_ties_share_their_ranks():
    coins = np.random.default_rng(0).integers(2, size=(4, 500, 1)).astype(float)
    r_hat, ess = diagnostics.r_hat_and_ess(np.concatenate([coins, 0 * coins, np.nan * coins], -1))
    assert r_hat[0] < 1.01 and ess[0] > 1500 and r_hat[1] == 1 and np.isnan(r_hat[2])


def test_rounded_values_are_diagnosed_over_their_cells():
    post = quick_fit(np.round(3 * Z))
    exported = post.to_arviz(log_likelihood=False)
    x, mean = (
        exported.constant_data["x"].values,
        exported.posterior["density"].mean(("chain", "draw")),
    )
    np.testing.assert_allclose(mean, post.cdf(x + 0.5) - post.cdf(x - 0.5), rtol=1e-3)
    np.testing.assert_allclose(post.diagnostics().r_hat[:20], arviz.rhat(exported)["density"], 1e-3)


def test_chains_that_disagree_are_reported():
    with pytest.warns(msm.ConvergenceWarning, match="chains disagree about the"):
        msm.fit(Y, num_warmup=0, num_samples=10, progress_bar=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        short = quick_fit(Y, num_samples=1)
    with pytest.raises(ValueError, match="8 draws"):
        short.diagnostics()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda post: post.band(X, 95), "prob must be"),
        (lambda post: post.quantile(50), "q must lie"),
        (lambda post: post.pdf([1.0, np.nan]), "x has 1 missing"),
        (lambda post: post.pdf(X, group="a"), "no groups"),
        (lambda post: post.compare(0, 1), "grouped fit"),
        (lambda post: post.sample(0, -1), "shape must be"),
        (lambda post: post.pdf_draws(np.zeros(10**6)), "32 GB"),
    ],
)
def test_bad_arguments(galaxy_fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(galaxy_fit)


def test_plots_show_the_summaries(galaxy_fit, figures):
    x, height = galaxy_fit.plot().lines[0].get_data()
    assert x[0] < Y.min() and Y.max() < x[-1]
    np.testing.assert_allclose(height, galaxy_fit.pdf(x), rtol=1e-4)
    areas = galaxy_fit.plot_tree().collections[1].get_sizes()
    assert areas[0] / areas.sum() == pytest.approx(galaxy_fit.scale_weights()[0])
