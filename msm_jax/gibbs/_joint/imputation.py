"""Draw what a table does not tell: its missing values, and where in their cells the rounded lie.

Rows are whitened, so a column of the table is a direction among the values, and not an axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.mixture import Mixture
from msm_jax._numerics import matrices, variates
from msm_jax._numerics.xla import materialise


class Gaps(NamedTuple):
    """The m rows that miss values, up to g in each."""

    rows: Array
    """(m,). Padding points past the last row."""
    bases: Array
    """(d, g, m): orthonormal columns that span what each row leaves open, then columns of zeros."""


class Rounded(NamedTuple):
    """The r columns that have rounded values."""

    directions: Array
    """(r, d): how a row's values change with a unit of each column."""
    widths: Array
    """(r, n): of each cell, in those units; 0 for an exact value."""


def fill_gaps(
    seed: Array, gaps: Gaps, mixture: Mixture, values: Array, nodes: Array
) -> tuple[Array, Array]:
    """A Metropolis step on the nodes with the missing values integrated out, then those values.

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
    seed: Array, rounded: Rounded, mixture: Mixture, values: Array, nodes: Array, offsets: Array
) -> tuple[Array, Array]:
    """New values and (r, n) offsets from the cells' middles. Proposals are uniform on a cell."""
    u = variates.uniform(seed, (2, *offsets.shape), values.dtype)
    factors = mixture.variances
    errors = matrices.apply(factors[..., nodes], values - mixture.locations[:, nodes])

    def step(column: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        errors, changes = current
        change = (u[0, column] - 0.5) * rounded.widths[column] - offsets[column]
        slopes = materialise(matrices.apply(factors, rounded.directions[column]))
        moved = materialise(errors + slopes[:, nodes] * change)
        accept = 2 * jnp.log(u[1, column]) < matrices.total(errors**2 - moved**2)
        return jnp.where(accept, moved, errors), changes.at[column].set(accept * change)

    changes = lax.fori_loop(0, len(offsets), step, (errors, jnp.zeros_like(offsets)))[1]
    return values + matrices.apply(rounded.directions.T[..., None], changes), offsets + changes
