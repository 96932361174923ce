"""Wishart laws, in the layout of `matrices`. A precision P is held as lower triangular R, P = R'R.

With `freedom` v and `rate` B, the density of P is |P|^((v - d - 1) / 2) exp(-tr(B P) / 2) / Z.
Its inverse is then inverse Wishart with scale matrix B.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from msm_jax._multivariate.model import matrices
from msm_jax._numerics.special import stirling_excess
from msm_jax._workarounds import materialise


def _steps(dim: int, like: Array) -> Array:
    return jnp.arange(dim, dtype=like.dtype).reshape(dim, *(1,) * like.ndim) / 2


def gamma_shapes(freedom: Array, dim: int) -> Array:
    """Return the shapes of the (d, ...) gamma variates that `factor` needs."""
    return freedom / 2 - _steps(dim, freedom)[::-1]


def bartlett(log_gammas: Array, noise: Array) -> Array:
    """Return R for B = I, from the gammas' logs and the lower triangle of (d, d, ...) normals."""
    dim = len(noise)
    below = np.tri(dim, k=-1, dtype=bool).reshape(dim, dim, *(1,) * (noise.ndim - 2))
    roots = materialise(2**0.5 * jnp.exp(jnp.maximum(log_gammas, -40) / 2))
    return materialise(jnp.where(below, noise, matrices.identity(dim, noise) * roots))


def factor(log_gammas: Array, noise: Array, rate: Array) -> Array:
    """Draw R, the factor of a Wishart matrix, for any B."""
    return matrices.product(bartlett(log_gammas, noise), matrices.whitener(rate))


def log_normaliser(freedom: Array, log_det: Array, dim: int) -> Array:
    """Return log Z + v d / 2 - d (d - 1) log(pi) / 4, where `log_det` is that of B / v.

    The large terms are cancelled on paper, for the sake of float32.
    """
    half = freedom / 2
    steps = _steps(dim, half)
    gammas = (
        stirling_excess(half - steps)
        + (half - steps) * jnp.log1p(-steps / half)
        + steps * (1 - jnp.log(half))
    )
    return gammas.sum(0) - half * log_det


def log_det(rate: Array) -> Array:
    return -2 * matrices.log_diagonal(matrices.whitener(rate))
