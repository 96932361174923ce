"""What an allocation leaves for the moves that follow it."""

from typing import NamedTuple

from jax import Array


class Clusters(NamedTuple):
    """The observations at each node. The last axis of every field runs over the K nodes."""

    counts: Array
    """(G, K) integers."""
    mean: Array
    """Where each cluster lies."""
    detail: Array
    """Whatever else its likelihood needs, in a form that the kernels or the observations choose."""

    def at(self, nodes: Array) -> "Clusters":
        return Clusters(*(x[..., nodes] for x in self))

    def size(self) -> Array:
        return self.counts.sum(0).astype(self.mean.dtype)
