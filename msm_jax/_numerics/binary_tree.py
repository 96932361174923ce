"""Index arithmetic for a complete binary tree in breadth-first order.

The root is node 0 and node i has children 2i + 1 and 2i + 2, so node (s, h) of the paper is
2^s + h - 2. Arrays hold their nodes on the last axis.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from msm_jax._numerics.devices import sum_by
from msm_jax._workarounds import materialise


def num_nodes(depth: int) -> int:
    return 2 ** (depth + 1) - 1


def depth_of(size: int) -> int:
    """Return the depth of the tree that has `size` nodes."""
    depth = size.bit_length() - 1
    if size < 1 or num_nodes(depth) != size:
        raise ValueError(f"A tree has 2^(depth + 1) - 1 nodes (1, 3, 7, ...), but got {size}.")
    return depth


def scales(depth: int) -> NDArray[np.int32]:
    """Return the scale of every node, shape (K,)."""
    levels = np.arange(depth + 1, dtype=np.int32)
    return np.repeat(levels, 2**levels)


def positions(depth: int) -> NDArray[np.int32]:
    """Return the position of every node within its scale, from 0, shape (K,)."""
    return np.arange(num_nodes(depth), dtype=np.int32) + 1 - (1 << scales(depth))


def scale_of(node: Array) -> Array:
    return 31 - lax.clz(node.astype(jnp.int32) + 1)


def lineage(node: Array, depth: int) -> Array:
    """Return the ancestors (..., D + 1) of `node`, itself included, and -1 below it."""
    rise = scale_of(node)[..., None] - jnp.arange(depth + 1, dtype=jnp.int32)
    return jnp.where(rise >= 0, ((node[..., None] + 1) >> jnp.maximum(rise, 0)) - 1, -1)


def is_above(node: Array, other: Array) -> Array:
    """Return whether `node` is a strict ancestor of `other`."""
    rise = scale_of(other) - scale_of(node)
    return (rise > 0) & ((other + 1) >> jnp.maximum(rise, 0) == node + 1)


def on_path_to(node: Array, size: int) -> Array:
    """Return the flags of `node` and its ancestors; (K,)."""
    nodes = lax.iota(jnp.int32, size)
    return (nodes == node) | is_above(nodes, node)


def _lineages(depth: int) -> NDArray[np.int32]:
    """Return `lineage` of every node as a constant, with K in place of -1. Shape (D + 1, K)."""
    size = num_nodes(depth)
    rise = scales(depth) - np.arange(depth + 1)[:, None]
    ancestors = (np.arange(1, size + 1) >> np.maximum(rise, 0)) - 1
    return np.where(rise >= 0, ancestors, size).astype(np.int32)


def path_sums(values: Array) -> Array:
    """Return the sum over each node and its ancestors; (..., K) -> (..., K)."""
    table = _lineages(depth_of(values.shape[-1]))
    padded = materialise(jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)]))
    return padded.at[..., table].get(mode="promise_in_bounds").sum(-2, dtype=values.dtype)


def subtree_sums(values: Array) -> Array:
    """Return the sum over each node and its descendants; (..., K) -> (..., K)."""
    table = _lineages(depth_of(values.shape[-1]))
    level, node = np.nonzero(table < values.shape[-1])
    members = jnp.moveaxis(values, -1, 0)[node]
    return jnp.moveaxis(sum_by(members, table[level, node], values.shape[-1]), 0, -1)


def subtree_log_sums(logs: Array) -> Array:
    """Return `subtree_sums` in logs, for weights that may underflow."""
    depth = depth_of(logs.shape[-1])
    levels = [logs[..., 2**depth - 1 :]]
    for scale in reversed(range(depth)):
        beneath = jnp.logaddexp(levels[0][..., 0::2], levels[0][..., 1::2])
        levels.insert(0, jnp.logaddexp(logs[..., 2**scale - 1 : 2 ** (scale + 1) - 1], beneath))
    return jnp.concatenate(levels, -1)


def leaf_ranges(depth: int) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Return the half-open range of the leaf positions under every node."""
    rise = depth - scales(depth)
    return positions(depth) << rise, (positions(depth) + 1) << rise
