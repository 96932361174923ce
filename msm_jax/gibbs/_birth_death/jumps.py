"""The birth, the death and the random walk of a kernel, each with the density of proposing it.

Arrays are over M proposals. `floor` is the weight that parts light nodes from heavy ones.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from msm_jax._numerics import variates
from msm_jax._numerics.special import normal_logpdf

LARGEST_SHARE = 0.7
"""Of the pair's weight, for a newborn recipient."""

LIGHT_POWER = 0.3
"""A light weight is proposed with density w^(power - 1), and chosen for a birth by w^power."""

_NEWBORN = ((0.6, -0.2, 0.5), (1.1, -2.5, 1.8))
"""A twin of the donor, or a spike on it: the sd of its offset in the donor's sds, and the mean and
sd of the log of its variance over the donor's."""


class Component(NamedTuple):
    """Weighted kernels, or a variate for each of their three numbers."""

    weight: Float[Array, "*M"]
    location: Float[Array, "*M"]
    variance: Float[Array, "*M"]


def newborn(u: Float[Array, " M"], noise: Component, donor: Component) -> Component:
    """Return a kernel near the donor's, which then decides the node. It has no weight yet."""
    offset_sd, log_mean, log_sd = (jnp.where(u < 0.5, *x) for x in zip(*_NEWBORN, strict=True))
    return Component(
        weight=jnp.zeros_like(u),
        location=donor.location + offset_sd * jnp.sqrt(donor.variance) * noise.location,
        variance=donor.variance * jnp.exp(log_mean + log_sd * noise.variance),
    )


def birth(
    u: Float[Array, " M"], floor: Float[Array, ""], total: Float[Array, " M"], born: Component
) -> Component:
    """Return the `newborn` kernel with a log-uniform part of the pair's `total` weight."""
    return born._replace(weight=floor * jnp.exp(u * _log_range(floor, total)))


def birth_log_density(
    born: Component, donor: Component, floor: Float[Array, ""], total: Float[Array, " M"]
) -> Float[Array, " M"]:
    """Return the density of (log weight, location, log variance), given the donor as it was."""
    offset = (born.location - donor.location) * lax.rsqrt(donor.variance)
    log_ratio = jnp.log(born.variance) - jnp.log(donor.variance)
    twin, spike = (
        normal_logpdf(offset, 0.0, offset_sd) + normal_logpdf(log_ratio, mean, sd)
        for offset_sd, mean, sd in _NEWBORN
    )
    log_volume = 0.5 * jnp.log(donor.variance) + jnp.log(2 * _log_range(floor, total))
    return jnp.logaddexp(twin, spike) - log_volume


def death(u: Float[Array, " M"], floor: Float[Array, ""], spare: Component) -> Component:
    """Return the `spare` kernel, a draw from the prior, with a light weight."""
    return spare._replace(weight=floor * u ** (1 / LIGHT_POWER))


def death_log_odds(
    weight: Float[Array, " M"], floor: Float[Array, ""], other_vacancy: Float[Array, " M"]
) -> Float[Array, " M"]:
    """Return the chance that a birth picks this light node, over the density of a death's weight.

    The spare kernel's density cancels against its prior.
    """
    vacancy = other_vacancy + weight**LIGHT_POWER
    return LIGHT_POWER * jnp.log(floor) - math.log(LIGHT_POWER) - jnp.log(vacancy)


def random_walk(
    u: Float[Array, "2 M"], noise: Component, donor: Component, recipient: Component
) -> Component:
    """Return the recipient after a symmetric step in the log odds, location and log variance."""
    step = variates.log_uniform_between(u[0], 0.05, 1)
    odds_step = variates.log_uniform_between(u[1], 0.2, 2)
    odds = donor.weight / recipient.weight * jnp.exp(-odds_step * noise.weight)
    variance = recipient.variance * jnp.exp(step * noise.variance)
    sd = jnp.sqrt(jnp.sqrt(variance) * jnp.sqrt(recipient.variance))
    weight = (donor.weight + recipient.weight) / (1 + odds)
    return Component(weight, recipient.location + step * noise.location * sd, variance)


def _log_range(floor: Float[Array, ""], total: Float[Array, " M"]) -> Float[Array, " M"]:
    return jnp.log(LARGEST_SHARE * total / floor)
