"""The sites of the kernels of several variables, and their passage to and from a sweep's state."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from msm_jax._model import priors
from msm_jax._model.priors import Prior
from msm_jax._multivariate.model import joint_coordinates, joint_prior
from msm_jax._multivariate.model.joint_prior import JointPrior, Shared
from msm_jax._numerics import binary_tree, variates
from msm_jax._numerics.variates import stream

Values = dict[str, Array]


def _plain_law(fixed: Prior, dim: int) -> JointPrior:
    """Return a law that shares nothing, which serves the locations and the prior of the shape."""
    line = priors.kernel_prior(fixed)
    return JointPrior(line, Shared.none(dim, line.k.dtype))


class _Locations(Distribution):
    """The prior of the (d, K) free locations. It is jitted, as `sites._Coordinate` is."""

    support = constraints.real_matrix
    pytree_data_fields = ("fixed",)

    def __init__(self, fixed: Prior, dim: int) -> None:
        self.fixed = fixed
        super().__init__((), (dim, binary_tree.num_nodes(priors.depth_of(fixed))))

    @partial(jax.jit, static_argnames="sample_shape")
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        law = _plain_law(self.fixed, self.event_shape[0])
        u = variates.uniform(variates.seed_from(key), self.shape(sample_shape), law.line.k.dtype)
        return joint_coordinates.from_locations(law, law.locations_at(u))

    @jax.jit
    def log_prob(self, value: Array) -> Array:
        law = _plain_law(self.fixed, self.event_shape[0])
        return joint_coordinates.location_log_density(law, value).sum(-1)


class _Wisharts(Distribution):
    """The prior of the (..., d (d + 1) / 2) coordinates of Wishart matrices."""

    support = constraints.real_vector
    pytree_data_fields = ("freedom",)
    pytree_aux_fields = ("dim",)

    def __init__(self, freedom: Array, dim: int, batch_shape: tuple[int, ...] = ()) -> None:
        self.freedom, self.dim = freedom, dim
        super().__init__(batch_shape, (dim * (dim + 1) // 2,))

    @partial(jax.jit, static_argnames="sample_shape")
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        seed, shape = variates.seed_from(key), self.shape(sample_shape)
        noise = variates.normal(stream(seed, "noise"), shape[::-1], self.freedom.dtype)
        return joint_coordinates.wishart_from_noise(
            stream(seed, "gammas"), self.freedom, self.dim, noise
        ).T

    @jax.jit
    def log_prob(self, value: Array) -> Array:
        return joint_coordinates.wishart_log_density(self.freedom, self.dim, value.T).T


def sample(site: Callable[[str, Distribution], Array], fixed: Prior, dim: int) -> Values:
    """Make the kernels' sites with `site(role, law)`, and return their values by role."""
    law, values = _plain_law(fixed, dim), {}
    if fixed.spike is not None:
        values["pooling"] = site("pooling", joint_prior.pooling_prior())
        values["shape"] = site("shape", _Wisharts(law.shape_freedom, dim))
        law = replace(law, shared=law.shared._replace(pooling=values["pooling"]))
    values["location"] = site("location", _Locations(fixed, dim))
    nodes = (binary_tree.num_nodes(law.depth),)
    values["variance"] = site("variance", _Wisharts(law.freedom, dim, nodes).to_event(1))
    return values


def law_at(fixed: Prior, dim: int, values: Values) -> JointPrior:
    law = _plain_law(fixed, dim)
    if fixed.spike is None:
        return law
    shape = joint_coordinates.to_shape(law, values["shape"])
    return replace(law, shared=Shared(shape, jnp.asarray(values["pooling"], shape.dtype)))


def to_kernels(law: JointPrior, values: Values) -> tuple[Array, Array]:
    """Return (d, K) locations and (d, d, K) factors."""
    factors = joint_coordinates.to_factor(law.freedom, law.rate(), values["variance"].T)
    return joint_coordinates.to_locations(law, values["location"]), factors


def to_values(fixed: Prior, shared: Shared, locations: Array, factors: Array) -> Values:
    law, values = JointPrior.of(fixed, shared), {}
    if fixed.spike is not None:
        values = {"pooling": shared.pooling}
        values["shape"] = joint_coordinates.from_shape(law, shared.shape)
        # With the shape as it will be rebuilt, so that its rounding does not reach the factors.
        law = law_at(fixed, law.dim, values)
    return values | {
        "location": joint_coordinates.from_locations(law, locations),
        "variance": joint_coordinates.from_factor(law.freedom, law.rate(), factors).T,
    }
