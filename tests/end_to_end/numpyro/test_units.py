"""`from_mcmc` gives the law as the model used it."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import transforms
from numpyro.infer import Predictive

import msm_jax as msm

pytestmark = pytest.mark.usefixtures("unoptimised")

X, LEVELS = np.array([1.0, 2.0, 6.0]), np.array([0.1, 0.5, 0.9])
EXP, SIGMOID = transforms.ExpTransform(), transforms.SigmoidTransform()


def model(use, **options):
    a, b = numpyro.sample("a", dist.Normal(5)), numpyro.sample("b", dist.Uniform(0.5, 1))
    law = msm.density("f", msm.Prior.paper(depth=2), **options)
    numpyro.deterministic("quantiles", law.icdf(LEVELS[:, None]))
    if (used := use(law, a, b)) is not None:
        numpyro.sample("y", used, obs=jnp.ones(used.shape()) / 2)


def run_of(use, **options):
    """What `from_mcmc` reads of a run, with prior draws for the sampler's."""
    bound = partial(model, use, **options)
    draws = jax.jit(Predictive(bound, num_samples=16))(jax.random.key(0))
    draws = {name: x.reshape(2, 8, *x.shape[1:]) for name, x in draws.items() if name != "y"}
    sampler = SimpleNamespace(model=bound)
    reads = {"get_samples": lambda **_: draws, "get_extra_fields": dict, "thinning": 1}
    mcmc = SimpleNamespace(sampler=sampler, last_state=(), _args=(), _kwargs={}, **reads)
    quantiles = draws["quantiles"] if options.get("num_groups") else draws["quantiles"][..., 0]
    return mcmc, draws["a"][..., None], draws["b"][..., None], quantiles


def through(law, *parts):
    return dist.TransformedDistribution(law, list(parts))


def in_scan(law, a, b):
    scan(lambda _, y: (None, numpyro.sample("y", law.affine(a, b), obs=y)), None, X)


def with_null(law, a, b):
    return dist.MixtureGeneral(dist.Categorical(jnp.ones(2) / 2), [dist.Normal(), law.affine(a, b)])


SAME_LAW = {
    "truncated intervals": lambda law, a, b: law.affine(a, b).truncated(-X).intervals(),
    "a transform": lambda law, a, b: through(law, transforms.AffineTransform(a, b)),
    "a mixture": with_null,
    "a factor": lambda law, a, b: numpyro.factor("y", law.affine(a, b).log_prob(X)),
    "a scan": in_scan,
}


@pytest.mark.filterwarnings("ignore:.*factors ask of it")
@pytest.mark.parametrize("name", SAME_LAW)
def test_the_affine_map_is_followed(name):
    mcmc, a, b, standard = run_of(SAME_LAW[name], center=0.5, unit_variance=True)
    post = msm.Posterior.from_mcmc(mcmc, "f")
    np.testing.assert_allclose(post.quantile_draws(LEVELS), a + b * standard, atol=2e-4)
    np.testing.assert_allclose(standard[..., 1], 0, atol=1e-5)


def test_an_exponential_is_followed_with_a_tame_tail(tmp_path):
    mcmc, a, b, standard = run_of(
        lambda law, a, b: dist.HurdleProbs(through(law.affine(a, b), EXP), 0.2)
    )
    msm.Posterior.from_mcmc(mcmc, "f").save(tmp_path / "fit.npz")
    post = msm.load(tmp_path / "fit.npz")
    np.testing.assert_allclose(post.quantile_draws(LEVELS), np.exp(a + b * standard), rtol=3e-4)
    assert post.bounds == (0, np.inf)
    assert post.sample(0, 100_000).max() < 4 * post.quantile(0.999)


def test_a_sigmoid_is_followed():
    outer = transforms.AffineTransform(-1, 10)
    mcmc, _, b, standard = run_of(lambda law, a, b: through(law.affine(0, b), SIGMOID, outer))
    post = msm.Posterior.from_mcmc(mcmc, "f")
    np.testing.assert_allclose(post.quantile_draws(LEVELS), outer(SIGMOID(b * standard)), atol=2e-3)
    grid = np.linspace(-1, 9, 2001)
    assert post.bounds == (-1, 9)
    assert np.trapezoid(post.pdf(grid), grid) == pytest.approx(1, abs=1e-3)


def test_rows_that_differ_are_named_and_can_be_chosen(capsys):
    mcmc, a, b, standard = run_of(lambda law, a, b: law.affine(a * X, b))
    with pytest.warns(UserWarning, match="average loc and scale of the model's rows"):
        post = msm.Posterior.from_mcmc(mcmc, "f")
    np.testing.assert_allclose(post.quantile_draws(LEVELS), 3 * a + b * standard, atol=3e-4)
    msm.print_summary(mcmc)
    assert "average loc" in repr(post) and "f is the law at the average" in capsys.readouterr().out
    for loc, scale, expected in [
        ("a", None, a + b * standard),
        (2 * a.ravel(), 3, 2 * a + 3 * standard),
    ]:
        chosen = msm.Posterior.from_mcmc(mcmc, "f", loc=loc, scale=scale)
        np.testing.assert_allclose(chosen.quantile_draws(LEVELS), expected, atol=3e-4)
    with pytest.raises(ValueError, match="a value for each draw"):
        msm.Posterior.from_mcmc(mcmc, "f", loc=X)


def test_a_transform_that_is_not_followed_is_named():
    mcmc, *_ = run_of(lambda law, a, b: through(law, transforms.SoftplusTransform()))
    with pytest.warns(UserWarning, match="before its SoftplusTransform"):
        msm.Posterior.from_mcmc(mcmc, "f")


def test_each_group_has_its_own_centre_and_loc(tmp_path):
    def use(law, a, b):
        return law.affine(a * X[:2]).select(np.array([0, 1, 1]))

    mcmc, a, _, standard = run_of(use, num_groups=2, center=0.9)
    msm.Posterior.from_mcmc(mcmc, "f").save(tmp_path / "fit.npz")
    for group in (0, 1):
        found = msm.load(tmp_path / "fit.npz").quantile_draws(LEVELS, group=group)
        np.testing.assert_allclose(found, a * X[group] + standard[..., group], atol=3e-4)
    np.testing.assert_allclose(standard[..., 2, :], 0, atol=1e-5)
