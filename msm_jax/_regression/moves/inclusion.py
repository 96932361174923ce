"""Gibbs steps for which covariates are active, and for how often each role includes a term."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._numerics import variates
from msm_jax._numerics.categorical import draw_columns
from msm_jax._numerics.variates import Seed, stream
from msm_jax._regression.model import spike_and_slab
from msm_jax._regression.model.spike_and_slab import Design, Latents


def _inclusion_counts(
    design: Design, latents: Latents, sloped: Array, gated: Array
) -> tuple[Array, Array]:
    """Count the curves that include each term (roles, T), and those that could."""
    own = (
        (latents.slopes.included & sloped[:, None]).sum(0),
        (latents.gates.included & gated[:, None]).sum(0),
    )
    included = jnp.stack([latents.trend.included, latents.spread.included, *own]).astype(
        design.covariate.dtype
    )
    curves = jnp.stack([1, 1, sloped.sum(), gated.sum()]).astype(included.dtype)
    usable = (
        spike_and_slab.has_columns(terms) for terms in (design.shared_terms, design.own_terms)
    )
    return included, curves[:, None] * jnp.stack(list(usable)).repeat(2, 0)


def update(seed: Seed, design: Design, latents: Latents, sloped: Array, gated: Array) -> Latents:
    """Make Gibbs steps with the unused curves integrated out, then draw those afresh.

    `sloped` and `gated` (K,) say which nodes' curves some row does depend on.
    """
    dtype, count = design.covariate.dtype, len(latents.active)
    included, total = _inclusion_counts(design, latents, sloped, gated)
    u = variates.uniform(stream(seed, "uniforms"), (4 + count,), dtype)

    def log_likelihood(chances: Array) -> Array:
        return included * jnp.log(chances) + (total - included) * jnp.log1p(-chances)

    options = jnp.asarray(spike_and_slab.CHANCES, dtype)
    prior = spike_and_slab.chance_active(design)
    table = log_likelihood(
        options[:, None, None] * spike_and_slab.inclusion_factors(design, latents.active)
    )
    chances = options[draw_columns(table.sum(-1), u[:4])]
    gains = (
        log_likelihood(chances[:, None])
        - log_likelihood(spike_and_slab.EXCLUDED_FACTOR * chances[:, None])
    ).sum(0)

    def draw_active(number: Array, active: Array) -> Array:
        free = spike_and_slab.inclusion_factors(design, active.at[number].set(True)) == 1
        log_odds = jnp.where(free, gains * design.covariate[:, number], 0).sum()
        chance = jax.nn.sigmoid(log_odds + jnp.log(prior / (1 - prior)))
        return active.at[number].set(u[4 + number] < chance)

    active = lax.fori_loop(0, count, draw_active, latents.active)
    laws = spike_and_slab.curve_laws(design, active, chances)

    def refreshed(seed: Seed, role: int, kept: Array) -> spike_and_slab.Curve:
        fresh = laws[role].sample(seed, kept.shape)
        return jax.tree.map(lambda *pair: jnp.where(kept[:, None], *pair), latents[role], fresh)

    return latents._replace(
        slopes=refreshed(stream(seed, "slopes"), spike_and_slab.SLOPES, sloped),
        gates=refreshed(stream(seed, "gates"), spike_and_slab.GATES, gated),
        active=active,
        chances=chances,
    )
