"""Compiled sums over the kernels of many draws, at R points that each have their own covariates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from msm_jax._model.kernels import Kernels
from msm_jax._numerics import roots
from msm_jax._numerics.programs import Program
from msm_jax._regression.model.effects import Effects, Placement, gate, predict
from msm_jax._workarounds import materialise

_BATCH = 50


class Draw(NamedTuple):
    """One draw or, with a leading axis, many."""

    log_weights: Any
    locations: Any
    variances: Any
    effects: Effects
    drift: Any
    """(p,) standard normals: how the trend goes astray beyond the data, which cannot tell."""
    turn: Any
    """Which of the completions of a row with missing covariates this draw takes."""


class RowColumns(NamedTuple):
    """(C, columns, R) tables for C completions. Only the means' go on beyond the data."""

    shared: Any
    own: Any
    shared_means: Any
    own_means: Any
    doubt: Any
    """(C, p, R): the sd of the trend's drift along each covariate."""


def _placed(draw: Draw, columns: RowColumns) -> tuple[Array, Array, Placement]:
    """Return the gates (K, R), their mean under the weights (R,), and the kernels' places."""
    effects, count = draw.effects, len(columns.own)
    columns = jax.tree.map(lambda x: x[draw.turn % count if count > 1 else 0], columns)
    gates = gate(predict(effects.gates, columns.own))
    trend = predict(effects.trend, columns.shared_means) + predict(draw.drift, columns.doubt)
    centres = trend + predict(effects.slopes, columns.own_means)
    log_scale = predict(effects.spread, columns.shared)
    if effects.follows is not None:
        centres, log_scale = (effects.follows[:, None] * x for x in (centres, log_scale))
    placement = Placement.of(centres, log_scale)
    return gates, (jnp.exp(draw.log_weights)[:, None] * gates).sum(0), placement


@jax.jit
def mixtures(draws: Draw, columns: RowColumns) -> tuple[Array, Array, Array]:
    """Return the log weights, locations and variances; (draws, K, R) each."""

    def one(draw: Draw) -> tuple[Array, Array, Array]:
        gates, total, placement = _placed(draw, columns)
        kernels = placement.apply(draw.locations[:, None], draw.variances[:, None])
        return draw.log_weights[:, None] + jnp.log(gates / total), *kernels

    return jax.vmap(one)(draws)


@jax.jit
def paired_mixtures(draws: Draw, columns: RowColumns) -> tuple[Array, Array, Array]:
    """Return `mixtures` for draw r at row r; (R, K) each."""
    singles = (
        jax.tree.map(lambda x: x[:, None], draws),
        jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[..., None], columns),
    )
    return jax.tree.map(lambda x: x[:, 0, :, 0], jax.vmap(mixtures)(*singles))


@Program
def log_spans(
    kernels: Kernels, draws: Draw, columns: RowColumns, lower: Array, upper: Array, exact: bool
) -> Array:
    """Return `KernelTable.log_span` for each draw's mixture; (draws, R)."""

    def one(draw: Draw) -> Array:
        gates, total, placement = _placed(draw, columns)
        own = draw.locations[:, None], draw.variances[:, None]
        if exact:
            logs = placement.log_density(kernels, *own, lower)
        else:
            logs = kernels.kernel_table(*placement.apply(*own)).log_span(lower, upper)
        return logsumexp(materialise(draw.log_weights[:, None] + logs), 0, gates) - jnp.log(total)

    return lax.map(one, draws, batch_size=_BATCH)


@Program
def kernels_at(kernels: Kernels, draws: Draw, columns: RowColumns) -> tuple[Array, Array, Array]:
    """Return `mixtures`, with the modes that any bounds leave the kernels."""
    log_weights, locations, variances = mixtures(draws, columns)
    return log_weights, kernels.kernel_table(locations, variances).mode, variances


@Program
def quantiles(
    kernels: Kernels,
    draws: Draw,
    columns: RowColumns,
    bounds: Array,
    tail: Array,
    from_above: Array,
    start: Array,
    pooled: bool,
) -> Array:
    """Return the points that cut off `tail`: of the mean of the draws (R,), or each (draws, R)."""

    def solve(draws: Draw, tail: Array, from_above: Array) -> Array:
        log_weights, *parameters = mixtures(draws, columns)
        weights = jnp.exp(log_weights) / len(log_weights)
        kernel_table = kernels.kernel_table(*parameters)

        def beyond(z: Array) -> Array:
            return kernel_table.tail(
                jnp.where(from_above, z, -jnp.inf), jnp.where(from_above, jnp.inf, z)
            )

        outside = beyond(jnp.where(from_above, bounds[1], bounds[0]))
        heights = jnp.exp(kernel_table.log_peak)

        def logs(z: Array) -> tuple[Array, Array]:
            mass = (weights * (beyond(z) - outside)).sum((0, 1))
            density = (weights * heights * jnp.exp(-kernel_table.falloff(z))).sum((0, 1))
            return jnp.log(jnp.maximum(mass, 0)), jnp.log(density)

        lower, upper = jnp.clip(bounds, -1e18, 1e18)
        return roots.tail_point(logs, jnp.log(tail), from_above, (lower, upper), start)

    if pooled:
        return solve(draws, tail, from_above)
    return lax.map(
        lambda each: solve(*each), (jax.tree.map(lambda x: x[:, None], draws), tail, from_above)
    )
