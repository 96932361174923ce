"""The paper's sweep in plain JAX, as one would first write it: the yardstick for speed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

DEPTH = 6
ALPHA, DELTA, BETA, SHAPE, RATE = -0.35, 0.5, 1.0, 64.0, 64.0

_SCALE = np.repeat(np.arange(DEPTH + 1), 2 ** np.arange(DEPTH + 1))
_POSITION = np.arange(len(_SCALE)) + 1 - 2**_SCALE
_LOWER, _UPPER = ndtri(_POSITION / 2**_SCALE), ndtri((_POSITION + 1) / 2**_SCALE)
_INNER = len(_SCALE) // 2


class State(NamedTuple):
    log_weights: Array
    locations: Array
    variances: Array


def init() -> State:
    """Return equal weights at every scale, and kernels at the middle of their priors."""
    fields = (
        -_SCALE * np.log(2) - np.log(DEPTH + 1),
        ndtri((_POSITION + 0.5) / 2**_SCALE),
        0.5**_SCALE,
    )
    return State(*map(jnp.asarray, fields))


def _log_beta_pair(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    gammas = jax.random.loggamma(key, jnp.stack([a, b]))
    first, second = jax.nn.log_softmax(gammas, axis=0)
    return first, second


def _draw_log_weights(key: Array, count: Array) -> Array:
    levels = jnp.split(count, 2 ** np.arange(1, DEPTH + 1) - 1)
    for scale in reversed(range(DEPTH)):
        levels[scale] += levels[scale + 1].reshape(-1, 2).sum(1)
    reach = jnp.concatenate(levels)
    left, right = reach[1::2], reach[2::2]
    first = jnp.stack([1 - DELTA + count[:_INNER], BETA + right])
    second = jnp.stack([ALPHA + DELTA * (_SCALE[:_INNER] + 1) + left + right, BETA + left])
    (stop, go_right), (go_on, go_left) = _log_beta_pair(key, first, second)
    arrive, weights = jnp.zeros(1), []
    for scale in range(DEPTH):
        nodes = slice(2**scale - 1, 2 ** (scale + 1) - 1)
        weights.append(arrive + stop[nodes])
        turns = jnp.stack([go_left[nodes], go_right[nodes]], 1)
        arrive = ((arrive + go_on[nodes])[:, None] + turns).ravel()
    return jnp.concatenate([*weights, arrive])


def step(key: Array, state: State, y: Array) -> State:
    keys, size = jax.random.split(key, 4), len(_SCALE)
    log_kernels = jax.scipy.stats.norm.logpdf(
        y[:, None], state.locations, jnp.sqrt(state.variances)
    )
    nodes = jax.random.categorical(keys[0], state.log_weights + log_kernels)
    count = jax.ops.segment_sum(jnp.ones_like(y), nodes, size)
    precision = 1 + count / state.variances
    mean, sd = jax.ops.segment_sum(y, nodes, size) / state.variances / precision, precision**-0.5
    z = jax.random.truncated_normal(keys[1], (_LOWER - mean) / sd, (_UPPER - mean) / sd)
    locations = jnp.clip(mean + sd * z, np.maximum(_LOWER, -9), np.minimum(_UPPER, 9))
    squares = jax.ops.segment_sum((y - locations[nodes]) ** 2, nodes, size)
    precisions = jnp.exp(jax.random.loggamma(keys[2], SHAPE + count / 2))
    variances = (RATE * 0.5**_SCALE + squares / 2) / precisions
    return State(_draw_log_weights(keys[3], count), locations, variances)
