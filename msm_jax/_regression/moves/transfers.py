"""Move weight from one node to another, with the allocations and the rejections summed out.

Given those, a weight moves by one over the root of n, so a needless kernel would linger. Each
step is a Metropolis-Hastings one, valid because both are drawn afresh next.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._numerics import variates
from msm_jax._numerics.variates import Seed
from msm_jax._regression.model.effects import predict
from msm_jax._workarounds import materialise
from msm_jax.gibbs._weights import WeightLaw

STEPS = 12
_FAVOUR = 0.4
"""Nodes are picked in proportion to this power of their share of the rows."""


def transfer(
    seed: Seed, law: WeightLaw, log_weights: Array, masses: Array, gates: Array, present: Array
) -> Array:
    """Return the change (K,) in the log weights, up to a constant.

    `masses` is weight x kernel on any scale in each row, and `gates` the gates; (K, n) each. A
    pair keeps the sum of its weights times their mean gates, and their ratio takes a random walk.
    """
    u = variates.uniform(seed, (STEPS, 5), log_weights.dtype)
    jumps = variates.log_uniform_between(u[:, 2], 0.25, 4) * variates.to_normal(u[:, 3])
    tables = materialise(jnp.stack([masses * gates, jnp.exp(log_weights)[:, None] * gates], 1))
    first = log_weights + jnp.log(gates.mean(1))
    nodes = lax.iota(jnp.int32, len(first))

    def log_chances(change: Array) -> Array:
        return jax.nn.log_softmax(_FAVOUR * (first + change))

    def step(turn: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        change, totals = current
        chances = log_chances(change)
        below = jnp.where(nodes[:, None] > nodes, jnp.exp(chances), 0).sum(1)
        pair = (below <= u[turn, :2, None]).sum(1) - 1
        before = (first + change)[pair]
        odds = (before[0] - before[1] + jumps[turn]) * jnp.array([1, -1], u.dtype)
        moved = change.at[pair].add(jnp.logaddexp(*before) + jax.nn.log_sigmoid(odds) - before)
        factors = materialise(jnp.exp(moved))
        new = predict(factors, tables.reshape(len(nodes), -1)).reshape(totals.shape)
        log_ratio = jnp.where(present, jnp.log(new[0] / totals[0] * (totals[1] / new[1])), 0).sum()
        log_ratio += law.log_ratio((log_weights + change)[None], (log_weights + moved)[None])
        log_ratio += (log_chances(moved) - chances)[pair].sum()
        accept = (pair[0] != pair[1]) & jnp.isfinite(log_ratio) & (jnp.log(u[turn, 4]) < log_ratio)
        return jnp.where(accept, moved, change), jnp.where(accept, new, totals)

    return lax.fori_loop(0, STEPS, step, (jnp.zeros_like(first), tables.sum(0)))[0]
