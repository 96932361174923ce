"""Many small matrices at once: vectors are (d, ...), matrices (d, d, ...), and the batch is last.

Written by hand because the arithmetic then vectorises over the batch, and because a batched LAPACK
call can hang a CPU whose cores all run chains (see `xla.for_each_matrix`).
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from msm_jax._numerics.xla import materialise

_UNROLLED = 3
"""Loops over more rows than this compile sooner as loops, and run as fast."""


def total(terms: Any) -> Array:
    """The sum over a short first axis. Written out, it fuses with what makes its terms."""
    return reduce(jnp.add, terms)


def identity(size: int, like: Array) -> Array:
    """(size, size, 1, ...), to broadcast against matrices such as `like`."""
    return jnp.eye(size, dtype=like.dtype).reshape(size, size, *(1,) * (like.ndim - 2))


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(0, 1)


def diagonal(matrices: Array) -> Array:
    return total(matrices * identity(len(matrices), matrices))


def log_diagonal(matrices: Array) -> Array:
    """The log determinant of triangular matrices."""
    return total(jnp.log(diagonal(matrices)))


def outer(vectors: Array) -> Array:
    return vectors[:, None] * vectors


def apply(matrices: Array, vectors: Array) -> Array:
    return total(matrices[:, j] * vectors[j] for j in range(len(vectors)))


def product(left: Array, right: Array) -> Array:
    return materialise(total(left[:, j, None] * right[j] for j in range(len(right))))


def gram(matrices: Array) -> Array:
    """M' M."""
    return product(transpose(matrices), matrices)


def _by_rows(size: int, step: Callable[[Any, Any], Any], start: Any) -> Any:
    if size <= _UNROLLED:
        return reduce(lambda carry, row: step(row, carry), range(size), start)
    return lax.fori_loop(0, size, step, start)


def _row_numbers(like: Array) -> Array:
    return lax.iota(jnp.int32, len(like)).reshape(-1, *(1,) * (like.ndim - 1))


def whitener(matrices: Array) -> Array:
    """The lower triangular R with R M R' = I, for positive definite M: its inverse Cholesky factor.

    A pivot that rounding has eaten is raised to the size of that rounding, so R is always finite.
    """
    size, rows = len(matrices), _row_numbers(matrices)
    limits = jnp.finfo(matrices.dtype)
    floors = size * limits.eps * diagonal(matrices) + limits.tiny

    def eliminate(row: Any, both: Array) -> Array:
        pivot = both[row, row]
        scale = lax.rsqrt(jnp.maximum(pivot, floors[row]))
        unit = both[row] * scale
        # Below a pivot that is all rounding, the column is too.
        below = jnp.where(pivot > floors[row], unit[:size], 0)[:, None]
        return materialise(
            jnp.where(rows == row, unit, both - jnp.where(rows > row, below * unit, 0))
        )

    eye = jnp.broadcast_to(identity(size, matrices), matrices.shape)
    return _by_rows(size, eliminate, jnp.concatenate([matrices, eye], 1))[:, size:]


def invert(lower: Array) -> Array:
    """Of lower triangular matrices."""
    rows = _row_numbers(lower)

    def eliminate(row: Any, inverse: Array) -> Array:
        unit = inverse[row] / lower[row, row]
        return materialise(jnp.where(rows == row, unit, inverse - lower[:, row, None] * unit))

    eye = jnp.broadcast_to(identity(len(lower), lower), lower.shape)
    return _by_rows(len(lower), eliminate, eye)
