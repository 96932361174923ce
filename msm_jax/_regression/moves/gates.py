"""Weights that change with covariates, by rejection augmentation.

A row draws a node from the sticks, and draws again until that node's gate lets it in. Given how
often each node was rejected, the sticks are Beta again, and every move of theirs holds as it is.
The method is that of Rao, Lin and Dunson (2016).
"""

import jax.numpy as jnp
from jax import Array

from msm_jax._numerics import variates
from msm_jax._numerics.devices import product
from msm_jax._numerics.multinomial import poisson
from msm_jax._numerics.pytrees import put, take
from msm_jax._numerics.variates import Seed, stream
from msm_jax._regression.model.effects import gate, predict
from msm_jax._regression.model.spike_and_slab import Columns, Curve, CurveLaw
from msm_jax._regression.moves import laplace
from msm_jax._workarounds import materialise

_STEPS = 2


def _log_density(joint: Array, admitted: Array) -> Array:
    """Score a row, from the sums of weight x gate x kernel and of weight x gate."""
    return jnp.log(joint / admitted)


def update(
    seed: Seed,
    curves: Curve,
    law: CurveLaw,
    columns: Columns,
    weights: Array,
    masses: Array,
    present: Array,
) -> tuple[Curve, Array]:
    """Move the heavy nodes' gates with the allocations summed out, and return a (K, n) table.

    `masses` (K, n) is weight x kernel, on any scale in each row.
    """

    def visit(node: Array, carry: tuple) -> tuple:
        curves, table, totals = carry
        own = jnp.stack(jnp.broadcast_arrays(masses[node], weights[node]))
        # The floor of the gates keeps this difference from cancelling.
        rest = materialise(jnp.maximum(totals - own * table[node], 0))

        def terms(predictor: Array) -> Array:
            return jnp.where(present, _log_density(*(rest + own * gate(predictor))), 0)

        likelihood = laplace.Likelihood(columns, terms, None)
        own_seed = stream(seed, "node", node)
        curve = laplace.update(own_seed, take(node, curves), law, likelihood, _STEPS, 0.7)
        row = gate(columns.predict(law.coefficients(curve)))
        return put(node, curves, curve), table.at[node].set(row), rest + own * row

    table = materialise(gate(columns.predict(law.coefficients(curves))))
    totals = jnp.stack([(masses * table).sum(0), predict(weights, table)])
    start = curves, table, totals
    return laplace.for_heavy_nodes(stream(seed, "order"), weights, visit, start)[:2]


def rejections(seed: Seed, weights: Array, table: Array, present: Array) -> Array:
    """Draw (K,) counts. A row waits an exponential time, so its rejections are Poisson."""
    waits = -jnp.log(variates.uniform(stream(seed, "waits"), present.shape, table.dtype))
    waits = materialise(jnp.where(present, waits / predict(weights, table), 0))
    rates = weights * product("kn,n->k", 1 - table, waits)
    return poisson(stream(seed, "counts"), rates)
