"""The solvers for quantiles inside compiled code."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_MOST_STEPS = 200
_NEWTON_STEPS = 8
"""After these, every second step halves the bracket, so that no law can stall the search."""

_LARGEST_EXCESS = 1e3
"""Further out, rounding swamps the difference of the two logs, which gives Newton's step."""


class _Bracket(NamedTuple):
    step: Array
    point: Array
    lower: Array
    upper: Array
    last_excess: Array
    done: Array


def tail_point(
    log_tail_and_density: Callable[[Array], tuple[Array, Array]],
    log_level: Array,
    from_above: Array,
    bracket: tuple[Array, Array],
    start: Array,
) -> Array:
    """Find the points, shaped like `start`, at which log tails equal `log_level`.

    A tail is the mass above the point where `from_above`, and otherwise below it. The method is
    Newton's, within a finite bracket that is halved where a step would leave it.
    """
    eps = jnp.finfo(start.dtype).eps

    def refine(now: _Bracket) -> _Bracket:
        log_tail, log_density = log_tail_and_density(now.point)
        excess, point = log_tail - log_level, now.point
        past = (excess > 0) != from_above
        lower, upper = jnp.where(past, now.lower, point), jnp.where(past, point, now.upper)
        moved = point + jnp.where(from_above, excess, -excess) * jnp.exp(log_tail - log_density)
        size, resolution = jnp.abs(excess), 2 * eps * (jnp.abs(point) + 1e-6)
        trusted = (moved >= lower) & (moved <= upper) & (size < _LARGEST_EXCESS)
        trusted &= (now.step < _NEWTON_STEPS) | (now.step % 2 == 0)
        moved = jnp.where(trusted, moved, _middle(lower, upper))
        # A small excess proves nothing in a valley, where Newton's next step is long.
        confirmed = (now.last_excess**2 < eps) | (jnp.abs(moved - point) <= resolution)
        done = now.done | (confirmed & (size**2 < eps)) | (upper - lower <= resolution)
        size = jnp.where(trusted, size, jnp.inf)
        return _Bracket(now.step + 1, jnp.where(done, point, moved), lower, upper, size, done)

    lower, upper = (jnp.broadcast_to(end, start.shape).astype(start.dtype) for end in bracket)
    unknown, done = jnp.full_like(start, jnp.inf), ~(lower < upper)
    first = _Bracket(jnp.int32(0), jnp.clip(start, lower, upper), lower, upper, unknown, done)
    return lax.while_loop(lambda x: (x.step < _MOST_STEPS) & ~x.done.all(), refine, first).point


def _middle(lower: Array, upper: Array) -> Array:
    # A wide bracket is halved on the scale of arcsinh, to find the order of magnitude first.
    wide = upper - lower > jnp.minimum(jnp.abs(lower), jnp.abs(upper))
    by_magnitude = jnp.sinh((jnp.arcsinh(lower) + jnp.arcsinh(upper)) / 2)
    return jnp.where(wide, by_magnitude, lower + (upper - lower) / 2)


def by_halving(cdf: Callable[[Array], Array], levels: Array) -> Array:
    """Find where an increasing function on the line reaches each level, with no need of a slope."""

    def halve(turn: Array, position: Array) -> Array:
        reached = cdf(jnp.sinh(position))
        # A cdf may fail where its argument overflows, which is always too far out.
        past = jnp.where(jnp.isnan(reached), position > 0, reached >= levels)
        return position + jnp.where(past, -20, 20) * 0.5 ** turn.astype(levels.dtype)

    return jnp.sinh(
        lax.fori_loop(0, jnp.finfo(levels.dtype).nmant + 12, halve, jnp.zeros_like(levels))
    )
