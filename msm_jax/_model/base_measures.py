"""Priors on the kernels, for any base measure. `msm_jax.base_measures` gives the conventions."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from msm_jax._numerics import binary_tree, checks, variates

_Quantile = Callable[[Array], Array]


def cells(quantile: _Quantile, depth: int) -> tuple[Array, Array]:
    """This gives the (K,) ends of the cells [q((h - 1) / 2^s), q(h / 2^s)]; q is G0's quantile.

    Examples:
        >>> [ends.tolist() for ends in cells(lambda level: 10 * level, depth=1)]
        [[0.0, 0.0, 5.0], [10.0, 5.0, 10.0]]
    """
    depth = checks.depth(depth, minimum=0)
    edges = quantile(jnp.asarray(np.linspace(0, 1, 2**depth + 1)))
    # At 0 and 1 rounding can carry a quantile function past its pole, as with tan.
    edges = edges.at[0].set(jnp.where(edges[0] <= edges[1], edges[0], -jnp.inf))
    edges = edges.at[-1].set(jnp.where(edges[-1] >= edges[-2], edges[-1], jnp.inf))
    first, last = binary_tree.leaf_ranges(depth)
    return edges[first], edges[last]


def sample_locations(key: Array, quantile: _Quantile, depth: int) -> Array:
    """This draws each node's location from G0, truncated to the node's cell; (K,).

    Examples:
        >>> import jax
        >>> root, left, right = sample_locations(jax.random.key(0), jax.scipy.special.ndtri, 1)
        >>> bool(left < 0 < right)
        True
    """
    depth, dtype = checks.depth(depth, minimum=0), jnp.result_type(float)
    u = variates.uniform(variates.seed_from(key), (binary_tree.num_nodes(depth),), dtype)
    position, count = (
        jnp.asarray(x, dtype)
        for x in (binary_tree.positions(depth), 2.0 ** binary_tree.scales(depth))
    )
    margin = jnp.finfo(dtype).eps
    return quantile(jnp.clip((position + u) / count, margin, 1 - margin))


def sample_variances(
    key: Array,
    k: ArrayLike,
    lam: ArrayLike,
    depth: int,
    *,
    c: Callable[[Array], Array] = lambda scale: 0.5**scale,
) -> Array:
    """This draws c(s) W for each node, with W ~ InvGamma(k, lam) and a decreasing c; (K,).

    Examples:
        >>> sample_variances(jax.random.key(0), k=64.0, lam=64.0, depth=2).shape
        (7,)
    """
    checks.positive(k=k, lam=lam)
    depth = checks.depth(depth, minimum=0)
    scale = jnp.asarray(binary_tree.scales(depth), jnp.result_type(float, k, lam))
    log_gamma = variates.log_gamma(variates.seed_from(key), jnp.full_like(scale, k))
    return c(scale) * lam * jnp.exp(-log_gamma)
