"""One chain: its start, and the order of the moves in a sweep."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from msm_jax._model import priors, sticks
from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior, cast
from msm_jax._numerics import binary_tree, variates
from msm_jax._numerics.devices import when
from msm_jax._numerics.variates import Seed, stream
from msm_jax.gibbs._birth_death.runs import birth_death
from msm_jax.gibbs._hyperparameters import update_hyperparameters
from msm_jax.gibbs._label_switching import switch_labels
from msm_jax.gibbs._marginal_hmc import marginal_hmc
from msm_jax.gibbs._moves import HYPERPARAMETER_PERIOD, Moves
from msm_jax.gibbs._parameters import draw_parameters
from msm_jax.gibbs._parts import AbstractParts, Parts
from msm_jax.gibbs._state import Info, State

FEWEST_PROPOSALS, MOST_PROPOSALS = 128, 1024
"""In one run of birth-death moves."""

_OBSERVATIONS_PER_PROPOSAL = 160
"""For each sweep. A proposal costs the same at any n, so more keep pace with the allocation."""

_WARMING_BIRTH_DEATH_PERIOD = 4


def inexact_sweeps(num_warmup: int) -> int:
    """Return how many of the first sweeps may be `warming`. The rest of the warm-up is exact."""
    return 4 * num_warmup // 5


def start(seed: Seed, parts: AbstractParts, prior: Prior, hmc: bool = False) -> State:
    """Return a random state with weight at every scale, so that any feature is within reach."""
    dtype, prior, groups = parts.dtype, cast(prior, parts.dtype), parts.weights.num_groups
    values = cast(priors.sample_hyperparameters(stream(seed, "hyperparameters"), prior), dtype)
    fixed, size = priors.with_values(prior, values), binary_tree.num_nodes(priors.depth_of(prior))
    effects = parts.first_effects(stream(seed, "effects"), size, fixed)
    law = parts.kernel_law(fixed, effects)
    u = variates.uniform(stream(seed, "nodes"), (law.dim + 1 + 2 * groups, size), dtype)
    for_locations, noise = u[: law.dim], variates.to_normal(u[law.dim :])
    return State(
        *parts.weights.start(noise[1:]),
        *law.first(for_locations, noise[0]),
        hyperparameters=values,
        sweeps=jnp.int32(0),
        nodes=parts.observations.first_nodes(),
        effects=effects,
        heading=jnp.zeros((2, groups + 2, size), jnp.float32) if hmc else None,
    )


def sweep(
    seed: Seed,
    state: State,
    parts: AbstractParts,
    prior: Prior,
    moves: Moves,
    warming: Bool[Array, ""],
) -> tuple[State, Info]:
    """Return the state after those of the `moves` that are due. They are exact unless `warming`.

    A sweep without an allocation reports no counts.
    """
    fixed = priors.with_values(cast(prior, parts.dtype), state.hyperparameters)
    mixture = after_birth_death(stream(seed, "birth-death"), state, parts, prior, moves, warming)
    if moves.marginal_hmc:
        assert isinstance(parts, Parts) and state.heading is not None
        mixture, heading = when(
            state.sweeps % moves.marginal_hmc == 0,
            lambda current: marginal_hmc(stream(seed, "HMC"), parts, fixed, *current),
            (mixture, state.heading),
        )
        state = state._replace(heading=heading)
    state = state._replace(locations=mixture.locations, variances=mixture.variances)

    def gibbs_steps(_: object = None) -> tuple[State, Info]:
        assigned = parts.assign(stream(seed, "allocation"), mixture, state, fixed)
        return update_parameters(stream(seed, "parameters"), *assigned, prior, moves, warming)

    if moves.allocation == 1:
        return gibbs_steps()
    stop, right = sticks.logits(mixture.log_weights)
    moved = state._replace(stop=stop, right=right, sweeps=state.sweeps + 1)
    no_counts = Info(jnp.zeros(mixture.log_weights.shape, jnp.int32))
    return when(state.sweeps % moves.allocation == 0, gibbs_steps, (moved, no_counts))


def after_birth_death(
    seed: Seed,
    state: State,
    parts: AbstractParts,
    prior: Prior,
    moves: Moves,
    warming: Bool[Array, ""],
) -> Mixture:
    """Return the state's mixture, with (G, K) weights, after the birth-death moves if due."""
    mixture = Mixture(state.log_weights, state.locations, state.variances)
    if not (moves.birth_death and parts.weights.allows_birth_death):
        return mixture
    assert isinstance(parts, Parts)
    fixed = priors.with_values(cast(prior, parts.dtype), state.hyperparameters)

    def run_birth_death(current: Mixture) -> Mixture:
        count = parts.observations.coarse().size() // _OBSERVATIONS_PER_PROPOSAL * moves.birth_death
        count = jnp.clip(count, FEWEST_PROPOSALS, MOST_PROPOSALS)
        return birth_death(seed, parts, fixed, current, count, warming)

    period = jnp.where(warming, _WARMING_BIRTH_DEATH_PERIOD, moves.birth_death)
    return when(state.sweeps % period == 0, run_birth_death, mixture)


def update_parameters(
    seed: Seed,
    state: State,
    parts: AbstractParts,
    clusters: ClusterStatistics,
    prior: Prior,
    moves: Moves,
    warming: Bool[Array, ""],
) -> tuple[State, Info]:
    """Return the state after label switching, and draws of hyperparameters, sticks and kernels.

    The first two integrate out the sticks and the empty nodes, which is valid because the last
    step draws all of those afresh. So may any move between the allocation and this.
    """
    prior = cast(prior, parts.dtype)
    fixed = priors.with_values(prior, state.hyperparameters)
    laws = parts.weights.law(fixed), parts.kernel_law(fixed, state.effects)

    def collapsed_steps(current: tuple) -> tuple:
        clusters, locations, variances, values, effects = current
        if moves.label_switching:
            source, locations = switch_labels(
                stream(seed, "labels"), parts, clusters, *laws, locations, variances
            )
            clusters, variances = clusters.at(source), variances[..., source]
            effects = parts.relabelled(effects, source)
        given = clusters.chosen(), variances, effects
        values = update_hyperparameters(stream(seed, "hyper"), parts, prior, values, *given)
        return clusters, locations, variances, values, effects

    due = (state.sweeps % HYPERPARAMETER_PERIOD == 0) | (warming & bool(moves.birth_death))
    current = clusters, state.locations, state.variances, state.hyperparameters, state.effects
    clusters, locations, variances, values, effects = when(due, collapsed_steps, current)
    state = state._replace(
        locations=locations, variances=variances, hyperparameters=values, effects=effects
    )
    fixed = priors.with_values(prior, values)
    state = draw_parameters(stream(seed, "conditionals"), parts, clusters, fixed, state)
    return state._replace(sweeps=state.sweeps + 1), Info(clusters.counts)
