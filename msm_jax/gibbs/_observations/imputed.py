"""Rounded or censored values, each of which gets a value inside its interval in every sweep."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from msm_jax._numerics import variates
from msm_jax._numerics.blocks import extent, fold_blocks
from msm_jax._numerics.categorical import descend, look_up, search_tree
from msm_jax._numerics.variates import Seed, stream
from msm_jax.gibbs._observations.listed import Listed, Sums
from msm_jax.gibbs._observations.protocol import ABSENT, Components
from msm_jax.gibbs._observations.spanned import Spanned

BLOCK = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Imputed(Spanned, Listed):
    copies: Int[Array, " N"]
    """The row of every single observation, padded with `ABSENT` to one `BLOCK` or whole ones."""

    @property
    def capacity(self) -> int:
        return len(self.copies)

    def add_to(self, seed: Seed, sums: Sums, components: Components) -> Sums:
        """Draw the node of each observation given its span, then its value given the node."""
        tree = search_tree(components.of_spans(self.spans, self.group))
        kernel_table = components.kernel_table

        def add(sums: Sums, number: Array, copies: Array) -> Sums:
            row = jnp.maximum(copies, 0)
            nodes = descend(
                tree, row, variates.uniform(stream(seed, "nodes", number), row.shape, tree.dtype)
            )
            ends = (look_up(end, row) for end in self.spans[:2])
            value = kernel_table.at(nodes).draw_within(stream(seed, "values", number), *ends)
            group = jnp.where(copies == ABSENT, ABSENT, look_up(self.group, row))
            return sums.add(stream(seed, "statistics", number), kernel_table, nodes, value, group)

        # Longer blocks save overhead, and waste more on padding.
        size = 2 * BLOCK if self.capacity % (8 * BLOCK) == 0 else min(self.capacity, BLOCK)
        return fold_blocks(add, sums, self.copies, size, extent(self.copies != ABSENT))
