"""Propose trades, each with what it needs to be accepted. Arrays end in an axis of M trades."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._numerics import heap, variates
from msm_jax._numerics.xla import materialise
from msm_jax.gibbs._trades import guests
from msm_jax.gibbs._weights import WeightLaw

HEAVY_COUNT = 3.0
JUMP_SHARE = 0.4
"""The chance of a birth, and of a death."""

_APPEAL = 0.25
"""Nodes are chosen by this power of their weight. The small ones in the tails mix slowest."""

_LEAST_WEIGHT = 1e-25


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


class _Choice(NamedTuple):
    """Which trades are tried, on which nodes."""

    birth: Array
    death: Array
    pair: Array
    total_appeal: Array
    """Of all the heavy nodes."""
    other_vacancy: Array
    """Of the light nodes on the guest's path, but for the guest."""

    @property
    def heavy(self) -> Array:
        """(2, M): whether the guest is, before and after."""
        return jnp.stack([~self.birth, ~self.death])


def propose(
    seed: Array,
    turn: Array,
    count: int,
    nodes: Nodes,
    sticks: WeightLaw,
    law: KernelPrior,
    total: Array,
) -> Trades:
    """`count` independent trades from one state; `total` is the number of observations."""
    u = variates.uniform(seed, (10, count), nodes.values.dtype, turn)
    noise, floor = materialise(variates.to_normal(u[:3])), HEAVY_COUNT / total
    choice, newborn = _choose_pairs(u[3:8], noise, nodes.values, law, floor)
    pair, old = choice.pair, materialise(nodes.values[:, choice.pair])
    guest = jnp.where(
        choice.birth,
        guests.birth(u[8], floor, old[0].sum(0), newborn),
        jnp.where(
            choice.death,
            guests.death(u[8], floor, nodes.spare[:, pair[1]]),
            guests.nudge(u[6:8], noise, old[:, 0], old[:, 1]),
        ),
    )
    values = materialise(_absorb(old, materialise(guest), choice.heavy))
    before, after = _log_odds(choice, values, law, floor)
    log_ratio = after - before + sticks.trade_log_ratio(nodes.values[0], pair, values[0])
    possible = _is_allowed(choice, values, law, floor) & jnp.isfinite(log_ratio)
    threshold = jnp.where(possible, jnp.log(u[9]) - log_ratio, jnp.inf)
    return Trades(pair, values, choice.birth, materialise(threshold))


def _choose_pairs(
    u: Array, noise: Array, kernels: Array, law: KernelPrior, floor: Array
) -> tuple[_Choice, tuple[Array, Array]]:
    """With the kernel that a birth would bring."""
    weights, locations, _ = kernels
    birth, death = u[0] < JUMP_SHARE, u[0] > 1 - JUMP_SHARE
    appeal = jnp.where(weights > floor, weights**_APPEAL, 0)
    host, other = materialise(_choose(appeal, u[1:3]))
    newborn = guests.newborn_kernel(u[3], noise, kernels[:, host])
    # The heavy guest's location fixes a path of cells, and a birth picks a light node on it.
    path = materialise(law.path_to(jnp.where(birth, newborn[0], locations[other])))
    vacancy = jnp.where(weights[path] > floor, 0, weights[path] ** guests.LIGHT_POWER)
    vacant = jnp.take_along_axis(path, _choose(vacancy, u[4])[:, None], 1)[:, 0]
    pair = materialise(jnp.stack([host, jnp.where(birth, vacant, other)]))
    other_vacancy = jnp.where(path == pair[1, :, None], 0, vacancy).sum(-1)
    return _Choice(birth, death, pair, appeal.sum(), other_vacancy), newborn


def _log_odds(choice: _Choice, values: Array, law: KernelPrior, floor: Array) -> Array:
    """Before and after, (2, M): the kernels' prior x the chance of leaving / that of arriving.

    The coordinates are the guest's log weight, location and log variance, given what a trade
    preserves.
    """
    host, guest = values[:, :, 0], values[:, :, 1]
    heavy, weight = choice.heavy, values[0, 0].sum(0)
    log_variances, scales = jnp.log(values[2]), heap.scale_of(choice.pair)
    log_priors = law.location_log_density(values[1])
    log_priors += law.variance_log_kernel(log_variances, scales)
    log_host_share = jnp.where(heavy, jnp.log(host[0] / weight), 0)
    pair_appeal = host[0] ** _APPEAL + jnp.where(heavy, guest[0] ** _APPEAL, 0)
    log_appeal = jnp.log(choice.total_appeal - pair_appeal[0] + pair_appeal)

    of_host = log_priors[:, 0] - log_variances[:, 0] + jnp.log(guest[0]) - 2 * log_host_share
    of_host += _APPEAL * jnp.log(host[0]) - log_appeal
    as_heavy = log_priors[:, 1] + law.log_normaliser(scales[1])
    as_heavy += _APPEAL * jnp.log(guest[0]) - log_appeal
    as_newborn = guests.birth_log_density(guest, host[:, ::-1], floor, weight)
    as_heavy += jnp.where(choice.birth | choice.death, -as_newborn, log_host_share)
    as_light = guests.death_log_odds(guest[0], floor, choice.other_vacancy)
    return of_host + jnp.where(heavy, as_heavy, as_light)


def _is_allowed(choice: _Choice, values: Array, law: KernelPrior, floor: Array) -> Array:
    """Whether the trade could be made, and undone."""
    host_weight, guest_weight = values[0, :, 0], values[0, :, 1]
    lower, upper = (end[choice.pair] for end in law.cells())
    allowed = (host_weight > floor) & ((guest_weight > floor) == choice.heavy)
    modest = guest_weight < guests.LARGEST_SHARE * values[0, 0].sum(0)
    allowed &= (guest_weight > _LEAST_WEIGHT) & (modest | ~(choice.birth | choice.death))
    allowed &= (values[1, 1] >= lower) & (values[1, 1] <= upper) & (values[2, 1] > 0)
    return allowed[0] & allowed[1] & (choice.pair[0] != choice.pair[1])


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
