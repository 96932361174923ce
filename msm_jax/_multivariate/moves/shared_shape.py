"""Update what the covariances share, with the empty nodes integrated out."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from msm_jax._multivariate.model import joint_prior, matrices, wishart
from msm_jax._multivariate.model.joint_prior import JointPrior, Shared
from msm_jax._numerics import variates
from msm_jax._numerics.variates import Seed, stream

_CANDIDATES = 8


def update_shared(seed: Seed, law: JointPrior, occupied: Array, factors: Array) -> Shared:
    """Draw the pooling with the shape integrated out, then the shape, which is conjugate.

    The pooling takes a Gibbs step on a few evenly spaced logs, laid at random around its own.
    """
    if law.line.spike is None:
        return law.shared
    dim, dtype = law.dim, factors.dtype
    u = variates.uniform(stream(seed, "pooling"), (_CANDIDATES + 2,), dtype)
    steps = jnp.arange(_CANDIDATES, dtype=dtype) - jnp.floor(u[0] * _CANDIDATES)
    poolings = law.shared.pooling * jnp.exp(steps * variates.log_uniform_between(u[1], 0.05, 1))
    freedoms = replace(law, shared=law.shared._replace(pooling=poolings)).freedom

    # Each precision, scaled so that its mean is the inverse of the shape whatever the pooling.
    scaled = factors * jnp.exp((law.log_rate() - jnp.log(law.freedom)) / 2)
    count = occupied.sum(dtype=dtype)
    log_dets = jnp.where(occupied, 2 * matrices.log_diagonal(scaled), 0).sum()
    summed = jnp.where(occupied, matrices.gram(scaled), 0).sum(-1, keepdims=True)
    totals = law.shape_freedom + count * freedoms
    rates = law.shape_freedom * matrices.identity(dim, summed) + freedoms * summed
    scores = (
        wishart.log_normaliser(totals, wishart.log_det(rates / totals), dim)
        - count * wishart.log_normaliser(freedoms, jnp.zeros((), dtype), dim)
        + freedoms / 2 * log_dets
        + joint_prior.pooling_prior().log_prob(poolings)
        + jnp.log(poolings)
    )
    chosen = jnp.argmax(scores - jnp.log(-jnp.log(u[2:])))
    shape = joint_prior.sample_shape(stream(seed, "shape"), totals[chosen], rates[..., chosen])
    return Shared(shape, poolings[chosen])
