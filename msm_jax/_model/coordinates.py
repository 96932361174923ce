"""Unconstrained coordinates for a density, for the methods that follow gradients."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from msm_jax._model import priors, sticks
from msm_jax._model.kernel_prior import KernelPrior, variance_from_log
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior
from msm_jax._numerics import binary_tree
from msm_jax._numerics.special import log_gamma_ratio


class Free(NamedTuple):
    """The logits (G, I), and each node's place in its cell and log variance (K,)."""

    stop: Float[Array, "*G I"]
    right: Float[Array, "*G I"]
    location: Float[Array, " K"]
    variance: Float[Array, " K"]


def log_gamma_moments(shape: Float[Array, "*n"]) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
    """Approximate the mean and variance of log Gamma(shape), without costly polygammas."""
    return jnp.log(shape + 0.5) - 1 / shape, 1 / shape**2 + 1 / (shape + 0.5)


def log_ratio_moments(
    top: Float[Array, "..."] | None, bottom: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return a rough mean and sd of log(G_top / G_bottom), where G_None is 1."""
    mean, variance = (0.0, 0.0) if top is None else log_gamma_moments(top)
    other_mean, other_variance = log_gamma_moments(bottom)
    return mean - other_mean, jnp.sqrt(variance + other_variance)


def log_ratio_log_density(
    x: Float[Array, "..."], top: Float[Array, "..."] | None, bottom: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Return the log density of log(G_top / G_bottom), the logit of a Beta(top, bottom)."""

    def log_gamma(shape: Array) -> Array:
        return log_gamma_ratio(jnp.zeros((), int), shape)

    if top is None:
        return -bottom * x - jnp.exp(-jnp.maximum(x, -60)) - log_gamma(bottom)
    log_beta = log_gamma(top) + log_gamma(bottom) - log_gamma(top + bottom)
    return top * jax.nn.log_sigmoid(x) + bottom * jax.nn.log_sigmoid(-x) - log_beta


def variance_offset(law: KernelPrior) -> Float[Array, " K"]:
    """Return the log variance less log(G_spike / G_k)."""
    return law.log_rate() - (0 if law.spike is None else jnp.log(law.spike))


class _Cells(NamedTuple):
    """Each standard cell has a finite end, a length, and a side that is open (-1, 0 or 1)."""

    anchor: Float[Array, " M"]
    length: Float[Array, " M"]
    opening: Float[Array, " M"]
    root: Bool[Array, " M"]


def _cells(law: KernelPrior, nodes: Any = None) -> _Cells:
    lower, upper = law.standard_cells()
    open_low, open_high = jnp.isinf(lower), jnp.isinf(upper)
    cells = _Cells(
        anchor=jnp.where(open_low, jnp.where(open_high, 0, upper), lower),
        length=jnp.where(open_low | open_high, 1, upper - lower),
        opening=open_high.astype(lower.dtype) - open_low,
        root=open_low & open_high,
    )
    return cells if nodes is None else _Cells(*(x[nodes] for x in cells))


def _neighbours(law: KernelPrior, nodes: Any) -> list[Float[Array, " M"]]:
    """Count the cells of each node's scale before it and after it; and the log of all of them."""
    before, count = binary_tree.positions(law.depth), 2.0 ** binary_tree.scales(law.depth)
    tables = (jnp.asarray(x, law.centre.dtype) for x in (before, count - 1 - before, np.log(count)))
    return [x if nodes is None else x[nodes] for x in tables]


def to_locations(
    law: KernelPrior, free: Float[Array, "... M"], nodes: Any = None
) -> tuple[Float[Array, "... M"], Float[Array, "... M"]]:
    """Return locations from real numbers, and log(d location / d free) on G0's own scale.

    A finite cell is reached by a sigmoid and an open one by a softplus, stretched by sinh when
    G0 has heavy tails. Unlike a quantile function, this loses nothing far into the tails.
    `free` is for all the nodes, or for `nodes`. For a tabulated G0 it is the logit of the share of
    the cell's mass that lies below.
    """
    if not isinstance(law.base, str):
        before, after, log_count = _neighbours(law, nodes)
        below, above = jax.nn.log_sigmoid(free), jax.nn.log_sigmoid(-free)
        logits = jnp.logaddexp(jnp.log(before), below) - jnp.logaddexp(jnp.log(after), above)
        locations = law.centre + law.spread * law.base.at_logits(logits)
        return locations, below + above - log_count - law.location_log_density(locations)
    anchor, length, opening, root = _cells(law, nodes)
    reach = jnp.where(root, free, jax.nn.softplus(free))
    log_slope = jnp.where(root, 0, jax.nn.log_sigmoid(free))
    if law.base == "student":
        reach = jnp.clip(reach, -40, 40)
        reach, log_slope = jnp.sinh(reach), log_slope + jnp.logaddexp(reach, -reach) - math.log(2)
    finite = (opening == 0) & ~root
    offset = jnp.where(finite, length * jax.nn.sigmoid(free), jnp.where(opening < 0, -reach, reach))
    inner_slope = jnp.log(length) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
    return law.centre + law.spread * (anchor + offset), jnp.where(finite, inner_slope, log_slope)


def from_locations(
    law: KernelPrior, locations: Float[Array, "... M"], nodes: Any = None
) -> Float[Array, "... M"]:
    """Return the inverse of `to_locations`."""
    if not isinstance(law.base, str):
        *others, log_count = _neighbours(law, nodes)
        logits, _ = law.base.logits((locations - law.centre) / law.spread)
        logs = (log_count + jax.nn.log_sigmoid(sign * logits) for sign in (1, -1))
        below, above = (
            jnp.where(
                count > 0, jnp.log(jnp.maximum(jnp.exp(x) - count, jnp.finfo(x.dtype).eps)), x
            )
            for x, count in zip(logs, others, strict=True)
        )
        return below - above
    anchor, length, opening, root = _cells(law, nodes)
    offset = (locations - law.centre) / law.spread - anchor
    tiny = jnp.finfo(offset.dtype).eps
    fraction = jnp.clip(offset / length, tiny, 1 - tiny)
    reach = jnp.arcsinh(offset) if law.base == "student" else offset
    outward = jnp.maximum(opening * reach, tiny)
    outer = jnp.where(root, reach, outward + jnp.log(-jnp.expm1(-outward)))
    return jnp.where((opening == 0) & ~root, jnp.log(fraction) - jnp.log1p(-fraction), outer)


def location_log_density(law: KernelPrior, free: Float[Array, "... K"]) -> Float[Array, "... K"]:
    """Return the log prior density of each node's free location."""
    locations, log_slope = to_locations(law, free)
    log_cell_mass = jnp.asarray(binary_tree.scales(law.depth) * -math.log(2), locations.dtype)
    return law.location_log_density(locations) + log_slope - log_cell_mass


def log_prior(fixed: Prior, free: Free) -> Float[Array, ""]:
    """Return the log density of the coordinates given the hyperparameters."""
    (a, b, c, d), law = priors.stick_shapes(fixed), priors.kernel_prior(fixed)
    return (
        log_ratio_log_density(free.stop, a, b).sum()
        + log_ratio_log_density(free.right, c, d).sum()
        + location_log_density(law, free.location).sum()
        + log_ratio_log_density(free.variance - variance_offset(law), law.spike, law.k).sum()
    )


def to_mixture(fixed: Prior, free: Free) -> Mixture:
    locations, _ = to_locations(priors.kernel_prior(fixed), free.location)
    return Mixture(
        sticks.log_weights(free.stop, free.right), locations, variance_from_log(free.variance)
    )


def standardisation(fixed: Prior) -> tuple[Free, Free]:
    """Return shifts and scales that give each coordinate about mean 0 and sd 1 under the prior.

    Standardised coordinates barely depend on the hyperparameters, which spares NUTS a funnel.
    """
    (a, b, c, d), law = priors.stick_shapes(fixed), priors.kernel_prior(fixed)
    offset = variance_offset(law)
    mean, sd = log_ratio_moments(law.spike, law.k)
    location = jnp.zeros_like(offset), jnp.ones_like(offset)
    parts = (
        log_ratio_moments(a, b),
        log_ratio_moments(c, d),
        location,
        (offset + mean, sd * location[1]),
    )
    shifts, scales = zip(*parts, strict=True)
    return Free(*shifts), Free(*scales)
