"""Kernels on a bounded support: each is a normal truncated to the bounds."""

import jax.numpy as jnp
from jax import Array

from msm_jax._special import normal_log_mass

_REACH = 3.0
"""How many sds beyond a bound a kernel's mode may lie. At 3 its visible part is nearly
exponential, so a density can slope at the edge; much further out it would be a spike there."""


def truncate(bounds: Array | None, locations: Array, sds: Array) -> tuple[Array, Array]:
    """Each kernel's mode, and the log of its mass within the bounds (2,)."""
    if bounds is None:
        return locations, jnp.zeros_like(locations)
    lower, upper = (jnp.where(jnp.isinf(end), 0, end) for end in bounds)
    modes = jnp.where(jnp.isinf(bounds[0]), locations, jnp.maximum(locations, lower - _REACH * sds))
    modes = jnp.where(jnp.isinf(bounds[1]), modes, jnp.minimum(modes, upper + _REACH * sds))
    return modes, normal_log_mass(bounds[0], bounds[1], modes, sds)
