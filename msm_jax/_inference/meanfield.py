"""A centre and units for a density's coordinates and hyperparameters, for variational families."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to

from msm_jax._model import coordinates, priors
from msm_jax._model.coordinates import Free
from msm_jax._model.priors import Prior
from msm_jax._numerics.variates import Seed, stream
from msm_jax.gibbs import _moves, _sweep
from msm_jax.gibbs._parts import Parts
from msm_jax.gibbs._state import State
from msm_jax.gibbs._weights.beta import posterior_shapes

WARM_SWEEPS = 200


class Point(NamedTuple):
    free: Free
    hyperparameters: dict[str, Array]
    """Unconstrained."""


class Preconditioner(NamedTuple):
    """A centre and a unit for each coordinate, in which one learning rate suits all."""

    centre: Point
    unit: Point

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.centre))


def warm_state(seed: Seed, parts: Parts, prior: Prior) -> tuple[State, Array]:
    """Return a state and its counts after a short run of the sweep.

    Gradients refine kernels but hardly ever split or merge them, so they need this start.
    """
    moves = _moves.choose(prior, parts.observations.capacity)

    def sweep(number: Array, current: tuple[State, Array]) -> tuple[State, Array]:
        own_seed, seen = stream(seed, "sweep", number), parts.grown(number, WARM_SWEEPS)
        state, info = _sweep.sweep(own_seed, current[0], seen, prior, moves, jnp.array(True))
        return state, info.counts

    state = _sweep.start(stream(seed, "start"), parts, prior)
    counts = jnp.zeros((parts.weights.num_groups, len(state.locations)), jnp.int32)
    return lax.fori_loop(0, WARM_SWEEPS, sweep, (state, counts))


def preconditioner_at(prior: Prior, state: State, counts: Array) -> Preconditioner:
    """Return a rough mean and sd of each coordinate, given the counts (G, K) at the nodes."""
    dtype = state.locations.dtype
    fixed = priors.with_values(priors.cast(prior, dtype), state.hyperparameters)
    law, (shift, scale) = priors.kernel_prior(fixed), coordinates.standardisation(fixed)
    a, b, c, d = posterior_shapes(priors.stick_shapes(fixed), counts)
    size = counts.sum(0).astype(dtype)
    place = coordinates.from_locations(law, state.locations)
    slope = law.spread * jnp.exp(coordinates.to_locations(law, place)[1])
    parts = (
        coordinates.log_ratio_moments(a, b),
        coordinates.log_ratio_moments(c, d),
        (jnp.where(size > 0, place, 0), lax.rsqrt(1 + size * slope**2 / state.variances)),
        (
            jnp.where(size > 0, jnp.log(state.variances), shift.variance),
            lax.rsqrt(scale.variance**-2 + size / 2),
        ),
    )
    centres, units = zip(*parts, strict=True)
    laws = priors.hyperpriors(prior)
    values = {
        name: biject_to(laws[name].support).inv(x) for name, x in state.hyperparameters.items()
    }
    small = {name: jnp.full_like(x, 0.1) for name, x in values.items()}
    return Preconditioner(Point(Free(*centres), values), Point(Free(*units), small))


def place(
    preconditioner: Preconditioner, prior: Prior, position: Array
) -> tuple[Free, dict[str, Array], Array]:
    """Return coordinates and hyperparameters at a flat `position`, and the log Jacobian."""
    centre, unravel = ravel_pytree(preconditioner.centre)
    unit, _ = ravel_pytree(preconditioner.unit)
    point = unravel(centre + unit * position)
    values, log_jacobian = {}, jnp.log(unit).sum()
    for name, law in priors.hyperpriors(prior).items():
        transform, free = biject_to(law.support), point.hyperparameters[name]
        values[name] = transform(free)
        log_jacobian += transform.log_abs_det_jacobian(free, values[name])
    return point.free, values, log_jacobian
