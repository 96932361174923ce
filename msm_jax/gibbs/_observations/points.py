"""Exact values, laid out in padded blocks and narrow bins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from msm_jax.gibbs._observations.protocol import ABSENT, Spans

SMALL, MEDIUM, LARGE = 256, 1024, 8192
"""The classes of size. The padding, the depth, the allocator and the moves change only here."""


class Points(NamedTuple):
    """Exact values, each in a narrow bin. `value`, `group` and `bin` are (N,)."""

    value: Float[Array, " N"]
    group: Int[Array, " N"]
    bin: Int[Array, " N"]
    bins: Spans


def block_size(capacity: int) -> int:
    """Return how many observations are handled at once. Whole blocks of padding are skipped."""
    return min(capacity, max(MEDIUM, min(capacity // 16, LARGE)))


def num_bins(capacity: int, num_groups: int) -> int:
    # Every group has its own table over the bins, so many groups get fewer bins.
    bins = 128 if capacity <= LARGE else 256 if capacity <= 2**16 else 512
    return bins if num_groups < 4 else bins // 2


def points_of(values: Float[Array, " n"], groups: Int[Array, " n"], num_groups: int = 1) -> Points:
    """Bin (n,) arrays inside jit, and ignore entries whose group is `ABSENT`."""
    padding = -len(values) % block_size(len(values))
    group = jnp.pad(groups.astype(jnp.int32), (0, padding), constant_values=ABSENT)
    value = jnp.where(group == ABSENT, 0, jnp.pad(values, (0, padding)))
    size = num_bins(len(value), num_groups)
    # A fixed map to (0, 1) needs no sort. Poor bins only cost time: every use is corrected.
    level = 0.5 + 0.5 * value / jnp.hypot(value, 1.5)
    bin_index = jnp.clip((level * size).astype(jnp.int32), 0, size - 1)
    segment = jnp.where(group == ABSENT, size, bin_index)
    count = jax.ops.segment_sum(jnp.ones_like(group), segment, size)
    lower = jnp.where(count > 0, jax.ops.segment_min(value, segment, size), 0)
    upper = jnp.where(count > 0, jax.ops.segment_max(value, segment, size), 0)
    return Points(value, group, bin_index, Spans(lower, upper, count))
