"""What `MSMGibbs` makes of a model's numbers before the run: its start, refusals and warnings."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, init_to_uniform, init_to_value

import msm_jax as msm

pytestmark = pytest.mark.usefixtures("unoptimised")

PRIOR = msm.Prior(depth=2)
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, 100))
Y = 0.5 * X + NOISE


def regression(y, centre=0.0, unit=1.0, x=X, record=lambda law: law):
    intercept = numpyro.sample("intercept", dist.Normal(centre, 5 * unit))
    slope = numpyro.sample("slope", dist.Normal(0, 5 * unit))
    scale = numpyro.sample("scale", dist.LogNormal(np.log(unit), 0.5))
    numpyro.sample("y", record(msm.density("f", PRIOR).affine(intercept + slope * x, scale)), obs=y)


def start(model, *args, init_params=None, **options):
    return msm.MSMGibbs(model, **options).init(jax.random.key(0), 10, init_params, args, {}).z


def assert_fits(z, centre=0.0, unit=1.0):
    found = (np.float64(z["intercept"]) - centre) / unit, z["slope"] / unit, z["scale"] / unit
    np.testing.assert_allclose(found, [0, 0.5, 1], atol=0.5)


@pytest.mark.parametrize(("centre", "unit"), [(170, 1e-3), (1e6, 1e4)])
@pytest.mark.slow
def test_the_start_knows_no_units(centre, unit):
    assert_fits(start(regression, centre + unit * Y, centre, unit), centre, unit)


@pytest.mark.slow
def test_vague_priors_and_a_covariate_far_from_zero():
    def model():
        intercept, slope = numpyro.sample("coefficients", dist.Normal(0, 1e4).expand([2]))
        variance = numpyro.sample("variance", dist.InverseGamma(0.001, 0.001))
        law = msm.density("f", PRIOR).affine(intercept + slope * (2000 + 10 * X), variance**0.5)
        numpyro.sample("y", law, obs=170 + 20 * Y)

    z = start(model)
    residuals = 170 + 20 * Y - z["coefficients"] @ np.stack([X**0, 2000 + 10 * X])
    errors = residuals / z["variance"] ** 0.5
    np.testing.assert_allclose([errors.mean(), errors.std()], [0, 1], atol=0.4)


@pytest.mark.slow
def test_a_given_start_wins_and_the_other_sites_settle_around_it():
    z = start(regression, 170 + Y, 170, init_strategy=init_to_value(values={"slope": 0.25}))
    assert z["slope"] == 0.25
    assert_fits(z, 170)
    z = start(regression, Y, init_params={"scale": np.log(2.0), "f_alpha": 0.0})
    assert (z["scale"], z["f_alpha"]) == (pytest.approx(2), 1)
    with pytest.raises(ValueError, match="not latent sites"):
        start(regression, Y, init_params={"y": 0.0})


def column(y):
    numpyro.sample("y", msm.density("f", PRIOR), obs=y)


def effects(y, noise):
    effect = numpyro.sample("effect", msm.density("f", PRIOR).expand([100]))
    numpyro.sample("y", dist.Normal(effect, noise), obs=y)


@pytest.mark.parametrize(
    ("site", "arguments", "options"),
    [
        ("y", (column, 170 + Y), {}),
        ("y", (column, 1e-3 * Y), {}),
        ("y", (column, 50 * Y), {}),
        ("y", (regression, 170 + Y), {}),
        ("y", (regression, 170 + Y, 170), {"init_strategy": init_to_uniform}),
        ("effect", (effects, 170 + 20 * Y, 20), {}),
    ],
    ids=["shifted", "narrow", "wide", "a prior in other units", "a bad start", "latent"],
)
@pytest.mark.slow
def test_values_far_outside_the_prior(site, arguments, options):
    with pytest.warns(
        UserWarning, match=f"site '{site}' reach the density 'f' far outside.*affine"
    ):
        start(*arguments, **options)


def test_heavy_tails_and_a_few_ties_are_no_cause_for_alarm():
    y = np.random.default_rng(1).standard_cauchy(100)
    assert np.isfinite(start(column, np.append(y, y[:8]))["f_lam"])


@pytest.mark.slow
def test_ties_are_named_unless_they_are_declared():
    with pytest.warns(UserWarning, match=r"'y' has ties.*rounded\(width\)"):
        start(regression, np.round(Y))
    assert_fits(start(regression, np.round(Y), 0, 1, X, lambda law: law.rounded(1)))
    with pytest.warns(UserWarning, match="'y' has ties"):
        start(column, np.where(X > 1, 0, Y))


@pytest.mark.slow
def test_floats_too_coarse_for_the_spread():
    with pytest.warns(UserWarning, match="In float32.*enable_x64"):
        start(regression, 1e6 + Y, 1e6)


@pytest.mark.parametrize("method", ["sequential", "vectorized", "parallel", jax.vmap])
@pytest.mark.slow
def test_a_missing_value_is_named_by_every_chain_method(method):
    options = {"num_warmup": 5, "num_samples": 5, "num_chains": 2, "progress_bar": False}
    mcmc = MCMC(msm.MSMGibbs(regression), chain_method=method, **options)
    with pytest.raises(ValueError, match=r"site 'y' has 1 missing .* position 7"):
        mcmc.run(jax.random.key(0), np.where(np.arange(100) == 7, np.nan, Y))


def bad_group():
    law = msm.density("f", PRIOR, num_groups=2)
    numpyro.sample("y", law.select(jnp.arange(100) % 3), obs=Y)


def reversed_ends():
    numpyro.sample("y", msm.density("f", PRIOR).intervals(), obs=np.stack([Y, X], -1))


def out_of_range():
    law = dist.TransformedDistribution(msm.density("f", PRIOR), dist.transforms.ExpTransform())
    numpyro.sample("y", law, obs=Y)


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((bad_group,), "group number"),
        ((reversed_ends,), "lower end comes first"),
        ((out_of_range,), "must lie in its range"),
        ((regression, Y, 0, 1, np.where(X > 2, np.nan, X)), "missing covariate"),
        ((effects, np.where(X > 2, np.nan, Y), 1), "site 'y' has no finite log density"),
    ],
)
@pytest.mark.slow
def test_other_bad_data(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        start(*arguments)


@pytest.mark.slow
def test_truncated_values_get_the_same_checks():
    def late(y):
        numpyro.sample("y", msm.density("f", PRIOR).truncated(-5.0), obs=y)

    with pytest.warns(UserWarning, match="far outside its prior"), pytest.warns(match="has ties"):
        start(late, 70 + np.round(Y))
    with pytest.raises(ValueError, match="position 7"):
        start(late, np.where(np.arange(100) == 7, -6, Y))


def test_a_missing_value_in_a_column():
    with pytest.raises(ValueError, match=r"site 'y' has 1 missing .* position 7"):
        start(column, np.where(np.arange(100) == 7, np.nan, Y))
