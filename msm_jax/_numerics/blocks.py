"""Loops over padded arrays that stop where the padding starts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def extent(present: Array) -> Array:
    """One past the position of the last True."""
    return jnp.max(jnp.where(present, lax.iota(jnp.int32, len(present)) + 1, 0))


def fold_blocks(update: Any, start: Any, arrays: Any, size: int, stop: Array) -> Any:
    """Fold `update(total, number, block)` over the blocks of `arrays` that begin before `stop`."""
    if len(jax.tree.leaves(arrays)[0]) == size:
        return update(start, 0, arrays)

    def body(number: Array, total: Any) -> Any:
        block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, number * size, size), arrays)
        return update(total, number, block)

    return lax.fori_loop(jnp.int32(0), (stop + (size - 1)) // size, body, start)
