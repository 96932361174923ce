"""Normals with precision B'B + diag(1 / sd^2): SVI's family, in the units of a `Preconditioner`.

Overlapping kernels offset each other in the posterior. Independent normals cannot, so their bands
are too narrow where one kernel rules and too wide where several do. B'B is the Fisher information
in its strongest directions, and the optimiser learns only the mean and the sds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msm_jax._inference import meanfield
from msm_jax._inference.meanfield import Preconditioner
from msm_jax._model import coordinates, priors
from msm_jax._model.priors import Prior
from msm_jax._numerics import variates
from msm_jax._numerics.devices import product
from msm_jax._numerics.variates import Seed
from msm_jax.gibbs._parts import Parts

_RANK = 64


class Family(NamedTuple):
    """All but the parameters that the optimiser learns, which are (mean, log sd)."""

    preconditioner: Preconditioner
    coupling: Any
    """B, of shape (rank, P)."""
    directions: Any
    """(rank, U): the changes in `_fits` that its rows describe."""


def around(jacobians: Array, preconditioner: Preconditioner) -> Family:
    """Return the family for the (..., P, U) results of `scores`. It is found on the host."""
    all_scores, empty = np.asarray(jacobians), outline(jacobians, preconditioner)
    family = Family(preconditioner, *(np.empty(x.shape, x.dtype) for x in empty[1:]))
    for chain in np.ndindex(all_scores.shape[:-2]):
        own = np.nan_to_num(all_scores[chain].astype(np.float64))
        directions = np.linalg.eigh(own.T @ own)[1][:, -_RANK:].T
        family.coupling[chain], family.directions[chain] = directions @ own.T, directions
    return family


def outline(jacobians: Any, preconditioner: Preconditioner) -> Family:
    """Return the shapes of the result of `around`."""
    *batch, size, spans = jacobians.shape
    shapes = ((*batch, min(_RANK, spans), columns) for columns in (size, spans))
    return Family(
        preconditioner, *(jax.ShapeDtypeStruct(shape, jacobians.dtype) for shape in shapes)
    )


def _mixture_at(position: Array, preconditioner: Preconditioner, prior: Prior) -> Array:
    free, values, _ = meanfield.place(preconditioner, prior, position)
    log_weights, *kernels = coordinates.to_mixture(priors.with_values(prior, values), free)
    return jnp.stack([log_weights[0], *kernels])


def _terms(mixture: Array, parts: Parts) -> Array:
    """Return weight x kernel at each coarse span; (K, U)."""
    kernel_table = parts.kernels.kernel_table(mixture[1], mixture[2]).column()
    return jnp.exp(mixture[0])[:, None] * kernel_table.rough_span(*parts.observations.coarse()[:2])


def _root_counts(parts: Parts) -> Array:
    return jnp.sqrt(parts.observations.coarse().counts.astype(parts.dtype))


def _fits(position: Array, preconditioner: Preconditioner, parts: Parts, prior: Prior) -> Array:
    """Return each coarse span's log likelihood, in units of its standard error; (U,)."""
    density = _terms(_mixture_at(position, preconditioner, prior), parts).sum(0)
    return _root_counts(parts) * jnp.log(density + 1e-20)


def scores(mean: Array, preconditioner: Preconditioner, parts: Parts, prior: Prior) -> Array:
    """Return the Jacobian (P, U) of `_fits`, taken kernel by kernel to save a factor of K."""
    mixture, along = jax.linearize(lambda x: _mixture_at(x, preconditioner, prior), mean)
    terms, slopes_along = jax.linearize(lambda x: _terms(x, parts), mixture)
    slopes = jax.vmap(slopes_along)(jnp.eye(3, dtype=mean.dtype)[:, :, None] + 0 * mixture)
    chained = product("pik,iku->pu", jax.vmap(along)(jnp.eye(len(mean), dtype=mean.dtype)), slopes)
    return chained * _root_counts(parts) / (terms.sum(0) + 1e-20)


def _gain(log_sd: Array, coupling: Array) -> tuple[Callable[[Array], Array], Array]:
    """Return the shift that an observation of B x asks for, and the entropy plus a constant."""
    scaled = coupling * jnp.exp(log_sd)
    gram = product("ap,bp->ab", scaled, scaled) + jnp.eye(len(scaled), dtype=scaled.dtype)
    root = lax.linalg.cholesky(gram)

    def shift(residual: Array) -> Array:
        pull = jax.scipy.linalg.cho_solve((root, True), residual)
        return jnp.exp(log_sd) * product("ap,a->p", scaled, pull)

    return shift, log_sd.sum() - jnp.log(jnp.diag(root)).sum()


def draw(seed: Seed, turn: Array, parameters: Array, family: Family) -> tuple[Array, Array]:
    """Return a position, and the entropy."""
    (mean, log_sd), (rank, size) = parameters, family.coupling.shape
    noise = variates.to_normal(variates.uniform(seed, (size + rank,), mean.dtype, turn))
    free, (shift, entropy) = jnp.exp(log_sd) * noise[:size], _gain(log_sd, family.coupling)
    return mean + free - shift(product("ap,p->a", family.coupling, free) + noise[size:]), entropy


def straightened(
    positions: Array, parameters: Array, family: Family, parts: Parts, prior: Prior
) -> Array:
    """Bend draws (count, P) back onto the posterior's curved sheet, by one Gauss-Newton step.

    B holds only near the mean. What it fails to predict of a draw's fits would widen the bands.
    """
    shift, _ = _gain(parameters[1], family.coupling)

    def surprise(position: Array) -> Array:
        fits = _fits(position, family.preconditioner, parts, prior)
        expected = product("ap,p->a", family.coupling, position - parameters[0])
        return product("au,u->a", family.directions, fits) - expected

    surprises = lax.map(surprise, positions, batch_size=10)
    return positions - jax.vmap(shift)(surprises - surprises.mean(0))
