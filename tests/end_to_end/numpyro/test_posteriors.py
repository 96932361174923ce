"""The posteriors that the NumPyro routes reach."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoGuideList, AutoMultivariateNormal, AutoNormal
from scipy import stats

import msm_jax as msm
from tests.support import assert_same_means, quick_fit

pytestmark = pytest.mark.slow


def test_msm_gibbs_nuts_and_fit_agree():
    y = np.random.default_rng(0).gamma(2.0, size=15)
    y, x = (y - y.mean()) / y.std(ddof=1), np.array([-1.5, -0.7, 0.0, 1.0, 2.5])
    prior = msm.Prior(depth=2, robust=False)
    fitted = quick_fit(y, prior, num_samples=4000)
    expected = np.dstack([fitted.pdf_draws(x), np.log(fitted.hyperparameters["lam"])])

    def model():
        numpyro.sample("y", msm.density("f", prior), obs=y)

    for kernel, draws in ((msm.MSMGibbs(model), 8000), (NUTS(model, target_accept_prob=0.9), 2500)):
        mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(0))
        post = msm.Posterior.from_mcmc(mcmc, "f")
        assert_same_means(
            np.dstack([post.pdf_draws(x), np.log(post.hyperparameters["lam"])]), expected
        )


def test_regression_is_calibrated_under_jit_and_vmap():
    prior = msm.Prior.paper(depth=2, alpha=1.0, delta=0.0, k=3.0, lam=1.5)
    x = jnp.linspace(-1, 2, 10)

    def model(y=None):
        slope, scale = (
            numpyro.sample("slope", dist.Normal(0, 1)),
            numpyro.sample("scale", dist.LogNormal(0, 0.3)),
        )
        errors = msm.density("errors", prior)
        numpyro.deterministic("level", errors.cdf(0.3))
        numpyro.sample("y", errors.affine(slope * x, scale), obs=y)

    def posterior(key, y):
        kernel = msm.MSMGibbs(model, max_tree_depth=4)
        mcmc = MCMC(kernel, num_warmup=100, num_samples=15 * 12, thinning=12, progress_bar=False)
        mcmc.run(key, y)
        return mcmc.get_samples()

    truth = Predictive(model, num_samples=256)(jax.random.key(0))
    keys, fit_all = jax.random.split(jax.random.key(1), 256), jax.jit(jax.vmap(posterior))

    def least_p_value(y):
        draws = fit_all(keys, y)
        ranks = [
            (draws[name] < truth[name][:, None]).sum(1) for name in ("slope", "scale", "level")
        ]
        return min(stats.chisquare(np.bincount(rank // 2, minlength=8)).pvalue for rank in ranks)

    assert least_p_value(truth["y"]) > 1e-3
    assert least_p_value(2 * truth["y"]) < 1e-6


def regression(x, y=None):
    slope = numpyro.sample("slope", dist.Normal(0, 5))
    errors = msm.density("errors", msm.Prior(depth=3))
    numpyro.deterministic("height", errors.log_prob(0.0))
    numpyro.sample("y", errors.affine(loc=slope * x), obs=y)


RNG = np.random.default_rng(0)
X = RNG.normal(size=200)
Y = 0.7 * X + RNG.choice([-1, 1], 200) + 0.25 * RNG.normal(size=200)


def listed_guide():
    def slope_only(x, y=None):
        numpyro.sample("slope", dist.Normal(0, 5))

    guide = AutoGuideList(regression)
    guide.append(msm.MSMGuide(regression, others=None))
    guide.append(AutoNormal(slope_only))
    return guide


@pytest.mark.parametrize(
    "make_guide",
    [lambda: msm.MSMGuide(regression, others=AutoMultivariateNormal), listed_guide],
    ids=["with others", "in a list"],
)
def test_the_guide_finds_the_slope_and_both_humps(make_guide):
    guide = make_guide()
    svi = SVI(regression, guide, optax.adam(optax.cosine_decay_schedule(0.02, 2500)), Trace_ELBO())
    result = svi.run(jax.random.key(0), 2500, X, Y, progress_bar=False)
    draws = guide.sample_posterior(jax.random.key(1), result.params, sample_shape=(500,))
    assert draws["slope"].mean() == pytest.approx(0.7, abs=0.06)
    assert guide.median(result.params)["slope"] == pytest.approx(0.7, abs=0.06)
    assert "height" not in draws | guide.median(result.params)
    errors = Predictive(regression, draws)(jax.random.key(2), jnp.zeros(20))["y"]
    assert np.mean(np.abs(errors) < 0.4) < 0.05
    # A wrong Jacobian would move the bound far from the log likelihood of the truth.
    truth = np.log(stats.norm.pdf((Y - 0.7 * X)[:, None], [-1, 1], 0.25).mean(1)).sum()
    assert truth - 45 < -result.losses[-300:].mean() < truth


def test_every_route_agrees_on_records_in_natural_units():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    y = np.round(170 + 0.8 * x + rng.normal(size=40))
    ends = np.stack([np.minimum(y, 171) - 0.5, np.where(y > 170, np.inf, y + 0.5)], -1)
    prior = msm.Prior.paper(depth=1, alpha=1.0, delta=0.0, k=4.0, lam=3.0)

    def model():
        intercept = numpyro.sample("intercept", dist.Normal(170, 1))
        law = msm.density("f", prior).affine(intercept + numpyro.sample("slope", dist.Normal()) * x)
        with numpyro.plate("rows", 40):
            numpyro.sample("y", law.rounded(1).mask(x > 0), obs=y)
            numpyro.sample("t", law.intervals().mask(x <= 0), obs=ends)

    def draws(kernel):
        mcmc = MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        both = np.dstack([mcmc.get_samples(True)[name] for name in ("slope", "intercept")])
        return np.dstack([both, (both - [0.8, 170]) ** 2])

    swept = draws(msm.MSMGibbs(model))
    assert_same_means(swept, draws(NUTS(model)))
    guide = msm.MSMGuide(model)
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.02, 2000)), Trace_ELBO())
    slope = guide.median(svi.run(jax.random.key(0), 2000, progress_bar=False).params)["slope"]
    assert slope == pytest.approx(swept[..., 0].mean(), abs=swept[..., 0].std())
