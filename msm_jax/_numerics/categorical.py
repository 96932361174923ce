"""Draw a node from each column of a table of log chances.

Tables have nodes on their first axis, so that the arithmetic vectorises over observations.
"""

from functools import reduce
from itertools import accumulate

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msm_jax._workarounds import materialise

_UNROLLED_NODES = 127
"""Larger trees would take too long to compile row by row."""


def look_up(table: Array, *indices: Array) -> Array:
    """Return `table[indices]` without bounds checks, which cost as much as the look-up."""
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def column_peaks(log_table: Array) -> Array:
    """Return `max` over the rows, by halves, since a CPU does not vectorise the reduction."""
    while len(log_table) > 1:
        half = (len(log_table) + 1) // 2
        first, last = log_table[:half], log_table[-half:]
        log_table = lax.select(lax.gt(first, last), first, last)
    return materialise(log_table[0])


def scaled_exp(log_table: Array) -> Array:
    """Return exp(log_table), with each column scaled so that its largest entry is 1."""
    # Fused with the maximum, the logs would not be vectorised.
    log_table = materialise(log_table)
    return jnp.exp(log_table - column_peaks(log_table))


def column_log_sums(log_table: Array) -> Array:
    """Return `logsumexp` over a few rows, which XLA would hand to its threaded library too."""
    peaks = jnp.nan_to_num(column_peaks(lax.stop_gradient(log_table)), neginf=0)
    return jnp.log(reduce(lax.add, _rows(materialise(jnp.exp(log_table - peaks))))) + peaks


def search_tree(log_table: Array) -> Array:
    """Return `tree_of_masses` for exp(log_table)."""
    # Fused with the padding, the exponentials would not be vectorised.
    return tree_of_masses(materialise(scaled_exp(log_table)))


def tree_of_masses(masses: Array) -> Array:
    """Return partial sums of the columns of a (K, R) table, for `descend`.

    Row 0 holds the totals. The other rows form a heap from 1, which holds the mass of the left
    half at each halving. It stands in for `cumsum`, which measures five times slower on a CPU.
    """
    size = max(2, 1 << (len(masses) - 1).bit_length())
    sums = jnp.pad(masses, [(0, size - len(masses)), (0, 0)])
    negligible, levels = jnp.finfo(sums.dtype).epsneg, []
    while len(sums) > 1:
        left, right = sums[0::2], sums[1::2]
        # Rounding must never send a draw to a half that has no mass.
        pivot = jnp.where(left <= negligible * right, 0, left)
        levels.append(jnp.where(right <= negligible * left, jnp.inf, pivot))
        sums = left + right
    return jnp.concatenate([sums, *reversed(levels)])


def descend(tree: Array, column: Array, u: Array) -> Array:
    """Draw one node from the stated column for each uniform `u`, in O(log K)."""
    size, width = tree.shape
    flat = tree.ravel()

    def halve(_: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        remaining, row = current
        pivot = look_up(flat, row * width + column)
        right = remaining >= pivot
        return jnp.where(right, remaining - pivot, remaining), 2 * row + right

    start = u * look_up(flat, column), jnp.ones(u.shape, jnp.int32)
    return lax.fori_loop(0, size.bit_length() - 1, halve, start)[1] - size


def draw_columns(log_table: Array, u: Array) -> Array:
    """Draw one node from every column of a (K, n) table."""
    if len(log_table) > _UNROLLED_NODES:
        return descend(search_tree(log_table), lax.iota(jnp.int32, len(u)), u)
    return draw_by_mass(scaled_exp(log_table), u)


def draw_by_mass(masses: Array, u: Array) -> Array:
    """Return `draw_columns`, for a table that is not in logs."""
    if len(masses) > _UNROLLED_NODES:
        return draw_columns(jnp.log(masses), u)
    *sums, total = accumulate(_rows(masses), lax.add)
    return _count_below(sums, jnp.minimum(u, 1) * total)


def turn_columns(log_table: Array, u: Array, present: Array, turn: Array) -> Array:
    """Step from the `present` node of each column, and keep the law of `draw_columns`.

    The chances lie round a circle. A uniform point of the present node's arc moves on by `turn`,
    a share of the circle, and so stays uniform. At one half, a node is left as often as its law
    allows. Where `present` is negative, the draw is a fresh one.
    """
    rows = _rows(scaled_exp(log_table))
    *sums, total = accumulate(rows, lax.add)
    behind = (row * jnp.clip(present - node + u, 0, 1) for node, row in enumerate(rows))
    place = jnp.where(present < 0, u * total, reduce(lax.add, behind)) + turn * total
    return _count_below(sums, jnp.where(place > total, place - total, place))


def _rows(table: Array) -> list[Array]:
    """List the rows, whose running sums then compile to one loop over the columns."""
    return [lax.index_in_dim(table, node, keepdims=False) for node in range(len(table))]


def _count_below(sums: list[Array], target: Array) -> Array:
    passed = (lax.convert_element_type(lax.lt(below, target), np.int32) for below in sums)
    return reduce(lax.add, passed, jnp.zeros(target.shape, jnp.int32))
