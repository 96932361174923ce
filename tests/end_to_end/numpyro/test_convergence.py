"""Models on which a plain alternation of sweeps and NUTS is wrong, or does not converge."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import msm_jax as msm
from benchmarks import models
from msm_jax._posterior.diagnostics import r_hat_and_ess

pytestmark = [pytest.mark.slow, pytest.mark.long_run]


def run(model, chains=4):
    return models.sample(model, msm.MSMGibbs, chains, 500, 1000)[2:]


@pytest.mark.parametrize(("centre", "unit"), [(170, 1), (1e6, 100)])
def test_a_regression_in_natural_units(centre, unit):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = 0.5 * x + rng.choice(np.arange(-2, 3), 200) + 0.15 * rng.normal(size=200)

    def model():
        intercept = numpyro.sample("intercept", dist.Normal(centre, 5 * unit))
        slope = numpyro.sample("slope", dist.Normal(0, 5 * unit))
        scale = numpyro.sample("scale", dist.LogNormal(np.log(unit), 0.5))
        law = msm.density("errors").affine(intercept + slope * x, scale)
        numpyro.sample("y", law, obs=centre + unit * y)

    samples, _ = run(model, chains=4 if unit == 1 else 1)
    # Least squares gives 0.479 +- 0.012 when it is told which hump each value came from.
    slope = samples["slope"] / unit
    assert [slope.mean(), slope.std()] == pytest.approx([0.479, 0.012], abs=0.002)
    if unit == 1:
        r_hat, _ = r_hat_and_ess(np.dstack([samples["intercept"], samples["scale"]]).astype(float))
        assert r_hat.max() < 1.02


def test_rounded_values_keep_their_slope():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = np.round(0.4 * x + rng.normal(size=200))

    def model():
        law = msm.density("errors").affine(numpyro.sample("slope", dist.Normal(0, 5)) * x)
        numpyro.sample("y", law.rounded(1), obs=y)

    slope = run(model, chains=1)[0]["slope"]
    # Least squares gives 0.358, and ten chains a posterior mean of 0.340 +- 0.002.
    assert [slope.mean(), slope.std()] == pytest.approx([0.34, 0.08], abs=0.02)


@pytest.mark.parametrize("model", models.MODELS[1:3], ids=lambda model: model.__name__)
def test_latent_values(model):
    samples, diverging = run(model)
    r_hat, ess = r_hat_and_ess(models.quantile_draws(model, samples))
    assert r_hat.max() < 1.05 and ess.min() > 100 and diverging.mean() < 0.002
