"""Values that are known exactly."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float, Int

from msm_jax._model.kernels import KernelTable
from msm_jax._numerics import variates
from msm_jax._numerics.blocks import extent, fold_blocks
from msm_jax._numerics.variates import Seed, stream
from msm_jax.gibbs._observations import allocators
from msm_jax.gibbs._observations.listed import Listed, Sums
from msm_jax.gibbs._observations.points import MEDIUM, Points, block_size
from msm_jax.gibbs._observations.protocol import ABSENT, Components, Spans

_RATIO_BLOCK = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Exact(Listed):
    points: Points
    allocation: str = field(default="auto", metadata={"static": True})

    @property
    def capacity(self) -> int:
        return len(self.points.value)

    def coarse(self) -> Spans:
        return self.points.bins

    def coarse_counts(self, num_groups: int) -> Int[Array, "G U"]:
        _, group, bin_index, bins = self.points
        if num_groups == 1:
            return bins.counts[None]
        table = jnp.zeros((num_groups, len(bins.counts)), jnp.int32)
        return table.at[group, bin_index].add(group != ABSENT)

    def add_to(self, seed: Seed, sums: Sums, components: Components) -> Sums:
        points = self.points

        def add_by(allocate: allocators.Allocator) -> Callable:
            def add(sums: Sums, number: Array, block: tuple[Array, Array, Array]) -> Sums:
                return sums.add(
                    stream(seed, "statistics", number),
                    components.kernel_table,
                    allocate(stream(seed, "nodes", number), *block),
                    *block[:2],
                )

            return add

        by_envelope = partial(allocators.by_envelope, components, points.bins)
        direct = allocators.direct(components)
        if self.allocation == "auto":
            columns = components.weights.num_groups * len(points.bins.counts)
            table_pays = self.capacity > max(MEDIUM, 4 * columns)
            add = add_by(by_envelope() if table_pays else allocators.chunked(components))
            at_once = add_by(direct)
        else:
            add, at_once = add_by(by_envelope() if self.allocation == "binned" else direct), None
        size, stop = block_size(self.capacity), extent(points.group != ABSENT)
        return fold_blocks(add, sums, points[:3], size, stop, at_once)

    def log_ratio(self, pair: Components, skip: Bool[Array, ""]) -> Float[Array, ""]:
        def add(total: Array, _: Array, block: tuple[Array, Array]) -> Array:
            value, group = block
            before, after = jnp.exp(pair.of_values(value, group)).sum(1)
            return total + jnp.where(group == ABSENT, 0, jnp.log(after / before)).sum()

        value, group = self.points[:2]
        padding = (0, -len(value) % _RATIO_BLOCK)
        arrays = jnp.pad(value, padding), jnp.pad(group, padding, constant_values=ABSENT)
        stop = jnp.where(skip, 0, extent(group != ABSENT))
        return fold_blocks(add, jnp.zeros((), value.dtype), arrays, _RATIO_BLOCK, stop)

    def log_likelihood_estimate(
        self, seed: Seed, log_weights: Float[Array, " K"], kernel_table: KernelTable
    ) -> Float[Array, ""]:
        """Take one value from each bin, weighted by its count. The values must be sorted.

        Neighbouring values have nearly the same gradient, so this has far less noise than a simple
        random minibatch.
        """
        count = self.points.bins.counts
        u = variates.uniform(seed, count.shape, log_weights.dtype)
        chosen = jnp.cumsum(count) - 1 - (u * count.astype(u.dtype)).astype(count.dtype)
        log_kernels = kernel_table.column().log_density(self.points.value[jnp.maximum(chosen, 0)])
        return (count.astype(u.dtype) * logsumexp(log_weights[:, None] + log_kernels, 0)).sum()
