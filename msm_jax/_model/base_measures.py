"""Priors on the kernels, for any base measure. `msm_jax.base_measures` gives the conventions."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from msm_jax._numerics import binary_tree, checks, variates

Quantile = Callable[[Float[Array, "*n"]], Float[Array, "*n"]]
"""The quantile function of a base measure G0."""


def normal_quantile(level: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return the quantiles of the standard normal law."""
    return math.sqrt(2) * lax.erf_inv(2 * level - 1)


def student_quantile(level: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return the quantiles of Student's law on two degrees of freedom."""
    return (2 * level - 1) * lax.rsqrt(2 * level * (1 - level))


def cells(quantile: Quantile, depth: int) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
    """Return the (K,) ends of the cells [q((h - 1) / 2^s), q(h / 2^s)]; q is G0's quantile.

    Examples:
        >>> [ends.tolist() for ends in cells(lambda level: 10 * level, depth=1)]
        [[0.0, 0.0, 5.0], [10.0, 5.0, 10.0]]
    """
    depth = checks.depth(depth, minimum=0)
    edges = quantile(jnp.asarray(np.linspace(0, 1, 2**depth + 1)))
    # At 0 and 1 rounding can carry a quantile function past its pole, as with tan.
    low = jnp.where(edges[:1] <= edges[1], edges[:1], -jnp.inf)
    high = jnp.where(edges[-1:] >= edges[-2], edges[-1:], jnp.inf)
    edges = jnp.concatenate([low, edges[1:-1], high])
    first, last = binary_tree.leaf_ranges(depth)
    return edges[first], edges[last]


def locations_at(
    fraction: Float[Array, "*n"], quantile: Quantile, depth: int, nodes: Any = ...
) -> Float[Array, "*n"]:
    """Return the points that cut off this `fraction` of G0's mass in the cells of these nodes."""
    position, count = (
        jnp.asarray(x, fraction.dtype)[nodes]
        for x in (binary_tree.positions(depth), 2.0 ** binary_tree.scales(depth))
    )
    margin = jnp.finfo(fraction.dtype).eps
    return quantile(jnp.clip((position + fraction) / count, margin, 1 - margin))


def sample_locations(key: PRNGKeyArray, quantile: Quantile, depth: int) -> Float[Array, " K"]:
    """Draw each node's location from G0, truncated to the node's cell; (K,).

    Examples:
        >>> import jax
        >>> root, left, right = sample_locations(jax.random.key(0), jax.scipy.special.ndtri, 1)
        >>> bool(left < 0 < right)
        True
    """
    depth, dtype = checks.depth(depth, minimum=0), jnp.result_type(float)
    u = variates.uniform(variates.seed_from(key), (binary_tree.num_nodes(depth),), dtype)
    return locations_at(u, quantile, depth)


def sample_variances(
    key: PRNGKeyArray,
    k: ArrayLike,
    lam: ArrayLike,
    depth: int,
    *,
    c: Callable[[Float[Array, " K"]], Float[Array, " K"]] = lambda scale: 0.5**scale,
) -> Float[Array, " K"]:
    """Draw c(s) W for each node, with W ~ InvGamma(k, lam) and a decreasing c; (K,).

    Examples:
        >>> sample_variances(jax.random.key(0), k=64.0, lam=64.0, depth=2).shape
        (7,)
    """
    checks.positive(k=k, lam=lam)
    depth = checks.depth(depth, minimum=0)
    scale = jnp.asarray(binary_tree.scales(depth), jnp.result_type(float, k, lam))
    log_gamma = variates.log_gamma(variates.seed_from(key), jnp.full_like(scale, k))
    return c(scale) * lam * jnp.exp(-log_gamma)
