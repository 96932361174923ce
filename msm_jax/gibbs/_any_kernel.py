"""The two steps of the sweep that hold for any family of kernels."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from msm_jax._model import sticks
from msm_jax._numerics import binary_tree, checks, variates
from msm_jax._numerics.categorical import draw_columns
from msm_jax.gibbs._weights.beta import posterior_shapes


def allocate(
    key: PRNGKeyArray, log_weights: Float[Array, " K"], log_kernels: Float[Array, "n K"]
) -> Int[Array, " n"]:
    """Draw each observation's node with probability proportional to weight x kernel.

    `log_weights` is (K,) and `log_kernels` (n, K); the result is (n,).

    Examples:
        >>> import jax
        >>> log_kernels = jnp.log(jnp.eye(3))
        >>> allocate(jax.random.key(0), jnp.log(jnp.full(3, 1 / 3)), log_kernels).tolist()
        [0, 1, 2]
    """
    if jnp.ndim(log_kernels) != 2 or jnp.shape(log_weights) != jnp.shape(log_kernels)[1:]:
        raise ValueError(
            "log_weights must have shape (K,) and log_kernels (n, K), but they have "
            f"{jnp.shape(log_weights)} and {jnp.shape(log_kernels)}."
        )
    log_table = (log_weights + log_kernels).T
    u = variates.uniform(variates.seed_from(key), log_table.shape[1:], log_table.dtype)
    return draw_columns(log_table, u)


def update_weights(
    key: PRNGKeyArray, nodes: Int[Array, " n"], shapes: sticks.StickShapes
) -> Float[Array, " K"]:
    """Draw log weights (K,), given the observations' nodes (n,) and `sticks.shapes`.

    Examples:
        >>> shapes = sticks.shapes(1.0, 0.0, 1.0, depth=1)
        >>> int(update_weights(jax.random.key(0), jnp.full(100, 2), shapes).argmax())
        2
    """
    size = 2 * shapes.a.shape[-1] + 1
    message = f"nodes must be whole numbers below {size}, at depth {binary_tree.depth_of(size)}"
    checks.require(nodes, lambda x: np.isin(x, np.arange(size)), message)
    count = jnp.zeros(size, jnp.int32).at[nodes].add(1)
    return sticks.log_weights(*sticks.sample(key, posterior_shapes(shapes, count)))
