"""Weights that change with covariates.

A row draws a node from the sticks, and draws again until that node's gate lets it in. Given how
often each node refused, the sticks are Beta again, and every move of theirs holds as it is.
"""

import jax.numpy as jnp
from jax import Array

from msm_jax._model.effects import gate, predict
from msm_jax._numerics import variates
from msm_jax._numerics.arrow import product
from msm_jax._numerics.multinomial import poisson
from msm_jax._numerics.pytrees import put, take
from msm_jax._numerics.xla import materialise, settle
from msm_jax.gibbs._effects import newton
from msm_jax.gibbs._effects.law import Columns, Curve, CurveLaw

_STEPS = 2


def _log_density(joint: Array, admitted: Array) -> Array:
    """Of a row, from the sums of weight x gate x kernel and of weight x gate."""
    return jnp.log(joint / admitted)


def update(
    seed: Array,
    curves: Curve,
    law: CurveLaw,
    columns: Columns,
    weights: Array,
    masses: Array,
    present: Array,
) -> tuple[Curve, Array]:
    """Move the heavy nodes' gates with the allocations summed out, and give the (K, n) table.

    `masses` (K, n) is weight x kernel, on any scale in each row.
    """
    seeds = variates.split(seed, 2)

    def visit(node: Array, carry: tuple) -> tuple:
        curves, table, totals = carry
        own = jnp.stack(jnp.broadcast_arrays(masses[node], weights[node]))
        # The floor of the gates keeps this difference from cancelling.
        rest = materialise(jnp.maximum(totals - own * table[node], 0))

        def terms(predictor: Array) -> Array:
            return jnp.where(present, _log_density(*(rest + own * gate(predictor))), 0)

        likelihood = newton.Likelihood(columns, terms, None)
        own_seed = variates.split(seeds[1], 1, node)[0]
        curve = newton.update(own_seed, take(node, curves), law, likelihood, _STEPS, 0.7)
        row = gate(columns.predict(law.coefficients(curve)))
        return put(node, curves, curve), table.at[node].set(row), rest + own * row

    table = settle(gate(columns.predict(law.coefficients(curves))))
    totals = jnp.stack([(masses * table).sum(0), predict(weights, table)])
    return newton.for_heavy_nodes(seeds[0], weights, visit, (curves, table, totals))[:2]


def refusals(seed: Array, weights: Array, table: Array, present: Array) -> Array:
    """(K,). If draws come at rate 1, a row waits an exponential time, and refusals are Poisson."""
    seeds = variates.split(seed, 2)
    waits = -jnp.log(variates.uniform(seeds[0], present.shape, table.dtype))
    waits = materialise(jnp.where(present, waits / predict(weights, table), 0))
    rates = weights * product("kn,n->k", 1 - table, waits)
    return poisson(seeds[1], rates)
