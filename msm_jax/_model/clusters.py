"""What an allocation leaves for the moves that follow it."""

from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float, Int


class ClusterStatistics(NamedTuple):
    """A summary of the observations at each node."""

    counts: Int[Array, "G K"]
    """(G, K) integers."""
    mean: Float[Array, "... K"]
    """Where each cluster lies."""
    detail: Float[Array, "... K"]
    """Whatever else its likelihood needs, in a form that the kernels or the observations choose."""
    rejected: Int[Array, "G K"] | None = None
    """(G, K): choices of a node that its gate rejected. Only the sticks learn from them."""

    def at(self, nodes: Int[Array, " M"]) -> "ClusterStatistics":
        return jax.tree.map(lambda x: x[..., nodes], self)

    def chosen(self) -> Int[Array, "G K"]:
        """Count how often the sticks led to each node."""
        return self.counts if self.rejected is None else self.counts + self.rejected

    def size(self) -> Float[Array, " K"]:
        return self.counts.sum(0).astype(self.mean.dtype)
