"""A run of birth-death proposals, under delayed acceptance.

It sees exact values only through their bins, at a cost that ignores n. It is reversible for
that coarse likelihood, so one Metropolis test against the true one at its end makes it exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model import priors
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior, cast
from msm_jax._numerics import variates
from msm_jax._numerics.pytrees import either
from msm_jax.gibbs._birth_death.proposals import Nodes, propose
from msm_jax.gibbs._parts import Parts
from msm_jax.gibbs._weights import WeightLaw

AHEAD = 16
"""Proposals made at once from one state. Most are rejected, so taking the first that is accepted
gives the same chain as proposing them in turn, for a fraction of the overhead."""

_LARGEST_LOG_CHANGE = math.log(1e3)
"""A larger change in a density would cancel in float32. It is rejected in both directions."""


class _Search(NamedTuple):
    nodes: Nodes
    kernels: Array
    """(K, U) coarse likelihood of each span under each kernel."""
    density: Array
    """(U,) the same under the mixture."""
    turn: Array
    remaining: Array


def birth_death(
    seed: Array,
    parts: Parts,
    fixed: Prior,
    mixture: Mixture,
    num_proposals: Array | int,
    warming: Array,
) -> Mixture:
    """This makes a run of birth-death moves on a mixture with (1, K) weights.

    While `warming`, it is kept without the final test, which is fast and nearly exact.
    """
    lower, upper, counts = cast(parts.observations.coarse(), jnp.float32)
    family, fixed, old = cast((parts.kernels, fixed, mixture), jnp.float32)

    def kernels_of(locations: Array, variances: Array) -> Array:
        return family.kernel_table(locations, variances).column().rough_span(lower, upper)

    laws = parts.weights.law(fixed), priors.kernel_prior(fixed)
    single = old._replace(log_weights=old.log_weights[0])
    new, coarse = run(seed, kernels_of, counts, *laws, single, num_proposals)
    # What no proposal touched keeps its precision.
    new = jax.tree.map(lambda a, b, c: jnp.where(a == b, c, a.astype(c.dtype)), new, old, mixture)
    new = new._replace(log_weights=jax.nn.log_softmax(new.log_weights))
    exact = parts.log_ratio(mixture, new, warming)
    log_u = jnp.log(variates.uniform(variates.split(seed, 3)[2], (), parts.dtype))
    keep = warming | (jnp.isfinite(exact) & (log_u < exact - coarse.astype(exact.dtype)))
    return either(keep, new, mixture)


def run(
    seed: Array,
    kernels_of: Callable[[Array, Array], Array],
    counts: Array,
    sticks: WeightLaw,
    law: KernelPrior,
    mixture: Mixture,
    num_proposals: Array | int,
) -> tuple[Mixture, Array]:
    """This makes moves that are reversible for a coarse likelihood, and gives the gain in its log.

    `kernels_of(locations, variances)` gives each kernel's likelihood at U rows, on a new last
    axis, and `counts` (U,) says how often each row was seen.
    """
    seeds = variates.split(seed, 2)

    def advance(run: _Search) -> _Search:
        proposals = propose(seeds[0], run.turn, AHEAD, run.nodes, sticks, law, counts.sum())
        (old_weights, weights), (_, locations), (_, variances) = proposals.values
        kernels = kernels_of(locations, variances)
        change = weights[..., None] * kernels - old_weights[..., None] * run.kernels[proposals.pair]
        change = change[0] + change[1]
        log_change = jnp.where(counts > 0, jnp.log1p(change / run.density), 0)
        log_change = jnp.where(jnp.abs(log_change) < _LARGEST_LOG_CHANGE, log_change, -jnp.inf)
        accepted = (counts * log_change).sum(-1) > proposals.threshold
        order = lax.iota(jnp.int32, AHEAD)
        first = jnp.where(accepted & (order < run.remaining), order, AHEAD).min()
        found, chosen = first < AHEAD, jnp.minimum(first, AHEAD - 1)
        pair = jnp.where(found, proposals.pair[:, chosen], len(run.kernels))
        return _Search(
            run.nodes.after(pair, proposals.values[:, 1, :, chosen], proposals.birth[chosen]),
            run.kernels.at[pair].set(kernels[:, chosen], mode="drop"),
            jnp.where(found, run.density + change[chosen], run.density),
            run.turn + 1,
            run.remaining - chosen - 1,
        )

    weights = jnp.exp(mixture.log_weights)
    nodes = Nodes(jnp.stack([weights, *mixture[1:]]), jnp.stack(law.sample(seeds[1])))
    kernels = kernels_of(*mixture[1:])
    # The constant keeps a span that the coarse kernels all miss from blocking every proposal.
    density = (weights[:, None] * kernels).sum(0) + 1e-12
    start = _Search(nodes, kernels, density, jnp.int32(0), jnp.int32(num_proposals))
    end = lax.while_loop(lambda run: run.remaining > 0, advance, start)

    coarse = jnp.where(counts > 0, counts * jnp.log(end.density / start.density), 0).sum()
    new_weights, locations, variances = end.nodes.values
    log_weights = jnp.where(new_weights == weights, mixture.log_weights, jnp.log(new_weights))
    return Mixture(log_weights, locations, variances), coarse
