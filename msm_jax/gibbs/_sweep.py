"""One chain: its start, and the order of the moves in a sweep."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from msm_jax._model import priors
from msm_jax._model.clusters import Clusters
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior, cast
from msm_jax._numerics import checks, heap, variates
from msm_jax._numerics.xla import when
from msm_jax.gibbs._glide import glide
from msm_jax.gibbs._hyperparameters import update_hyperparameters
from msm_jax.gibbs._observations import ALLOCATIONS, SMALL_CAPACITY
from msm_jax.gibbs._parameters import draw_parameters
from msm_jax.gibbs._parts import Parts
from msm_jax.gibbs._reseat import reseat
from msm_jax.gibbs._state import Info, State
from msm_jax.gibbs._trades.runs import trade

FEWEST_FOR_TRADES = 600
"""Observations. With fewer, trades cost more time than they save (`benchmarks.moves`)."""

TRADE_PERIOD = 16
RESEAT_PERIOD = 4
"""Sweeps between two runs of trades, and between two rounds of reseating and hyperparameters."""

TRADES, MOST_TRADES = 128, 4096
"""The fewest and the most in a run."""

FEWEST_FOR_GLIDES = 8192
"""Observations. With fewer, Gibbs steps cross the posterior as cheaply (`benchmarks.moves`)."""

_GLIDING = 24


class Moves(NamedTuple):
    """Which of the optional moves a sweep makes."""

    reseats: bool
    trades: bool
    gliding: int = 0
    """How many kernels a glide moves."""

    @classmethod
    def every(cls) -> "Moves":
        return cls(True, True, _GLIDING)


def moves_for(
    prior: Prior, size: int, allocation: str = "auto", wanted: bool | None = None
) -> Moves:
    checks.one_of("allocation", allocation, ALLOCATIONS)
    if wanted and allocation == "slice":
        raise ValueError("allocation='slice' needs each value's last node, so it allows no moves.")
    if wanted is None:
        wanted = allocation != "slice" and bool(priors.hyperpriors(prior))
    return Moves(wanted, wanted and size > FEWEST_FOR_TRADES)


def inexact_sweeps(num_warmup: int) -> int:
    """How many of the first sweeps may be `warming`. The rest of the warm-up is exact."""
    return 4 * num_warmup // 5


def start(seed: Array, parts: Parts, prior: Prior) -> State:
    """A random state with weight at every scale, so that no feature of the data is out of reach."""
    seeds, dtype, prior = variates.split(seed, 3), parts.dtype, cast(prior, parts.dtype)
    values = cast(priors.sample_hyperparameters(seeds[0], prior), dtype)
    fixed, size = priors.with_values(prior, values), heap.num_nodes(priors.depth_of(prior))
    effects = parts.first_effects(seeds[2], size, fixed)
    law = parts.kernel_law(fixed, effects)
    u = variates.uniform(seeds[1], (law.dim + 1 + 2 * parts.weights.num_groups, size), dtype)
    noise = variates.to_normal(u[law.dim :])
    sticks, kernels = parts.weights.start(noise[1:]), law.first(u[: law.dim], noise[0])
    return State(*sticks, *kernels, values, jnp.int32(0), parts.observations.first_nodes(), effects)


def sweep(
    seed: Array, state: State, parts: Parts, prior: Prior, moves: Moves, warming: Array
) -> tuple[State, Info]:
    """Trades, a glide, allocation, then `renew`. The sweep is exact unless `warming`."""
    seeds = variates.split(seed, 5)
    mixture = traded(seeds[0], state, parts, prior, moves, warming)
    state = state._replace(locations=mixture.locations, variances=mixture.variances)
    fixed = priors.with_values(cast(prior, parts.dtype), state.hyperparameters)
    state, parts, clusters = parts.assign(seeds[1], mixture, state, fixed)
    return renew(seeds[2:], state, parts, clusters, prior, moves, warming)


def traded(
    seed: Array, state: State, parts: Parts, prior: Prior, moves: Moves, warming: Array
) -> Mixture:
    """The state's mixture, with (G, K) weights, after the moves that sum out the allocations."""
    fixed = priors.with_values(cast(prior, parts.dtype), state.hyperparameters)
    mixture = Mixture(state.log_weights, state.locations, state.variances)
    seeds = variates.split(seed, 2)

    def run_trades(current: Mixture) -> Mixture:
        # Trades cost the same at any n, so more of them keep pace with the rest of the sweep.
        size = parts.observations.coarse().counts.sum(dtype=jnp.int32)
        return trade(
            seeds[0], parts, fixed, current, jnp.clip(size // 10, TRADES, MOST_TRADES), warming
        )

    if moves.trades and parts.weights.tradeable:
        period = jnp.where(warming, jnp.maximum(TRADE_PERIOD // 4, 1), TRADE_PERIOD)
        mixture = when(state.sweeps % period == 0, run_trades, mixture)
    if size := min(moves.gliding, len(state.locations)):
        due = state.sweeps % parts.observations.glide_period == 0
        mixture = when(due, lambda x: glide(seeds[1], parts, fixed, x, size), mixture)
    return mixture


def renew(
    seeds: Sequence[Array],
    state: State,
    parts: Parts,
    clusters: Clusters,
    prior: Prior,
    moves: Moves,
    warming: Array,
) -> tuple[State, Info]:
    """Reseating, hyperparameters, then sticks and kernels, given the clusters; a seed for each.

    The first two integrate out the sticks and the empty nodes, which is valid because the last
    step draws all of those afresh. So may any move between the allocation and this.
    """
    prior = cast(prior, parts.dtype)
    fixed = priors.with_values(prior, state.hyperparameters)
    laws = parts.weights.law(fixed), parts.kernel_law(fixed, state.effects)

    def run_collapsed(current: tuple[Clusters, Array, Array, dict[str, Array], Any]) -> tuple:
        clusters, locations, variances, values, effects = current
        if moves.reseats:
            source, locations = reseat(seeds[0], parts, clusters, *laws, locations, variances)
            clusters, variances = clusters.at(source), variances[..., source]
            effects = parts.reseated(effects, source)
        values = update_hyperparameters(
            seeds[1], parts, prior, values, clusters.chosen(), variances, effects
        )
        return clusters, locations, variances, values, effects

    # Beside a large allocation these cost next to nothing.
    period = RESEAT_PERIOD if parts.observations.capacity <= 8 * SMALL_CAPACITY else 1
    due = (state.sweeps % period == 0) | (warming & moves.trades)
    current = clusters, state.locations, state.variances, state.hyperparameters, state.effects
    clusters, locations, variances, values, effects = when(due, run_collapsed, current)
    fixed = priors.with_values(prior, values)
    drawn = draw_parameters(seeds[2], parts, clusters, fixed, locations, variances, effects)
    return State(*drawn, values, state.sweeps + 1, state.nodes, effects), Info(clusters.counts)
