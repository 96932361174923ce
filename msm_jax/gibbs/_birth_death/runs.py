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
from jaxtyping import Bool, Float, Int

from msm_jax._model import priors
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior, cast
from msm_jax._numerics import variates
from msm_jax._numerics.pytrees import either, take
from msm_jax._numerics.variates import Seed, stream
from msm_jax.gibbs._birth_death.jumps import Component
from msm_jax.gibbs._birth_death.proposals import Tree, propose
from msm_jax.gibbs._parts import Parts
from msm_jax.gibbs._weights import WeightLaw

AHEAD = 16
"""Proposals made at once from one state. Most are rejected, so taking the first that is accepted
gives the same chain as proposing them in turn, for a fraction of the overhead."""

_LARGEST_LOG_CHANGE = math.log(1e3)
"""A larger change in a density would cancel in float32. It is rejected in both directions."""


class _Search(NamedTuple):
    tree: Tree
    kernels: Float[Array, "K U"]
    """The coarse likelihood of each span under each kernel."""
    density: Float[Array, " U"]
    """The same under the mixture."""
    turn: Int[Array, ""]
    remaining: Int[Array, ""]


def birth_death(
    seed: Seed,
    parts: Parts,
    fixed: Prior,
    mixture: Mixture,
    num_proposals: Int[Array, ""] | int,
    warming: Bool[Array, ""],
) -> Mixture:
    """Make a run of birth-death moves on a mixture with (1, K) weights.

    While `warming`, it is kept without the final test, which is fast and nearly exact.
    """
    spans = cast(parts.observations.coarse(), jnp.float32)
    family, fixed, old = cast((parts.kernels, fixed, mixture), jnp.float32)

    def kernels_of(locations: Array, variances: Array) -> Array:
        return spans.against(family.kernel_table(locations, variances)).rough_span(*spans[:2])

    laws = parts.weights.law(fixed), priors.kernel_prior(fixed)
    single = old._replace(log_weights=old.log_weights[0])
    new, coarse = run(seed, kernels_of, spans.counts, *laws, single, num_proposals)
    # What no proposal touched keeps its precision.
    new = jax.tree.map(lambda a, b, c: jnp.where(a == b, c, a.astype(c.dtype)), new, old, mixture)
    new = new._replace(log_weights=jax.nn.log_softmax(new.log_weights))
    exact = parts.log_ratio(mixture, new, warming)
    log_u = jnp.log(variates.uniform(stream(seed, "test"), (), parts.dtype))
    keep = warming | (jnp.isfinite(exact) & (log_u < exact - coarse.astype(exact.dtype)))
    return either(keep, new, mixture)


def run(
    seed: Seed,
    kernels_of: Callable[[Float[Array, "*M"], Float[Array, "*M"]], Float[Array, "*M U"]],
    counts: Float[Array, " U"],
    sticks: WeightLaw,
    law: KernelPrior,
    mixture: Mixture,
    num_proposals: Int[Array, ""] | int,
) -> tuple[Mixture, Float[Array, ""]]:
    """Make moves that are reversible for a coarse likelihood, and return the gain in its log.

    `kernels_of(locations, variances)` gives each kernel's likelihood at U rows, on a new last
    axis, and `counts` (U,) says how often each row was seen, as in `Spans`.
    """
    size = jnp.maximum(counts, 0).sum()

    def advance(now: _Search) -> _Search:
        own_seed = stream(seed, "proposals", now.turn)
        nodes, *pairs, threshold = propose(own_seed, AHEAD, now.tree, sticks, law, size)
        before, after = (pair.stacked() for pair in pairs)
        kernels = kernels_of(after.location, after.variance)
        by_donor, by_recipient = (
            after.weight[..., None] * kernels - before.weight[..., None] * now.kernels[nodes]
        )
        change = by_donor + by_recipient
        log_change = jnp.where(counts != 0, jnp.log1p(change / now.density), 0)
        log_change = jnp.where(jnp.abs(log_change) < _LARGEST_LOG_CHANGE, log_change, -jnp.inf)
        accepted = (counts * log_change).sum(-1) > threshold

        order = lax.iota(jnp.int32, AHEAD)
        first = jnp.where(accepted & (order < now.remaining), order, AHEAD).min()
        found, chosen = first < AHEAD, jnp.minimum(first, AHEAD - 1)
        changed = jnp.where(found, nodes[:, chosen], len(now.kernels))
        return _Search(
            now.tree.after(changed, *take(chosen, pairs)),
            now.kernels.at[changed].set(kernels[:, chosen], mode="drop"),
            jnp.where(found, now.density + change[chosen], now.density),
            now.turn + 1,
            now.remaining - chosen - 1,
        )

    weights = jnp.exp(mixture.log_weights)
    present = Component(weights, mixture.locations, mixture.variances)
    tree = Tree(present, Component(weights, *law.sample(stream(seed, "spares"))))
    kernels = kernels_of(present.location, present.variance)
    # The constant keeps a span that the coarse kernels all miss from blocking every proposal.
    density = (weights[:, None] * kernels).sum(0) + 1e-12
    start = _Search(tree, kernels, density, jnp.int32(0), jnp.int32(num_proposals))
    end = lax.while_loop(lambda now: now.remaining > 0, advance, start)

    coarse = jnp.where(counts != 0, counts * jnp.log(end.density / start.density), 0).sum()
    new = end.tree.present
    log_weights = jnp.where(new.weight == weights, mixture.log_weights, jnp.log(new.weight))
    return Mixture(log_weights, new.location, new.variance), coarse
