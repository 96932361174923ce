"""Whitening for a precision shaped like an arrow: G blocks that meet only in a shared one."""

from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from msm_jax._numerics.xla import for_each_matrix

product = partial(jnp.einsum, precision=lax.Precision.HIGHEST)
"""`einsum` that an accelerator may not round to TF32."""


def _inverse_root(matrix: Array) -> Array:
    """W with W W' the inverse of `matrix`."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(
        lower, identity, left_side=True, lower=True, transpose_a=True
    )


class Arrow(NamedTuple):
    """A linear map from standard normals to coordinates with that precision, linear in G to apply.

    Coordinates are (G + S, M): a row for each block, then the shared block in S rows.
    """

    own: Array
    """(G, M, M)."""
    from_shared: Array
    """((G + S) M, S M)."""

    @classmethod
    def of_scores(cls, own: Array, shared: Array) -> Self:
        """For the identity plus the sum of the outer products of G x U scores.

        A score of block g is `own[g, :, u]` (G, M, U) there and `shared[g, :, u]` (G, S M, U) in
        the shared block.
        """
        size, width = own.shape[1], shared.shape[1]
        blocks = product("gau,gbu->gab", own, own) + jnp.eye(size, dtype=own.dtype)
        roots = for_each_matrix(_inverse_root, blocks)
        links = product("gba,gbc->gac", roots, product("gau,gbu->gab", own, shared))
        schur = product("gau,gbu->ab", shared, shared) - product("gab,gac->bc", links, links)
        root = _inverse_root(schur + jnp.eye(width, dtype=own.dtype))
        follow = -product("gab,gbc->gac", roots, product("gab,bc->gac", links, root))
        return cls(roots, jnp.concatenate([follow.reshape(-1, width), root]))

    def __call__(self, normals: Array) -> Array:
        blocks = len(self.own)
        own = (self.own * normals[:blocks, None]).sum(-1)
        shared = (self.from_shared * normals[blocks:].ravel()).sum(-1).reshape(normals.shape)
        return shared + jnp.pad(own, [(0, len(normals) - blocks), (0, 0)])
