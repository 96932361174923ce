"""The three things that can happen to a guest, each with the density of proposing it.

A kernel here is (weight, location, variance), and arrays end in an axis of M trades. `floor` is
the weight that parts light from heavy, and `noise` is (3, M) standard normal.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from msm_jax._numerics import variates
from msm_jax._numerics.special import normal_logpdf

LARGEST_SHARE = 0.7
"""Of the pair's weight, for a newborn guest."""

LIGHT_POWER = 0.3
"""A light weight is proposed with density w^(power - 1), and chosen for a birth by w^power."""

_NEWBORN = ((0.6, -0.2, 0.5), (1.1, -2.5, 1.8))
"""A twin of the host, or a spike on it: the sd of its offset in the host's sds, and the mean and
sd of the log of its variance over the host's."""


def newborn_kernel(u: Array, noise: Array, host: Array) -> tuple[Array, Array]:
    """A location and a variance near the host's. They come first, as they decide the node."""
    offset_sd, log_mean, log_sd = (jnp.where(u < 0.5, *x) for x in zip(*_NEWBORN, strict=True))
    location = host[1] + offset_sd * jnp.sqrt(host[2]) * noise[1]
    return location, host[2] * jnp.exp(log_mean + log_sd * noise[2])


def birth(u: Array, floor: Array, pair_weight: Array, kernel: tuple[Array, Array]) -> Array:
    """A light guest becomes heavy, with a `newborn_kernel` and a log-uniform weight."""
    return jnp.stack([floor * jnp.exp(u * _log_range(floor, pair_weight)), *kernel])


def birth_log_density(guest: Array, host: Array, floor: Array, pair_weight: Array) -> Array:
    """In (log weight, location, log variance), given the host as it was before the birth."""
    offset, log_host_variance = (guest[1] - host[1]) * lax.rsqrt(host[2]), jnp.log(host[2])
    twin, spike = (
        normal_logpdf(offset, 0.0, offset_sd)
        + normal_logpdf(jnp.log(guest[2]) - log_host_variance, mean, sd)
        for offset_sd, mean, sd in _NEWBORN
    )
    log_volume = 0.5 * log_host_variance + jnp.log(2 * _log_range(floor, pair_weight))
    return jnp.logaddexp(twin, spike) - log_volume


def death(u: Array, floor: Array, spare: Array) -> Array:
    """A heavy guest becomes light, and takes its `spare` kernel, a draw from the prior."""
    return jnp.stack([floor * u ** (1 / LIGHT_POWER), *spare])


def death_log_odds(weight: Array, floor: Array, other_vacancy: Array) -> Array:
    """The chance that a birth picks this light node, over the density of a death's log weight.

    The spare kernel's density cancels against its prior.
    """
    vacancy = other_vacancy + weight**LIGHT_POWER
    return LIGHT_POWER * jnp.log(floor) - math.log(LIGHT_POWER) - jnp.log(vacancy)


def nudge(u: Array, noise: Array, host: Array, guest: Array) -> Array:
    """A symmetric step in a heavy guest's log odds, location and log variance; `u` is (2, M)."""
    step = variates.log_uniform_between(u[0], 0.05, 1)
    odds = host[0] / guest[0] * jnp.exp(-variates.log_uniform_between(u[1], 0.2, 2) * noise[0])
    variance = guest[2] * jnp.exp(step * noise[2])
    location = guest[1] + step * noise[1] * jnp.sqrt(jnp.sqrt(variance) * jnp.sqrt(guest[2]))
    return jnp.stack([(host[0] + guest[0]) / (1 + odds), location, variance])


def _log_range(floor: Array, pair_weight: Array) -> Array:
    return jnp.log(LARGEST_SHARE * pair_weight / floor)
