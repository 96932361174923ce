"""Multiscale stick-breaking weights. `msm_jax.sticks` gives the conventions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from msm_jax._numerics import binary_tree, checks, variates


class StickShapes(NamedTuple):
    """In the general prior, S ~ Beta(a, b) and R ~ Beta(c, d), each of shape (..., I)."""

    a: Float[Array, "... I"]
    b: Float[Array, "... I"]
    c: Float[Array, "... I"]
    d: Float[Array, "... I"]


def _floats(*values: ArrayLike) -> list[Array]:
    arrays = list(map(jnp.asarray, values))
    return [array.astype(jnp.result_type(float, *arrays)) for array in arrays]


def shapes(
    alpha: ArrayLike,
    delta: ArrayLike,
    beta: ArrayLike,
    depth: int,
    *,
    concentration: ArrayLike = 1.0,
) -> StickShapes:
    """Return the shapes of the sticks' Beta priors.

    At scale s, S ~ Beta(g (1 - delta), g (alpha + delta (s + 1))) and R ~ Beta(beta, beta).
    The concentration g is 1 in the paper. It leaves every expected weight alone; below 1 it
    pushes each S towards 0 or 1, so that fewer nodes carry the mass.

    Examples:
        >>> shapes(alpha=1.0, delta=0.25, beta=1.0, depth=2).b.tolist()
        [1.25, 1.5, 1.5]
    """
    checks.sticks(alpha, delta)
    checks.positive(beta=beta, concentration=concentration)
    depth = checks.depth(depth, minimum=0)
    alpha, delta, beta, g = (x[..., None] for x in _floats(alpha, delta, beta, concentration))
    scale = jnp.asarray(binary_tree.scales(depth)[: 2**depth - 1], alpha.dtype)
    stop, go = g * (1 - delta), g * (alpha + delta * (scale + 1))
    return StickShapes(*jnp.broadcast_arrays(stop, go, beta, beta))


def sample(
    key: PRNGKeyArray, shapes: StickShapes
) -> tuple[Float[Array, "... I"], Float[Array, "... I"]]:
    """Draw (logit S, logit R), each of shape (..., I).

    Examples:
        >>> stop, right = sample(jax.random.key(0), shapes(1.0, 0.0, 1.0, depth=3))
        >>> stop.shape
        (7,)
    """
    stacked = jnp.stack(jnp.broadcast_arrays(*shapes))
    a, b, c, d = variates.log_gamma(
        variates.seed_from(key), stacked.astype(jnp.result_type(stacked, float))
    )
    return a - b, c - d


def log_weights(stop: Float[Array, "... I"], right: Float[Array, "... I"]) -> Float[Array, "... K"]:
    """Return log weights (..., K) from logit S and logit R (..., I).

    A weight is S at its node, times (1 - S) and R or 1 - R at each ancestor. S is 1 at scale D.

    Examples:
        >>> jnp.exp(log_weights(jnp.zeros(1), jnp.zeros(1))).round(2).tolist()
        [0.5, 0.25, 0.25]
    """
    stop, right = jnp.broadcast_arrays(stop, right)
    *batch, inner = stop.shape
    turns = jax.nn.log_sigmoid(jnp.stack([-right, right], -1))
    descents = (jax.nn.log_sigmoid(-stop)[..., None] + turns).reshape(*batch, 2 * inner)
    unpadded = [(0, 0)] * len(batch)
    reach = binary_tree.path_sums(jnp.pad(descents, [*unpadded, (1, 0)]))
    return reach + jnp.pad(jax.nn.log_sigmoid(stop), [*unpadded, (0, inner + 1)])


def logits(
    log_weights: Float[Array, "... K"],
) -> tuple[Float[Array, "... I"], Float[Array, "... I"]]:
    """Return logit S and logit R (..., I), the inverse of `log_weights` (..., K)."""
    reach = binary_tree.subtree_log_sums(log_weights)
    left, right = reach[..., 1::2], reach[..., 2::2]
    return log_weights[..., : left.shape[-1]] - jnp.logaddexp(left, right), right - left


def _reach(alpha: ArrayLike, delta: ArrayLike, depth: int) -> Float[Array, "... D"]:
    """Return the chance of reaching each of the scales 1..D."""
    alpha, delta = (x[..., None] for x in _floats(alpha, delta))
    scale = jnp.arange(1, depth + 1, dtype=alpha.dtype)
    go = alpha + delta * scale
    return jnp.cumprod(go / (go + 1 - delta), axis=-1)


def expected_weights(alpha: ArrayLike, delta: ArrayLike, depth: int) -> Float[Array, "... D+1"]:
    """Return the prior mean of the total weight at each scale 0..D, shape (..., D + 1).

    Examples:
        >>> expected_weights(alpha=1.0, delta=0.0, depth=2).tolist()
        [0.5, 0.25, 0.25]
    """
    checks.sticks(alpha, delta)
    reach = _reach(alpha, delta, checks.integer("depth", depth, minimum=0))
    return -jnp.diff(reach, prepend=1, append=0)


def expected_scale(
    alpha: ArrayLike, delta: ArrayLike, depth: int | None = None
) -> Float[Array, "..."]:
    """Return the prior mean of the scale at which an observation stops.

    With `depth=None` the tree is infinite, and the mean is (alpha + delta) / (1 - 2 delta) for
    delta < 1/2 and `inf` from 1/2 up.

    >>> float(expected_scale(1.25, 0.25)), float(expected_scale(1.0, 0.5))
    (3.0, inf)
    """
    checks.sticks(alpha, delta)
    if depth is not None:
        return _reach(alpha, delta, checks.integer("depth", depth, minimum=0)).sum(-1)
    alpha, delta = _floats(alpha, delta)
    margin = 1 - 2 * delta
    return jnp.where(margin > 0, (alpha + delta) / jnp.where(margin > 0, margin, 1), jnp.inf)


def alpha_for_scale(
    scale: ArrayLike, delta: ArrayLike, depth: int | None = None
) -> Float[Array, "..."]:
    """Find the alpha whose `expected_scale` is `scale`.

    Where there is none (delta >= 1/2 on an infinite tree, or a scale outside (0, depth)) it
    raises `ValueError`; under a JAX transformation, which cannot raise, it returns NaN.

    >>> round(float(alpha_for_scale(3, 0.5, depth=6)), 3)
    1.014
    """
    checks.sticks(1.0, delta)
    checks.positive(scale=scale)
    target, discount = jnp.broadcast_arrays(*_floats(scale, delta))
    if depth is None:
        checks.require(
            delta,
            lambda value: value < 0.5,
            "On an infinite tree the expected scale is infinite for delta >= 1/2, so no alpha "
            "gives a finite one. Pass depth=, or a delta below 1/2",
        )
        alpha = target * (1 - 2 * discount) - discount
        return jnp.where((discount < 0.5) & (target > 0), alpha, jnp.nan)
    levels = checks.integer("depth", depth, minimum=1)
    checks.require(scale, lambda value: value < levels, f"scale must be below depth={levels}")

    def excess(log_offset: Array) -> Array:
        return _reach(jnp.exp(log_offset) - discount, discount, levels).sum(-1) - target

    def halve(step: Array, guess: Array) -> Array:
        return guess - jnp.sign(lax.stop_gradient(excess(guess))) * 16 * 0.5 ** step.astype(
            guess.dtype
        )

    root = lax.fori_loop(np.int32(0), np.int32(56), halve, jnp.zeros_like(target))
    # One Newton step from the root carries the derivative of the implicit function.
    residual, slope = jax.jvp(excess, (root,), (jnp.ones_like(root),))
    alpha = jnp.exp(root - residual / lax.stop_gradient(slope)) - discount
    return jnp.where((target > 0) & (target < levels), alpha, jnp.nan)
