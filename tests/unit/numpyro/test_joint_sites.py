"""`msm.density(dim=)` as sites and as a distribution, and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import special, stats

import msm_jax as msm
from msm_jax._model import priors
from msm_jax._multivariate.model import joint_prior
from msm_jax._multivariate.model.joint_prior import JointPrior
from msm_jax._numerics import variates
from msm_jax._numpyro.distributions.joint_mixture import JointMixture
from msm_jax._numpyro.tracing import spaces
from msm_jax._numpyro.tracing.model import Model
from msm_jax._numpyro.validation import model_form, model_values
from tests.support import assert_mean

pytestmark = pytest.mark.usefixtures("unoptimised")

PRIOR = msm.Prior(depth=2, alpha=1.0, beta=0.5, lam=0.7)
ROWS = np.random.default_rng(0).normal(size=(5, 3))
DRAWS = 4000


def model(y=None):
    law = msm.density("f", PRIOR, dim=3)
    numpyro.deterministic("locations", law.locations)
    numpyro.deterministic("factors", law.factors)
    with numpyro.plate("rows", 5):
        numpyro.sample("y", law, obs=y)


@pytest.fixture(scope="module")
def draws():
    return jax.device_get(jax.jit(Predictive(model, num_samples=DRAWS))(jax.random.key(0)))


@pytest.fixture(scope="module")
def own(draws):
    return {name: jnp.asarray(x[0]) for name, x in draws.items() if name.startswith("f_")}


def known():
    rng = np.random.default_rng(1)
    weights, means = np.array([0.3, 0.7]), rng.normal(size=(2, 3))
    factors = np.tril(rng.normal(size=(2, 3, 3)), -1) + np.diag([1.0, 2.0, 0.7])
    arrays = np.log(weights), means.T, np.moveaxis(factors, 0, -1)
    return JointMixture(*map(jnp.asarray, arrays)), weights, means, factors


@pytest.mark.slow
def test_the_sites_give_the_prior_of_fit_joint(draws):
    def direct(key, shared):
        return JointPrior.of(priors.cast(PRIOR, "float32"), shared).sample(variates.seed_from(key))

    freedom = 2 * PRIOR.spike + 2
    shapes = stats.wishart(freedom, np.eye(3) / freedom).rvs(DRAWS, random_state=0)
    poolings = joint_prior.pooling_prior().sample(jax.random.key(2), (DRAWS,))
    keys, shared = jax.random.split(jax.random.key(1), DRAWS), joint_prior.Shared(shapes, poolings)
    locations, factors = jax.jit(jax.vmap(direct))(keys, shared)
    for name, x in {"locations": locations, "factors": factors}.items():
        assert stats.ks_2samp(draws[name], np.asarray(x)).pvalue.min() > 1e-4
    assert draws["y"].shape == (DRAWS, 5, 3) and np.isfinite(draws["y"]).all()


@pytest.mark.slow
def test_each_log_density_is_normalised_and_matches_its_sampler(draws, own):
    def log_prior(values):
        trace = handlers.trace(handlers.substitute(model, values)).get_trace(ROWS)
        return sum(trace[name]["fn"].log_prob(x) for name, x in values.items())

    values = {name: draws[name] for name in own}
    score = jax.jit(jax.vmap(jax.grad(log_prior)))(values)
    for name in ("f_location", "f_variance", "f_shape"):
        # Stein's identity.
        bent = np.tanh(values[name])
        assert_mean(score[name] * bent + 1 - bent**2, 0)
    # It holds for the pooling only if the normaliser of the variances follows the freedom.
    assert_mean(score["f_pooling"] * values["f_pooling"] + 1, 0)


def test_the_state_survives_the_round_trip(own, dtype):
    space, prior = spaces.Vector(3), priors.cast(PRIOR, dtype)
    values = {name[2:]: x.astype(dtype) for name, x in own.items()}
    back = jax.jit(lambda x: space.values(prior, space.state(prior, x, 0)))(values)
    assert back.keys() == values.keys()
    for role, x in back.items():
        assert x.dtype == dtype
        np.testing.assert_allclose(x, values[role], atol=1e-3 if dtype == "float32" else 1e-9)


def test_log_prob_and_draws_against_scipy():
    law, weights, means, factors = known()
    loc, scale = np.arange(15.0).reshape(5, 3) / 5, np.array([0.5, 1.0, 3.0])
    law, covariances = law.affine(loc, scale), np.linalg.inv(factors.mT @ factors)
    assert (law.batch_shape, law.event_shape) == ((5,), (3,))
    logs = [
        stats.multivariate_normal(scale * mean, scale[:, None] * x * scale).logpdf(ROWS - loc)
        for mean, x in zip(means, covariances, strict=True)
    ]
    expected = special.logsumexp(logs, 0, weights[:, None])
    np.testing.assert_allclose(law.log_prob(ROWS), expected, rtol=1e-5)

    rows = np.asarray(jax.jit(lambda key: law.sample(key, (DRAWS,)))(jax.random.key(0)))
    mean, variance = jax.jit(lambda: (law.mean, law.variance))()
    assert_mean(rows, mean)
    assert_mean((rows - mean) ** 2, variance)
    standard = ((rows - loc) / scale).reshape(-1, 3)
    second = np.tensordot(weights, covariances + means[:, None] * means[..., None], 1)
    assert_mean(standard[:, None] * standard[..., None], second)


def plated(law):
    with numpyro.plate("rows", 5), handlers.mask(mask=np.arange(5) != 1):
        numpyro.sample("y", law.affine(1.0, np.array([1.0, 2.0, 3.0])), obs=ROWS)


def scanned(law):
    def step(last, row):
        return numpyro.sample("y", law.affine(last / 2), obs=row), None

    scan(step, jnp.zeros(3), jnp.asarray(ROWS))


def transformed(law):
    bijection = dist.transforms.ExpTransform()
    numpyro.sample("y", dist.TransformedDistribution(law, bijection), obs=np.exp(ROWS))


@pytest.mark.parametrize("usage", [plated, scanned, transformed])
def test_the_kernel_reads_the_likelihood_that_numpyro_does(usage, own):
    def function():
        usage(msm.density("f", PRIOR, dim=3))

    @jax.jit
    def both(own):
        at = Model.of(function, model_form.layout_of(function)[0], own).read({})
        state = spaces.Vector(3).state(at.priors["f"], {n[2:]: x for n, x in own.items()}, 0)
        kernels = state.locations[..., None], state.variances[..., None], state.log_weights.T
        site = log_density(function, (), {}, own)[1]["y"]
        read = at.realisations["f"].log_likelihood(*kernels).sum() + at.terms().sum()
        return read, site["fn"].log_prob(site["value"]).sum()

    np.testing.assert_allclose(*both(own), rtol=1e-4)


def test_its_sites(own):
    trace = handlers.trace(handlers.substitute(model, own)).get_trace(ROWS)
    roles = "stop", "right", "pooling", "shape", "location", "variance"
    assert msm.density_sites(trace) == [f"f_{role}" for role in roles]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": 1}, "leave it out"),
        ({"dim": 21}, "2 to 20"),
        ({"dim": 2, "num_groups": 2}, "dim=2"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        msm.density("f", **options)


def test_what_is_for_one_variable_says_so():
    law = known()[0]
    for name in ("cdf", "icdf", "log_survival", "rounded", "intervals", "select"):
        with pytest.raises(NotImplementedError, match=f"{name} is for .* dim=3"):
            getattr(law, name)(0.5)
    with pytest.raises(ValueError, match="last axis of 3"):
        law.log_prob(np.zeros((4, 1)))
    with pytest.raises(ValueError, match=r"loc\[..., None\]"):
        law.affine(np.zeros(4))
    with pytest.raises(ValueError, match=r"MSMGuide .* dim=3"):
        handlers.seed(msm.MSMGuide(model), 0)(ROWS)


def in_a_factor():
    numpyro.factor("y", msm.density("f", PRIOR, dim=3).log_prob(ROWS).sum())


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (in_a_factor, "does more than draw from it"),
        (lambda: model(ROWS[:, :1]), "last axis of 3"),
        (handlers.condition(lambda: model(ROWS), {"f_pooling": 1.0}), "held fixed"),
    ],
    ids=["factor", "one column", "pooling held"],
)
def test_the_kernel_refuses(function, message):
    with pytest.raises(ValueError, match=message):
        msm.MSMGibbs(function).init(jax.random.key(0), 0)


def test_a_missing_value_is_refused(own):
    def function():
        model(np.where(np.arange(15).reshape(5, 3) == 7, np.nan, ROWS))

    layout, _ = model_form.layout_of(function)
    at = jax.device_get(Model.of(function, layout, own).read({}))
    with pytest.raises(ValueError, match=r"position 2.* whole rows"):
        model_values.check_data(layout, at)
