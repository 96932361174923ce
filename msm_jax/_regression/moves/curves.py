"""Kernels that change with covariates: moves of the trend, slopes and spread, given the nodes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msm_jax._model.kernels import Kernels
from msm_jax._numerics.pytrees import put, take
from msm_jax._numerics.variates import Seed, stream
from msm_jax._regression.model.effects import Placement
from msm_jax._regression.model.spike_and_slab import Columns, Curve, CurveLaw
from msm_jax._regression.moves import laplace


class AllocatedRows(NamedTuple):
    """Each row with its own kernel, and the curves at it; (n,) each."""

    kernels: Kernels
    values: Array
    nodes: Array
    present: Array
    """False for padding."""
    location: Array
    variance: Array
    trend: Array
    slope: Array
    log_scale: Array

    def placement(self) -> Placement:
        return Placement.of(self.trend + self.slope, self.log_scale)

    def terms(self, chosen: Array) -> Array:
        logs = self.placement().log_density(self.kernels, self.location, self.variance, self.values)
        return jnp.where(chosen, logs, 0)

    def precision(self) -> Array:
        return jnp.where(self.present, self.placement().inverse_scale ** 2 / self.variance, 0)

    def caution(self) -> float:
        # Without bounds, the likelihood of a mean is its own expansion.
        return 0 if self.kernels.in_units(jnp.asarray) is self.kernels else 0.7


def _steps(law: CurveLaw) -> Array:
    return 2 + law.usable.sum() // 8


def update_trend(
    seed: Seed, curve: Curve, law: CurveLaw, columns: Columns, rows: AllocatedRows
) -> tuple[Curve, AllocatedRows]:
    likelihood = laplace.Likelihood(
        columns,
        lambda trend: rows._replace(trend=trend).terms(rows.present),
        columns.gram(rows.precision()),
    )
    curve = laplace.update(seed, curve, law, likelihood, _steps(law), rows.caution())
    return curve, rows._replace(trend=columns.predict(law.coefficients(curve)))


def update_spread(
    seed: Seed, curve: Curve, law: CurveLaw, columns: Columns, rows: AllocatedRows
) -> tuple[Curve, AllocatedRows]:
    likelihood = laplace.Likelihood(
        columns,
        lambda log_scale: rows._replace(log_scale=log_scale).terms(rows.present),
        columns.gram(jnp.where(rows.present, 2 + rows.location**2 / rows.variance, 0)),
    )
    curve = laplace.update(seed, curve, law, likelihood, _steps(law), 0.5)
    return curve, rows._replace(log_scale=columns.predict(law.coefficients(curve)))


def update_slopes(
    seed: Seed, curves: Curve, law: CurveLaw, columns: Columns, rows: AllocatedRows, shares: Array
) -> tuple[Curve, AllocatedRows]:
    """Move the slopes of the heavy nodes. `shares` (K,) is each node's part of the rows."""
    precision = rows.precision()
    steps = 2 if rows.caution() else 1

    def visit(node: Array, carry: tuple) -> tuple:
        curves, slope = carry
        members = rows.present & (rows.nodes == node)
        likelihood = laplace.Likelihood(
            columns,
            lambda slope: rows._replace(slope=slope).terms(members),
            columns.gram(jnp.where(members, precision, 0)),
        )
        own_seed, curve = stream(seed, "node", node), take(node, curves)
        curve = laplace.update(own_seed, curve, law, likelihood, steps, rows.caution())
        slope = jnp.where(members, columns.predict(law.coefficients(curve)), slope)
        return put(node, curves, curve), slope

    curves, slope = laplace.for_heavy_nodes(
        stream(seed, "order"), shares, visit, (curves, rows.slope)
    )
    return curves, rows._replace(slope=slope)
