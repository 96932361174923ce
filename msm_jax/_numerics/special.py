"""Special functions that stay accurate in float32 where the textbook forms cancel."""

import math
from functools import cache, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import erfcx

from msm_jax._workarounds import materialise

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

_MILLS_SHIFT = 3.0
_MILLS_DEGREES = {4: 9, 8: 20}
"""By the bytes of a float: relative errors under 1e-7 and 1e-13."""


@jax.jit
def log_gamma_ratio(count: Array, a: Array) -> Array:
    """Return log Gamma(count + a) - log Gamma(count + 1), for count >= 0 and a > 0.

    A difference of `lgamma` is off by whole units at a count of a million in float32. This
    shifts both arguments up and subtracts their Stirling series term by term.
    """
    shift = 4 if a.dtype == jnp.float32 else 16
    count = count.astype(a.dtype)
    product = jnp.ones_like(count + a)
    for step in range(shift):
        product *= (count + (step + 1)) / (count + step + a)
    x, gap = count + (1 + shift), a - 1

    def remainder(z: Array) -> Array:
        inverse_square = 1 / (z * z)
        return (1 / 12 - (1 / 360 - inverse_square / 1260) * inverse_square) / z

    stirling = (x - 0.5) * jnp.log1p(gap / x) + gap * (jnp.log(x + gap) - 1)
    return stirling + remainder(x + gap) - remainder(x) + jnp.log(product)


def log_gamma_ratios(counts: Array, a: Array) -> Array:
    """Return `log_gamma_ratio` laid out flat: XLA vectorises no short axis and no sum."""
    counts, a = jnp.broadcast_arrays(counts, a)
    flat = log_gamma_ratio(materialise(counts.ravel()), materialise(a.ravel()))
    return materialise(flat).reshape(a.shape)


def log_gamma_gain(start: Array, end: Array, a: Array) -> Array:
    """Return `log_gamma_ratio` at the counts `end`, less the same at `start`."""
    start, end, a = jnp.broadcast_arrays(start, end, a)
    before, after = log_gamma_ratios(jnp.stack([start, end]), a)
    return after - before


def stirling_excess(x: Array) -> Array:
    """Return log Gamma(x) - x log x + x, for x > 0."""
    small, large = jnp.minimum(x, 12), jnp.maximum(x, 12)
    r = 1 / (large * large)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / large
    direct = lax.lgamma(small) - small * (jnp.log(small) - 1)
    return jnp.where(x < 12, direct, LOG_SQRT_2PI - jnp.log(large) / 2 + series)


def normal_logpdf(x: Array, mean: Array | float, sd: Array | float) -> Array:
    return -0.5 * ((x - mean) / sd) ** 2 - (jnp.log(sd) + LOG_SQRT_2PI)


@cache
def _mills_powers(degree: int) -> list[float]:
    """Return Mills' ratio over 1 + z, as a polynomial in z = (3 - x) / (3 + x)."""
    series = np.polynomial.chebyshev.chebinterpolate(
        lambda z: erfcx(_MILLS_SHIFT * (1 - z) / (1 + z) / math.sqrt(2)) / (1 + z), degree
    )
    return np.polynomial.chebyshev.cheb2poly(series * math.sqrt(math.pi / 2)).tolist()


def mills_ratio(x: Array) -> Array:
    """Return P(Z > x) / phi(x) for x >= 0, by hand because XLA's `erfc` measures far slower."""
    t = 2 * _MILLS_SHIFT / (_MILLS_SHIFT + x)
    powers: list[Any] = _mills_powers(_MILLS_DEGREES[x.dtype.itemsize])
    return t * reduce(lambda total, power: total * (t - 1) + power, powers[::-1])


@jax.jit
def normal_log_span(lower: Array, upper: Array, mean: Array, sd: Array) -> Array:
    """Return a span's log likelihood under N(mean, sd^2), up to a constant of the span alone.

    It is the log of the mean density over a finite span, which is the density itself when the
    ends are equal, and the log probability of a span with an infinite end. It keeps its relative
    accuracy, and a finite gradient, for very narrow spans and far into the tails.
    """
    narrow_limit = 0.4 if jnp.result_type(lower, mean) == jnp.float32 else 0.03
    open_low, open_high = lower == -jnp.inf, upper == jnp.inf
    unbounded = open_low | open_high
    lower, upper = jnp.where(open_low, 0, lower), jnp.where(open_high, 0, upper)
    length = jnp.where(unbounded, 1, upper - lower)
    inverse_sd = 1 / sd

    # Distances in sd to the two ends, mirrored so that the span leans right of the mean.
    above = jnp.where(open_low, -jnp.inf, (lower - mean) * inverse_sd)
    below = jnp.where(open_high, -jnp.inf, (mean - upper) * inverse_sd)
    near = jnp.where(open_low & open_high, -40, jnp.maximum(above, below))
    width = jnp.where(unbounded, 80 + 2 * jnp.abs(near), length * inverse_sd)
    middle = near + width / 2
    narrow = width * (1 + middle) < narrow_limit
    straddles = near < 0

    a, b = jnp.where(narrow, middle * width, 0) ** 2, jnp.where(narrow, width, 0) ** 2
    series = 1 + (a - b) / 24 + (a * (a - 6 * b) + 3 * b * b) / 1920
    distance = jnp.where(straddles, -near, near)
    inner, outer = mills_ratio(distance), mills_ratio(near + width) * jnp.exp(-width * middle)
    both_tails = jnp.exp(-0.5 * distance**2) * (inner + outer)
    mass = jnp.where(straddles, math.sqrt(2 * math.pi) - both_tails, inner - outer)
    factor = jnp.where(narrow, series * inverse_sd, mass / jnp.where(narrow, 1, length))
    exponent = jnp.where(narrow, middle, jnp.where(straddles, 0, near))
    return jnp.log(factor) - 0.5 * exponent**2 - LOG_SQRT_2PI


def normal_log_mass(lower: Array, upper: Array, mean: Array, sd: Array) -> Array:
    """Return log P(lower < Y < upper) for Y ~ N(mean, sd^2); -inf for an empty interval."""
    empty = lower >= upper
    lower, upper = jnp.where(empty, 0, lower), jnp.where(empty, 1, upper)
    log_length = jnp.log(jnp.where(jnp.isinf(upper - lower), 1, upper - lower))
    return jnp.where(empty, -jnp.inf, normal_log_span(lower, upper, mean, sd) + log_length)
