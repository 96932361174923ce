"""Learn which covariates are idle, and how often each role has a term on."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._numerics import variates
from msm_jax._numerics.categorical import draw_columns
from msm_jax.gibbs._effects import law
from msm_jax.gibbs._effects.law import Design, Latents


def _tallies(design: Design, latents: Latents, sloped: Array, gated: Array) -> tuple[Array, Array]:
    """In how many curves each term is on (roles, T), and in how many it could be."""
    own = (latents.slopes.on & sloped[:, None]).sum(0), (latents.gates.on & gated[:, None]).sum(0)
    on = jnp.stack([latents.trend.on, latents.spread.on, *own]).astype(design.covariate.dtype)
    curves = jnp.stack([1, 1, sloped.sum(), gated.sum()]).astype(on.dtype)
    usable = (law.has_columns(terms) for terms in (design.shared_terms, design.own_terms))
    return on, curves[:, None] * jnp.stack(list(usable)).repeat(2, 0)


def update(seed: Array, design: Design, latents: Latents, sloped: Array, gated: Array) -> Latents:
    """Gibbs steps, with the curves that no row depends on integrated out and then drawn afresh.

    `sloped` and `gated` (K,) say which nodes' curves some row does depend on.
    """
    seeds, dtype, count = variates.split(seed, 3), design.covariate.dtype, len(latents.active)
    on, total = _tallies(design, latents, sloped, gated)
    u = variates.uniform(seeds[0], (4 + count + len(sloped),), dtype)

    def log_likelihood(chances: Array) -> Array:
        return on * jnp.log(chances) + (total - on) * jnp.log1p(-chances)

    options, prior = jnp.asarray(law.CHANCES, dtype), law.chance_active(design)
    table = log_likelihood(options[:, None, None] * law.idle_factors(design, latents.active))
    chances = options[draw_columns(table.sum(-1), u[:4])]
    gains = (
        log_likelihood(chances[:, None]) - log_likelihood(law.IDLE_FACTOR * chances[:, None])
    ).sum(0)

    def draw_active(number: Array, active: Array) -> Array:
        free = law.idle_factors(design, active.at[number].set(True)) == 1
        log_odds = jnp.where(free, gains * design.covariate[:, number], 0).sum()
        chance = jax.nn.sigmoid(log_odds + jnp.log(prior / (1 - prior)))
        return active.at[number].set(u[4 + number] < chance)

    active = lax.fori_loop(0, count, draw_active, latents.active)
    laws = law.curve_laws(design, active, chances)

    def refreshed(seed: Array, role: int, kept: Array) -> law.Curve:
        fresh = laws[role].sample(seed, kept.shape)
        return jax.tree.map(lambda *pair: jnp.where(kept[:, None], *pair), latents[role], fresh)

    return latents._replace(
        slopes=refreshed(seeds[1], law.SLOPES, sloped),
        gates=refreshed(seeds[2], law.GATES, gated),
        follows=jnp.where(sloped, latents.follows, u[4 + count :] > design.stay),
        active=active,
        chances=chances,
    )
