"""Beta sticks as a density of the weights themselves."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from msm_jax._model.sticks import StickShapes
from msm_jax._numerics import binary_tree
from msm_jax._numerics.devices import product


def _powers(
    shapes: StickShapes,
) -> tuple[Float[Array, " K"], Float[Array, " K"], Float[Array, " K"]]:
    """Return the exponents, in the density, of each weight, of the mass beneath, and of both."""
    a, b, c, d = shapes
    own, beneath, both = jnp.pad(jnp.stack([a, b - c - d, -a - b]), [(0, 0), (0, len(a) + 1)])
    return own, beneath, both + jnp.pad(jnp.stack([d, c], -1).ravel(), (1, 0))


def log_ratio(
    shapes: StickShapes, before: Float[Array, "G K"], after: Float[Array, "G K"]
) -> Float[Array, ""]:
    own, beneath, both = _powers(shapes)
    reach = binary_tree.subtree_log_sums(jnp.stack([before, after]))
    below = jnp.logaddexp(reach[..., 1::2], reach[..., 2::2])
    terms = own * (after - before) + both * (reach[1] - reach[0])
    return terms.sum() + (beneath[: below.shape[-1]] * (below[1] - below[0])).sum()


def near(
    shapes: StickShapes, others: Float[Array, "G K"], nodes: Int[Array, " M"]
) -> Callable[[Float[Array, "G M"]], Float[Array, ""]]:
    own, beneath, both = _powers(shapes)
    everyone, inner = lax.iota(jnp.int32, len(own)), len(own) // 2
    under = binary_tree.is_above(everyone, nodes[:, None])
    members = jnp.hstack([under[:, :inner], under | (everyone == nodes[:, None])]).astype(own.dtype)
    reach = binary_tree.subtree_sums(others)
    rest = jnp.hstack([reach[:, 1::2] + reach[:, 2::2], reach]) + 1e-30
    powers, own = jnp.append(beneath[:inner], both), own[nodes]

    def log_density(logs: Array) -> Array:
        masses = rest + product("gm,mk->gk", jnp.exp(logs), members)
        return (own * logs).sum() + (powers * jnp.log(masses)).sum()

    return log_density


def pair_log_ratio(
    shapes: StickShapes,
    weights: Float[Array, " K"],
    pair: Int[Array, "pair M"],
    before: Float[Array, "pair M"],
    after: Float[Array, "pair M"],
) -> Float[Array, " M"]:
    """Return the log ratio of the weights' prior densities, if those at each pair change.

    As a density on the simplex, an inner node of weight w with mass C beneath it contributes
    w^(a - 1) C^(b - c - d) (w + C)^(1 - a - b), and its children's subtree masses have the powers
    d - 1 and c - 1. A mass changes if it holds just one of the pair. The rest of it is built up
    from its parts, since a subtraction could cancel.
    """
    size, (a, b, c, d) = len(weights), shapes
    depth = binary_tree.depth_of(size)
    of_own, of_beneath, of_both = jnp.pad(
        jnp.stack([a - 1, b - c - d, 1 - a - b]), [(0, 0), (0, size - len(a))]
    )
    as_child = jnp.pad(jnp.stack([d, c], -1).ravel() - 1, (1, 0))
    reach = binary_tree.subtree_sums(weights)
    left, right = reach[1::2], reach[2::2]
    sibling = jnp.pad(jnp.stack([right, left], -1).ravel(), (1, 0))
    beneath = jnp.pad(left + right, (0, size - len(a)))
    table = jnp.stack([weights, sibling, beneath, of_beneath, of_both + as_child])

    paths = binary_tree.lineage(pair, depth)
    own, side, below, beneath_power, subtree_power = table[:, jnp.maximum(paths, 0)]
    level, last = lax.iota(jnp.int32, depth + 1), binary_tree.scale_of(pair)[..., None]
    own = jnp.where(level < last, own, 0)
    parts = jnp.where(level <= last, own + side, 0)
    rest = jnp.where(level[:, None] < level, parts[..., None, :], 0).sum(-1)
    rest += jnp.where(level == last, below, 0).sum(-1, keepdims=True)
    before, after = before[..., None], after[..., None]
    alone = (level <= last) & (paths != paths[::-1])
    alone_beneath = (level < last) & (alone | (paths == pair[::-1, :, None]))
    terms = jnp.where(
        alone, subtree_power * jnp.log((rest + own + after) / (rest + own + before)), 0
    )
    terms += jnp.where(alone_beneath, beneath_power * jnp.log((rest + after) / (rest + before)), 0)
    terms += jnp.where(level == last, of_own[pair][..., None] * jnp.log(after / before), 0)
    return terms.sum((0, 2))
