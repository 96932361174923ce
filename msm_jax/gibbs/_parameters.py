"""Draw the sticks and the kernels given the clusters."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._model.priors import Prior
from msm_jax._numerics import binary_tree, variates
from msm_jax._numerics.pytrees import either
from msm_jax._numerics.variates import Seed, stream
from msm_jax.gibbs._parts import AbstractParts, ScalarParts
from msm_jax.gibbs._state import State

_METROPOLIS_STEPS = 6


def draw_parameters(
    seed: Seed, parts: AbstractParts, clusters: ClusterStatistics, fixed: Prior, state: State
) -> State:
    """Draw new sticks and kernels. Those of empty nodes come from the prior."""
    for_sticks = parts.weights.law(fixed).conditional(clusters.chosen())
    kernel_seed, gamma_seed = stream(seed, "kernels"), stream(seed, "gammas")
    if for_kernels := parts.kernel_conditional(kernel_seed, state, fixed, clusters):
        sticks, kernels = variates.draw_together(gamma_seed, for_sticks, for_kernels)
    else:
        assert isinstance(parts, ScalarParts)
        law, present = parts.kernel_law(fixed, state.effects), (state.locations, state.variances)
        sticks, fresh = variates.draw_together(gamma_seed, for_sticks, law.prior_draw(kernel_seed))
        walked = _walk_kernels(stream(seed, "walk"), parts, clusters, law, *present)
        kernels = either(clusters.size() > 0, walked, fresh)
    (stop, right), (locations, variances) = sticks, kernels
    return state._replace(stop=stop, right=right, locations=locations, variances=variances)


def _walk_kernels(
    seed: Seed,
    parts: ScalarParts,
    clusters: ClusterStatistics,
    law: KernelPrior,
    locations: Float[Array, " K"],
    variances: Float[Array, " K"],
) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
    """Make Metropolis steps for many kernels at once, where there is no Gibbs step.

    The offset of a location from its cluster's mean is scaled along with the variance. That
    follows the ridge of a kernel whose mode is beyond a bound, and is harmless elsewhere.
    """
    nodes, everyone = parts.observations.walkers(clusters), (locations, variances)
    (lower, upper), scales = law.cells(), None
    if nodes is not None:
        clusters, scales = clusters.at(nodes), binary_tree.scale_of(nodes)
        lower, upper, locations, variances = (x[nodes] for x in (lower, upper, *everyone))
    precision = lax.rsqrt(clusters.size() + 1)

    def step(turn: Array, current: tuple[Array, ...]) -> tuple[Array, ...]:
        location, variance, log_target = current
        u = variates.uniform(seed, (4, len(location)), location.dtype, turn)
        for_length, for_stretch, for_jitter, for_test = u
        # Turn 0 stays put, to evaluate the target without a second copy of its code.
        length = (turn > 0) * variates.log_uniform_between(for_length, 0.7, 6) * precision
        stretch = jnp.exp(1.4 * length * variates.to_normal(for_stretch))
        jitter = length * variates.to_normal(for_jitter) * jnp.sqrt(variance) * stretch**0.75
        moved = location + (location - clusters.mean) * (stretch - 1) + jitter
        proposed = (
            parts.log_likelihood(clusters, moved, variance * stretch)
            + law.location_log_density(moved)
            + law.variance_log_kernel(jnp.log(variance * stretch), scales)
        )
        # This jitter's density is the same both ways, but for a factor of `stretch`.
        log_ratio = proposed - log_target + jnp.log(stretch)
        accept = (jnp.log(for_test) < log_ratio) & (moved >= lower) & (moved <= upper)
        return either(accept, (moved, variance * stretch, proposed), current)

    start = locations, variances, jnp.full_like(locations, -jnp.inf)
    locations, variances, _ = lax.fori_loop(0, _METROPOLIS_STEPS + 1, step, start)
    if nodes is None:
        return locations, variances
    return everyone[0].at[nodes].set(locations), everyone[1].at[nodes].set(variances)
