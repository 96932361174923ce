"""A NumPyro law as the base measure."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import msm_jax as msm
from msm_jax._model import coordinates, priors
from tests.support import assert_mean

LAWS = [
    (dist.Gamma(3.0, 0.01), stats.gamma(3, scale=100)),
    (dist.Beta(0.5, 2.0), stats.beta(0.5, 2)),
    (dist.Uniform(-3.0, 5.0), stats.uniform(-3, 8)),
    (dist.Cauchy(2.0, 0.1), stats.cauchy(2, 0.1)),
    (dist.HalfNormal(2.0), stats.halfnorm(0, 2)),
]


@pytest.mark.parametrize(("law", "peer"), LAWS, ids=lambda x: type(x).__name__)
def test_the_table_is_the_law(law, peer):
    own = priors.kernel_prior(msm.Prior.paper(depth=3, base=law))
    sd, x = np.ptp(peer.ppf([0.25, 0.75])) / 1.349, peer.ppf(np.linspace(0.05, 0.99, 15))
    np.testing.assert_allclose(own.cells()[0][8:], peer.ppf(np.arange(1, 8) / 8), atol=2e-3 * sd)
    logs = own.location_log_density(jnp.asarray(x)) - np.log(own.spread)
    np.testing.assert_allclose(logs, peer.logpdf(x), atol=0.04)
    free = jnp.linspace(-4, 4, 15)
    locations, _ = coordinates.to_locations(own, free)
    assert peer.support()[0] <= locations.min() and locations.max() <= peer.support()[1]
    np.testing.assert_allclose(coordinates.from_locations(own, locations), free, atol=0.02)


@pytest.mark.parametrize(("law", "peer"), LAWS[:2], ids=["skewed", "bounded"])
def test_the_measure_on_the_locations_has_mean_g0(law, peer):
    draws = jax.jit(jax.vmap(msm.Prior(depth=3, base=law).sample))(
        jax.random.split(jax.random.key(0), 4000)
    )
    levels = np.array([0.1, 0.3, 0.6, 0.95])
    below = draws.locations[..., None] <= peer.ppf(levels)
    assert_mean((np.exp(draws.log_weights)[..., None] * below).sum(1), levels)


@pytest.mark.usefixtures("unoptimised")
def test_the_pure_sweep_maps_over_the_laws_parameters():
    def locations(top):
        prior, y = (
            msm.Prior.paper(depth=2, base=dist.Uniform(top - 1, top)),
            top - jnp.linspace(0, 1, 8),
        )
        state = msm.gibbs.init(jax.random.key(0), y, prior)
        return msm.gibbs.step(jax.random.key(1), state, y, prior)[0].locations - top

    first, second = jax.jit(jax.vmap(locations))(jnp.array([1.0, 7.0]))
    assert ((first > -1) & (first < 0)).all()
    np.testing.assert_allclose(first, second, atol=1e-3)


def test_a_batch_of_laws_and_their_saved_form():
    each = priors.several(msm.Prior(base=dist.Gamma(jnp.array([3.0, 5.0]), 1.0)))
    assert each[1] == msm.Prior(base=dist.Gamma(5.0, 1.0)) != each[0]
    assert priors.from_json(priors.to_json(each[0])) == each[0]
    own = msm.Prior(
        base=dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform())
    )
    assert own == own.replace(alpha=own.alpha) and "TransformedDistribution" in repr(own)
    with pytest.raises(TypeError, match="cannot be saved"):
        priors.to_json(own)


@pytest.mark.parametrize(
    "law", [dist.Poisson(1.0), dist.VonMises(0.0, 1.0), dist.Dirichlet(np.ones(2))]
)
def test_laws_that_are_no_base(law):
    with pytest.raises(TypeError, match="base must"):
        msm.Prior(base=law)
