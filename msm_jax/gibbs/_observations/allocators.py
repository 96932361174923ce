"""Draw the node of each exact value. Every method here has the same target."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from msm_jax._numerics import variates
from msm_jax._numerics.blocks import extent
from msm_jax._numerics.categorical import descend, draw_columns, look_up, scaled_exp, tree_of_masses
from msm_jax.gibbs._observations.protocol import ABSENT, Components, Spans

_CACHED_COLUMNS = 64
"""Observations per dense table on a CPU: few enough to stay in its first-level cache."""

_LEAST_ENVELOPE = 1e-25

Allocator = Callable[[Array, Array, Array, Array], Array]
"""(seed, value, group, bin) of one block -> nodes."""


def direct(components: Components) -> Allocator:
    """Allocate a block from one dense table, in the few large steps that suit a GPU."""

    def allocate(seed: Array, value: Array, group: Array, _: Array) -> Array:
        u = variates.uniform(seed, value.shape, value.dtype)
        return draw_columns(components.of_values(value, group), u)

    return allocate


def _draw_listed(
    components: Components,
    block: tuple[Float[Array, " n"], Int[Array, " n"], Float[Array, " n"]],
    listed: Int[Array, " n"],
    count: Int[Array, ""],
    nodes: Int[Array, " n"],
) -> Int[Array, " n"]:
    """Draw directly at the first `count` positions `listed`; block is (value, group, u)."""
    width = min(_CACHED_COLUMNS, len(nodes))

    def body(number: Array, nodes: Array) -> Array:
        positions = lax.dynamic_slice_in_dim(listed, number * width, width)
        value, group, u = (array.at[positions].get(mode="clip") for array in block)
        drawn = draw_columns(components.of_values(value, group), u)
        return nodes.at[positions].set(drawn, mode="drop")

    return lax.fori_loop(jnp.int32(0), (count + (width - 1)) // width, body, nodes)


def chunked(components: Components) -> Allocator:
    """Return `direct` in cache-sized pieces, and stop where the padding starts."""

    def allocate(seed: Array, value: Array, group: Array, _: Array) -> Array:
        u = variates.uniform(seed, value.shape, value.dtype)
        width = min(2 * _CACHED_COLUMNS, len(value))

        def draw(number: Array, nodes: Array) -> Array:
            # A last piece that overlaps the one before it repeats the same draws.
            *piece, own_u = (
                lax.dynamic_slice_in_dim(x, number * width, width) for x in (value, group, u)
            )
            drawn = draw_columns(components.of_values(*piece), own_u)
            return lax.dynamic_update_slice_in_dim(nodes, drawn, number * width, 0)

        count = (extent(group != ABSENT) + (width - 1)) // width
        return lax.fori_loop(jnp.int32(0), count, draw, jnp.zeros_like(group))

    return allocate


def by_envelope(components: Components, bins: Spans) -> Allocator:
    """Allocate by rejection, from a table of each kernel's largest value in each bin.

    The few rejected values get a direct draw, so the result is exact and needs no memory of the
    last sweep. The cost is O(n log K + G B K) plus O(K) for each rejection.
    """
    kernels = components.kernel_table.column()
    least = kernels.falloff(jnp.clip(kernels.mode, bins.lower, bins.upper))
    heights = components.log_heights()
    # The groups share the exponentials. Where their product underflows, every value is rejected.
    envelope = scaled_exp(heights)[:, :, None] * scaled_exp(-least)[:, None, :]
    tree = tree_of_masses(envelope.reshape(len(least), -1))

    def allocate(seed: Array, value: Array, group: Array, bin_index: Array) -> Array:
        u = variates.uniform(seed, (2, len(value)), value.dtype)
        column = jnp.maximum(group, 0) * len(bins.lower) + bin_index
        nodes = descend(tree, column, u[0])
        falloff = components.kernel_table.at(nodes).falloff(value)
        acceptance = jnp.exp(look_up(least.ravel(), nodes * len(bins.lower) + bin_index) - falloff)
        acceptance = jnp.where(look_up(tree[0], column) > _LEAST_ENVELOPE, acceptance, 0)
        rejected = (u[1] > acceptance) & (group != ABSENT)
        # Given a rejection, u[1] is uniform above the acceptance: rescaling saves a third draw.
        fresh = (u[1] - acceptance) / (1 - acceptance)
        listed, count = _positions_of(rejected)
        return _draw_listed(components, (value, group, fresh), listed, count, nodes)

    return allocate


def _positions_of(flags: Bool[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """Return the positions of the True flags, padded out of range, and their number."""
    size = len(flags)

    rank = jnp.cumsum(flags, dtype=jnp.int32)
    listed = jnp.full(size, size, jnp.int32).at[jnp.where(flags, rank - 1, size)]
    return listed.set(lax.iota(jnp.int32, size), mode="drop"), rank[-1]
