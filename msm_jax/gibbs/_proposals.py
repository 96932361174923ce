"""Propose trades between a *host* kernel and a *guest*.

A node is *heavy* if it expects a few observations or more, and *light* otherwise. A trade changes
the guest freely, and the host absorbs the change, so that the pair keeps its total weight and its
heavy members keep their joint mean and variance. There are three kinds:

- a birth draws a heavy guest near the host, and puts it on a light node;
- a death makes a heavy guest light, with a kernel from the prior;
- a walk nudges a heavy guest.

Every node always exists, so the dimension never changes. Arrays here end in an axis of M trades.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from msm_jax import _random, _tree
from msm_jax._kernel_prior import KernelPrior
from msm_jax._special import normal_logpdf
from msm_jax._xla import materialise
from msm_jax.sticks import StickShapes

HEAVY_COUNT = 3.0
JUMP_SHARE = 0.4
"""The chance of a birth, and of a death."""

_LARGEST_SHARE = 0.7
"""Of the pair's weight, for a newborn guest."""

_LIGHT_POWER = 0.3
"""A light weight is proposed with density w^(power - 1), and chosen for a birth by w^power."""

_LEAST_WEIGHT = 1e-25

_NEWBORN = ((0.6, -0.2, 0.5), (1.1, -2.5, 1.8))
"""A twin of the host, or a spike on it: the sd of its offset in the host's sds, and the mean and
sd of the log of its variance over the host's."""


class Nodes(NamedTuple):
    values: Array
    """(3, K) weights, locations and variances."""
    spare: Array
    """(2, K) a prior draw of each heavy node's kernel, which it takes on when it dies."""

    def after(self, pair: Array, values: Array, birth: Array) -> "Nodes":
        """Apply one trade: `values` (3, 2) at the nodes `pair` (2,)."""
        host, guest = lax.iota(jnp.int32, self.values.shape[1]) == pair[:, None]
        changed = jnp.where(host, values[:, :1], jnp.where(guest, values[:, 1:], self.values))
        return Nodes(changed, jnp.where(guest & birth, self.values[1:], self.spare))


class Trades(NamedTuple):
    pair: Array
    """(2, M) host and guest."""
    values: Array
    """(3, 2, 2, M) weight, location and variance; before and after; of host and guest."""
    birth: Array
    threshold: Array
    """The gain in log likelihood that each trade needs to be accepted."""


def propose(
    seed: Array,
    turn: Array,
    count: int,
    nodes: Nodes,
    shapes: StickShapes,
    law: KernelPrior,
    total: Array,
) -> Trades:
    """`count` independent trades from one state; `total` is the number of observations."""
    weights, locations, variances = nodes.values
    u = _random.uniform(seed, (10, count), weights.dtype, turn)
    noise = materialise(_random.to_normal(u[:3]))
    birth, death = u[3] < JUMP_SHARE, u[3] > 1 - JUMP_SHARE
    floor = HEAVY_COUNT / total
    appeal = jnp.where(weights > floor, jnp.sqrt(weights), 0)
    host, other = materialise(_choose(appeal, u[4:6]))

    # The heavy guest's location fixes a path of cells, and a birth picks a light node on it.
    offset_sd, log_mean, log_sd = (
        jnp.where(u[6] < 0.5, *pair) for pair in zip(*_NEWBORN, strict=True)
    )
    born_location = locations[host] + offset_sd * jnp.sqrt(variances[host]) * noise[1]
    born_variance = variances[host] * jnp.exp(log_mean + log_sd * noise[2])
    path = materialise(law.path_to(jnp.where(birth, born_location, locations[other])))
    vacancy = jnp.where(weights[path] > floor, 0, weights[path] ** _LIGHT_POWER)
    vacant = jnp.take_along_axis(path, _choose(vacancy, u[7])[:, None], 1)[:, 0]
    pair = materialise(jnp.stack([host, jnp.where(birth, vacant, other)]))
    other_vacancy = jnp.where(path == pair[1, :, None], 0, vacancy).sum(-1)

    old = materialise(nodes.values[:, pair])
    weight = old[0].sum(0)
    log_range = jnp.log(_LARGEST_SHARE * weight / floor)
    step = _random.log_uniform_between(u[6], 0.05, 1)
    walked_variance = old[2, 1] * jnp.exp(step * noise[2])
    walked = (
        weight
        / (
            1
            + old[0, 0] / old[0, 1] * jnp.exp(-_random.log_uniform_between(u[7], 0.2, 2) * noise[0])
        ),
        old[1, 1] + step * noise[1] * jnp.sqrt(jnp.sqrt(walked_variance) * jnp.sqrt(old[2, 1])),
        walked_variance,
    )
    born = floor * jnp.exp(u[8] * log_range), born_location, born_variance
    dead = floor * u[8] ** (1 / _LIGHT_POWER), *nodes.spare[:, pair[1]]
    guest = jnp.where(birth, jnp.stack(born), jnp.where(death, jnp.stack(dead), jnp.stack(walked)))
    heavy = jnp.stack([~birth, ~death])
    values = materialise(_absorb(old, materialise(guest), heavy))

    # From here on the first axis is (before, after).
    (
        (host_weight, guest_weight),
        (host_location, guest_location),
        (host_variance, _),
    ) = jnp.swapaxes(values, 1, 2)
    log_variances = jnp.log(values[2])
    scales = _tree.scale_of(pair)
    kernel_priors = law.location_log_density(values[1]) + law.variance_log_kernel(
        log_variances, scales
    )
    log_host_share = jnp.where(heavy, jnp.log(host_weight / weight), 0)
    pair_appeal = jnp.sqrt(host_weight) + jnp.where(heavy, jnp.sqrt(guest_weight), 0)
    log_total_appeal = jnp.log(appeal.sum() - pair_appeal[0] + pair_appeal)
    # The prior in the coordinates (log guest weight, guest location, log guest variance) given
    # what a trade preserves, times the chance of choosing this host.
    target = kernel_priors[:, 0] - log_variances[:, 0] + jnp.log(guest_weight) - 2 * log_host_share
    target += 0.5 * jnp.log(host_weight) - log_total_appeal
    # Then the chance of choosing this guest, over the density of proposing its values.
    as_heavy = (
        kernel_priors[:, 1]
        + law.log_normaliser(scales[1])
        + 0.5 * jnp.log(guest_weight)
        - log_total_appeal
    )
    as_newborn = (
        _newborn_log_density(
            (guest_location - host_location[::-1]) * lax.rsqrt(host_variance[::-1]),
            log_variances[:, 1] - log_variances[::-1, 0],
        )
        - 0.5 * log_variances[::-1, 0]
        - jnp.log(log_range)
    )
    as_light = (
        _LIGHT_POWER * jnp.log(floor)
        - math.log(_LIGHT_POWER)
        - jnp.log(other_vacancy + guest_weight**_LIGHT_POWER)
    )
    target += jnp.where(
        heavy, as_heavy + jnp.where(birth | death, -as_newborn, log_host_share), as_light
    )
    log_ratio = target[1] - target[0] + _weights_log_ratio(shapes, weights, pair, values[0])

    lower, upper = (end[pair] for end in law.cells())
    allowed = (
        (host_weight > floor) & ((guest_weight > floor) == heavy) & (guest_weight > _LEAST_WEIGHT)
    )
    allowed &= ~(birth | death) | (guest_weight < _LARGEST_SHARE * weight)
    allowed &= (values[1, 1] >= lower) & (values[1, 1] <= upper) & (values[2, 1] > 0)
    possible = allowed[0] & allowed[1] & (pair[0] != pair[1]) & jnp.isfinite(log_ratio)
    threshold = jnp.where(possible, jnp.log(u[9]) - log_ratio, jnp.inf)
    return Trades(pair, values, birth, materialise(threshold))


def _choose(chances: Array, u: Array) -> Array:
    """An index into the last axis of `chances` for each uniform."""
    size = chances.shape[-1]
    cumulative = jnp.where(jnp.tri(size, dtype=bool), chances[..., None, :], 0).sum(-1)
    return jnp.sum(cumulative[..., :-1] < (u * cumulative[..., -1])[..., None], -1, dtype=jnp.int32)


def _absorb(old: Array, guest: Array, heavy: Array) -> Array:
    """The values before and after, given the old pair (3, 2, M) and the new guest (3, M)."""
    weights, locations, variances = old
    host_weight = weights.sum(0) - guest[0]
    odds = jnp.where(heavy[0], weights[1] / weights[0], 0)
    new_odds = jnp.where(heavy[1], guest[0] / host_weight, 0)
    # Each guest's offset from the joint mean; a light one has no part in the moments.
    offset = jnp.where(heavy[0], (locations[1] - locations[0]) / (1 + odds), 0)
    mean = locations[0] + odds * offset
    new_offset = jnp.where(heavy[1], guest[1] - mean, 0)
    variance = (variances[0] + odds * variances[1]) / (1 + odds) + odds * offset**2
    host_variance = (variance - new_odds * new_offset**2) * (1 + new_odds) - new_odds * guest[2]
    host = jnp.stack([host_weight, mean - new_odds * new_offset, host_variance])
    return jnp.stack([old, jnp.stack([host, guest], 1)], 1)


def _newborn_log_density(offset: Array, log_ratio: Array) -> Array:
    twin, spike = (
        normal_logpdf(offset, 0.0, offset_sd) + normal_logpdf(log_ratio, mean, sd)
        for offset_sd, mean, sd in _NEWBORN
    )
    return jnp.logaddexp(twin, spike) - math.log(2)


def _weights_log_ratio(shapes: StickShapes, weights: Array, pair: Array, changed: Array) -> Array:
    """Log ratio of the prior densities of the weights, when `pair` takes `changed` (2, 2, M).

    As a density on the simplex, an inner node of weight w with mass C beneath it contributes
    w^(a - 1) C^(b - c - d) (w + C)^(1 - a - b), and its children's subtree masses have the powers
    d - 1 and c - 1. A mass changes if it holds just one of the pair. The rest of it is built up
    from its parts, since a subtraction could cancel.
    """
    size, (a, b, c, d) = len(weights), shapes
    depth = _tree.depth_of(size)
    powers = jnp.pad(jnp.stack([a - 1, b - c - d, 1 - a - b]), [(0, 0), (0, size - len(a))])
    as_child = jnp.pad(jnp.stack([d, c], -1).ravel() - 1, (1, 0))
    reach = _tree.subtree_sums(weights)
    left, right = reach[1::2], reach[2::2]
    sibling, beneath = (
        jnp.pad(jnp.stack([right, left], -1).ravel(), (1, 0)),
        jnp.pad(left + right, (0, size - len(a))),
    )
    table = materialise(jnp.stack([weights, sibling, beneath, powers[1], powers[2] + as_child]))

    paths = _tree.lineage(pair, depth)
    own, side, below, beneath_power, subtree_power = materialise(table[:, jnp.maximum(paths, 0)])
    level, last = lax.iota(jnp.int32, depth + 1), _tree.scale_of(pair)[..., None]
    own = jnp.where(level < last, own, 0)
    parts = jnp.where(level <= last, own + side, 0)
    rest = jnp.where(level[:, None] < level, parts[..., None, :], 0).sum(-1)
    rest += jnp.where(level == last, below, 0).sum(-1, keepdims=True)
    before, after = changed[..., None]
    alone = (level <= last) & (paths != paths[::-1])
    alone_beneath = (level < last) & (alone | (paths == pair[::-1, :, None]))
    terms = jnp.where(
        alone, subtree_power * jnp.log((rest + own + after) / (rest + own + before)), 0
    )
    terms += jnp.where(alone_beneath, beneath_power * jnp.log((rest + after) / (rest + before)), 0)
    terms += jnp.where(level == last, powers[0][pair][..., None] * jnp.log(after / before), 0)
    return terms.sum((0, 2))
