"""Trades between kernels with the latent draws integrated out.

Weak data cannot tell one wide kernel from two narrow ones, yet the draws must pass from one to the
other a few at a time. Here each draw's likelihood is tabulated as a step function, whose integral
under a kernel is a sum. Trades run on that, all the draws are then made afresh, and one test
against the true likelihood makes the move exact.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msm_jax._model import priors
from msm_jax._model.mixture import Mixture
from msm_jax._numerics import categorical, variates
from msm_jax._numerics.special import normal_log_mass
from msm_jax._ppl.latents import Attribution, Block, kernels_of
from msm_jax._ppl.model import Model, Values
from msm_jax._ppl.seating import Seating, either
from msm_jax._ppl.start import centre_and_spread
from msm_jax.gibbs._trades import runs
from msm_jax.gibbs._weights import Single

_CELLS = 192
_TRADES = 32, 256
"""The fewest and the most in a run; between them, one for every two draws."""

_FEWEST_DRAWS = 80
"""With fewer, the draws pass between kernels quickly enough."""

_MOST_TERMS = 20_000


def suits(model: Model, block: Block, attribution: Attribution) -> bool:
    """Trades are for one group and one variable, and the table must be affordable."""
    density = model.layout.densities[block.density]
    alone = all(block.members) and density.num_groups == density.form.dim == 1
    return alone and len(block.members) >= _FEWEST_DRAWS and len(attribution.owner) <= _MOST_TERMS


def trade(
    seed: Array,
    model: Model,
    block: Block,
    attribution: Attribution,
    position: Values,
    seatings: dict[str, Seating],
    log_weights: Array,
) -> tuple[Values, Seating, Array]:
    """The new position, seating and (1, K) log weights. The sticks must be drawn afresh later."""
    seeds, at, seating = variates.split(seed, 4), model.read(position), seatings[block.density]
    use, prior = at.uses[block.density], at.priors[block.density]
    values, (centre, spread) = use.points(), centre_and_spread(prior)
    # Middles and edges in turn: fine where the prior expects the draws, and open at both ends.
    places = centre + spread * jnp.asarray(
        np.sinh(np.linspace(-3, 3, 2 * _CELLS - 1)), values.dtype
    )
    edges = jnp.pad(places[1::2], 1, constant_values=(-np.inf, np.inf))

    def read(points: Array) -> tuple[Array, Values]:
        moved = block.read(model, at, points)
        return block.terms(moved, kernels_of(seatings)), moved.position

    terms = jax.vmap(lambda x: read(jnp.full_like(values, x))[0], out_axes=1)(places[::2])
    table = jax.ops.segment_sum(terms, attribution.owner, len(values)).T
    table = jnp.where(jnp.isnan(table), -jnp.inf, table)
    table = jnp.maximum(table - table.max(0), -50)

    def integrals(locations: Array, variances: Array) -> Array:
        rates = math.sqrt(0.5) * lax.rsqrt(variances)[..., None]
        return jnp.diff(lax.erf((edges - locations[..., None]) * rates)) / 2 @ likelihoods

    likelihoods, fixed = jnp.exp(table), priors.with_values(prior, seating.hyperparameters)
    old = Mixture(log_weights[0], seating.locations, seating.variances)
    laws = Single().law(fixed), priors.kernel_prior(fixed)
    counts = use.present.astype(values.dtype)
    num_trades = int(np.clip(len(values) // 2, *_TRADES))
    new, coarse = runs.run(seeds[0], integrals, counts, *laws, old, num_trades)

    both = jax.tree.map(lambda *x: jnp.stack(x)[..., None], old, new)
    masses = both.log_weights + normal_log_mass(
        edges[:-1], edges[1:], both.locations, jnp.sqrt(both.variances)
    )
    joint = jax.nn.logsumexp(masses, 1)[..., None] + table
    u, columns = variates.uniform(seeds[1], (2, len(values)), values.dtype), jnp.arange(len(values))
    cells = categorical.descend(categorical.search_tree(joint[1]), columns.astype(jnp.int32), u[0])
    nodes = categorical.descend(categorical.search_tree(masses[1]), cells, u[1])
    kernels = new.locations[nodes], jnp.sqrt(new.variances)[nodes]
    fresh = variates.truncated_normal(seeds[2], *kernels, edges[cells], edges[cells + 1])

    true, positions = jax.vmap(read)(jnp.stack([values, fresh]))
    old_cells = (edges[1:-1, None] <= values).sum(0)
    before, after = jax.nn.logsumexp(joint, 1) - table[jnp.stack([old_cells, cells]), columns]
    log_ratio = _table_error(true[1] - true[0], counts * (after - before), coarse)
    accept = jnp.log(variates.uniform(seeds[3], (), values.dtype)) < log_ratio
    changed = seating._replace(nodes=nodes, locations=new.locations, variances=new.variances)
    moved = jax.tree.map(lambda x: x[1], positions), changed, new.log_weights[None]
    return either(accept, moved, (position, seating, log_weights))


def _table_error(true_gains: Array, proposal_gains: Array, coarse_gain: Array) -> Array:
    """The log Metropolis ratio, which is 0 if the likelihood is the table's step function."""
    return true_gains.sum() + proposal_gains.sum() - coarse_gain
