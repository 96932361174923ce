"""Many small matrices at once: vectors are (d, ...), matrices (d, d, ...), and the batch is last.

Written by hand because the arithmetic then vectorises over the batch, and because a batched LAPACK
call can hang a CPU whose cores all run chains (see `_workarounds.for_each_matrix`).
"""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msm_jax._workarounds import materialise


def total(terms: Any) -> Array:
    """Sum over a short first axis. Written out, it fuses with what makes its terms."""
    return reduce(jnp.add, terms)


def identity(size: int, like: Array) -> Array:
    """Return the identity, of shape (size, size, 1, ...), to broadcast against `like`."""
    return jnp.eye(size, dtype=like.dtype).reshape(size, size, *(1,) * (like.ndim - 2))


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(0, 1)


def diagonal(matrices: Array) -> Array:
    return total(matrices * identity(len(matrices), matrices))


def moment_terms(vectors: Array) -> Array:
    """Return the (p, ...) distinct products of the entries of (1, x), which `moments` sums."""
    entries = jnp.concatenate([jnp.ones_like(vectors[:1]), vectors])
    return materialise(jnp.concatenate([entries[i] * entries[i:] for i in range(len(entries))]))


def moments(sums: Array, dim: int) -> tuple[Array, Array, Array]:
    """Return the count, the mean, and the scatter about that mean."""
    first, second = np.triu_indices(dim + 1)
    places = np.zeros((dim + 1, dim + 1), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    count, mean = sums[0], materialise(sums[1 : dim + 1] / jnp.maximum(sums[0], 1))
    return count, mean, materialise(sums[places[1:, 1:]] - count * outer(mean))


def log_diagonal(matrices: Array) -> Array:
    """Return the log determinant of triangular matrices."""
    return total(jnp.log(diagonal(matrices)))


def outer(vectors: Array) -> Array:
    return vectors[:, None] * vectors


def apply(matrices: Array, vectors: Array) -> Array:
    return total(matrices[:, j] * vectors[j] for j in range(len(vectors)))


def product(left: Array, right: Array) -> Array:
    return materialise(total(left[:, j, None] * right[j] for j in range(len(right))))


def gram(matrices: Array) -> Array:
    """Return M' M."""
    return product(transpose(matrices), matrices)


def _row_numbers(like: Array) -> Array:
    return lax.iota(jnp.int32, len(like)).reshape(-1, *(1,) * (like.ndim - 1))


def whitener(matrices: Array) -> Array:
    """Return the inverse Cholesky factor: the lower triangular R with R M R' = I.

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
        below = jnp.where((rows > row) & (pivot > floors[row]), unit[:size, None], 0)
        return jnp.where(rows == row, unit, both - below * unit)

    eye = jnp.broadcast_to(identity(size, matrices), matrices.shape)
    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrices, eye], 1))[:, size:]


def invert(lower: Array) -> Array:
    """Invert lower triangular matrices."""
    rows = _row_numbers(lower)

    def eliminate(row: Any, inverse: Array) -> Array:
        unit = inverse[row] / lower[row, row]
        return jnp.where(rows == row, unit, inverse - lower[:, row, None] * unit)

    eye = jnp.broadcast_to(identity(len(lower), lower), lower.shape)
    return lax.fori_loop(0, len(lower), eliminate, eye)
