"""Whole runs of models with `msm.density(dim=)`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive

import msm_jax as msm
from tests.support import assert_same_means

pytestmark = pytest.mark.slow

HUMPS, TIMES = np.array([[8.0, -1.0], [12.0, 1.0]]), np.linspace(-1, 1, 4)
RNG = np.random.default_rng(0)
SIDES = RNG.integers(2, size=60)
EFFECTS = HUMPS[SIDES] + RNG.normal(size=(60, 2)) * [0.6, 0.3]
HEIGHTS = EFFECTS[:, :1] + EFFECTS[:, 1:] * TIMES + 0.7 * RNG.normal(size=(60, 4))


def run(kernel, num_warmup, num_samples, *args):
    mcmc = MCMC(kernel, num_warmup=num_warmup, num_samples=num_samples, progress_bar=False)
    mcmc.run(jax.random.key(0), *args)
    return mcmc


def growth(heights=None):
    mean = numpyro.sample("mean", dist.Normal(np.array([10.0, 0.0]), 5).to_event(1))
    spread = numpyro.sample("spread", dist.LogNormal(np.zeros(2), 1).to_event(1))
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    law = msm.density("f", msm.Prior.joint(depth=3), dim=2).affine(mean, spread)
    with numpyro.plate("subjects", 60):
        effect = numpyro.sample("effect", law)
        line = effect[:, :1] + effect[:, 1:] * TIMES
        numpyro.sample("heights", dist.Normal(line, noise).to_event(1), obs=heights)
    numpyro.deterministic("at_the_humps", law.log_prob(HUMPS))


@pytest.fixture(scope="module")
def study():
    return run(msm.MSMGibbs(growth), 100, 250, HEIGHTS)


def test_a_random_intercept_and_slope_have_two_humps(study):
    post = msm.Posterior.from_mcmc(study, "f", loc="mean", scale="spread")
    assert isinstance(post, msm.JointPosterior)
    draws = study.get_samples()
    np.testing.assert_allclose(np.log(post.pdf_draws(HUMPS)[0]), draws["at_the_humps"], atol=1e-3)
    assert post.pdf(HUMPS).min() > 10 * post.pdf([[10, 0], [8, 1], [12, -1]]).max()
    rows = post.sample(0, 4000)
    high = rows[:, 0] > 10
    # About three posterior sds, for 30 subjects in each hump.
    assert high.mean() == pytest.approx(SIDES.mean(), abs=0.19)
    medians = [np.median(rows[side], 0) for side in (~high, high)]
    np.testing.assert_allclose(medians, HUMPS, atol=0.4)
    assert abs(draws["noise"].mean() - 0.7) < 3 * draws["noise"].std()


def test_what_reads_a_run(study, capsys):
    msm.print_summary(study)
    printed = capsys.readouterr().out
    assert "f[1] q75" in printed and "spread[1]" in printed and "f_shape" not in printed
    with pytest.raises(ValueError, match=r"of shape \(2,\); those are .*'mean'"):
        msm.JointPosterior.from_mcmc(study, "f", loc="effect")
    draws = {name: x[:5] for name, x in study.get_samples().items() if name != "effect"}
    assert jax.jit(Predictive(growth, draws))(jax.random.key(0))["heights"].shape == (5, 60, 4)


def test_gibbs_and_nuts_agree():
    rows = np.array([[-1.0, -0.8], [np.nan, 0], [-0.7, -1.1], [0.9, 0.2], [1.2, 0.6], [0.3, 0.4]])
    prior = msm.Prior.paper(depth=2, alpha=0.6, delta=0.25, k=2.0, lam=0.7, spike=2.0)

    def model():
        law = msm.density("f", prior, dim=2)
        with numpyro.plate("rows", len(rows)), handlers.mask(mask=~np.isnan(rows[:, 0])):
            numpyro.sample("y", law, obs=rows)
        densities = jnp.exp(law.log_prob(np.array([[-1.0, -1.0], [1.0, 0.4], [0, 0], [-1, 1]])))
        numpyro.deterministic("watched", jnp.append(densities, jnp.exp(law.log_weights[:3])))

    def watched(kernel):
        draws = run(kernel, 200, 1500).get_samples(group_by_chain=True)
        return np.dstack([draws["watched"], draws["f_shape"], np.log(draws["f_pooling"])])

    assert_same_means(watched(msm.MSMGibbs(model)), watched(NUTS(model)))
