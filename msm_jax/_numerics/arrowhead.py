"""Whitening for an arrowhead precision matrix: G blocks that meet only in a shared one."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from msm_jax._numerics.devices import product
from msm_jax._workarounds import materialise


def _inner(left: Array, right: Array) -> Array:
    """Return `left @ right.mT`, as a sum: XLA would hand so small a product to other threads."""
    return (materialise(left)[..., :, None, :] * materialise(right)[..., None, :, :]).sum(-1)


def _inverse_roots(grams: Array) -> Array:
    """Return W with W W' the inverse of I + gram, for each of (G, M, M) Gram matrices.

    It orthogonalises the axes in turn, by hand: LAPACK's threads fight the chains for the cores,
    and a solve of this size then measures a hundred times slower.
    """
    size = grams.shape[-1]
    axes = jnp.arange(size)

    def add_axis(turn: Array, done: Array) -> Array:
        row = lax.dynamic_index_in_dim(grams, turn, 1, keepdims=False)
        overlaps = product("gab,gb->ga", done, row)
        direction = (axes == turn) - product("ga,gab->gb", overlaps, done)
        # Only rounding could make this difference negative.
        excess = jnp.maximum(jnp.where(axes == turn, row, -(overlaps**2)).sum(1), 0)
        return lax.dynamic_update_index_in_dim(
            done, direction * lax.rsqrt(1 + excess)[:, None], turn, 1
        )

    return lax.fori_loop(jnp.int32(0), jnp.int32(size), add_axis, jnp.zeros_like(grams)).mT


class ArrowheadRoot(NamedTuple):
    """A map from standard normals to coordinates with that precision, in time linear in G.

    Coordinates are (G + S, M): a row for each block, then the shared block in S rows.
    """

    own: Array
    """(G, M, M)."""
    from_shared: Array
    """((G + S) M, S M)."""

    @classmethod
    def of_scores(cls, own: Array, shared: Array) -> Self:
        """Return the root of the identity plus the sum of the outer products of G x U scores.

        A score of block g is `own[g, :, u]` (G, M, U) there and `shared[g, :, u]` (G, S M, U) in
        the shared block.
        """
        width = shared.shape[1]
        roots = _inverse_roots(_inner(own, own))
        links = _inner(_inner(shared, own), roots.mT)
        schur = (_inner(shared, shared) - _inner(links, links)).sum(0)
        root = _inverse_roots(schur[None])[0]
        follow = -_inner(roots, _inner(root.T, links.mT))
        return cls(roots, jnp.concatenate([follow.reshape(-1, width), root]))

    def __call__(self, normals: Array) -> Array:
        blocks = len(self.own)
        own = (self.own * normals[:blocks, None]).sum(-1)
        shared = product("ab,b->a", self.from_shared, normals[blocks:].ravel()).reshape(
            normals.shape
        )
        return shared + jnp.pad(own, [(0, len(normals) - blocks), (0, 0)])
