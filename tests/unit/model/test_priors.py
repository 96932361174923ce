import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import msm_jax as msm
from msm_jax import mixture
from msm_jax._numerics import binary_tree

KEYS = jax.random.split(jax.random.key(0), 5000)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"delta": 1.0}, "delta must lie in"),
        ({"delta": -0.1}, "delta must lie in"),
        ({"alpha": -0.5}, "above -delta"),
        ({"alpha": np.nan}, "alpha must be finite"),
        ({"alpha": -0.1, "delta": dist.Beta(1.0, 1.0)}, "above -delta"),
        ({"delta": 0.25}, "pass alpha="),
        ({"robust": "no"}, "True or False"),
        ({"beta": 0}, "beta must be positive"),
        ({"k": "two"}, "k must be positive"),
        ({"decay": 2}, "decay must be in"),
        ({"depth": 0}, "depth must be at least 1"),
        ({"depth": 2.5}, "depth must be an int"),
        ({"depth": 30}, "Lower depth to at most 12"),
        ({"base": "laplace"}, "base must be one of"),
        ({"lam": dist.Normal(0.0, 1.0)}, "support in"),
        ({"delta": dist.Exponential(1.0)}, r"support in \(0, 1\)"),
        ({"lam": dist.Poisson(1.0)}, "cannot have a Poisson"),
        ({"mu0": dist.Normal(0.0, 1.0)}, "cannot be learned"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        msm.Prior.paper(**settings)


@pytest.mark.parametrize(("base", "law"), [("normal", stats.norm), ("student", stats.t(2))])
@pytest.mark.parametrize("spike", [None, 1.5])
def test_draws_follow_the_stated_laws(base, law, spike):
    prior = msm.Prior.paper(
        depth=2, base=base, spike=spike, k=3.0, lam=2.0, decay=0.3, mu0=1.0, kappa0=4.0
    )
    draws = jax.jit(jax.vmap(prior.sample))(KEYS)
    place = law.cdf((draws.locations - 1) / 2) * 2.0 ** binary_tree.scales(
        2
    ) - binary_tree.positions(2)
    assert stats.kstest(place.ravel(), "uniform").pvalue > 1e-3
    expected = (
        stats.invgamma(3, scale=2) if spike is None else stats.betaprime(spike, 3, scale=2 / spike)
    )
    assert (
        stats.kstest((draws.variances / 0.3 ** binary_tree.scales(2)).ravel(), expected.cdf).pvalue
        > 1e-3
    )


def test_priors_compare_by_their_settings():
    assert msm.Prior() == msm.Prior() and len({msm.Prior.paper(), msm.Prior.paper(k=64)}) == 1
    changes = [{"depth": 3}, {"alpha": 1.0}, {"beta": dist.LogNormal(0.0, 1.0)}, {"spike": None}]
    assert all(msm.Prior(**change) != msm.Prior() for change in changes)


def test_an_extreme_prior_stays_finite():
    draw = msm.Prior.paper(depth=10, alpha=-0.499).sample(0)
    assert all(np.isfinite(part).all() for part in draw)


def test_it_is_a_pytree_that_can_be_differentiated():
    def height(prior):
        return mixture.logpdf(prior.sample(0), 0.3)

    prior = msm.Prior.paper(depth=3)
    assert jax.tree.unflatten(*reversed(jax.tree.flatten(prior))).depth == 3
    slopes = jax.jit(jax.grad(height))(prior)
    assert all(np.isfinite(slope) for slope in jax.tree.leaves(slopes))
    step = 0.01
    change = jax.vmap(lambda d: height(prior.replace(lam=64 + d)))(jnp.array([-step, step]) * 64)
    assert slopes.lam == pytest.approx(float(change[1] - change[0]) / (128 * step), rel=0.02)
    assert slopes.alpha != 0


@pytest.mark.parametrize(
    ("law", "by_name"),
    [
        (dist.LogNormal(2.0, 3.0), [2, 3]),
        (dist.Gamma(2.0, 3.0), [2, 3]),
        (dist.Beta(2.0, 3.0), [3, 2]),
        (dist.Uniform(2.0, 3.0), [3, 2]),
        (dist.Weibull(2.0, 3.0), [3, 2]),
        (dist.TruncatedNormal(2.0, 3.0, low=0.0), [2, 3]),
    ],
)
def test_leaves_come_in_one_order_in_every_interpreter(law, by_name):
    prior = msm.Prior.paper(beta=law)
    leaves, structure = jax.tree.flatten(prior)
    # A support's ends come first, and repeat the parameters.
    assert [leaf for leaf in leaves if np.ndim(leaf) == 0 and leaf in (2, 3)][-2:] == by_name
    assert jax.tree.unflatten(structure, leaves) == prior
