"""The data as a sweep sees it, and their likelihood with the allocations summed out."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._special import normal_log_span

ABSENT = -1
"""The group of a padding entry."""

SMALL_CAPACITY = 1024
"""Up to here a table of node probabilities costs more than it saves."""

_LARGEST_BLOCK = 8192


class Spans(NamedTuple):
    """Distinct intervals with their multiplicities; (U,) each. Equal ends mean an exact value."""

    lower: Array
    upper: Array
    counts: Array


class Points(NamedTuple):
    """Exact values, each in one of a few narrow bins. `value`, `group` and `bin` are (N,)."""

    value: Array
    group: Array
    bin: Array
    bins: Spans


class Censored(NamedTuple):
    """Observations known only to lie in a span; `group` is (U,).

    `copies` (M,) lists the row of every single observation, padded with `ABSENT`. It is None when
    the counts are too large to list, and the sweep then never looks at single observations.
    """

    spans: Spans
    group: Array
    copies: Array | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observations:
    """Standardised data. With `bounds` (2,), every kernel is truncated to them."""

    points: Points | None
    censored: Censored | None = None
    bounds: Array | None = None
    num_groups: int = field(default=1, metadata={"static": True})

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self)[0].dtype

    @property
    def capacity(self) -> int:
        """An upper bound on the number of observations, known before they are."""
        if self.censored is not None and self.censored.copies is None:
            return 2**31
        lists = self.points and self.points.value, self.censored and self.censored.copies
        return sum(len(entries) for entries in lists if entries is not None)

    def all_spans(self) -> Spans:
        """Every observation as a span: the bins of the exact values first, then the rest."""
        parts = [] if self.points is None else [self.points.bins]
        parts += [] if self.censored is None else [self.censored.spans]
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)


def block_size(capacity: int) -> int:
    """How many observations are handled at once. Whole blocks of padding are skipped."""
    return min(capacity, max(SMALL_CAPACITY, min(capacity // 16, _LARGEST_BLOCK)))


def num_bins(capacity: int, num_groups: int) -> int:
    """Every group has its own table over the bins, so many groups get fewer bins."""
    bins = 128 if capacity <= SMALL_CAPACITY else 256 if capacity <= 2**16 else 512
    return bins if num_groups < 4 else bins // 2


def from_values(values: Array, groups: Array, num_groups: int = 1) -> Observations:
    """Observations from (n,) arrays inside jit. Entries whose group is `ABSENT` are ignored."""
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
    points = Points(value, group, bin_index, Spans(lower, upper, count))
    return Observations(points, num_groups=num_groups)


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


def span_log_kernels(spans: Spans, locations: Array, sds: Array) -> Array:
    """Log likelihood of each span under each kernel, shape (K, U), before any truncation."""
    return normal_log_span(spans.lower, spans.upper, locations[..., None], sds[..., None])
