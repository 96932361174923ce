"""Random variates for the sweep: cheap on a CPU, and safe far into the tails.

Written by hand because the versions in `jax.random` measure several times slower
(`python -m benchmarks.samplers`) and its truncated normal fails beyond about 5.5 sd.

A *seed* is two uint32 words. `uniform(seed, ..., turn=t)` gives an independent block for each
t, so loops need no new seeds. Use a seed for `stream` or for draws, never for both.
"""

import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike
from jaxtyping import UInt32

from msm_jax._numerics.devices import by_platform
from msm_jax._workarounds import materialise

Seed = UInt32[Array, "2"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA
_MULTIPLIERS = (0x9E3779B1, 0x85EBCA6B)


@jax.jit
def threefry(seed: Seed, first: Array, second: Array) -> tuple[Array, Array]:
    """Return a block of Threefry-2x32-20, JAX's own generator, unrolled for a CPU to vectorise."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ jnp.uint32(_KEY_PARITY))
    x, y = first + keys[0], second + keys[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            x = x + y
            y = ((y << bits) | (y >> (32 - bits))) ^ x
        x, y = x + keys[block % 3], y + keys[(block + 1) % 3] + block
    return x, y


def _words(seed: Seed, size: int, turn: ArrayLike) -> Array:
    return threefry(seed, lax.iota(jnp.uint32, size), jnp.full(size, turn, jnp.uint32))[0]


def seed_from(key: Array) -> Array:
    """Return a seed from a JAX key, typed or raw."""
    if jax.random.key_data(key).ndim != 1:
        raise ValueError("key must be a single key; use jax.vmap for a batch of them.")
    return jax.random.bits(key, (2,), jnp.uint32)


def stream(seed: Seed, name: str, turn: ArrayLike = 0) -> Seed:
    """Return the seed of a named stream, which is independent for each name and each turn.

    Threefry gives independent streams for any distinct keys, so a congruential step on each word
    is enough. Hashing here too would double the time to compile a sweep.
    """
    offset = np.array([zlib.crc32(name.encode()), 1], np.uint32)
    stepped = seed * np.array(_MULTIPLIERS, np.uint32) + offset
    return stepped + np.array([0, 1], np.uint32) * jnp.asarray(turn, jnp.uint32)


def key_from(seed: Seed) -> Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def light_key(seed: Seed) -> Array:
    """Return a JAX key on our generator, for library code in a loop.

    With JAX's own, a step of `MSMGibbs` measures 1.6 times as long.
    """
    return jax.random.wrap_key_data(seed, impl=_LIGHT_KEYS)


def _bits(seed: Seed, width: int, shape: tuple[int, ...]) -> Array:
    size, dtype = math.prod(shape), jnp.dtype(f"uint{width}")
    if width < 64:
        return _words(seed, size, 0).astype(dtype).reshape(shape)
    high, low = _words(seed, 2 * size, 0).astype(dtype).reshape(2, *shape)
    return (high << 32) | low


_LIGHT_KEYS = define_prng_impl(
    key_shape=(2,),
    seed=lambda number: jnp.stack([number, number]).astype(jnp.uint32),
    split=lambda seed, shape: jnp.stack(
        [stream(seed, "split", turn) for turn in range(math.prod(shape))]
    ).reshape(*shape, 2),
    fold_in=lambda seed, number: stream(seed, "fold", number),
    random_bits=_bits,
    name="msm_jax",
    tag="msm",
)


def uniform(seed: Seed, shape: tuple[int, ...], dtype: Any, turn: ArrayLike = 0) -> Array:
    """Return uniform draws strictly inside (0, 1)."""
    size = math.prod(shape)
    if jnp.dtype(dtype).itemsize == 8:
        high, low = _words(seed, 2 * size, turn).reshape(2, size)
        grid, bits = high.astype(dtype) * 2.0**20 + (low >> 12).astype(dtype), 52
    else:
        grid, bits = (_words(seed, size, turn) >> 9).astype(jnp.int32).astype(dtype), 23
    return materialise((grid + 0.5) * 2.0**-bits).reshape(shape)


def to_normal(u: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * u - 1)


def normal(seed: Seed, shape: tuple[int, ...], dtype: Any) -> Array:
    """Return standard normal draws."""
    return to_normal(uniform(seed, shape, dtype))


def log_uniform_between(u: Array, low: float, high: float) -> Array:
    """Draw step sizes for random walks. A mix of scales spares us any tuning."""
    return low * jnp.exp(u * math.log(high / low))


def first_accepted(attempt: Callable[[Array], Array], start: Array, attempts: int) -> Array:
    """Replace each infinity in `start` by the first draw that `attempt(turn)` accepts.

    A rejected draw is infinite too: with a flag beside it, XLA would compute everything twice.
    A CPU stops as soon as it can. An accelerator makes all the attempts at once, so that its host
    need not wait for each. They must be so many that all fail with a chance under 2^-53; that
    leaves a 0.
    """

    def merge(value: Array, draw: Array) -> Array:
        return jnp.where(value == jnp.inf, draw, value)

    def in_turn() -> Array:
        return lax.while_loop(
            lambda carry: (carry[1] == jnp.inf).any() & (carry[0] < attempts),
            lambda carry: (carry[0] + 1, merge(carry[1], attempt(carry[0]))),
            (jnp.uint32(0), start),
        )[1]

    def at_once() -> Array:
        draws = jax.vmap(attempt)(lax.iota(jnp.uint32, attempts))
        first = jnp.argmax(draws != jnp.inf, 0, keepdims=True)
        return merge(start, jnp.take_along_axis(draws, first, 0, mode="clip")[0])

    # Under `jit`, the two ways share one trace.
    attempt = jax.jit(attempt)
    return merge(by_platform(in_turn, at_once), jnp.zeros_like(start))


@jax.custom_jvp
def log_gamma(seed: Seed, shape: Array) -> Array:
    """Draw log G for G ~ Gamma(shape, 1), by Marsaglia and Tsang's method.

    Finite for shapes so small that G itself underflows.
    """
    small = shape < 1
    d = jnp.where(small, shape + 1, shape) - 1 / 3
    c, boost = lax.rsqrt(9 * d), jnp.where(small, 1 / shape, 0)

    def attempt(turn: Array) -> Array:
        u = uniform(seed, (2, *shape.shape), shape.dtype, turn)
        # Fused with what follows, the normals would not be vectorised.
        t = c * materialise(to_normal(u[0]))
        log_root = jnp.log1p(t)
        # The usual test with its large terms cancelled on paper, for the sake of float32.
        excess = jnp.log(u[1]) - 3 * d * (log_root - t * (1 - t * (0.5 - t / 3)))
        rejected = (t <= -1) | (excess > 0)
        # Given acceptance, `excess` is the log of a fresh uniform, which small shapes need.
        return jnp.where(rejected, jnp.inf, 3 * log_root + excess * boost)

    # At most 5% of the attempts fail.
    return jnp.log(d) + first_accepted(attempt, jnp.full_like(d, jnp.inf), 13)


@log_gamma.defjvp
def _log_gamma_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return the derivative of the draw at a fixed quantile, or its limit where G underflows."""
    shape, value = primals[1], log_gamma(*primals)
    variate = jnp.exp(jnp.maximum(value, -30))
    limit = (lax.digamma(shape + 1) - value) / shape
    slope = jnp.where(value > -30, lax.random_gamma_grad(shape, variate) / variate, limit)
    return value, slope * tangents[1]


class GammaDraw(NamedTuple):
    """A draw that is a function of gamma variates: their shapes, and that function of the logs."""

    shapes: list[Array]
    finish: Callable[..., Any]


def draw_together(seed: Seed, *draws: GammaDraw) -> list[Any]:
    """Return the draws. All their variates come from one loop, which compiles sooner."""
    shapes = [shape for draw in draws for shape in draw.shapes]
    flat = log_gamma(seed, jnp.concatenate([shape.ravel() for shape in shapes]))
    parts = iter(lax.split(flat, [shape.size for shape in shapes]))
    return [
        draw.finish(*(next(parts).reshape(shape.shape) for shape in draw.shapes)) for draw in draws
    ]


def truncated_normal(seed: Seed, mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    """Draw N(mean, sd^2) given that it lies in [lower, upper]; all arguments share one shape.

    An interval that holds the mean is inverted directly. Any other is sampled as an offset from
    its near end, by rejection from a truncated exponential, so no tail probability is formed.
    """
    low, high = (lower - mean) / sd, (upper - mean) / sd
    straddles = (low < 0) & (high > 0)
    near, width = jnp.maximum(low, -high), (upper - lower) / sd
    peak = jnp.minimum(2 / (near + jnp.hypot(near, 2)), width / 2)
    rate = jnp.maximum(near + peak, 1e-6)
    reach = jnp.expm1(-rate * width)
    erf_low, erf_high = lax.erf(low / math.sqrt(2)), lax.erf(high / math.sqrt(2))
    almost_one = 1 - float(jnp.finfo(mean.dtype).epsneg)

    def attempt(turn: Array) -> Array:
        u = uniform(seed, (2, *mean.shape), mean.dtype, turn)
        offset = -jnp.log1p(u[0] * reach) / rate
        rejected = ~straddles & (jnp.log(u[1]) > -0.5 * (offset - peak) ** 2)
        level = jnp.clip(erf_low + u[0] * (erf_high - erf_low), -almost_one, almost_one)
        central = mean + sd * math.sqrt(2) * lax.erf_inv(level)
        outer = jnp.where(low >= 0, lower + sd * offset, upper - sd * offset)
        return jnp.where(rejected, jnp.inf, jnp.where(straddles, central, outer))

    # At most 25% of the attempts fail.
    return jnp.clip(first_accepted(attempt, jnp.full_like(mean, jnp.inf), 28), lower, upper)
