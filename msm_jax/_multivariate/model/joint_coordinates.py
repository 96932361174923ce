"""Unconstrained coordinates for the kernels of several variables, as `coordinates` has for one.

A Wishart matrix has d (d + 1) / 2 of them, on a first axis: the standardised logs of its gamma
variates, and then the normals below the diagonal of its Bartlett factor. Their law ignores the
rate, which spares NUTS a funnel.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from msm_jax._model import coordinates
from msm_jax._multivariate.model import matrices, wishart
from msm_jax._multivariate.model.joint_prior import JointPrior
from msm_jax._numerics import binary_tree, variates
from msm_jax._numerics.special import normal_logpdf, stirling_excess
from msm_jax._numerics.variates import Seed


def to_locations(law: JointPrior, free: Array) -> Array:
    """Map free coordinates to locations within the cells; (d, K) each."""
    axis, nodes = law.sides()
    return coordinates.to_locations(axis, free, nodes)[0]


def from_locations(law: JointPrior, locations: Array) -> Array:
    axis, nodes = law.sides()
    return coordinates.from_locations(axis, locations, nodes)


def location_log_density(law: JointPrior, free: Array) -> Array:
    """Return the log density of each node's free location; (..., d, K) -> (..., K)."""
    axis, nodes = law.sides()
    locations, log_slopes = coordinates.to_locations(axis, free, nodes)
    log_jacobian = (log_slopes + jnp.log(axis.spread)).sum(-2)
    log_factor = law.log_cell_factor(jnp.asarray(binary_tree.scales(law.depth)))
    return law.location_log_density(locations) + log_factor + log_jacobian


def _gammas(freedom: Array, dim: int, like: Array) -> tuple[Array, Array, Array]:
    """Return the variates' shapes, and rough means and sds of their logs; (d, 1, ...) each."""
    shapes = wishart.gamma_shapes(freedom, dim).reshape(dim, *(1,) * (like.ndim - 1))
    mean, variance = coordinates.log_gamma_moments(shapes)
    return shapes, mean, jnp.sqrt(variance)


def wishart_from_noise(seed: Seed, freedom: Array, dim: int, noise: Array) -> Array:
    """Draw the coordinates of Wishart matrices, given normals of their shape."""
    shapes, mean, sd = _gammas(freedom, dim, noise)
    log_gammas = variates.log_gamma(seed, jnp.broadcast_to(shapes, noise[:dim].shape))
    return noise.at[:dim].set((log_gammas - mean) / sd)


def wishart_log_density(freedom: Array, dim: int, free: Array) -> Array:
    """Take (d (d + 1) / 2, ...) coordinates. Large terms cancel on paper, for float32."""
    shapes, mean, sd = _gammas(freedom, dim, free)
    excess = jnp.minimum(mean - jnp.log(shapes) + sd * free[:dim], 60)
    gammas = shapes * (excess - jnp.expm1(excess)) - stirling_excess(shapes) + jnp.log(sd)
    return gammas.sum(0) + normal_logpdf(free[dim:], 0.0, 1.0).sum(0)


def to_factor(freedom: Array, rate: Array, free: Array) -> Array:
    """Return the (d, d, ...) factor R of a Wishart matrix R'R."""
    dim = len(rate)
    _, mean, sd = _gammas(freedom, dim, free)
    places = np.zeros((dim, dim), np.int32)
    places[np.tril_indices(dim, -1)] = np.arange(dim, len(free))
    return wishart.factor(mean + sd * free[:dim], free[places], rate)


def from_factor(freedom: Array, rate: Array, factor: Array) -> Array:
    """Return the inverse of `to_factor`."""
    dim = len(rate)
    bartlett = matrices.product(factor, matrices.invert(matrices.whitener(rate)))
    log_gammas = 2 * jnp.log(matrices.diagonal(bartlett)) - jnp.log(2.0)
    _, mean, sd = _gammas(freedom, dim, log_gammas)
    return jnp.concatenate([(log_gammas - mean) / sd, bartlett[np.tril_indices(dim, -1)]])


def _shape_law(law: JointPrior) -> tuple[Array, Array]:
    freedom = law.shape_freedom
    return freedom, freedom * jnp.eye(law.dim, dtype=freedom.dtype)


def to_shape(law: JointPrior, free: Array) -> Array:
    """Return the (d, d) matrix A of `Shared`."""
    return matrices.gram(to_factor(*_shape_law(law), free))


def from_shape(law: JointPrior, shape: Array) -> Array:
    # A = R'R with R lower triangular is Cholesky's factorisation with the axes reversed.
    factor = matrices.invert(matrices.whitener(shape[::-1, ::-1])).T[::-1, ::-1]
    return from_factor(*_shape_law(law), factor)
