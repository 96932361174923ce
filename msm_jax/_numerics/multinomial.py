"""Split large counts over many nodes, of which few take any.

Written by hand because `jax.random.multinomial` visits every node, and needs float64 for large
counts; it measures many times slower (`python -m benchmarks.samplers`).
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from msm_jax._numerics import variates
from msm_jax._numerics.devices import by_platform
from msm_jax._numerics.variates import Seed, stream

_LARGEST_INVERTED, _INVERSION_TERMS = 10, 32
"""Means up to the first invert the cdf. Past the second, less is left than a float32 can see."""


def multinomial(seed: Seed, counts: Array, chances: Array, order: Array) -> Array:
    """Split (U,) counts into (K, U) integers, by (K, U) chances that need not sum to 1.

    `order` should list the likeliest nodes first. It changes only the cost.
    """
    return by_platform(partial(in_turn, order=order), by_halves, seed, counts, chances)


def by_halves(seed: Seed, counts: Array, chances: Array) -> Array:
    """Split every count between two halves of the nodes, then every share again."""
    size = max(2, 1 << (len(chances) - 1).bit_length())
    sums, levels = jnp.pad(chances, [(0, size - len(chances)), (0, 0)]), []
    while len(sums) > 1:
        levels.append(jnp.pad(sums, [(0, size - len(sums)), (0, 0)]))
        sums = sums[0::2] + sums[1::2]

    def halve(shares: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
        turn, masses, shares = *level, shares[: size // 2]
        left = binomial(stream(seed, "level", turn), shares, masses[0::2], masses[1::2])
        return jnp.stack([left, shares - left], 1).reshape(size, -1), None

    turns = lax.iota(jnp.int32, len(levels)), jnp.stack(levels[::-1])
    return lax.scan(halve, jnp.pad(counts[None], [(0, size - 1), (0, 0)]), turns)[0][: len(chances)]


def in_turn(seed: Seed, counts: Array, chances: Array, order: Array) -> Array:
    """Return the shares that the nodes take in `order`, until none is left."""
    chances = chances[order]
    later = lax.scan(lambda total, x: (total + x, total), 0 * chances[0], chances, reverse=True)[1]

    def share_out(current: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, left, shares = current
        share = binomial(stream(seed, "node", turn), left, chances[turn], later[turn])
        return (
            turn + 1,
            left - share,
            lax.dynamic_update_index_in_dim(shares, share, order[turn], 0),
        )

    start = jnp.int32(0), counts, jnp.zeros(chances.shape, counts.dtype)
    return lax.while_loop(lambda x: (x[0] < len(order)) & (x[1] > 0).any(), share_out, start)[2]


def binomial(seed: Seed, counts: Array, odds_for: Array, odds_against: Array) -> Array:
    """Draw the successes in `counts` (int32) trials. It holds in float32 for any count."""
    trials = counts.astype(odds_for.dtype)
    rarer = jnp.minimum(odds_for, odds_against)
    chance = jnp.where(rarer > 0, rarer / (odds_for + odds_against), 0)
    small = trials * chance < _LARGEST_INVERTED
    drawn = _by_rejection(
        stream(seed, "rejection"),
        trials,
        chance,
        _by_inversion(stream(seed, "inversion"), trials, chance),
        small,
    )
    drawn = jnp.minimum(drawn, counts)
    return jnp.where(odds_for > odds_against, counts - drawn, drawn)


def poisson(seed: Seed, rates: Array) -> Array:
    """Draw counts: given the time of a late arrival, those before the rate are binomial.

    m is so large that it comes too early with a chance under 1e-12. Written by hand because
    the loops of JAX's own sampler were an eighth of a profiled sweep.
    """
    count = jnp.ceil(rates + 8 * jnp.sqrt(rates) + 28)
    spare = jnp.exp(variates.log_gamma(stream(seed, "arrival"), count)) - rates
    return binomial(
        stream(seed, "earlier"), count.astype(jnp.int32) - 1, rates, jnp.maximum(spare, 0)
    )


def _by_inversion(seed: Seed, trials: Array, chance: Array) -> Array:
    u, odds = variates.uniform(seed, trials.shape, trials.dtype), chance / (1 - chance)
    mass, drawn = jnp.exp(trials * jnp.log1p(-chance)), jnp.zeros(trials.shape, jnp.int32)
    for count in range(_INVERSION_TERMS):
        u, mass = u - mass, mass * odds * (trials - count) * (1 / (count + 1))
        # Rounding may leave the total short of 1, and must not send a draw to the far end.
        drawn += (u > 0) & (mass > 1e-9)
    return drawn


def _by_rejection(seed: Seed, trials: Array, chance: Array, drawn: Array, done: Array) -> Array:
    """Draw by Hoermann's transformed rejection (1993), centred on the mode so nothing cancels."""
    sd, mode = jnp.sqrt(trials * chance * (1 - chance)), jnp.floor((trials + 1) * chance)
    b = 1.15 + 2.53 * sd
    a, centre = -0.0873 + 0.0248 * b + 0.01 * chance, trials * chance - mode + 0.5

    def log_mass(offset: Array) -> Array:
        gap = mode - (trials + 2) * chance + 1 + offset
        return -_deviance((trials + 2) * chance, gap) - _deviance((trials + 2) * (1 - chance), -gap)

    level = log_mass(jnp.zeros_like(mode)) + jnp.log((2.83 + 5.1 / b) * sd)

    def attempt(turn: Array) -> Array:
        u, v = variates.uniform(seed, (2, *trials.shape), trials.dtype, turn)
        edge = 0.5 - jnp.abs(u - 0.5)
        offset = jnp.floor((2 * a / edge + b) * (u - 0.5) + centre)
        accepted = jnp.log(v / (a / edge**2 + b)) <= log_mass(offset) - level
        accepted &= (offset >= -mode) & (offset <= trials - mode)
        return jnp.where(accepted, offset, jnp.inf)

    # At most 30% of the attempts fail.
    offset = variates.first_accepted(attempt, jnp.where(done, jnp.zeros_like(mode), jnp.inf), 32)
    return jnp.where(done, drawn, mode.astype(jnp.int32) + offset.astype(jnp.int32))


def _deviance(mean: Array, gap: Array) -> Array:
    """Return log Gamma(x) - x log(mean) at x = mean + gap, less a function of the mean alone."""
    t, x = gap / mean, mean + gap
    log_ratio = jnp.log(x / mean)
    series = gap * t * (1 / 2 - t * (1 / 6 - t * (1 / 12 - t * (1 / 20 - t / 30))))
    stirling = (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x
    return jnp.where(jnp.abs(t) < 0.1, series, x * log_ratio - gap) - log_ratio / 2 + stirling
