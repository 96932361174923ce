"""Draw what a table does not tell: its missing values, and where in their cells others lie.

Rows are whitened, so a column of the table is a direction among the values, and not an axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.mixture import Mixture
from msm_jax._multivariate.model import matrices
from msm_jax._numerics import variates
from msm_jax._numerics.categorical import look_up
from msm_jax._numerics.variates import Seed, stream
from msm_jax._workarounds import materialise


class Gaps(NamedTuple):
    """The m rows that miss values, up to g in each."""

    rows: Array
    """(m,). Padding points past the last row."""
    bases: Array
    """(d, g, m): orthonormal columns that span what each row leaves open, then columns of zeros."""


class RoundingCells(NamedTuple):
    """The r columns that have rounded values."""

    directions: Array
    """(r, d): how a row's values change with a unit of each column."""
    widths: Array
    """(r, n): of each cell, in those units; 0 for an exact value."""


class LevelCells(NamedTuple):
    """The q columns of levels, each of which says only in which cell a latent value lies."""

    readers: Array
    """(q, d): each latent value as a function of a row's values."""
    directions: Array
    """(q, d): how a row's values change with a unit of each."""
    lower: Array
    upper: Array
    """(q, n), which may be infinite."""


def fill_gaps(
    seed: Seed, gaps: Gaps, mixture: Mixture, values: Array, nodes: Array
) -> tuple[Array, Array]:
    """Move the rows' nodes with their missing values integrated out, then draw those.

    Given its imputed values, a row could never cross to a cluster that differs only in those.
    """
    width, count = gaps.bases.shape[1:]
    u = variates.uniform(seed, (width + 2, count), values.dtype)
    masses = jnp.cumsum(jnp.exp(mixture.log_weights))
    proposed = (masses[:-1, None] < u[0] * masses[-1]).sum(0, dtype=jnp.int32)
    options = jnp.stack([nodes.at[gaps.rows].get(mode="clip"), proposed])
    own, bases = values.at[:, gaps.rows].get(mode="clip"), gaps.bases[:, :, None]

    factors = materialise(mixture.variances[..., options])
    errors = materialise(matrices.apply(factors, own[:, None] - mixture.locations[:, options]))
    stretched = matrices.product(factors, bases)
    unused = matrices.identity(width, bases) * (bases == 0).all(0)
    roots = matrices.whitener(matrices.gram(stretched) + unused)
    pulls = matrices.apply(
        roots, materialise(matrices.apply(matrices.transpose(stretched), errors))
    )
    before, after = (
        matrices.log_diagonal(factors)
        + matrices.log_diagonal(roots)
        + (matrices.total(pulls**2) - matrices.total(errors**2)) / 2
    )
    accept = jnp.log(u[1]) < after - before
    node, roots, pulls = jax.tree.map(
        lambda x: materialise(jnp.where(accept, x[..., 1, :], x[..., 0, :])),
        (options, roots, pulls),
    )
    steps = materialise(
        matrices.apply(matrices.transpose(roots), variates.to_normal(u[2:]) - pulls)
    )
    filled = own + matrices.apply(gaps.bases, steps)
    return (
        values.at[:, gaps.rows].set(filled, mode="drop"),
        nodes.at[gaps.rows].set(node, mode="drop"),
    )


def move_within_cells(
    seed: Seed,
    rounded: RoundingCells,
    mixture: Mixture,
    values: Array,
    nodes: Array,
    offsets: Array,
) -> tuple[Array, Array]:
    """Return new values, and their (r, n) offsets, by proposals uniform on their cells."""
    u = variates.uniform(seed, (2, *offsets.shape), values.dtype)

    def step(column: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        (values, offsets), direction = current, rounded.directions[column]
        change = (u[0, column] - 0.5) * rounded.widths[column] - offsets[column]
        slope, curvature = _along(direction, mixture, values, nodes)
        accept = jnp.log(u[1, column]) < -change * (slope + change * curvature / 2)
        change = materialise(jnp.where(accept, change, 0))
        return values + direction[:, None] * change, offsets.at[column].add(change)

    return lax.fori_loop(0, len(offsets), step, (values, offsets))


def move_within_levels(
    seed: Seed, cells: LevelCells, mixture: Mixture, values: Array, nodes: Array
) -> Array:
    """Return new values, with each latent one drawn within its cell given all the others."""

    def step(column: Array, values: Array) -> Array:
        reader, direction, lower, upper = (x[column] for x in cells)
        slope, curvature = _along(direction, mixture, values, nodes)
        latent = materialise(matrices.total(reader[:, None] * values))
        mean, sd = latent - slope / curvature, lax.rsqrt(curvature)
        drawn = variates.truncated_normal(stream(seed, "column", column), mean, sd, lower, upper)
        return values + direction[:, None] * materialise(jnp.where(nodes < 0, 0, drawn - latent))

    return lax.fori_loop(0, len(cells.readers), step, values)


def _along(direction: Array, mixture: Mixture, values: Array, nodes: Array) -> tuple[Array, Array]:
    """Return the slope and the curvature of minus each row's log density under its kernel."""
    factors, nodes = mixture.variances, jnp.maximum(nodes, 0)
    stretched = materialise(matrices.apply(factors, direction))
    pulls = materialise(matrices.apply(matrices.transpose(factors), stretched))
    slope = matrices.total(
        look_up(pull, nodes) * (value - look_up(location, nodes))
        for pull, value, location in zip(pulls, values, mixture.locations, strict=True)
    )
    return materialise(slope), look_up(materialise(matrices.total(stretched**2)), nodes)
