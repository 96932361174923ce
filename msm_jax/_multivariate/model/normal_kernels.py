"""Normal kernels of several variables, with the locations and factors of `JointPrior`.

A cluster's `mean` is (d, K), and its `detail` is the (d, d, K) scatter about that mean.
"""

import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._multivariate.model import matrices, wishart
from msm_jax._multivariate.model.joint_prior import JointPrior
from msm_jax._numerics import variates
from msm_jax._numerics.special import LOG_SQRT_2PI
from msm_jax._numerics.variates import GammaDraw, Seed, stream
from msm_jax._workarounds import materialise

_WRITTEN_OUT = 8
"""Up to this many variables, sums written out measure faster than a matrix product."""

_OVERSHOOT = 0.8


def log_density(locations: Array, factors: Array, values: Array) -> Array:
    """Return log N(values; locations, (R' R)^-1), for (d, ...) vectors and (d, d, ...) R."""
    squares = matrices.total(matrices.apply(factors, values - locations) ** 2)
    return matrices.log_diagonal(factors) - squares / 2 - len(values) * LOG_SQRT_2PI


def log_densities(locations: Array, factors: Array, values: Array) -> Array:
    """Return the table (K, n) of `log_density`, which skips the zeros of the K factors."""
    dim = len(values)
    peaks = materialise(matrices.log_diagonal(factors) - dim * LOG_SQRT_2PI)
    if dim > _WRITTEN_OUT:
        stretched = jnp.einsum("ijk,jn->ikn", factors, values, precision="highest")
        errors = list(stretched - materialise(matrices.apply(factors, locations))[..., None])
    else:
        offsets = [values[j] - locations[j, :, None] for j in range(dim)]
        errors = [
            matrices.total(factors[i, j, :, None] * offsets[j] for j in range(i + 1))
            for i in range(dim)
        ]
    return peaks[:, None] - matrices.total(error * error for error in errors) / 2


def scatter_about(clusters: ClusterStatistics, locations: Array) -> Array:
    return clusters.detail + clusters.size() * matrices.outer(clusters.mean - locations)


def log_likelihood(clusters: ClusterStatistics, locations: Array, factors: Array) -> Array:
    """Return the part of each cluster's log likelihood that its location changes; (..., K)."""
    errors = (factors * (locations - clusters.mean)[..., None, :, :]).sum(-2)
    return -clusters.size() * (errors**2).sum(-2) / 2


def factors_given(seed: Seed, law: JointPrior, clusters: ClusterStatistics) -> GammaDraw:
    """Make a Gibbs step for the factors. Its `finish` also takes the locations."""
    shapes = wishart.gamma_shapes(law.freedom + clusters.size(), law.dim)
    noise = variates.normal(seed, clusters.detail.shape, shapes.dtype)

    def finish(log_gammas: Array, locations: Array) -> Array:
        return wishart.factor(log_gammas, noise, law.rate() + scatter_about(clusters, locations))

    return GammaDraw([shapes], finish)


def conditional(
    seed: Seed,
    law: JointPrior,
    clusters: ClusterStatistics,
    locations: Array,
    factors: Array,
) -> GammaDraw:
    """Draw locations given factors, then factors. Empty nodes come from the prior."""
    locations = move_locations(stream(seed, "locations"), law, clusters, locations, factors)
    shapes, finish = factors_given(stream(seed, "factors"), law, clusters)
    return GammaDraw(shapes, lambda log_gammas: (locations, finish(log_gammas, locations)))


def move_locations(
    seed: Seed, law: JointPrior, clusters: ClusterStatistics, locations: Array, factors: Array
) -> Array:
    """Make a Metropolis step from the prior, and two that keep the likelihood.

    The latter are autoregressive. The first is over-relaxed (Adler, 1981): it lands beyond the
    cluster's mean, which speeds kernels that overlap. The second is short, for a cluster that
    presses on a wall of its cell. Coordinate-wise Gibbs steps would crawl along a thin kernel.
    """
    dim, size = law.dim, clusters.size()
    u = variates.uniform(seed, (3, dim + 2, len(size)), size.dtype)
    fresh = materialise(law.locations_at(u[-1, :dim]))
    before, after = log_likelihood(clusters, jnp.stack([locations, fresh]), factors)
    locations = jnp.where((size == 0) | (jnp.log(u[-1, -1]) < after - before), fresh, locations)

    noise = materialise(variates.to_normal(u[:-1, :dim]))
    offsets = law.offsets(noise, factors, jnp.maximum(size, 1))
    short = variates.log_uniform_between(u[0, -2], 0.1, 1)
    keeps = jnp.stack([jnp.full_like(size, -_OVERSHOOT), jnp.sqrt(1 - short**2)])
    lower, upper = law.cells()

    def step(turn: Array, current: Array) -> Array:
        kept = keeps[turn] * (current - clusters.mean)
        moved = clusters.mean + kept + jnp.sqrt(1 - keeps[turn] ** 2) * offsets[turn]
        log_ratio = law.location_log_density(moved) - law.location_log_density(current)
        inside = ((moved >= lower) & (moved <= upper)).all(0) & (size > 0)
        return jnp.where(inside & (jnp.log(u[turn, -1]) < log_ratio), moved, current)

    return lax.fori_loop(0, 2, step, locations)
