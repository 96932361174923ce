"""One chain: its start, and the order of the moves in a sweep."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msm_jax._model import priors, sticks
from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior, cast
from msm_jax._numerics import binary_tree, checks, variates
from msm_jax._numerics.xla import when
from msm_jax.gibbs._birth_death.runs import birth_death
from msm_jax.gibbs._hyperparameters import update_hyperparameters
from msm_jax.gibbs._label_switching import switch_labels
from msm_jax.gibbs._marginal_hmc import marginal_hmc
from msm_jax.gibbs._observations import ALLOCATIONS
from msm_jax.gibbs._parameters import draw_parameters
from msm_jax.gibbs._parts import AbstractParts, Parts
from msm_jax.gibbs._state import Info, State

FEWEST_FOR_BIRTH_DEATH = 768
"""Observations. With fewer, these moves cost more time than they save (`benchmarks.moves`)."""

LABEL_SWITCHING_PERIOD = 4
"""Sweeps between two rounds of label switching and hyperparameters."""

FEWEST_PROPOSALS, MOST_PROPOSALS = 128, 1024
"""In one run of birth-death moves."""

_OBSERVATIONS_PER_PROPOSAL = 160
"""For each sweep. A proposal costs the same at any n, so more keep pace with the allocation."""

_WARMING_BIRTH_DEATH_PERIOD = 4

FEWEST_FOR_HMC = 8192
"""Observations. With fewer, Gibbs steps cross the posterior as cheaply (`benchmarks.moves`)."""


class Moves(NamedTuple):
    """This says which of the optional moves a sweep makes."""

    label_switching: bool
    birth_death: bool
    hmc_kernels: int = 0
    """How many kernels marginal HMC moves."""

    @classmethod
    def every(cls, depth: int) -> "Moves":
        return cls(True, True, 24 if depth <= 5 else 32)


def moves_for(
    prior: Prior, size: int, allocation: str = "auto", wanted: bool | None = None
) -> Moves:
    checks.one_of("allocation", allocation, ALLOCATIONS)
    if wanted and allocation == "slice":
        raise ValueError("allocation='slice' needs each value's last node, so it allows no moves.")
    if wanted is None:
        wanted = allocation != "slice" and bool(priors.hyperpriors(prior))
    return Moves(wanted, wanted and size > FEWEST_FOR_BIRTH_DEATH)


def inexact_sweeps(num_warmup: int) -> int:
    """This many of the first sweeps may be `warming`. The rest of the warm-up is exact."""
    return 4 * num_warmup // 5


def start(seed: Array, parts: AbstractParts, prior: Prior, hmc: bool = False) -> State:
    """This draws a state with weight at every scale, so that any feature is within reach."""
    seeds, dtype, prior = variates.split(seed, 3), parts.dtype, cast(prior, parts.dtype)
    values = cast(priors.sample_hyperparameters(seeds[0], prior), dtype)
    fixed, size = priors.with_values(prior, values), binary_tree.num_nodes(priors.depth_of(prior))
    effects = parts.first_effects(seeds[2], size, fixed)
    law = parts.kernel_law(fixed, effects)
    u = variates.uniform(seeds[1], (law.dim + 1 + 2 * parts.weights.num_groups, size), dtype)
    noise = variates.to_normal(u[law.dim :])
    logits, kernels = parts.weights.start(noise[1:]), law.first(u[: law.dim], noise[0])
    heading = jnp.zeros((2, parts.weights.num_groups + 2, size), jnp.float32) if hmc else None
    nodes = parts.observations.first_nodes()
    return State(*logits, *kernels, values, jnp.int32(0), nodes, effects, heading)


def sweep(
    seed: Array, state: State, parts: AbstractParts, prior: Prior, moves: Moves, warming: Array
) -> tuple[State, Info]:
    """A sweep makes birth-death moves, HMC and the allocation, and then updates the parameters.

    It is exact unless `warming`. Where HMC costs less than an allocation, most sweeps end after
    it, and report no counts.
    """
    seeds = variates.split(seed, 6)
    fixed = priors.with_values(cast(prior, parts.dtype), state.hyperparameters)
    mixture = after_birth_death(seeds[0], state, parts, prior, moves, warming)
    if size := min(moves.hmc_kernels, len(state.locations)):
        assert isinstance(parts, Parts) and state.heading is not None
        mixture, heading = when(
            state.sweeps % parts.observations.periods.hmc == 0,
            lambda current: marginal_hmc(seeds[5], parts, fixed, *current, size),
            (mixture, state.heading),
        )
        state = state._replace(heading=heading)
    state = state._replace(locations=mixture.locations, variances=mixture.variances)

    def gibbs_steps(_: object = None) -> tuple[State, Info]:
        assigned = parts.assign(seeds[1], mixture, state, fixed)
        return update_parameters(seeds[2:5], *assigned, prior, moves, warming)

    if not moves.hmc_kernels or parts.observations.periods.allocation == 1:
        return gibbs_steps()
    stop, right = sticks.logits(mixture.log_weights)
    moved = state._replace(stop=stop, right=right, sweeps=state.sweeps + 1)
    no_counts = Info(jnp.zeros(mixture.log_weights.shape, jnp.int32))
    due = state.sweeps % parts.observations.periods.allocation == 0
    return when(due, gibbs_steps, (moved, no_counts))


def after_birth_death(
    seed: Array, state: State, parts: AbstractParts, prior: Prior, moves: Moves, warming: Array
) -> Mixture:
    """This is the state's mixture, with (G, K) weights, after the birth-death moves if due."""
    mixture = Mixture(state.log_weights, state.locations, state.variances)
    if not (moves.birth_death and parts.weights.allows_birth_death):
        return mixture
    assert isinstance(parts, Parts)
    fixed = priors.with_values(cast(prior, parts.dtype), state.hyperparameters)
    seed, period = variates.split(seed, 2)[0], parts.observations.periods.birth_death

    def run_birth_death(current: Mixture) -> Mixture:
        size = parts.observations.coarse().counts.sum(dtype=jnp.int32)
        count = size // _OBSERVATIONS_PER_PROPOSAL * period
        count = jnp.clip(count, FEWEST_PROPOSALS, MOST_PROPOSALS)
        return birth_death(seed, parts, fixed, current, count, warming)

    due = state.sweeps % jnp.where(warming, _WARMING_BIRTH_DEATH_PERIOD, period) == 0
    return when(due, run_birth_death, mixture)


def update_parameters(
    seeds: Sequence[Array],
    state: State,
    parts: AbstractParts,
    clusters: ClusterStatistics,
    prior: Prior,
    moves: Moves,
    warming: Array,
) -> tuple[State, Info]:
    """This switches labels, then updates hyperparameters, then sticks and kernels; a seed each.

    The first two integrate out the sticks and the empty nodes, which is valid because the last
    step draws all of those afresh. So may any move between the allocation and this.
    """
    prior = cast(prior, parts.dtype)
    fixed = priors.with_values(prior, state.hyperparameters)
    laws = parts.weights.law(fixed), parts.kernel_law(fixed, state.effects)

    def run_collapsed(current: tuple) -> tuple:
        clusters, locations, variances, values, effects = current
        if moves.label_switching:
            source, locations = switch_labels(
                seeds[0], parts, clusters, *laws, locations, variances
            )
            clusters, variances = clusters.at(source), variances[..., source]
            effects = parts.relabelled(effects, source)
        values = update_hyperparameters(
            seeds[1], parts, prior, values, clusters.chosen(), variances, effects
        )
        return clusters, locations, variances, values, effects

    due = (state.sweeps % LABEL_SWITCHING_PERIOD == 0) | (warming & moves.birth_death)
    current = clusters, state.locations, state.variances, state.hyperparameters, state.effects
    clusters, locations, variances, values, effects = when(due, run_collapsed, current)
    state = state._replace(
        locations=locations, variances=variances, hyperparameters=values, effects=effects
    )
    state = draw_parameters(seeds[2], parts, clusters, priors.with_values(prior, values), state)
    return state._replace(sweeps=state.sweeps + 1), Info(clusters.counts)
