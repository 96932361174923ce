"""Loops over padded arrays that stop where the padding starts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._numerics.devices import by_platform

_LARGEST_WHOLE = 2**18
"""Rows. A table of more by all the nodes might not fit in an accelerator's memory."""


def extent(present: Array) -> Array:
    """Return one past the position of the last True."""
    return jnp.max(jnp.where(present, lax.iota(jnp.int32, len(present)) + 1, 0))


def fold_blocks(
    update: Any, start: Any, arrays: Any, size: int, stop: Array, at_once: Any = None
) -> Any:
    """Fold `update(total, number, block)` over the blocks that begin before `stop`.

    An accelerator takes the arrays whole, with `at_once` if that is given.
    """
    whole = len(jax.tree.leaves(arrays)[0])
    while whole > _LARGEST_WHOLE and whole % 2 == 0:
        whole //= 2
    if whole == size and at_once is None:
        return _fold(update, start, arrays, size, stop)
    return by_platform(
        lambda: _fold(update, start, arrays, size, stop),
        lambda: _fold(at_once or update, start, arrays, whole, stop),
    )


def _fold(update: Any, start: Any, arrays: Any, size: int, stop: Array) -> Any:
    if len(jax.tree.leaves(arrays)[0]) == size:
        return update(start, 0, arrays)

    def body(number: Array, total: Any) -> Any:
        block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, number * size, size), arrays)
        return update(total, number, block)

    return lax.fori_loop(jnp.int32(0), (stop + (size - 1)) // size, body, start)
